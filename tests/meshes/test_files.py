import struct

import meshio
import numpy as np
import pytest
from helpers import relative, rough_mesh

import basix_tn_elements as tn

# Node 7 is unused; the first triangle is listed for both of its groups.
GMSH2 = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
1
2 5 "Fläche"
$EndPhysicalNames
$Nodes
5
1 0 0 0
2 1 0 0
7 9 9 9
3 0 1 0
4 1 1 0
$EndNodes
$Elements
5
1 15 2 1 1 1
2 1 2 2 1 1 2
3 2 2 5 1 1 2 3
4 2 2 6 1 1 2 3
5 2 2 6 2 2 4 3
$EndElements
"""
# The same mesh, with a curve that is in no group.
GMSH4 = """$MeshFormat
4.1 0 8
$EndMeshFormat
$Entities
0 1 2 0
1 0 0 0 1 0 0 0 0
1 0 0 0 1 1 0 2 5 6 1 1
2 0 0 0 1 1 0 1 6 0
$EndEntities
$Nodes
1 5 1 7
2 1 0 5
1
2
7
3
4
0 0 0
1 0 0
9 9 9
0 1 0
1 1 0
$EndNodes
$Elements
3 3 1 3
1 1 1 1
1 1 2
2 1 2 1
2 1 2 3
2 2 2 1
3 2 4 3
$EndElements
"""


def binary_gmsh4():
    layouts = {
        "Entities": ["QQQQ", "i6dQQ", "i6dQiiQi", "i6dQiQ"],
        "Nodes": ["QQQQ", "iiiQ", *"QQQQQ", *["ddd"] * 5],
        "Elements": ["QQQQ", "iiiQ", "QQQ", "iiiQ", "QQQQ", "iiiQ", "QQQQ"],
    }
    content = b"$MeshFormat\n4.1 1 8\n" + struct.pack("i", 1) + b"\n$EndMeshFormat\n"
    for name, layout in layouts.items():
        numbers = map(int, GMSH4.split(f"${name}")[1].split("$End")[0].split())
        body = struct.pack("=" + "".join(layout), *numbers)
        content += f"${name}\n".encode() + body + f"\n$End{name}\n".encode()
    return content


def read(tmp_path, content, name="mesh.msh"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return tn.Mesh.read(tmp_path / name)


def check_square(mesh):
    assert mesh.nodes.tolist() == [[0, 0], [1, 0], [0, 1], [1, 1]]
    assert mesh.cells.tolist() == [[0, 1, 2], [1, 3, 2]]
    assert mesh.cell_tags.tolist() == [5, 6]
    assert {tag: cells.tolist() for tag, cells in mesh.cell_groups.items()} == {5: [0], 6: [0, 1]}


@pytest.mark.parametrize("text", [GMSH2, GMSH4], ids=["2.2", "4.1"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"], ids=["lf", "crlf"])
def test_gmsh_text(tmp_path, capsys, text, encoding, newline):
    check_square(read(tmp_path, text.replace("\n", newline).encode(encoding), "MESH.MSH"))
    assert capsys.readouterr() == ("", "")


def test_gmsh_binary(tmp_path):
    check_square(read(tmp_path, binary_gmsh4()))


def test_gmsh_partitioned(tmp_path):
    parts = "2\n0\n0 0 2 0\n1 2 8 1 1 0 0 0 1 1 0 2 5 6 0\n2 2 9 1 2 0 0 0 1 1 0 1 6 0\n"
    head, tail = GMSH4.split("$Entities")[0], GMSH4.split("$EndEntities\n")[1]
    check_square(
        read(tmp_path, f"{head}$PartitionedEntities\n{parts}$EndPartitionedEntities\n{tail}")
    )


@pytest.mark.parametrize("content", [GMSH2.encode(), GMSH4.encode(), binary_gmsh4()], ids="24b")
def test_every_truncation_is_an_error(tmp_path, content):
    for length in range(0, len(content) - 1, 7):
        with pytest.raises(ValueError, match=r"mesh\.msh: cannot be read"):
            read(tmp_path, content[:length])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("5 2 2 6 2 2 4 3", "5 3 2 6 2 1 2 4 3", "quadrilateral"),
        ("5 2 2 6 2 2 4 3", "5 9 2 6 2 1 2 3 4 7 1", "6-node triangle.*DOLFINx"),
        ("4 1 1 0", "4 1 1 0.5", "surface in 3D"),
        ("4 1 1 0", "4 1 nan 0", "finite"),
        ("4 1 1 0", "4 0.5 0.5 0", "cell 1 .* degenerate"),
        ("2 4 3\n", "2 5 3\n", "does not define"),
        ("2 4 3\n", "2 0 3\n", "counts from 1"),
        ("2 4 3\n", "2 4\n", "cannot be read"),
        ("$Elements\n5", "$Elements\n4", "cannot be read"),
        ("3 0 1 0\n", "", "cannot be read"),
    ],
)
def test_unusable_files(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, GMSH2.replace(old, new))


def test_other_formats(tmp_path):
    mesh = rough_mesh(2, 3)
    meshio.write_points_cells(tmp_path / "m.vtu", mesh.nodes, [("tetra", mesh.cells)])
    assert np.array_equal(tn.Mesh.read(str(tmp_path / "m.vtu")).cells, mesh.cells)
    for name in ("m.vtu", "m.unknown"):
        with pytest.raises(ValueError, match="cannot be read"):
            read(tmp_path, "nonsense", name)
    with pytest.raises(FileNotFoundError, match="no mesh file"):
        tn.Mesh.read(tmp_path / "missing.msh")


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_vtu_keeps_values_and_jumps(tmp_path, dim):
    mesh, rng = rough_mesh(2, dim), np.random.default_rng(0)
    V, Q = tn.Space(mesh, "BDM", 3), tn.Space(mesh, "DG", 0)
    u, p = rng.random(V.ndofs), rng.random(Q.ndofs) + 1j
    tn.write_vtu(tmp_path / "f.vtu", {"u": (V, u), "p": (Q, p)})
    grid = meshio.read(tmp_path / "f.vtu")
    points, cells = grid.points[:, :dim], np.repeat(np.arange(len(p)), V.basis.size)
    assert relative(grid.point_data["u"][:, :dim], V.evaluate(u, points, cells)) < 1e-12
    assert relative(grid.point_data["p_real"] + 1j * grid.point_data["p_imag"], p[cells]) < 1e-15
    corners = points[grid.cells[0].data]
    volumes = np.linalg.det(corners[:, 1:] - corners[:, :1]) / np.prod(range(1, dim + 1))
    assert volumes.min() > 0 and volumes.sum() == pytest.approx(1)


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(path, grid):
        path.write_text("half")
        raise OSError("no space left")

    V, path = tn.Space(rough_mesh(1, 2), "DG", 0), tmp_path / "f.vtu"
    path.write_text("old")
    monkeypatch.setattr(meshio.vtu, "write", full_disk)
    with pytest.raises(OSError, match="no space"):
        tn.write_vtu(path, {"p": (V, [1, 2])})
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
