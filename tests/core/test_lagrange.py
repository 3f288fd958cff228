from math import factorial, prod

import numpy as np
import pytest
import sympy
from helpers import relative

from basix_tn_elements import core
from basix_tn_elements.core.quadrature import conical_rule


@pytest.mark.parametrize("dim", range(1, 6))
@pytest.mark.parametrize("degree", [0, 1, 3, 5])
def test_basis_is_dual_to_the_nodes(dim, degree):
    basis = core.LagrangeBasis(dim, degree)
    assert relative(basis.tabulate(0, basis.nodes[:, 1:])[0], np.eye(basis.size)) < 1e-13


@pytest.mark.parametrize(("dim", "degree"), [(1, 5), (2, 4), (3, 3), (4, 2), (5, 2)])
def test_derivatives_of_every_order_match_sympy(dim, degree):
    x = sympy.symbols(f"x:{dim}")
    point = [sympy.Rational(2 + i * i, 41) for i in range(dim)]
    table = core.LagrangeBasis(dim, degree).tabulate(degree + 1, np.array(point, dtype=float))
    expected = np.empty_like(table)
    for i, alpha in enumerate(core.lattice(dim, degree).tolist()):
        pairs = zip([1 - sum(x), *x], alpha, strict=True)
        phi = sympy.Poly(prod((degree * b - j) / (j + 1) for b, a in pairs for j in range(a)), x)
        for d, orders in enumerate(core.lattice(dim, degree + 1)[:, 1:].tolist()):
            expected[d, 0, i] = phi.diff(*zip(x, orders, strict=True))(*point)
    assert relative(table, expected) < 1e-14


@pytest.mark.parametrize("dim", range(6))
@pytest.mark.parametrize("degree", [0, 1, 4, 7])
def test_quadrature_integrates_barycentric_monomials(dim, degree):
    points, weights = conical_rule(dim, degree)
    assert (weights > 0).all()
    for alpha in core.lattice(dim, degree):
        exact = factorial(dim) * prod(map(factorial, alpha)) / factorial(dim + degree)
        assert weights @ (points**alpha).prod(axis=1) == pytest.approx(exact, rel=1e-13, abs=0)
