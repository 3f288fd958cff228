"""Files as other programs write them. tests/data/meshes holds two boxes in many formats."""

import gzip
import os
import re
import struct
import subprocess
import sys
import warnings
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import rough_mesh
from hypothesis import given, settings
from hypothesis import strategies as st

import basix_tn_elements as tn
from basix_tn_elements.support.optional import require

h5py, netCDF4 = require("h5py"), require("netCDF4")  # other tests may have loaded DOLFINx
DATA = Path(__file__).parent.parent / "data" / "meshes"
BOXES, PORTS = {10: (24, 1), 20: (24, 2)}, {101: 4, 102: 8}
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def volumes(mesh):
    return {
        tag: (len(c), round(mesh.cell_volumes[c].sum(), 9)) for tag, c in mesh.cell_groups.items()
    }


def counts(mesh):
    return {tag: len(facets) for tag, facets in mesh.facet_groups.items()}


def named(mesh):
    cells = {name: volumes(mesh)[tag] for name, tag in mesh.cell_names.items()}
    return cells, {name: counts(mesh)[tag] for name, tag in mesh.facet_names.items()}


@pytest.mark.parametrize(
    ("name", "ncells", "cells", "facets"),
    [
        ("two_pieces.vtu", 48, BOXES, {}),
        ("tags_lost.vtk", 48, BOXES, PORTS),
        ("gmsh_binary.vtk", 48, BOXES, PORTS),
        ("vtk9_binary.vtk", 48, BOXES, PORTS),
        ("vtk9_text.vtk", 48, BOXES, PORTS),
        ("tags_lost.xdmf", 48, BOXES, {}),
        ("dolfinx_tags.xdmf", 48, BOXES, {}),
        ("tags_lost.e", 48, BOXES, {}),
        ("tags_lost.node", 12, {10: (6, 1), 20: (6, 2)}, {}),
        ("interior_sheet.msh", 48, BOXES, {103: 4}),
        ("order2_straight.msh", 48, BOXES, PORTS),
        ("ghost_cells_22_binary.msh", 48, BOXES, PORTS),
        ("parametric_22.msh", 48, BOXES, PORTS),
        ("fluent.msh", 48, {}, {}),
        ("dolfin.xml.gz", 48, {}, {}),
        ("plane_z05.msh", 28, {10: (14, 1), 20: (14, 2)}, {101: 2}),
    ],
)
def test_cells_and_groups(name, ncells, cells, facets):
    mesh = tn.Mesh.read(DATA / name)
    assert (len(mesh.cells), volumes(mesh), counts(mesh)) == (ncells, cells, facets)
    assert mesh.cell_volumes.sum() == pytest.approx(3)
    if mesh.dim == 3:  # the boxes are joined, so the boundary is that of one
        V = tn.Space(mesh, "BDM", 1)
        assert abs(tn.boundary_flux(V, 1.0)).sum() == pytest.approx(14)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("name", ["m.vtu", "m.pvtu"])
def test_no_piece_is_lost_or_revived(tmp_path, name, encoding):
    text = (DATA / "two_pieces.vtu").read_text().replace('NumberOfCells="', 'NumberOfCells = "')
    piece = re.search(r"(?s)<Piece.*?</Piece>", text)[0].replace("<Piece", "<Piece old='1'")
    text = text.replace("</UnstructuredGrid>", f"<!-- {piece[:-20]}</Piece> --></UnstructuredGrid>")
    (tmp_path / "m.vtu").write_text(text, encoding=encoding)
    (tmp_path / "m.pvtu").write_text('<VTKFile><Piece Source="m.vtu"/></VTKFile>')
    if encoding == "utf-16-le":
        with pytest.raises(ValueError, match="UTF-16 with its mark"):
            tn.Mesh.read(tmp_path / name)
    else:
        assert volumes(tn.Mesh.read(tmp_path / name)) == BOXES


@pytest.mark.parametrize("rare", [b"", b"LOOKUP_TABLE colours 1\n0 0 0 1\n"])  # left to meshio
def test_a_vtk_title_in_any_code_page(tmp_path, rare):
    content = (DATA / "tags_lost.vtk").read_bytes().replace(b"Created", "Stärke".encode("cp1252"))
    (tmp_path / "m.vtk").write_bytes(content + rare)
    assert volumes(tn.Mesh.read(tmp_path / "m.vtk")) == BOXES


