from itertools import product
from math import comb

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from basix_tn_elements import core


@pytest.mark.parametrize(("dim", "degree"), list(product(range(6), range(5))))
def test_lattice_is_every_multi_index_in_dictionary_order(dim, degree):
    brute = [a for a in product(range(degree + 1), repeat=dim + 1) if sum(a) == degree]
    assert list(map(tuple, core.lattice(dim, degree))) == sorted(brute, reverse=True)
    assert core.rank(core.lattice(dim, degree)).tolist() == list(range(comb(dim + degree, dim)))


@given(st.lists(st.integers(0, 4), min_size=2, max_size=6))
def test_rank_is_the_papers_formula_and_unrank_inverts_it(alpha):
    n = len(alpha) - 1
    expected = sum(comb(sum(alpha[i:]) + n - i, n + 1 - i) for i in range(1, n + 1))
    assert core.rank(alpha) == expected
    assert core.unrank(expected, n, sum(alpha)).tolist() == alpha


def test_extension_follows_the_papers_example():
    assert core.extend([7, 8, 9], (1, 3, 4), 5).tolist() == [0, 7, 0, 8, 9, 0]


@pytest.mark.parametrize("dim", range(1, 6))
def test_interiors_of_subsimplices_partition_the_lattice(dim):
    ranks = []
    for subdim in range(dim + 1):
        assert len(core.subsimplices(dim, subdim)) == comb(dim + 1, subdim + 1)
        for f in core.subsimplices(dim, subdim):
            ranks.extend(core.rank(core.extend(core.lattice(subdim, 5 - subdim) + 1, f, dim)))
    assert sorted(ranks) == list(range(comb(dim + 6, dim)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: core.lattice(3, 1000), "degree must be from 0 to 100"),
        (lambda: core.lattice(8, 100), "over the limit"),
        (lambda: core.lattice(2.0, 1), "integer"),
        (lambda: core.rank([1, -1]), "non-negative"),
        (lambda: core.rank([0.5, 1]), "integers"),
        (lambda: core.unrank(-1, 2, 2), "from 0 to 5"),
        (lambda: core.extend([1, 1], (0, 0), 2), "distinct"),
        (lambda: core.extend([1], (0, 1), 2), "one entry"),
        (lambda: core.subsimplices(2, 3), "subdim"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_cached_lattice_cannot_be_changed():
    with pytest.raises(ValueError, match="read-only"):
        core.lattice(2, 2)[0] = np.zeros(3)
