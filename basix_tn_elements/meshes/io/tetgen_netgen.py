"""TetGen's and Netgen's files, which are counted tables of numbers.

meshio drops TetGen's facets and waits forever at the end of its files, and knows only older Netgen.
"""

import re
from pathlib import Path

import numpy as np

from basix_tn_elements.meshes.io.contents import (
    SHAPES_BY_SIZE,
    SIMPLICES,
    Contents,
    Labels,
    UnreadableError,
    decoded,
    numbers,
    plain_text,
    whole,
)
from basix_tn_elements.support.arrays import Array


def read_tetgen(file: Path) -> Contents:
    """Read ``.node`` and ``.ele``, and the markers of ``.face`` or of Triangle's ``.edge``."""
    header, rows = _counted(file.with_suffix(".node"))
    dim = header[1] if len(header) > 1 else 3
    if dim not in (2, 3) or rows.shape[1] <= dim:
        raise UnreadableError("its nodes are neither in 2D nor in 3D")
    contents, places = Contents(rows[:, 1 : 1 + dim]), Labels(whole(rows[:, 0], "its .node file"))
    header, rows = _counted(file.with_suffix(".ele"))
    size = header[1] if len(header) > 1 else dim + 1
    if not dim < size < rows.shape[1]:
        raise UnreadableError("its .ele file has too few nodes for a cell")
    block = contents.add(SIMPLICES[dim], places(whole(rows[:, 1 : 1 + size], "its .ele file")))
    if rows.shape[1] > 1 + size:  # the region is the last attribute
        regions, tags = np.unique(rows[:, -1], return_inverse=True)
        if (regions == np.round(regions)).all():
            contents.tag(block, whole(rows[:, -1], "its .ele file"))
        else:
            contents.tag(block, tags + 1)
            contents.names = {(dim, tag): f"{region:g}" for tag, region in enumerate(regions, 1)}
    if (facets := file.with_suffix(".face" if dim == 3 else ".edge")).is_file():
        header, rows = _counted(facets)
        if header[1:2] == [1] and len(rows):
            rows = whole(rows, facets.name)
            # At second order, TetGen lists a face's three middle nodes before its marker.
            marker = 1 + dim + 3 * (size == 10 and rows.shape[1] > 7)
            contents.add(SIMPLICES[dim - 1], places(rows[:, 1 : 1 + dim]), rows[:, marker])
    return contents


def _counted(file: Path) -> tuple[list[int], Array]:
    if not file.is_file():
        raise ValueError(f"it needs {file.name} beside it")
    line, _, body = re.sub(rb"#.*", b"", plain_text(file.read_bytes())).strip().partition(b"\n")
    header = numbers(line, np.int64, file.name).tolist()
    if not header:
        raise UnreadableError(f"{file.name} is empty")
    return header, _table(body, header[0], file.name)


def _table(body: bytes, count: int, where: str) -> Array:
    values = numbers(body, np.float64, where)
    width = max(1, len(body.lstrip().split(b"\n", 1)[0].split()))
    if len(values) != count * width:
        raise UnreadableError(
            f"{where} gives the count {count}, and holds {len(values) / width:g} rows"
        )
    return values.reshape(count, width)


def read_netgen(content: bytes, straighten: bool) -> Contents:
    """Read a ``.vol`` file's bytes."""
    text, closed, _ = plain_text(content).partition(b"\nendmesh")
    pieces = re.split(rb"(?m)^([a-z_][a-z_0-9]*)[ \t\r]*$", re.sub(rb"(?m)^[ \t]*#.*", b"", text))
    sections = {
        name.decode(): body.strip() for name, body in zip(pieces[1::2], pieces[2::2], strict=True)
    }
    if "mesh3d" not in sections or "points" not in sections:
        raise UnreadableError("it lacks the word mesh3d or its points, as Netgen writes them")
    if "curvedelements" in sections and not straighten:
        raise ValueError(
            "it holds Netgen's curved geometry; Mesh.read(path, straighten=True) keeps the vertices"
        )
    dim = int(sections.get("dimension", b"3"))

    def lines(name: str) -> tuple[int, bytes]:
        count, _, body = sections.get(name, b"0").partition(b"\n")
        return int(count), body

    contents = Contents(_table(*lines("points")[::-1], "its list of points"), counted=bool(closed))
    for name in sections:
        if name == "volumeelements" or name.startswith("surfaceelements"):
            size, tag, kind = (1, 0, 3) if name == "volumeelements" else (4, 1, 2)
            for rows in _ragged(*lines(name), name):
                for count in np.unique(rows[:, size]).astype(int).tolist():
                    chosen = whole(rows[rows[:, size] == count, : size + 1 + count], name)
                    shape = SHAPES_BY_SIZE.get(
                        (kind, count), "quadrilateral" if kind == 2 else "hexahedron"
                    )
                    contents.add(shape, chosen[:, size + 1 :] - 1, chosen[:, tag])
        elif name.startswith("edgesegments") and dim < 3 and lines(name)[0]:
            rows = _table(*lines(name)[::-1], name)
            # The latest layout starts with the nodes, and ends with the boundary's number from 0.
            ends, tags = (
                (rows[:, :2], rows[:, -1] + 1) if name.endswith("3") else (rows[:, 2:4], rows[:, 0])
            )
            contents.add("line", whole(ends, name) - 1, whole(tags, name))
    for name, kind in (("materials", dim), ("bcnames", dim - 1)):
        for tag, label in re.findall(rb"(?m)^[ \t]*(\d+)[ \t]+(\S.*?)[ \t\r]*$", lines(name)[1]):
            contents.names[kind, int(tag)] = decoded(label)
    return contents


def _ragged(count: int, body: bytes, where: str) -> list[Array]:
    """Return one table, or one for each length of line if they differ."""
    try:
        return [_table(body, count, where)] if count else []
    except UnreadableError:
        rows = [line.split() for line in body.splitlines() if line.strip()]
        if len(rows) != count:
            raise
    return [
        np.array([row for row in rows if len(row) == n], dtype=float)
        for n in sorted(set(map(len, rows)))
    ]