def test_names():
    boxes = {"air": (24, 1), "copper": (24, 2)}
    assert named(tn.Mesh.read(DATA / "tags_lost.inp")) == (boxes, {"port_1": 4, "PEC_wall": 8})
    assert named(tn.Mesh.read(DATA / "tags_lost.med")) == (boxes, {"port 1": 4, "PEC wall": 8})
    expected = {"air": (53, 1), "copper": (12, 2)}, {"port 1": 2, "default": 28}
    assert named(tn.Mesh.read(DATA / "netgen.vol")) == expected
    assert tn.Mesh.read(DATA / "parametric_22.msh").cell_names == {"air": 10, "Kupfer Ø µ 铜": 20}


def test_abaqus_parts_instances_sets_and_surfaces(tmp_path):
    assert tn.Mesh.read(DATA / "two_parts.inp").cell_volumes == pytest.approx([1 / 6, 1 / 3])
    (tmp_path / "nodes.txt").write_text(
        "*Node\n5, 0., 0., 0.\n6, 1.D0, 0, 0\n*NODE\n7, 0, 1, 0\n8, 0, 0, 1\n"
    )
    text = """*Part, name=A
*Include, input=nodes.txt
*Element, type=C3D4H, elset=Body
** a comment
9, 5, 6,
 7, 8
*Solid Section, elset=body, material=Steel
*End Part
*Assembly
*Instance, name=One, part=A
*End Instance
*Instance, name=Two, part=a
 2, 0, 0
 0, 0, 0, 0, 0, 1, 90
*End Instance
*Elset, elset=_top, internal, instance=Two, generate
 9, 9, 1
*Elset, elset="the first"
 One.Body
*Surface, type=ELEMENT, name=Lid
_top, S1
*Nset, nset=Pins, instance=One
 5
*End Assembly
"""
    (tmp_path / "m.inp").write_text(text)
    with pytest.warns(UserWarning, match="node sets Pins are not read"):
        mesh = tn.Mesh.read(tmp_path / "m.inp")
    groups = {name: mesh.cell_groups[tag].tolist() for name, tag in mesh.cell_names.items()}
    assert groups == {"the first": [0], "Body": [0, 1], "Steel": [0, 1]}
    lid = mesh.nodes[mesh.faces[mesh.facet_groups[mesh.facet_names["Lid"]][0]]]
    assert lid == pytest.approx(np.array([[0, 2, 0], [0, 3, 0], [-1, 2, 0]]))
    for old, new, message in (
        ("C3D4H", "SPRINGA", "type SPRINGA"),
        ("*Solid", "*Elgen\n*Solid", r"\*ELGEN"),
        ("nodes.txt", "m.inp", "circle"),
    ):
        (tmp_path / "m.inp").write_text(text.replace(old, new))
        with pytest.raises(ValueError, match=message):
            tn.Mesh.read(tmp_path / "m.inp")


def test_a_file_that_may_be_cut_short_warns(tmp_path):
    with pytest.warns(UserWarning, match="unused.*cut short"):
        assert len(tn.Mesh.read(DATA / "truncated.inp").cells) == 31
    (tmp_path / "m.inp").write_text(
        "*NODE\n1,0,0\n2,1,0\n3,0,1\n4,1,1\n*ELEMENT,TYPE=CPS3\n1,1,2,3\n"
    )
    with pytest.warns(UserWarning, match="1 of its 4 nodes are unused.*cut short"):
        tn.Mesh.read(tmp_path / "m.inp")


def test_exodus_side_sets_tetgen_faces_and_dolfinx_facets(tmp_path):
    mesh = tn.Mesh.read(DATA / "tags_lost.e")
    on_left = (mesh.nodes[mesh.faces, 0] == 0).all(axis=1)
    cells, opposite = np.nonzero(on_left[mesh.cell2face])
    (tmp_path / "m.e").write_bytes((DATA / "tags_lost.e").read_bytes())
    with netCDF4.Dataset(tmp_path / "m.e", "a") as data:
        for name, values in {
            "elem_ss1": cells + 1,
            "side_ss1": np.array([2, 3, 1, 4])[opposite],
            "ss_prop1": [7],
        }.items():
            data.createVariable(name, "i4", data.createDimension(f"n_{name}", len(values)).name)[
                :
            ] = values
    tables = {
        "node": (mesh.nodes, "3 0 0"),
        "ele": (mesh.cells, "4 0"),
        "face": (np.c_[mesh.faces, 7 * on_left], "1"),
    }
    for suffix, (rows, header) in tables.items():
        np.savetxt(
            tmp_path / f"m.{suffix}",
            np.c_[range(len(rows)), rows],
            "%g",
            header=f"{len(rows)} {header}",
            comments="",
        )
    with h5py.File(tmp_path / "dolfinx.h5", "w") as data:
        arrays = {"Mesh/mesh/topology": mesh.cells, "Mesh/mesh/geometry": mesh.nodes}
        data.update(
            arrays
            | {
                "MeshTags/ct/topology": mesh.faces[on_left],
                "MeshTags/ct/Values": np.full((4, 1), 7.0),
            }
        )
    head, tags = (DATA / "dolfinx_tags.xdmf").read_text().split("xi:include")
    (tmp_path / "m.xdmf").write_text(f"{head}xi:include{tags.replace('Tetrahedron', 'Triangle')}")
    for name in ("m.e", "m.ele", "m.xdmf"):
        found = tn.Mesh.read(tmp_path / name)
        assert list(found.facet_groups) == [7] and np.array_equal(
            found.facet_groups[7], np.flatnonzero(on_left)
        )


