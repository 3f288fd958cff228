"""The compiled passes over large meshes, here on small ones."""

import os
import pickle
import subprocess
import sys
import warnings
from collections import Counter
from itertools import combinations
from pathlib import Path
from unittest.mock import patch

import meshio
import numpy as np
import pytest
from helpers import rough_arrays
from hypothesis import given, settings
from hypothesis import strategies as st

import basix_tn_elements as tn
from basix_tn_elements.meshes import facet_index, large, stars

DATA = Path(__file__).parent.parent / "data" / "meshes"


def outcome(build, limit):
    """All that a user sees of a mesh or of its refusal."""
    with patch.object(large, "LARGE", limit), warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        try:
            mesh = build()
        except ValueError as error:
            assert error.__cause__ is None
            return str(error)
    groups = [{t: g.tolist() for t, g in d.items()} for d in (mesh.cell_groups, mesh.facet_groups)]
    arrays = [array.tolist() for array in (mesh.nodes, mesh.cells, mesh.cell_tags)]
    return arrays, groups, mesh.cell_names, mesh.facet_names, [str(n.message) for n in notes]


def same_either_way(build):
    compiled = outcome(build, 1)
    assert compiled == outcome(build, large.LARGE)
    return compiled


def is_plain_by_counting(nodes, cells, rng):
    """The compiled index has to agree, and to number the facets rightly."""
    ordered = [tuple(cell) for cell in np.sort(cells).tolist()]
    counts = Counter(facet for cell in ordered for facet in combinations(cell, 3))
    index = facet_index._Partial(cells, stars.survey(nodes, cells))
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


def test_a_facet_in_four_cells_whose_stars_are_closed():
    """Two meshes overlap, and share the vertices of one facet deep inside."""
    mesh, rng = tn.Mesh(*rough_arrays(4, 3)), np.random.default_rng(0)
    facet = mesh.faces[abs(mesh.nodes[mesh.faces] - 0.5).max(axis=(1, 2)).argmin()]
    second = np.where(np.isin(mesh.cells, facet), mesh.cells, mesh.cells + len(mesh.nodes))
    assert not is_plain_by_counting(
        np.tile(mesh.nodes, (2, 1)), np.vstack([mesh.cells, second]), rng
    )


@pytest.mark.parametrize("rough", [False, True])
def test_only_the_boundary_of_a_sound_mesh_is_left_open(rough):
    mesh = tn.Mesh(*rough_arrays(6, 3)) if rough else tn.Mesh.unit_cube(6)
    survey = stars.survey(mesh.nodes, mesh.cells)
    outer = mesh.faces[np.bincount(mesh.cell2face.ravel()) == 1]
    assert np.array_equal(np.flatnonzero(survey.is_open), np.unique(outer))
    assert len(survey.doubtful) == 0


def test_a_facet_along_the_ray():
    mesh = tn.Mesh.unit_cube(4)
    nodes = mesh.nodes + mesh.nodes[:, 2:] * [stars._SHEAR_X, stars._SHEAR_Y, 0]
    assert len(stars.survey(nodes, mesh.cells).doubtful)
    assert is_plain_by_counting(nodes, mesh.cells, np.random.default_rng(0))


@pytest.mark.parametrize("count", [300, 400, 700, 3000])
def test_many_cells_around_an_inner_vertex(count):
    """It has 6 × count facets of cells. From 2,048 the table is full, and from 4,096 its word."""
    angles, ring = 2 * np.pi * np.arange(count) / count, 3 + np.arange(count)
    poles = [[0, 0, 0], [0, 0, -1], [0, 0, 1]]
    nodes = np.vstack([poles, np.c_[np.cos(angles), np.sin(angles), 0 * angles]])
    cells = np.vstack([np.c_[0 * ring, 0 * ring + pole, ring, np.roll(ring, 1)] for pole in (1, 2)])
    assert stars.survey(nodes, cells).is_open[0] == (count > 300)
    same_either_way(
        lambda: tn.Mesh(nodes, cells, facet_groups={1: cells[::7, :3], 2: cells[:, 1:]})
    )


