"""Faulty meshes and files, against plain counting."""

import subprocess
import sys
import warnings
from collections import Counter
from contextlib import suppress
from itertools import combinations
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import rough_arrays
from hypothesis import given, settings
from hypothesis import strategies as st

import basix_tn_elements as tn
from basix_tn_elements.meshes.facet_index import FacetIndex

DATA = Path(__file__).parent.parent / "data" / "meshes"


def is_plain_by_counting(nodes, cells, rng):
    """The index has to agree, and to number the facets rightly."""
    ordered = [tuple(cell) for cell in np.sort(cells).tolist()]
    counts = Counter(facet for cell in ordered for facet in combinations(cell, 3))
    index = FacetIndex(cells)
    assert index.is_plain == (max(counts.values()) <= 2 and len(set(ordered)) == len(cells))
    if index.is_plain:
        numbers = {facet: i for i, facet in enumerate(sorted(counts))}
        rows = np.vstack([list(counts), rng.integers(-1, len(nodes) + 1, (50, 3))])
        for some in (rows, rng.permutation(rows)[:5]):
            expected = [numbers.get(tuple(sorted(row)), -1) for row in some.tolist()]
            assert index.find(rng.permuted(some, axis=1)).tolist() == expected
    return index.is_plain


@settings(max_examples=200)
@given(st.integers(0, 10**6), st.integers(1, 30), st.integers(4, 40))
def test_random_cells_against_counting(seed, ncells, nvertices):
    rng = np.random.default_rng(seed)
    cells = np.array([rng.choice(nvertices, 4, replace=False) for _ in range(ncells)])
    is_plain_by_counting(rng.random((nvertices, 3)), cells, rng)


@settings(max_examples=100)
@given(st.integers(0, 10**6), st.sampled_from(["twin", "third", "hole", "tangle", "flat"]))
def test_one_fault_in_a_mesh_against_counting(seed, fault):
    rng, (nodes, cells) = np.random.default_rng(seed), rough_arrays(4, 3)
    nodes, cell = nodes.copy(), rng.permutation(rng.choice(cells))
    other = rng.choice(np.setdiff1d(range(len(nodes)), cell))
    if fault in ("twin", "third"):
        cells = np.vstack([cells, cell if fault == "twin" else [*cell[:3], other]])
    elif fault == "hole":
        cells = rng.permutation(cells)[5:]
    else:
        nodes[cell[0]] = nodes[cell[1]] if fault == "flat" else rng.random(3)
    is_plain = is_plain_by_counting(nodes, cells, rng)
    assert fault == "third" or is_plain == (fault != "twin")


def test_another_mesh_on_the_same_topology():
    mesh = tn.Mesh(*rough_arrays(2, 3))
    for nodes in (mesh.nodes, 2 * mesh.nodes):
        tags, held = np.ones(len(mesh.cells), dtype=np.int64), np.arange(5)
        other = tn.Mesh(nodes, mesh.topology, tags, cell_groups={1: held})
        pairs = (nodes, other.nodes), (tags, other.cell_tags), (held, other.cell_groups[1])
        assert not any(np.shares_memory(*pair) for pair in pairs)
    with pytest.raises(ValueError, match="degenerate"):
        tn.Mesh(mesh.nodes * [1, 1, 0], mesh.topology)


@pytest.mark.parametrize("gap", [0, 1e-15, 1e-6])
def test_parts_that_touch_and_are_not_joined(tmp_path, gap):
    cube = tn.Mesh.unit_cube(3)
    nodes = np.vstack([cube.nodes, cube.nodes + np.array([1 + gap, 0, 0])])
    cells = np.vstack([cube.cells, cube.cells + len(cube.nodes)])
    meshio.write_points_cells(path := tmp_path / "m.vtu", nodes, [("tetra", cells)])
    with warnings.catch_warnings(record=True, action="always") as caught:
        tn.Mesh.read(path)
    notes = [str(warning.message) for warning in caught]
    assert len(notes) == (gap < 1e-6)
    assert all("16 nodes lie on another, as at [1.0, 0.0, 0.0]" in note for note in notes)


@pytest.mark.parametrize("section", [b"POINTS ", b"CELLS ", b"CELL_TYPES "])
def test_an_impossible_count_in_a_vtk_file(tmp_path, section):
    content = (DATA / "tags_lost.vtk").read_bytes().replace(section, section + b"300000")
    (path := tmp_path / "m.vtk").write_bytes(content)
    with pytest.raises(ValueError, match="cannot hold"):
        tn.Mesh.read(path)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """Two materials and a wall, in Gmsh's binary format 4.1, by meshio."""
    nodes, cells = rough_arrays(2, 3)
    blocks = [("triangle", cells[:3, 1:]), ("tetra", cells[:20]), ("tetra", cells[20:])]
    tags = [np.full(len(rows), i + 1) for i, (_, rows) in enumerate(blocks)]
    entities = np.array([[2, 1], [3, 2]] + [[3, 3]] * (len(nodes) - 2))
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    path = tmp_path_factory.mktemp("large") / "m.msh"
    meshio.gmsh.write(path, meshio.Mesh(nodes, blocks, {"gmsh:dim_tags": entities}, data), "4.1")
    return path, nodes, cells


def test_a_binary_file_is_read_and_left_alone(written):
    path, nodes, cells = written
    before = path.read_bytes()
    mesh = tn.Mesh.read(path)
    assert np.array_equal(mesh.nodes[mesh.cells], nodes[cells])
    assert mesh.cell_tags.tolist() == [2] * 20 + [3] * 28
    assert len(mesh.facet_groups[1]) == len(np.unique(np.sort(cells[:3, 1:]), axis=0))
    assert path.read_bytes() == before


@settings(max_examples=300)
@given(st.integers(0, 10**9))
def test_a_fuzzed_binary_file_is_read_or_refused(written, seed):
    rng, content = np.random.default_rng(seed), bytearray(written[0].read_bytes())
    start = content.index(b"$Elements") if rng.random() < 0.7 else 0
    content[rng.integers(start, len(content))] = rng.choice([0, 1, 4, 9, 20, 127, 255])
    (path := written[0].with_name("fuzzed.msh")).write_bytes(content)
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        assert tn.Mesh.read(path).cell_volumes.min() > 0


def test_a_large_mesh_loads_no_numba():
    code = "import sys, basix_tn_elements as tn; tn.Mesh.unit_cube(33); print(*sys.modules)"
    assert "numba" not in subprocess.check_output([sys.executable, "-c", code], text=True).split()
