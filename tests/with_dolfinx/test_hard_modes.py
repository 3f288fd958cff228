"""Forms with more than a curl-curl, and mixed elements. Each test holds on any number of ranks."""

import pytest

pytestmark = [pytest.mark.dolfinx, pytest.mark.filterwarnings("error::UserWarning")]
dx = pytest.importorskip("dolfinx_helpers", reason="DOLFINx is not installed")

from unittest.mock import patch

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx_helpers import IS_COMPLEX, PHASE, WORLD, by_cell, spread, walls
from helpers import shuffle
from scipy import linalg, optimize, special
from ufl import curl, grad, inner

import basix_tn_elements as tn
from basix_tn_elements import fenicsx
from basix_tn_elements.solvers import modes
from basix_tn_elements.solvers.pencil import Pencil

RANKS = 2 if WORLD.size == 3 else None


def rectangle(n, *sides):
    square = tn.Mesh.unit_cube(n, 2)
    return dx.make_mesh(*shuffle(square.nodes * sides, square.cells), ranks=RANKS)


def forms(mesh, sigma):
    V = fem.functionspace(mesh, ("N1curl", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(curl(u), curl(v)) + by_cell(mesh, sigma) * inner(u, v)
    return a * ufl.dx, inner(u, v) * ufl.dx, walls(V)


def mixed(mesh, order=1):
    """Return the space, and the Nédélec and Lagrange parts of its trial and test functions."""
    parts = [basix.ufl.element(name, "triangle", 2) for name in ("N1curl", "P")]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(parts[::order]))
    return W, ufl.TrialFunctions(W)[::order], ufl.TestFunctions(W)[::order]


def by_lapack(a, m, bcs):
    """Return every value that is not zero."""
    matrices = [dx.ffcx_matrix(f, bcs) for f in (a, m)]
    K, M = (np.vstack(WORLD.allgather(A.convert("dense").getDenseArray())) for A in matrices)
    free = np.ix_(*[np.count_nonzero(M, axis=1) > 1] * 2)
    values = linalg.eigvals(np.linalg.solve(M[free], K[free]))
    return values[abs(values) > 1e-11 * abs(values).max()]


def nearest(values, near, count):
    return np.sort(values[np.argsort(abs(values - near))[:count]])


@pytest.mark.parametrize("offset", [-0.1757, 0.3 * PHASE])
@pytest.mark.parametrize("is_near", [False, True])
def test_a_multiple_of_the_mass_only_moves_the_modes(offset, is_near):
    a, m, bcs = forms(rectangle(10, 20, 10), lambda x: offset + 0 * x[0])
    values = fenicsx.eigenmodes(a, m, 4, bcs=bcs, near=offset + 0.01 if is_near else None).values
    assert np.allclose(values - offset, (np.pi / 20) ** 2 * np.array([1, 4, 4, 5]), rtol=1e-3)


def test_lower_values_than_those_returned_are_said():
    a, m, bcs = forms(spread(6, 2), lambda x: -200.0 * (x[0] < 0.4))
    with pytest.warns(UserWarning, match="not the lowest"):
        fenicsx.eigenmodes(a, m, 2, bcs=bcs)


@pytest.mark.parametrize(("near", "count"), [(10.0, 3), (10.0, 5), (1e5, 2)])
def test_a_conducting_block_whose_gradients_have_values(near, count):
    sigma = 3j if IS_COMPLEX else -3.0
    a, m, bcs = forms(spread(7, 2), lambda x: sigma * (abs(x[:2] - 0.5) < 0.25).all(axis=0))
    with patch.object(Pencil, "whole_space", None):
        values = fenicsx.eigenmodes(a, m, count, bcs=bcs, near=near).values
    assert np.allclose(values, nearest(by_lapack(a, m, bcs), near, count), rtol=1e-8)


def test_the_cycle_resolves_a_cluster():
    one, sizes = tn.Mesh.unit_cube(3, 2), 1 + 1e-6 * np.arange(6)
    nodes = np.vstack([one.nodes * size + 2 * i for i, size in enumerate(sizes)])
    cells = np.vstack([one.cells + i * len(one.nodes) for i in range(6)])
    V = fem.functionspace(dx.make_mesh(nodes, cells, ranks=RANKS), ("N2curl", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, m = inner(curl(u), curl(v)) * ufl.dx, inner(u, v) * ufl.dx
    with dx.iterating(), patch.object(modes, "by_factors", None):
        value = fenicsx.eigenmodes(a, m, 1, bcs=walls(V)).values[0]
    assert np.isclose(value, (tn.solve_modes(one, 2, 1).omega[0] / sizes[-1]) ** 2, rtol=1e-8)


def lee_sun_cendes(mesh, k, epsilon, order=1):
    """Return the forms whose values are −β², and the walls."""
    W, (e, p), (v, q) = mixed(mesh, order)
    mass = fem.Constant(mesh, dx.PETSc.ScalarType(k**2)) * epsilon
    a = inner(curl(e), curl(v)) - mass * inner(e, v)
    m = inner(e + grad(p), v + grad(q)) - mass * inner(p, q)
    return a * ufl.dx, m * ufl.dx, walls(W)


@pytest.mark.parametrize(("order", "width", "loss"), [(1, 0.02, 0), (-1, 1e-6, 0.1j * IS_COMPLEX)])
def test_a_half_filled_guide(order, width, loss):
    mesh, k, filling = rectangle(10, width, 0.45 * width), 4.0, 4 - loss if loss else 4
    epsilon = by_cell(mesh, lambda x: np.where(x[0] < width / 2, filling, 1))
    a, m, bcs = lee_sun_cendes(mesh, k / width, epsilon, order)

    def equation(square, n, is_magnetic):
        p, q = (np.sqrt(k**2 * c - square - (n * np.pi / 0.45) ** 2 + 0j) for c in (filling, 1))
        if is_magnetic:
            return p * np.tan(p / 2) / filling + q * np.tan(q / 2)
        return p / np.tan(p / 2) + q / np.tan(q / 2)

    # The last two are evanescent, and so lie beyond the null space of a.
    starts = [(41, 0, False), (6.8, 1, True), (-6.3, 0, False), (-7.5, 1, False)]
    exact = [
        optimize.newton(equation, start - 10 * loss + 0j, args=rest) for start, *rest in starts
    ]
    values = fenicsx.eigenmodes(a, m, 4, bcs=bcs, near=-4 * (k / width) ** 2).values
    assert np.allclose(values * width**2, np.sort(np.negative(exact)), rtol=3e-3)


@pytest.mark.parametrize("n", [3, 8])
def test_a_guide_beside_its_cut_off_keeps_that_mode(n):
    mesh = rectangle(n, 1, 0.45)
    one = by_cell(mesh, lambda x: 1 + 0 * x[0])
    a, m, bcs = forms(mesh, lambda x: 0 * x[0])
    cutoffs = np.sort(by_lapack(a, m, bcs).real)[:3]
    k = np.sqrt(cutoffs[1] * (1 + 1e-5))
    a, m, bcs = lee_sun_cendes(mesh, k, one)
    values = fenicsx.eigenmodes(a, m, 3, bcs=bcs, near=-(k**2)).values
    assert np.allclose(values, cutoffs - k**2, rtol=1e-5, atol=0)


def test_near_may_be_a_tem_mode_to_all_digits():
    mesh, k = rectangle(8, 1, 0.45), 4.0
    a, m, _ = lee_sun_cendes(mesh, k, by_cell(mesh, lambda x: 1 + 0 * x[0]))
    W = a.arguments()[0].ufl_function_space()
    plates = dx.dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: abs(x[1] - 0.225) > 0.22)
    bc = fem.dirichletbc(fem.Function(W), fem.locate_dofs_topological(W, 1, plates))
    values = fenicsx.eigenmodes(a, m, 3, bcs=[bc], near=-(k**2)).values
    assert np.allclose(values + k**2, (np.pi * np.arange(3)) ** 2, rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("near", [0.0, 25.0])
def test_a_cylinder_as_a_body_of_revolution(near):
    """The fields go as cos φ and sin φ, and the Lagrange one is r times the azimuthal E."""
    W, (e, p), (v, q) = mixed(mesh := rectangle(10, 1, 1))
    r, measure = ufl.SpatialCoordinate(mesh)[0], ufl.dx(degree=6)
    a = (r * inner(curl(e), curl(v)) + inner(e - grad(p), v - grad(q)) / r) * measure
    m = (r * inner(e, v) + inner(p, q) / r) * measure
    te, tm = (zeros(1, 3)[:, None] ** 2 for zeros in (special.jnp_zeros, special.jn_zeros))
    axial = (np.pi * np.arange(4)) ** 2
    values = fenicsx.eigenmodes(a, m, 4, bcs=walls(W), near=near).values
    assert np.allclose(values, nearest(np.append(te + axial[1:], tm + axial), near, 4), rtol=1e-3)


def test_a_multiplier_without_a_mass_and_orthonormal_copies():
    square = tn.Mesh.unit_cube(5, 2)
    nodes = np.vstack([square.nodes, square.nodes + 2])
    cells = np.vstack([square.cells, square.cells + len(square.nodes)])
    W, (e, p), (v, q) = mixed(dx.make_mesh(nodes, cells, ranks=RANKS))
    a = (inner(curl(e), curl(v)) + inner(grad(p), v) + inner(e, grad(q))) * ufl.dx
    m = inner(e, v) * ufl.dx
    values, fields = fenicsx.eigenmodes(a, m, 6, bcs=walls(W), near=5.0)
    assert np.allclose(values / np.pi**2, [1, 1, 1, 1, 2, 2], rtol=2e-3)
    pairs = [[fem.assemble_scalar(dx.form(m(f, g))) for f in fields] for g in fields]
    assert np.allclose(WORLD.allreduce(np.array(pairs)), np.eye(6), atol=1e-7)
    with pytest.raises(ValueError, match="needs near"):
        fenicsx.eigenmodes(a, m, 1)
    with pytest.raises(ValueError, match="units"):
        fenicsx.eigenmodes(a, m, 1, bcs=walls(W), near=1e18)
