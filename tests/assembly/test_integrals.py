import numpy as np
import pytest
from helpers import FAMILIES, Polynomial, cell_bases, relative, rough_mesh

import basix_tn_elements as tn


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
@pytest.mark.parametrize("family", [*FAMILIES, "DG"])
def test_load_vector_against_plain_quadrature(dim, family):
    V = tn.Space(rough_mesh(1 + (dim < 4), dim), family, 2)
    f = Polynomial(dim, 3, V.value_size)
    by_cell = np.random.default_rng(0).random((len(V.mesh.cells), V.value_size))
    expected = np.zeros((2, V.ndofs))
    for cell, (dofs, x, w, values, _) in enumerate(cell_bases(V, 5)):
        expected[0, dofs] += np.einsum("xiq,xq,q->i", values, f(x), w)
        expected[1, dofs] += np.einsum("xiq,x,q->i", values, by_cell[cell], w)
    assert relative(tn.load_vector(V, lambda x: 1j * f(x)), 1j * expected[0]) < 1e-13
    assert relative(tn.load_vector(V, by_cell.squeeze()), expected[1]) < 1e-13


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_divergence_and_flux_satisfy_greens_formula(dim):
    V = tn.Space(rough_mesh(1 + (dim < 4), dim), "BDM", 3)
    Q, g = tn.Space(V.mesh, "DG", 2), Polynomial(dim, 2, 1)
    volume = tn.divergence_matrix(V).T @ Q.interpolate(g) + tn.load_vector(
        V, lambda x: g.grad(x)[0]
    )
    assert relative(tn.boundary_flux(V, g), volume) < 1e-12
    f = Polynomial(dim, 3)
    assert relative(tn.divergence_matrix(V, Q) @ V.interpolate(f), tn.load_vector(Q, f.div)) < 1e-12
    outflow = tn.boundary_flux(V, 1, lambda x: x[0] == 1) @ V.interpolate(lambda x: 2 * x)
    assert outflow == pytest.approx(2)


def test_errors_against_exact_integrals():
    V = tn.Space(rough_mesh(2, 3), "N2E", 2)
    u = V.interpolate(lambda x: (x[0] * x[1], 0, 1j))
    assert tn.l2_error(V, u) == pytest.approx(np.sqrt(1 / 9 + 1), rel=1e-13)
    assert tn.l2_error(V, u, [0, 0, 1j]) == pytest.approx(1 / 3, rel=1e-13)
    assert tn.l2_error(V, u, derivative="div") == pytest.approx(3**-0.5, rel=1e-13)
    assert tn.l2_error(V, u, derivative="grad") == pytest.approx((2 / 3) ** 0.5, rel=1e-13)
    assert tn.l2_error(V, u, lambda x: (0, 0, -x[0]), derivative="curl") < 1e-13


def test_bad_input():
    V = tn.Space(rough_mesh(2, 2), "BDM", 1)
    with pytest.raises(ValueError, match="one value a cell"):
        tn.load_vector(V, np.ones(5))
    with pytest.raises(ValueError, match="quadrature_degree"):
        tn.load_vector(V, [1, 1], quadrature_degree=1000)
    with pytest.raises(ValueError, match="'div', 'curl' or 'grad'"):
        tn.l2_error(V, np.ones(V.ndofs), derivative="rot")
    with pytest.raises(ValueError, match="same mesh"):
        tn.divergence_matrix(V, tn.Space(rough_mesh(2, 2, 1), "DG", 0))
    with pytest.raises(ValueError, match="no flux"):
        tn.boundary_flux(tn.Space(V.mesh, "DG", 1), 1)
