"""Any format that meshio reads."""

import io
import re
import tempfile
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from basix_tn_elements.meshes.io.contents import (
    CONVERT,
    Contents,
    Members,
    UnreadableError,
    decoded,
)
from basix_tn_elements.support.optional import require

_SHAPES = {
    "vertex": "point",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "wedge": "prism",
    "curve": "line",
}
# meshio's readers of these may wait forever at the end of a file, so they get one that objects.
_TEXT, _BINARY = (
    {"off", "obj", "nastran", "permas", "su2", "tecplot", "avsucd"},
    {"ansys", "mdpa", "ply"},
)
_UNCOUNTED = {"obj", "nastran", "permas", "mdpa", "flac3d", "ansys", "medit", "su2"}
_WITHOUT_GROUPS = {"cgns", "h5m", "mdpa", "permas"}


class _Finite(io.FileIO):
    ends = 0

    def readinto(self, buffer: Any) -> int:
        count = super().readinto(buffer) or 0
        self.ends += count == 0
        if self.ends > 100:
            raise UnreadableError("it ends too early, so it is cut short")
        return count


def read_bytes_with_meshio(content: bytes, suffix: str, kind: str | None) -> Contents:
    """Read what has been unpacked or mended in memory."""
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, f"mesh{suffix}")).write_bytes(content)
        return read_with_meshio(file, kind)


def read_with_meshio(file: Path, kind: str | None = None) -> Contents:
    """Read a file in the format of this name in meshio, or in that of its suffix."""
    import meshio

    if (
        kind := kind or next(iter(meshio.extension_to_filetypes.get(file.suffix.lower(), [])), None)
    ) is None:
        raise ValueError(
            f"cannot be read, as the suffix {file.suffix!r} names no format that is "
            f"known; {CONVERT}"
        )
    if kind in ("cgns", "h5m", "hmf"):
        require("h5py")
    content = file.read_bytes() if kind in ("tecplot", "wkt", "stl", "su2") else b""
    if kind == "tecplot" and len(re.findall(rb"(?im)^\s*zone\b", content)) > 1:
        raise ValueError(
            "it has several zones, and meshio would read the first alone; save it as VTU"
        )
    open_wkt = kind == "wkt" and content.count(b"(") != content.count(b")")
    if open_wkt or (kind == "stl" and b"facet normal" in content and b"endsolid" not in content):
        raise UnreadableError("it ends too early, so it is cut short")
    printed = io.StringIO()  # meshio prints its complaints, and may then exit the interpreter
    try:
        with ExitStack() as stack, redirect_stdout(printed), redirect_stderr(printed):
            source: Any = file
            if kind in _TEXT | _BINARY:
                source = stack.enter_context(io.BufferedReader(_Finite(file)))
                source = (
                    io.TextIOWrapper(source, "utf-8-sig", "replace") if kind in _TEXT else source
                )
            data = meshio.read(source, kind)
    except (ImportError, PermissionError, MemoryError, UnreadableError):
        raise
    except (Exception, SystemExit) as error:
        cause = (
            printed.getvalue().split("Error:")[0] if isinstance(error, SystemExit) else str(error)
        )
        raise ValueError(
            f"cannot be read by meshio as {kind} "
            f"({' '.join(cause.split()) or 'it does not have the layout of that format'}); "
            f"if it opens elsewhere, save it there as Gmsh's .msh or as an unstructured .vtu"
        ) from error
    complaint = " ".join(printed.getvalue().split())
    if re.search(r"cannot handle|not supported|unsupported", complaint, re.IGNORECASE):
        raise ValueError(
            f"meshio would leave part of it out ({complaint}); mesh with triangles or "
            "tetrahedra only"
        )
    contents = _contents(data)
    if (count := re.search(rb"NELEM= *(\d+)", content)) and int(count[1]) > sum(
        len(b.nodes) for b in contents.blocks
    ):
        raise UnreadableError(f"it gives the count {int(count[1])}, and lists fewer cells")
    tag = 0  # meshio numbers SU2's named markers on from the one before
    for marker in re.findall(rb"(?m)^\s*MARKER_TAG\s*=\s*(.*?)\s*$", content):
        if (tag := int(marker) if marker.isdigit() else tag + 1) and not marker.isdigit():
            contents.names[contents.points.shape[1] - 1, tag] = decoded(marker)
    contents.counted = kind not in _UNCOUNTED
    if kind in _WITHOUT_GROUPS and not (contents.arrays or contents.members):
        contents.notes.append(
            f"meshio reads no groups in the format {kind}; if it has some, {CONVERT}"
        )
    if kind == "ansys":
        if all(block.dim < contents.points.shape[1] for block in contents.blocks):
            raise ValueError(
                "it gives its cells by their faces, as Fluent does, which is not read; "
                "export it as VTU or Exodus"
            )
        if len(contents.blocks) > 1:  # one block a zone
            contents.members = [Members(block + 1, block) for block in range(len(contents.blocks))]
    return contents


def _contents(data: Any) -> Contents:
    contents = Contents(np.asarray(data.points))
    for block in data.cells:
        shape = block.type.rstrip("0123456789").lower().removeprefix("vtk_lagrange_")
        ragged = shape == "polyhedron"
        contents.add(
            _SHAPES.get(shape, shape),
            np.zeros((len(block), 1), dtype=int) if ragged else np.asarray(block.data),
        )
    contents.arrays = {
        name: dict(enumerate(map(np.asarray, values))) for name, values in data.cell_data.items()
    }
    for name, lists in data.cell_sets.items():
        contents.members += [
            Members(name, block, np.asarray(rows, dtype=np.int64))
            for block, rows in enumerate(lists)
            if rows is not None and len(rows)
        ]
    contents.note_node_sets(list(data.point_sets))
    return contents
