"""VTK's legacy format. VTK itself wrote the two files vtk9_*.vtk, with arrays of many kinds."""

import warnings
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import rough_arrays
from hypothesis import given, settings
from hypothesis import strategies as st

import basix_tn_elements as tn
from basix_tn_elements.meshes.io.vtk_legacy import read_grid

DATA = Path(__file__).parent.parent / "data" / "meshes"
TEXT, BINARY = ((DATA / f"vtk9_{kind}.vtk").read_bytes() for kind in ("text", "binary"))
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def read(folder, content):
    (path := folder / "m.vtk").write_bytes(content)
    return tn.Mesh.read(path)


def sizes(mesh):
    return [{t: len(g) for t, g in d.items()} for d in (mesh.cell_groups, mesh.facet_groups)]


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", ["vtk42", "vtk"])
def test_the_arrays_are_meshios(tmp_path, version, binary):
    nodes, cells = rough_arrays(2, 3)
    blocks = [("tetra", cells[:20]), ("triangle", cells[:3, 1:]), ("tetra", cells[20:])]
    on_cells = {"part": [np.full(len(rows), i - 1) for i, (_, rows) in enumerate(blocks)]}
    on_cells["E"] = [nodes[rows[:, 0]] for _, rows in blocks]
    data = meshio.Mesh(nodes.astype(np.float32), blocks, {"part": nodes[:, 0]}, on_cells)
    with np.printoptions(legacy="1.25"):
        meshio.write(path := tmp_path / "m.vtk", data, version, binary=binary)
    ours, theirs = read_grid(path.read_bytes()), meshio.read(path)
    assert np.array_equal(ours.points, theirs.points) and list(ours.arrays) == ["part", "E"]
    for i, (block, expected) in enumerate(zip(ours.blocks, theirs.cells, strict=True)):
        assert np.array_equal(block.nodes, expected.data)
        for name, values in theirs.cell_data.items():
            assert np.array_equal(ours.arrays[name][i].ravel(), values[i].ravel())


@pytest.mark.parametrize("kind", ["signed_char", "short", "unsigned_int", "long", "vtkIdType"])
def test_tags_of_any_type(tmp_path, kind):
    content = TEXT.replace(b"CellEntityIds int", f"CellEntityIds {kind}".encode())
    assert content != TEXT and sizes(read(tmp_path, content)) == sizes(read(tmp_path, TEXT))


@pytest.mark.parametrize("binary", [False, True])
def test_tags_of_one_byte_are_saved_as_colours(tmp_path, binary):
    tags = [101] * 4 + [102] * 8 + [10] * 24 + [20] * 24
    values = bytes(tags) if binary else " ".join(f"{tag / 255:g}" for tag in tags).encode()
    head = (BINARY if binary else TEXT).partition(b"SCALARS")[0]
    mesh = read(tmp_path, head + b"COLOR_SCALARS part 1\n" + values + b"\n")
    assert sizes(mesh) == [{10: 24, 20: 24}, {101: 4, 102: 8}]


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(b"vtk output", "Stärke".encode("cp1252")),
        lambda text: text.replace(b"\n", b" \r\n"),
        lambda text: text.replace(b"\n", b"\r"),
        lambda text: text.replace(b"CELL_DATA 60\n", b"CELL_DATA 60\n" + 600 * b" \r\n"),
        lambda text: text.decode().encode("utf-16"),
        lambda text: text.replace(b"FieldData 2\n", b"FieldData 3\nn 1 60 float\n" + 60 * b"nan\n"),
    ],
)
def test_text_as_editors_and_solvers_leave_it(tmp_path, change):
    assert change(TEXT) != TEXT
    assert sizes(read(tmp_path, change(TEXT))) == [{10: 24, 20: 24}, {101: 4, 102: 8}]


def test_colours_yield_to_other_tags(tmp_path):
    colours = b"COLOR_SCALARS flag 1\n" + 60 * b"1 " + b"\nSCALARS part"
    with pytest.warns(UserWarning, match="taken from 'part'"):
        mesh = read(tmp_path, TEXT.replace(b"SCALARS CellEntityIds", colours))
    assert list(mesh.cell_groups) == [10, 20]


def test_a_last_byte_that_is_missing(tmp_path):
    with pytest.raises(ValueError, match="cannot be read"):
        read(tmp_path, (DATA / "gmsh_binary.vtk").read_bytes()[:-1])


def test_tags_that_stand_among_the_values_on_points(tmp_path):
    with pytest.raises(ValueError, match="cannot be read"):
        read(tmp_path, TEXT + b"FIELD FieldData 1\npart 1 60 int\n" + 60 * b"1\n")


def test_lz4_is_named(tmp_path):
    content = (DATA / "two_pieces.vtu").read_bytes()
    path = tmp_path / "m.vtu"
    path.write_bytes(content.replace(b"<VTKFile ", b'<VTKFile compressor="vtkLZ4DataCompressor" '))
    with pytest.raises(ValueError, match=r"LZ4.*ZLib"):
        tn.Mesh.read(path)


@pytest.mark.parametrize("content", [TEXT, BINARY], ids=["text", "binary"])
def test_a_file_cut_among_its_cells_or_tags_is_refused(tmp_path, content):
    spans = (b"POINTS", b"\nCELL_DATA"), (b"SCALARS", b"\nFIELD FieldData 2")
    for first, last in spans:
        for end in range(content.index(first) + 1, content.index(last) - 3, 23):
            with pytest.raises(ValueError, match=r"m\.vtk"):
                read(tmp_path, content[:end])


@settings(max_examples=300)
@given(st.integers(0, 10**9), st.sampled_from([TEXT, BINARY]))
def test_a_fuzzed_file_gives_all_its_cells_or_an_error(tmp_path_factory, seed, content):
    rng, changed = np.random.default_rng(seed), bytearray(content)
    changed[rng.integers(len(content))] = rng.choice(list(b"\0\1\n -19e\xff"))
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            mesh = read(tmp_path_factory.getbasetemp(), changed)
    except ValueError as error:
        assert "m.vtk" in str(error)
    else:
        assert len(mesh.cells) == 48 and mesh.cell_volumes.min() > 0
