"""Data that jumps between cells, or is singular at a corner."""

import numpy as np
import pytest
from helpers import FAMILIES, Polynomial, l_shape, relative, rough_mesh, smooth
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

import basix_tn_elements as tn


@given(st.sampled_from(FAMILIES), st.integers(1, 4), st.integers(1, 4), st.integers(0, 99))
def test_moments_keep_every_field_of_the_space(family, dim, degree, seed):
    V = tn.Space(rough_mesh(2 if dim < 4 else 1, dim, seed), family, min(degree, 6 - dim))
    u = np.random.default_rng(seed).standard_normal((V.ndofs, 2)) @ [1, 1j]
    assert relative(V.interpolate(lambda x: V.evaluate(u, x.T).T, method="moment"), u) < 1e-11


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("dim", "degree"), [(2, 14), (3, 8)])
def test_moments_at_high_degree(family, dim, degree):
    V, f = tn.Space(rough_mesh(1, dim), family, degree), Polynomial(dim, degree)
    assert relative(V.interpolate(f, method="moment"), V.interpolate(f)) < 1e-9


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_moments_commute(dim, degree):
    mesh, f = rough_mesh(2, dim), Polynomial(dim, degree + 3)
    V, Q = tn.Space(mesh, "BDM", degree), tn.Space(mesh, "DG", degree - 1)
    divergence = tn.divergence_matrix(V, Q) @ V.interpolate(f, method="moment")
    assert relative(divergence, tn.load_vector(Q, f.div)) < 1e-11
    W, potential = tn.Space(mesh, "N2E", degree), Polynomial(dim, degree + 4, 1)
    gradient = W.interpolate(lambda x: potential.grad(x)[0], method="moment")
    assert tn.l2_error(W, gradient, derivative="curl") < 1e-11 * tn.l2_error(W, gradient)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("dim", [2, 3])
def test_no_vertex_is_sampled(family, dim):
    mesh, seen = rough_mesh(2, dim), []
    tn.Space(mesh, family, 3).interpolate(lambda x: seen.append(x.T) or x, method="moment")
    assert np.linalg.norm(np.concatenate(seen)[:, None] - mesh.nodes, axis=2).min() > 1e-3


@pytest.mark.parametrize("family", FAMILIES)
def test_transfer_to_a_refined_mesh_is_exact(family):
    coarse, fine = (tn.Space(tn.Mesh.unit_cube(n, dim=2), family, 2) for n in (2, 4))
    u = np.random.default_rng(0).standard_normal(coarse.ndofs)

    def field(x):
        return coarse.evaluate(u, x.T).T

    assert tn.l2_error(fine, fine.interpolate(field, method="moment"), field) < 1e-13
    assert tn.l2_error(fine, fine.interpolate(field), field) > 0.01


def test_a_wall_across_two_materials():
    def eps(x):
        return np.where(x[0] < 0.5, 1.0, 10.0)

    def exact(x):
        return 1 / eps(x), 0

    mesh = tn.Mesh.unit_cube(4, dim=2)
    V, E = tn.solve_maxwell(mesh, 2, [-1, 0], epsilon=eps, boundary=exact)
    assert tn.l2_error(V, E, exact) < 1e-12
    start = tn.Leapfrog(W := tn.Space(mesh, "N2E", 1), exact).E
    expected = W.interpolate(exact, method="moment")
    expected[W.boundary_dofs()] = 0
    assert relative(start, expected) < 1e-14
    assert W.evaluate(start, [[0.49, 0.4], [0.51, 0.4]])[:, 0] == pytest.approx([1, 0.1])


@pytest.mark.parametrize("compare", [np.less, np.less_equal])
def test_a_port_that_ends_at_a_vertex(compare):
    mesh = tn.Mesh.unit_cube(2, dim=2)
    V, E = tn.solve_maxwell(mesh, 1, boundary=lambda x: (1.0 * compare(x[0], 0.5), 0))
    assert V.evaluate(E, [[0.25, 0], [0.75, 0]])[:, 0].mean() == pytest.approx(0.5, abs=1e-14)


def test_a_field_that_is_infinite_at_a_corner():
    def exact(x):
        r, angle = np.hypot(*x), np.arctan2(x[1], x[0]) % (2 * np.pi)
        return 2 / 3 * r ** (-1 / 3) * np.array([-np.sin(angle / 3), np.cos(angle / 3)])

    errors = [
        tn.l2_error(*tn.solve_maxwell(l_shape(n), 2, lambda x: -exact(x), boundary=exact), exact)
        for n in (4, 8, 16)
    ]
    assert np.log2(errors[:-1] / np.array(errors[1:])) == pytest.approx(2 / 3, abs=0.05)
    V = tn.Space(l_shape(16), "N2E", 2)
    nearest = spsolve(tn.assemble(V), tn.load_vector(V, exact))
    assert errors[-1] < 3 * tn.l2_error(V, nearest, exact)


def test_bad_requests():
    mesh = rough_mesh(2, 2)
    V = tn.Space(mesh, "BDM", 1)
    with pytest.raises(ValueError, match="'point' or 'moment'"):
        V.interpolate(smooth, method="moments")
    with pytest.raises(ValueError, match="no moment interpolant"):
        tn.Space(mesh, "Lagrange", 1).interpolate(1.0, method="moment")
    for call in (
        lambda: V.interpolate(lambda x: (x[0], x[2])),
        lambda: tn.assemble(V, lambda x: 1 + x[2]),
        lambda: tn.load_vector(V, lambda x: (lambda a, b, c: (a, b))(*x)),
        lambda: V.boundary_dofs(lambda x: x[2] == 0),
    ):
        with pytest.raises(ValueError, match=r"2D mesh.*x\[2\]"):
            call()
    with pytest.raises(IndexError):
        V.interpolate(lambda x: [][0])
