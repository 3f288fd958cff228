"""Each theorem of the paper's sections 3 to 5, as a statement about ranks."""

from itertools import combinations, product
from math import comb

import numpy as np
import pytest
from helpers import random_simplex, relative

from basix_tn_elements import core

CASES = pytest.mark.parametrize(("dim", "degree"), list(product([2, 3, 4], [1, 2, 3, 5])))
DECOMPOSITIONS = {
    "lagrange": False,
    "lagrange-linear": False,
    **dict.fromkeys(["vector", "div-normal", "div", "curl-normal", "curl", "curl-trace"], True),
}


def flat(arrays):
    return np.concatenate([a.reshape(len(a), np.prod(a.shape[1:])) for a in arrays])


def rank(matrix):
    return np.linalg.matrix_rank(matrix, 1e-9) if matrix.size else 0


def is_basis(rows, size):
    return len(rows) == rank(rows) == size


def traces(operator, x, degree, fields):
    return np.hstack([flat([operator(x, degree, i, fields)]) for i in range(len(x))])


@CASES
@pytest.mark.parametrize("name", DECOMPOSITIONS)
def test_decompositions_are_direct_sums(dim, degree, name):
    pieces = core.decompose(name, random_simplex(dim), degree)
    size = comb(dim + degree, dim) * (dim if DECOMPOSITIONS[name] else 1)
    assert is_basis(flat(pieces.values()), size)


@CASES
def test_lagrange_bubbles_vanish_on_facets_that_miss_their_subsimplex(dim, degree):
    alpha = core.lattice(dim, degree)
    for subdim in range(dim + 1):
        for f in core.subsimplices(dim, subdim):
            bubbles = core.lagrange_bubbles(random_simplex(dim), degree, f)
            assert is_basis(bubbles, comb(degree - 1, subdim))
            assert not bubbles[:, (alpha[:, f] == 0).any(axis=1)].any()


@CASES
@pytest.mark.parametrize(
    ("bubbles", "trace"), [(core.div_bubbles, core.div_trace), (core.curl_bubbles, core.curl_trace)]
)
def test_bubbles_are_the_kernel_of_the_trace_on_each_subsimplex(dim, degree, bubbles, trace):
    x, alpha = random_simplex(dim), core.lattice(dim, degree)
    for f in (f for size in range(3, dim + 2) for f in combinations(range(dim + 1), size)):
        plane = np.linalg.svd(x[list(f)] - x[f[0]])[2][: len(f) - 1]
        basis = bubbles(x, degree, f)
        assert abs(basis - basis @ plane.T @ plane).max(initial=0) < 1e-13
        own, restricted = (
            x[list(f)] @ plane.T,
            basis[:, alpha[:, f].sum(axis=1) == degree] @ plane.T,
        )
        assert abs(traces(trace, own, degree, restricted)).max(initial=0) < 1e-13
        size = np.prod(restricted.shape[1:])
        everything = np.eye(size).reshape(size, *restricted.shape[1:])
        assert is_basis(flat([restricted]), size - rank(traces(trace, own, degree, everything)))


@CASES
def test_curl_bubbles_vanish_on_subsimplices_below_the_facets(dim, degree):
    low = np.count_nonzero(core.lattice(dim, degree), axis=1) <= dim - 1
    assert not core.curl_bubbles(random_simplex(dim), degree)[:, low].any()


@CASES
@pytest.mark.parametrize(
    ("name", "trace"), [("curl-trace", core.curl_trace), ("div", core.div_trace)]
)
def test_the_trace_is_one_to_one_beside_the_bubbles(dim, degree, name, trace):
    x = random_simplex(dim)
    pieces = core.decompose(name, x, degree)
    rest = np.concatenate([b for (kind, _), b in pieces.items() if not kind.endswith(" bubble")])
    assert rank(traces(trace, x, degree, rest)) == len(rest)


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_traces_of_a_constant(dim):
    x, v = random_simplex(dim), np.arange(1.0, dim + 1)
    normal = np.linalg.svd(x[2:] - x[1])[2][-1]
    normal *= np.sign(normal @ (x[1] - x[0]))
    field = np.tile(v, (dim + 1, 1))
    assert core.div_trace(x, 1, 0, field) == pytest.approx([v @ normal] * dim)
    assert relative(core.curl_trace(x, 1, 0, field)[0] @ normal, v - (v @ normal) * normal) < 1e-14


@CASES
def test_moments_are_unisolvent(dim, degree):
    x, size = random_simplex(dim), comb(dim + degree, dim)

    def scaled(moments):
        rows = flat(moments.values())
        return rows / abs(rows).max(axis=1, keepdims=True)

    assert is_basis(scaled(core.lagrange_moments(x, degree)), size)
    for classical in (False, True):
        assert is_basis(scaled(core.nedelec_moments(x, degree, classical=classical)), dim * size)


@CASES
def test_a_facets_nedelec_moments_fix_its_tangential_trace(dim, degree):
    x = random_simplex(dim)
    dofs = flat([m for f, m in core.nedelec_moments(x, degree).items() if 0 not in f])
    unseen = np.linalg.svd(dofs)[2][len(dofs) :]
    assert abs(core.curl_trace(x, degree, 0, unseen.reshape(len(unseen), -1, dim))).max() < 1e-11


def test_moments_are_integrals():
    x = 2 * core.reference_simplex(2)
    moments, first = core.lagrange_moments(x, 3), core.lattice(2, 3)[:, 1] * 2 / 3
    assert moments[0, 1, 2] @ first == pytest.approx([4 / 3])  # ∫ x over the triangle
    assert moments[(1,)] @ first == pytest.approx([2])