@pytest.mark.parametrize("count", [680, 690, 5000])
def test_many_cells_around_one_edge(count):
    """680 cells nearly fill the table, and more overflow it."""
    angles, ring = 2 * np.pi * np.arange(count) / count, 2 + np.arange(count)
    nodes = np.vstack([[0, 0, -1], [0, 0, 1], np.c_[np.cos(angles), np.sin(angles), 0 * angles]])
    cells = np.c_[0 * ring, 0 * ring + 1, ring, np.roll(ring, 1)]
    assert facet_index._Partial(cells, stars.survey(nodes, cells)).is_plain == (count == 680)
    with patch.object(large, "LARGE", 1):
        mesh = tn.Mesh(nodes, cells, facet_groups={1: cells[:, [0, 2, 3]]})
    expected = np.unique(np.sort(cells[:, [0, 2, 3]]), axis=0)
    assert np.array_equal(mesh.faces[mesh.facet_groups[1]], expected)


@pytest.mark.parametrize("limit", [1, large.LARGE])
def test_another_mesh_on_the_same_topology(limit):
    with patch.object(large, "LARGE", limit):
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
    notes = same_either_way(lambda: tn.Mesh.read(path))[-1]
    assert len(notes) == (gap < 1e-6)
    assert all("16 nodes lie on another, as at [1.0, 0.0, 0.0]" in note for note in notes)


def test_a_large_mesh_can_be_pickled():
    with patch.object(large, "LARGE", 1):
        mesh = pickle.loads(pickle.dumps(tn.Mesh(*rough_arrays(2, 3))))
    assert mesh.topology.facet_index.find(mesh.faces).tolist() == list(range(len(mesh.faces)))


@pytest.mark.parametrize(("shift", "scale"), [(0, 1), (1e7, 1), (0, 1e-20), (1e3, 1e20)])
def test_the_same_flat_cells_are_refused(shift, scale):
    rng, refused = np.random.default_rng(0), set()
    for height in 10.0 ** np.arange(-17, -4, 0.25):
        x = (np.eye(4, 3) * [1, 1, height]) @ np.linalg.qr(rng.random((3, 3)))[0]
        found = same_either_way(lambda x=x: tn.Mesh(scale * (x + shift), [range(4)]))
        refused.add("degenerate" in found)
    assert refused == {True, False}


@pytest.mark.parametrize("name", sorted(path.name for path in DATA.glob("*.[mve]*")))
def test_files_read_alike(name):
    same_either_way(lambda: tn.Mesh.read(DATA / name))


@pytest.mark.parametrize("section", [b"POINTS ", b"CELLS ", b"CELL_TYPES "])
def test_an_impossible_count_in_a_vtk_file(tmp_path, section):
    content = (DATA / "tags_lost.vtk").read_bytes().replace(section, section + b"300000")
    (path := tmp_path / "m.vtk").write_bytes(content)
    assert "cannot hold" in same_either_way(lambda: tn.Mesh.read(path))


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
    (x, listed, tags), (_, facets), *_ = same_either_way(lambda: tn.Mesh.read(path))
    assert np.array_equal(np.array(x)[listed], nodes[cells]) and tags == [2] * 20 + [3] * 28
    assert len(facets[1]) == len(np.unique(np.sort(cells[:3, 1:]), axis=0))
    assert path.read_bytes() == before


@settings(max_examples=300)
@given(st.integers(0, 10**9))
def test_a_fuzzed_binary_file_reads_alike(written, seed):
    rng, content = np.random.default_rng(seed), bytearray(written[0].read_bytes())
    start = content.index(b"$Elements") if rng.random() < 0.7 else 0
    content[rng.integers(start, len(content))] = rng.choice([0, 1, 4, 9, 20, 127, 255])
    (path := written[0].with_name("fuzzed.msh")).write_bytes(content)
    same_either_way(lambda: tn.Mesh.read(path))


@pytest.mark.parametrize(("n", "disabled", "loaded"), [(4, 0, False), (33, 1, True)])
def test_numba_is_not_needed(n, disabled, loaded):
    code = f"import sys, basix_tn_elements as tn; tn.Mesh.unit_cube({n}); print(*sys.modules)"
    environment = os.environ | {"NUMBA_DISABLE_JIT": str(disabled)}
    modules = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert ("numba" in modules.split()) == loaded
