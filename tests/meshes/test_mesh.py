from itertools import combinations
from math import factorial

import numpy as np
import pytest
from helpers import relative, rough_arrays, rough_mesh
from hypothesis import given
from hypothesis import strategies as st

import basix_tn_elements as tn
from basix_tn_elements.core.simplex import barycentric_gradients, is_degenerate, may_be_degenerate
from basix_tn_elements.meshes.facet_index import FacetIndex
from basix_tn_elements.support.arrays import unique_rows

SQUARE = [[0, 0], [1, 0], [0, 1], [1, 1]]


@pytest.mark.parametrize("dim", range(1, 6))
def test_unit_cube(dim):
    mesh = tn.Mesh.unit_cube(2, dim)
    assert len(mesh.cells) == 2**dim * factorial(dim)
    assert mesh.cell_volumes == pytest.approx(1 / len(mesh.cells))
    assert (np.ptp(mesh.nodes[mesh.cells].sum(axis=2), axis=1) == dim / 2).all()  # the diagonal
    assert sum((-1) ** d * len(mesh.entities(d)) for d in range(dim + 1)) == 1


@pytest.mark.parametrize("dim", range(1, 5))
def test_tables_and_geometry_against_brute_force(dim):
    nodes, cells = rough_arrays(2, dim)
    mesh = tn.Mesh(nodes, cells)
    assert np.array_equal(mesh.cells, cells) and np.array_equal(mesh.nodes, nodes)
    for d in range(dim + 1):
        expected = [[sorted(f) for f in combinations(cell, d + 1)] for cell in cells.tolist()]
        assert mesh.entities(d)[mesh.cell2entity(d)].tolist() == expected
        assert len(mesh.entities(d)) == len({tuple(f) for row in expected for f in row})
    for i in range(dim + 1):
        assert np.array_equal(mesh.faces[mesh.cell2face[:, i]], np.sort(np.delete(cells, i, 1)))
    assert np.array_equal(mesh.edges[mesh.cell2edge[:, 0]], np.sort(cells[:, :2]))
    J = nodes[cells[:, 1:]] - nodes[cells[:, :1]]
    assert relative(mesh.gradients[:, 1:], np.linalg.inv(J).swapaxes(1, 2)) < 1e-13
    assert mesh.cell_volumes.sum() == pytest.approx(1)


def test_rows_too_wide_for_one_key():
    rows = np.random.default_rng(0).integers(0, 3, (500, 6)) * 10**6
    first, groups = unique_rows(rows)
    assert np.array_equal(rows[first], np.unique(rows, axis=0))
    assert np.array_equal(rows[first][groups], rows)


@pytest.mark.parametrize("dim", range(1, 5))
@pytest.mark.parametrize("spacing", [1, 10**6, 10**10])
def test_facets_are_found_among_any_vertex_numbers(dim, spacing):
    mesh, rng = rough_mesh(2, dim), np.random.default_rng(0)
    index, known = FacetIndex(spacing * mesh.cells), mesh.faces.tolist()
    rows = np.vstack([rng.permuted(mesh.faces, axis=1), rng.integers(-1, 3**dim + 2, (99, dim))])
    expected = [known.index(row) if row in known else -1 for row in np.sort(rows).tolist()]
    assert index.is_plain and index.find(spacing * rows).tolist() == expected
    for cells in (mesh.cells, mesh.cells[:1]):
        assert not FacetIndex(spacing * np.vstack([cells, cells[:1, ::-1]])).is_plain


@given(st.integers(0, 999), st.integers(2, 3), st.integers(-6, 9), st.integers(-9, 9))
def test_the_quick_screen_lets_no_flat_cell_pass(seed, dim, shift, scale):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((dim + 1, dim, 999))
    x[:, rng.integers(1, dim) :] *= 10 ** rng.uniform(-18, 0, 999)
    x[:, :, 0] = np.eye(dim + 1, dim)
    x = 10.0**scale * (np.linalg.qr(rng.random((dim, dim)))[0] @ x + 10.0**shift)
    flat, doubtful = (
        is_degenerate(x, barycentric_gradients(x)[0]),
        may_be_degenerate(x, abs(x).max()),
    )
    assert flat.any() and doubtful[flat].all() and not doubtful[0]


def test_input_is_copied_and_may_come_in_any_form():
    nodes, cells = np.array(SQUARE, dtype=float), np.array([[0, 1, 2], [3, 2, 1]])
    mesh = tn.Mesh(nodes, cells, [4, 5])
    for other in (
        tn.Mesh(SQUARE, cells.tolist()),
        tn.Mesh(np.asfortranarray(nodes, np.float32), np.asfortranarray(cells, np.uint8)),
        tn.Mesh(mesh.nodes, cells.astype(float)),
    ):
        assert np.array_equal(other.gradients, mesh.gradients)
    nodes[:], cells[:] = 0, 0
    assert mesh.nodes.max() == 1 and mesh.cells.max() == 3 and mesh.cell_groups[5].tolist() == [1]


@pytest.mark.parametrize("scale", [[1e-9] * 3, [1, 1, 1e-8], [1, 1e-7, 1e-7], [1e9] * 3])
def test_small_and_thin_cells_are_fine(scale):
    mesh = rough_mesh(2, 3)
    turned = (mesh.nodes * scale) @ np.linalg.qr(np.random.default_rng(0).random((3, 3)))[0]
    assert tn.Mesh(turned, mesh.cells).cell_volumes.sum() / np.prod(scale) == pytest.approx(1)


@pytest.mark.parametrize(
    ("nodes", "cells", "message"),
    [
        ([*SQUARE, [2, 0]], [[0, 1, 2], [0, 1, 4]], "cell 1 .* degenerate"),
        (SQUARE, [[0, 1, 2], [3, 3, 1]], "cell 1 .* degenerate"),
        (1e9 + np.outer([0, 1, 2], [0.1, 0.37]), [[0, 1, 2]], "cell 0 .* degenerate"),
        (np.outer([0, 1, 2, 5], [0.1, 0.37, 0.7]), [[0, 1, 2, 3]], "cell 0 .* degenerate"),
        ([*SQUARE, [2, 2]], [[0, 1, 2], [1, 2, 3], [1, 2, 4]], r"\[1, 2\] lies in 3 cells"),
        (SQUARE, [[0, 1, 2], [2, 0, 1]], "cells 0 and 1 both"),
        ([[0, 0], [1, np.nan], [0, 1]], [[0, 1, 2]], r"nodes\[1, 1\] is nan"),
        (SQUARE, [[1, 2, 3], [2, 3, 4]], "cell 1 .* one-based"),
        (SQUARE, [[0, 1, -1]], "cell 0 .* out of range"),
        (SQUARE, [[0, 1, 2.5]], "integers"),
        (np.eye(3), [[0, 1, 2]], "surface"),
        (SQUARE, [[0, 1, 3, 2]], "only simplices"),
        (np.transpose(SQUARE), [[0, 1, 2]], "transposed"),
        (SQUARE, [], "no cells"),
        (SQUARE, [[0, 1, 2], [0, 1]], "rectangular"),
        (1e-200 * np.array(SQUARE), [[0, 1, 2]], "length unit"),
    ],
)
def test_bad_meshes(nodes, cells, message):
    with pytest.raises(ValueError, match=message):
        tn.Mesh(nodes, cells)


def test_an_absurd_size_is_refused_at_once():
    with pytest.raises(MemoryError, match="lower n"):
        tn.Mesh.unit_cube(10**5)
