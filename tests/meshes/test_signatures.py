"""A file is known by its content, and a refusal names the true cause."""

import gzip
from pathlib import Path

import meshio
import numpy as np
import pytest

import basix_tn_elements as tn

DATA = Path(__file__).parent.parent / "data" / "meshes"
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def sizes(groups, names):
    return {name: len(groups[tag]) for name, tag in names.items()}


def test_gmsh_under_another_suffix():
    mesh = tn.Mesh.read(DATA / "gmsh_inside.mesh")
    assert sizes(mesh.cell_groups, mesh.cell_names) == {"air": 24, "copper": 24}
    assert sizes(mesh.facet_groups, mesh.facet_names) == {"inlet": 4}


def test_su2_keeps_its_names():
    mesh = tn.Mesh.read(DATA / "named.su2")
    assert sizes(mesh.facet_groups, mesh.facet_names) == {"inlet": 4}
    assert not mesh.nodes[mesh.faces[mesh.facet_groups[mesh.facet_names["inlet"]]], 0].any()


def test_nastrans_bulk_data_alone():
    mesh = tn.Mesh.read(DATA / "gmsh.bdf")
    assert len(mesh.cells) == 48 and mesh.cell_volumes.sum() == pytest.approx(3)


@pytest.mark.parametrize(
    "name", ["vtk9_binary.vtk", "two_pieces.vtu", "tags_lost.inp", "netgen.vol", "named.su2"]
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_wrong_suffix_changes_nothing(tmp_path, name, pack):
    (path := tmp_path / "mesh.msh").write_bytes(pack((DATA / name).read_bytes()))
    found, expected = tn.Mesh.read(path), tn.Mesh.read(DATA / name)
    assert np.array_equal(found.nodes[found.cells], expected.nodes[expected.cells])
    assert found.facet_names == expected.facet_names


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("m.mesh", (DATA / "mfem.mesh").read_bytes(), "MFEM's own format.*PrintVTU"),
        ("m.msh", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("m.vtu", b"<!DOCTYPE html><html>", "web page"),
        ("m.vtu", b'<?xml version="1.0"?>\n<VTKFile type="PolyData">', "no unstructured grid"),
        ("m.msh", b"4 2 4\n0 0 1\n", "FreeFEM"),
        ("m.mesh", b"solid of another program\n", "begins with 'solid of"),
        ("m.xml", b"<robot name='arm'/>", "begins with"),
        ("m.mesh", b"Vertices are elsewhere\n", "as medit"),
        ("m.meshb", b"0123456789abcdef", "as medit"),
    ],
)
def test_a_refusal_names_the_cause(tmp_path, name, content, cause):
    (path := tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=cause) as caught:
        tn.Mesh.read(path)
    assert "SystemExit" not in str(caught.value)


def test_a_group_of_points_gets_a_warning(tmp_path):
    square, tags = tn.Mesh.unit_cube(1, 2), [[7], [1, 1]]
    blocks = [("vertex", [[0]]), ("triangle", square.cells)]
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    given = meshio.Mesh(square.nodes, blocks, {}, data, {"feed": np.array([7, 0])})
    meshio.write(path := tmp_path / "m.msh", given, "gmsh22", binary=False)
    with pytest.warns(UserWarning, match="'feed' of points are not kept"):
        assert len(tn.Mesh.read(path).cells) == 2