def test_the_array_of_tags_is_found_or_chosen(tmp_path):
    mesh, path = rough_mesh(2, 2), tmp_path / "m.vtu"
    arrays = {"speed": np.linspace(0, 1, 8), "number": np.arange(8), "a": np.arange(8) % 2 + 1}
    for extra in ({}, {"b": np.arange(8) % 3}):
        data = {name: [values] for name, values in (arrays | extra).items()}
        meshio.write_points_cells(
            path, np.pad(mesh.nodes, [(0, 0), (0, 1)]), [("triangle", mesh.cells)], cell_data=data
        )
        with (
            pytest.warns(UserWarning, match="taken from 'a'.*tags=")
            if extra
            else warnings.catch_warnings()
        ):
            assert np.array_equal(tn.Mesh.read(path).cell_tags, arrays["a"])
    assert np.array_equal(tn.Mesh.read(path, tags="b").cell_tags, extra["b"])
    for tags, message in (("c", "no array 'c'"), ("speed", "whole numbers")):
        with pytest.raises(ValueError, match=message):
            tn.Mesh.read(path, tags=tags)


def test_curved_cells_are_counted_or_straightened(tmp_path):
    data = meshio.read(DATA / "order2_straight.msh")
    cells = np.concatenate([block.data for block in data.cells if block.dim == 3])
    data.points[cells[0, 7]] += [1e-3, 2e-3, 3e-3]
    meshio.write_points_cells(tmp_path / "m.vtu", data.points, [("tetra10", cells)])
    count = (cells == cells[0, 7]).sum()
    with pytest.raises(
        ValueError, match=rf"{count} of its 48 cells are curved.*Mesh.read\(path, straighten=True\)"
    ):
        tn.Mesh.read(tmp_path / "m.vtu")
    mesh = tn.Mesh.read(tmp_path / "m.vtu", straighten=True)
    assert len(mesh.nodes) == 23 and mesh.cell_volumes.sum() == pytest.approx(3)


SQUARE = [(1, 0, 0, 0), (2, 1, 0, 0), (3, 0, 1, 0), (4, 1, 1, 0)]
NODES = "".join("{} {} {} {}\n".format(*row) for row in SQUARE)
OPTIONS = {
    "1": (
        f"$NOD\n4\n{NODES}$ENDNOD\n$ELM\n3\n1 1 7 1 2 1 2\n2 2 5 1 3 1 2 3\n3 2 5 1 3 2 4 3\n"
        "$ENDELM\n"
    ).encode(),
    "2, big-endian, in blocks": b"$MeshFormat\n2.2 1 8\n\0\0\0\1\n$EndMeshFormat\n$Nodes\n4\n"
    + b"".join(struct.pack(">i3d", *row) for row in SQUARE)
    + b"\n$EndNodes\n$Elements\n3\n"
    + struct.pack(">20i", 1, 1, 1, 1, 7, 1, 2, 2, 2, 1, 2, 5, 1, 2, 3, 3, 5, 2, 4, 3)
    + b"\n$EndElements\n",
    "4.0": (
        "$MeshFormat\n4 0 8\n$EndMeshFormat\n$Entities\n0 1 1 0\n3 0 0 0 1 0 0 1 7 0\n6 "
        "0 0 0 1 1 0 1 5 0\n"
        f"$EndEntities\n$Nodes\n1 4\n6 2 0 4\n{NODES}$EndNodes\n"
        "$Elements\n2 3\n3 1 1 1\n1 1 2\n6 2 2 2\n2 1 2 3\n3 2 4 3\n$EndElements\n"
    ).encode(),
    "4.1, parametric, in two partitions, with sparse labels": (
        b"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Comments\n$Nodes\n$EndComments\n"
        b"$PartitionedEntities\n2 0\n0 2 1 0\n"
        b"3 1 3 1 1 0 0 0 1 0 0 1 7 0\n4 2 6 2 1 2 0 0 0 1 1 0 1 5 0\n6 2 6 1 1 0 0 0 1 1 "
        b"0 1 5 0\n$EndPartitionedEntities\n"
        b"$Nodes\n1 4 1 9999999999\n2 6 1 4\n1 2 3 9999999999\n0 0 0 9 9\n1 0 0 9 9\n0 1 "
        b"0 9 9\n1 1 0 9 9\n$EndNodes\n"
        b"$Elements\n3 4 1 4\n1 3 1 1\n1 1 2\n1 4 1 1\n4 2 3\n2 6 2 2\n2 1 2 3\n3 2 "
        b"9999999999 3\n$EndElements\n"
    ),
}


