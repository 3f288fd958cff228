import numpy as np
import pytest
from helpers import FAMILIES, random_simplex, relative
from hypothesis import given
from hypothesis import strategies as st

from basix_tn_elements import core


def all_subsimplices(dim):
    return [e for subdim in range(dim + 1) for e in core.subsimplices(dim, subdim)]


@pytest.mark.parametrize("dim", range(1, 6))
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("unit", [False, True])
def test_closed_form_duals_and_what_each_vector_sees(dim, family, unit):
    x = random_simplex(dim)
    for e in all_subsimplices(dim):
        vectors, duals, owners = core.frames(family, x, e, unit=unit)
        assert relative(duals, np.linalg.inv(vectors).T) < 1e-13
        assert not unit or abs(np.linalg.norm(vectors, axis=1) - 1).max() < 1e-14
        for vector, f in zip(vectors, owners, strict=True):
            assert set(e) <= set(f)
            edges = x[list(f[1:])] - x[f[0]]
            if family == "N2E":  # tangent to its owner
                assert np.linalg.matrix_rank(np.vstack([edges, vector]), 1e-12) == len(edges)
            elif len(f) == dim:  # normal to its facet
                assert abs(edges @ vector).max(initial=0) < 1e-14


@given(st.integers(1, 5), st.integers(0, 1000), st.sampled_from(FAMILIES))
def test_default_frames_survive_the_piola_map(dim, seed, family):
    x = random_simplex(dim, seed)
    J = (x[1:] - x[0]).T
    for e in all_subsimplices(dim):
        reference, _, owners = core.frames(family, core.reference_simplex(dim), e)
        scales = np.array([[np.linalg.det(J) if len(f) == dim else 1] for f in owners])
        mapped = reference @ J.T if family == "N2E" else scales * reference @ np.linalg.inv(J)
        assert relative(core.frames(family, x, e).vectors, mapped) < 1e-12


def test_the_scaled_normal_is_the_cross_product():
    x = random_simplex(3)
    for f in core.subsimplices(3, 2):
        normal = np.cross(x[f[1]] - x[f[0]], x[f[2]] - x[f[0]])
        assert relative(core.frames("BDM", x, f).vectors[2], normal) < 1e-14


@pytest.mark.parametrize("dim", range(2, 6))
def test_the_two_families_have_dual_unit_normals(dim):
    x = random_simplex(dim)
    for e in all_subsimplices(dim)[:-1]:
        div, curl = (core.frames(f, x, e, unit=True).vectors[len(e) - 1 :] for f in FAMILIES)
        products = div @ curl.T
        assert relative(products, np.diag(products.diagonal())) < 1e-14


def test_bad_input():
    with pytest.raises(ValueError, match="degenerate"):
        core.frames("BDM", [[0, 0], [1, 1], [2, 2]], [0])
    with pytest.raises(ValueError, match="shape"):
        core.frames("BDM", np.eye(3), [0])
    with pytest.raises(ValueError, match="family"):
        core.frames("RT", random_simplex(2), [0])
