from itertools import product

import numpy as np
import pytest
from helpers import (
    EPS0,
    MU0,
    Polynomial,
    l_shape,
    periodic_cell,
    random_tensors,
    relative,
    rough_arrays,
    rough_mesh,
    shuffle,
    without,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize, special

import basix_tn_elements as tn
from basix_tn_elements.multigrid.mode_levels import ModeLevels
from basix_tn_elements.solvers import eigensolvers
from basix_tn_elements.solvers.pencil import Pencil, applied

pytestmark = pytest.mark.filterwarnings("error")
each_solver = pytest.mark.parametrize("solver", ["direct", "iterative"])


def dense(V, mu=1.0, epsilon=1.0, where=None):
    """Every ω that is not static, by LAPACK."""
    free = np.delete(np.arange(V.ndofs), [] if where is False else V.boundary_dofs(where))
    K, M = (tn.assemble(V, *c)[free][:, free].toarray() for c in ((0, 1 / mu), (epsilon, 0)))
    values = linalg.eigvals(np.linalg.solve(M, K))
    return np.sort(np.sqrt(values[abs(values) > 1e-12 * abs(values).max()]))


def centres(mesh):
    return mesh.nodes[mesh.cells].mean(axis=1).T


def ring(inner, n, dim):
    """A coaxial cavity of radius and length one, or its section. The inner radius may be zero."""
    cube = tn.Mesh.unit_cube(n, dim)
    nodes, cells = shuffle(cube.nodes, cube.cells)
    plane = 2 * nodes[:, :2] - 1
    size = abs(plane).max(axis=1, keepdims=True)
    nodes[:, :2] = plane * size / np.maximum(np.linalg.norm(plane, axis=1, keepdims=True), 1e-30)
    mesh = tn.Mesh(nodes, cells)
    return without(mesh, lambda x: size[mesh.cells, 0].max(axis=1) < 1.001 * inner)


@each_solver
def test_a_box_in_si_units_has_every_copy(solver):
    cube = tn.Mesh.unit_cube(3)  # Its symmetry keeps some copies exact.
    V, omega, E = tn.solve_modes(
        tn.Mesh(0.02 * cube.nodes, cube.cells), 3, 11, mu=MU0, epsilon=EPS0, solver=solver
    )
    squares = (omega * 0.02 / np.pi) ** 2 * MU0 * EPS0
    assert np.allclose(squares, [2] * 3 + [3] * 2 + [5] * 6, rtol=3e-3)
    assert relative(E @ tn.assemble(V, EPS0) @ E.T, np.eye(11)) < 1e-7
    assert relative(E @ tn.assemble(V, 0, 1 / MU0) @ E.T, np.diag(omega**2)) < 1e-7
    assert not E[:, V.boundary_dofs()].any()


@each_solver
def test_dauges_l_shape(solver):
    mesh = l_shape(8)
    graded = mesh.nodes * abs(mesh.nodes).max(axis=1, keepdims=True) ** 3
    omega = tn.solve_modes(tn.Mesh(graded, mesh.cells), 5, 5, solver=solver).omega
    published = [1.47562182408, 3.53403136678, np.pi**2, np.pi**2, 11.3894793979]
    assert np.allclose(omega**2, published, rtol=1e-4)


def test_a_cylinders_bessel_zeros():
    omega = tn.solve_modes(ring(0, 6, 3), 2, 5).omega
    tm010, tm110 = special.jn_zeros(0, 1)[0], special.jn_zeros(1, 1)[0]
    te111 = np.hypot(special.jnp_zeros(1, 1)[0], np.pi)
    # The polygon has 1.2% less area.
    assert np.allclose(omega, [tm010, te111, te111, tm110, tm110], rtol=1e-2)


@each_solver
def test_a_coaxial_cavity_and_its_section_have_no_static_mode(solver):
    def cutoff(k):
        return special.jvp(1, k) * special.yvp(1, k / 3) - special.jvp(1, k / 3) * special.yvp(1, k)

    te11 = optimize.brentq(cutoff, 1, 2)
    omega = tn.solve_modes(ring(1 / 3, 6, 3), 2, 3, solver=solver).omega
    assert np.allclose(omega, [np.pi, *[np.hypot(te11, np.pi)] * 2], rtol=1e-2)
    omega = tn.solve_modes(ring(1 / 3, 24, 2), 2, 2, solver=solver).omega
    assert np.allclose(omega, te11, rtol=3e-3)


@pytest.mark.parametrize(("n", "count"), [(6, 1), (9, 6)])
def test_more_holes_than_modes(n, count):
    mesh = without(rough_mesh(n, 2), lambda x: (np.floor(n * x) % 3 == 1).all(axis=0))
    V, omega, _ = tn.solve_modes(mesh, 2, count, solver="iterative")
    assert np.allclose(omega, dense(V)[:count], rtol=1e-8)


@each_solver
@pytest.mark.parametrize("where", [None, False, lambda x: x[0] * (1 - x[0]) == 0])
@pytest.mark.parametrize(("dim", "n", "degree"), [(2, 6, 2), (3, 3, 1)])
def test_holes_and_materials_against_lapack(solver, where, dim, n, degree):
    mesh = without(rough_mesh(n, dim), lambda x: (abs(x - 0.5) < 1 / 6).all(axis=0))
    tensors = random_tensors(len(mesh.cells), dim)
    epsilon = (tensors + tensors.swapaxes(1, 2)) * (1 + 9 * (centres(mesh)[0] < 0.4))[:, None, None]
    mu = np.where(centres(mesh)[1] < 0.3, 30.0, 1.0)
    V, omega, _ = tn.solve_modes(
        mesh, degree, 7, mu=mu, epsilon=epsilon, where=where, solver=solver
    )
    assert np.allclose(omega, dense(V, mu, epsilon, where)[:7], rtol=1e-8)


@pytest.mark.parametrize(
    ("solver", "dim", "material", "contrast", "count"),
    [
        ("direct", 2, "epsilon", 1e4, 25),
        ("direct", 2, "epsilon", 1e7 + 1e6j, 25),
        ("direct", 3, "epsilon", 1e7, 4),
        ("direct", 3, "mu", 1e7, 11),
        ("iterative", 3, "mu", 1e2, 11),
        ("iterative", 3, "mu", 1e4, 1),
    ],
)
def test_a_small_body_whose_modes_lie_far_below_the_rest(solver, dim, material, contrast, count):
    mesh, degree = (rough_mesh(10, 2), 2) if dim == 2 else (rough_mesh(5, 3), 1)
    distances = np.linalg.norm(centres(mesh).T - 0.5, axis=1)
    materials = {material: 1 + contrast * (distances <= np.sort(distances)[5])}
    V, omega, _ = tn.solve_modes(mesh, degree, count, solver=solver, **materials)
    assert np.allclose(omega, dense(V, **materials)[:count], rtol=2e-8, atol=0)


@pytest.mark.parametrize("k", [0.01, 0.05])
def test_a_mode_below_the_shift_is_found(k):
    nodes, cells, shifts = periodic_cell(5, 2)
    phases = np.exp(1j * k * shifts[:, 0])
    omega = tn.solve_modes(tn.Mesh(nodes, cells), 3, 3, shifts=shifts, phases=phases).omega
    assert np.isclose(omega[0], k, rtol=1e-6, atol=0) and omega[1] > 4


def joined(*meshes):
    """Return one mesh of several pieces, side by side."""
    firsts = np.cumsum([0] + [len(mesh.nodes) for mesh in meshes])
    nodes = [mesh.nodes + 3 * i for i, mesh in enumerate(meshes)]
    return tn.Mesh(np.vstack(nodes), np.vstack([m.cells + firsts[i] for i, m in enumerate(meshes)]))


@pytest.mark.parametrize("ratio", [0.99, 0.9999])
def test_a_mode_that_the_start_lacks_is_found(ratio):
    piece = tn.Mesh(np.eye(3, 2), [[0, 1, 2]])  # At degree 1 it has no free DoF.
    size = dense(tn.Space(piece, "N2E", 3))[0].real / (ratio * np.pi)
    mesh = joined(tn.Mesh.unit_cube(16, 2), tn.Mesh(size * piece.nodes, piece.cells))
    omega = tn.solve_modes(mesh, 3, 1, solver="iterative").omega
    assert np.allclose(omega, ratio * np.pi, rtol=1e-8, atol=0)


@each_solver
@pytest.mark.parametrize(("spacing", "count"), [(1e-6, 1), (1e-7, 3)])
def test_a_cluster_that_is_larger_than_count(solver, spacing, count):
    one, sizes = tn.Mesh.unit_cube(3, 2), 1 + spacing * np.arange(12)
    mesh = joined(*(tn.Mesh(size * one.nodes, one.cells) for size in sizes))
    exact = np.sort(np.outer(dense(tn.Space(one, "N2E", 2)), 1 / sizes), axis=None)[:count]
    omega = tn.solve_modes(mesh, 2, count, solver=solver).omega
    assert np.allclose(omega, exact, rtol=1e-8, atol=0)


def test_a_cluster_with_loss():
    one, sizes = tn.Mesh.unit_cube(3, 2), 1 + 1e-8 * np.arange(3)
    mesh = joined(*(tn.Mesh(size * one.nodes, one.cells) for size in sizes))
    exact = np.sort(np.outer(dense(tn.Space(one, "N2E", 2)), 1 / sizes), axis=None)[:2]
    assert np.allclose(tn.solve_modes(mesh, 2, 2, epsilon=1j).omega, exact / np.sqrt(1j), 1e-9, 0)


@pytest.mark.parametrize("length", [1.0, 1e-6])
def test_a_band_beside_gamma_is_found_or_said_to_be_lost(length):
    def lowest(k, count=4):
        mesh = tn.Mesh(length * cell.nodes, cell.cells)
        bloch = {"shifts": length * np.eye(2), "phases": np.exp([1j * k, 0])}
        return length * tn.solve_modes(mesh, 2, count, **bloch).omega[0]

    cell = tn.Mesh.unit_cube(8, 2)
    assert np.isclose(lowest(2e-4), 2e-4, rtol=1e-5, atol=0)
    assert np.isclose(lowest(1e-4, 1), 1e-4, rtol=1e-4, atol=0)
    for k in (1e-5, 1e-9):
        with pytest.warns(UserWarning, match="round-off"):
            lowest(k)
    assert np.isclose(lowest(2 * np.pi), 2 * np.pi, rtol=1e-3)


def test_near_above_the_modes_needs_no_dense_solve(monkeypatch):
    monkeypatch.setattr(Pencil, "whole_space", None)
    V, omega, _ = tn.solve_modes(mesh := tn.Mesh.unit_cube(7, 2), 2, 2, near=500.0)
    assert np.allclose(omega, dense(V)[-2:], rtol=1e-8)
    with pytest.raises(ValueError, match="check the units"):
        tn.solve_modes(mesh, 2, 2, near=6.3e9)


@pytest.mark.parametrize("epsilon", [-1.0, 1j])
def test_eigenvalues_of_any_phase(epsilon):
    V, omega, _ = tn.solve_modes(rough_mesh(6, 2), 2, 4, epsilon=epsilon)
    assert np.allclose(np.sort(abs(omega)), dense(V)[:4], rtol=1e-8)
    assert np.allclose(omega**2 * epsilon, abs(omega) ** 2, rtol=1e-8)


def test_a_start_from_half_the_degree_saves_steps_and_loses_no_copy(monkeypatch):
    def run():
        steps = []
        monkeypatch.setattr(
            eigensolvers,
            "applied",
            lambda f, vectors: steps.append(vectors.size) or applied(f, vectors),
        )
        return tn.solve_modes(tn.Mesh.unit_cube(4), 2, 5, solver="iterative"), sum(steps)

    (V, omega, _), work = run()
    assert np.allclose(omega, tn.solve_modes(V.mesh, 2, 5, solver="direct").omega, rtol=1e-8)
    monkeypatch.setattr(ModeLevels, "start", lambda *_: None)
    assert work < run()[1]


@pytest.mark.parametrize("loss", [0, 0.3j])
@pytest.mark.parametrize("near", [None, 0.01, 3.0, 9.0, 14 - 1j, 1e3])
def test_the_nearest_modes_with_and_without_loss(near, loss):
    mesh = rough_mesh(6, 2)
    epsilon = 1 + (2 + loss) * (centres(mesh)[0] < 0.5)
    V, omega, E = tn.solve_modes(mesh, 2, 5, epsilon=epsilon, near=near)
    every = dense(V, epsilon=epsilon)
    assert np.allclose(omega, np.sort(every[np.argsort(abs(every - (near or 0)))[:5]]), rtol=1e-8)
    pairs = (E if loss else E.conj()) @ tn.assemble(V, epsilon) @ E.T
    assert np.iscomplexobj(omega) == bool(loss) and relative(pairs, np.eye(5)) < 1e-7


def test_near_may_be_a_mode_to_all_digits():
    omega = tn.solve_modes(mesh := rough_mesh(6, 2), 2, 6).omega
    assert np.allclose(tn.solve_modes(mesh, 2, 1, near=omega[5]).omega, omega[5], rtol=1e-10)


@pytest.mark.parametrize("k", [(0, 0), (0.02, 0), (1.0, 2.0), (np.pi, 0)])
def test_bloch_waves_in_free_space(k):
    nodes, cells, shifts = periodic_cell(5, 2)
    phases = np.exp(1j * shifts @ k)
    omega = tn.solve_modes(tn.Mesh(nodes, cells), 4, 6, shifts=shifts, phases=phases).omega
    lattice = 2 * np.pi * np.array([*product(range(-3, 4), repeat=2)]) @ np.linalg.inv(shifts).T
    exact = np.sort(np.linalg.norm(lattice + k, axis=1))
    assert np.allclose(omega, exact[exact > 0][:6], rtol=1e-4)


@each_solver
@settings(max_examples=5)
@given(length=st.integers(-12, 12), epsilon=st.integers(-12, 12), mu=st.integers(-12, 12))
def test_units_change_nothing(solver, length, epsilon, mu):
    nodes, cells = rough_arrays(5, 2)
    materials = {"epsilon": 10.0**epsilon, "mu": 10.0**mu, "solver": solver}
    omega = tn.solve_modes(tn.Mesh(10.0**length * nodes, cells), 2, 4, **materials).omega
    exact = dense(tn.Space(tn.Mesh(nodes, cells), "N2E", 2))[:4]
    assert np.allclose(omega * 10.0 ** (length + (epsilon + mu) / 2), exact, rtol=1e-8)


def test_a_space_gives_all_that_it_holds_and_no_more():
    every = dense(tn.Space(mesh := rough_mesh(2, 2), "N2E", 1))
    assert np.allclose(tn.solve_modes(mesh, 1, len(every)).omega, every, rtol=1e-10)
    for count in (len(every) + 1, 500):
        with pytest.raises(ValueError, match="the space holds"):
            tn.solve_modes(mesh, 1, count)
    for count in (0, 1001):
        with pytest.raises(ValueError, match="count"):
            tn.solve_modes(mesh, 1, count)
    with pytest.raises(ValueError, match="phases needs shifts"):
        tn.solve_modes(mesh, 1, 1, phases=[1, 1])


def test_failure_is_an_error_and_a_change_of_solver_is_said(monkeypatch):
    with pytest.warns(UserWarning, match="factorised"):
        tn.solve_modes(mesh := rough_mesh(6, 2), 2, 3, near=5.0, solver="iterative")
    monkeypatch.setattr(eigensolvers, "MAX_STEPS", 1)
    with pytest.raises(np.linalg.LinAlgError, match="did not converge"):
        tn.solve_modes(mesh, 2, 8, solver="iterative")


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 4), (3, 1), (3, 3)])
def test_the_discrete_gradient(dim, degree):
    V = tn.Space(mesh := rough_mesh(2, dim), "N2E", degree)
    Q, p = tn.Space(mesh, "Lagrange", degree + 1), Polynomial(dim, degree + 1, size=1)
    G, K = tn.discrete_gradient(Q, V), tn.assemble(V, 0, 1)
    assert (
        relative(G @ Q.interpolate(lambda x: p(x)[0]), V.interpolate(lambda x: p.grad(x)[0]))
        < 1e-12
    )
    assert abs(K @ G).max() < 1e-11 * abs(K).max()
    assert relative(G.T @ tn.assemble(V) @ G, tn.assemble(Q, 0, 1)) < 1e-12
    with pytest.raises(ValueError, match="from Lagrange of degree k"):
        tn.discrete_gradient(V, Q)