@pytest.mark.parametrize("option", OPTIONS)
def test_gmshs_options(tmp_path, option):
    (tmp_path / "m.msh.gz").write_bytes(gzip.compress(OPTIONS[option]))
    mesh = tn.Mesh.read(tmp_path / "m.msh.gz")
    assert mesh.cells.tolist() == [[0, 1, 2], [1, 3, 2]] and mesh.cell_tags.tolist() == [5, 5]
    assert {tag: mesh.faces[f].tolist() for tag, f in mesh.facet_groups.items()} == {7: [[0, 1]]}


def test_gmshs_usual_slips_are_named(tmp_path):
    head = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
    for name, content in (("m.geo", "Box(1) = {0, 0, 0, 1, 1, 1};"), ("m.msh", head)):
        (path := tmp_path / name).write_text(content)
        with pytest.raises(ValueError, match="gmsh FILE -3"):
            tn.Mesh.read(path)
    path.write_text(
        f'{head}$PhysicalNames\n1\n2 5 "air"\n$EndPhysicalNames\n$Nodes\n4\n{NODES}$EndNodes\n'
        "$Elements\n1\n1 2 2 0 1 1 2 3\n$EndElements\n"
    )
    with pytest.warns(UserWarning, match="SaveAll"):
        assert tn.Mesh.read(path).cell_groups == {}


SEEDS = [
    *OPTIONS.values(),
    *(
        (DATA / f"{name}.msh").read_bytes()
        for name in ("ghost_cells_22_binary", "parametric_22", "order2_straight")
    ),
]
WORDS = [
    b"",
    b"0",
    b"-1",
    b"7",
    b"1e400",
    b"nan",
    b"99999999999999999999",
    b"2147483647",
    b"0.5",
    b"\n",
    b"$",
    b"\xff\xff\xff\x7f",
]


@settings(max_examples=600)
@given(st.integers(0, 10**9))
def test_a_fuzzed_gmsh_file_gives_a_mesh_or_a_value_error(tmp_path_factory, seed):
    rng, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "fuzzed.msh"
    pieces = re.split(rb"([ \n\0])", SEEDS[rng.integers(len(SEEDS))])
    for place in rng.integers(len(pieces), size=rng.integers(1, 4)):
        pieces[place] = [*WORDS, pieces[rng.integers(len(pieces))], rng.bytes(2)][
            rng.integers(len(WORDS) + 2)
        ]
    path.write_bytes(b"".join(pieces))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            assert tn.Mesh.read(path).cell_volumes.min() > 0
    except ValueError as error:
        assert "fuzzed.msh" in str(error) and error.__cause__ is None


def test_empty_files_and_impossible_counts_are_refused_in_little_memory(tmp_path):
    inflated = {
        "a.vtk": (DATA / "tags_lost.vtk").read_bytes().replace(b"POINTS 23", b"POINTS 900000000"),
        "a.vol": (DATA / "netgen.vol").read_bytes().replace(b"points\n26", b"points\n900000000"),
        "a.node": b"900000000 3 0 0\n1 0 0 0\n",
        "b.node": b"# a comment alone\n",
        "a.off": b"OFF\n",
        "a.msh": b'(1 "cut short',
    }
    for name, content in inflated.items():
        (tmp_path / name).write_bytes(content)
    code = """
import resource, sys, basix_tn_elements as tn
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
for path in sys.argv[1:]:
    try:
        tn.Mesh.read(path)
    except ValueError as error:
        print(error)
"""
    paths = [
        DATA / "claims_1e8_nodes.msh",
        DATA / "empty.node",
        *(tmp_path / name for name in inflated),
    ]
    lines = subprocess.check_output(
        [sys.executable, "-c", code, *paths], text=True, timeout=60, env=os.environ
    ).splitlines()
    causes = [
        "count 100000000",
        "is empty",
        *["count 900000000"] * 3,
        "is empty",
        "cut short",
        "cut short",
    ]
    assert [cause in line for cause, line in zip(causes, lines, strict=True)] == [True] * 8
