"""VTK's files, made fit for meshio, which keeps the last piece alone and trusts all counts."""

import re
from pathlib import Path
from xml.etree import ElementTree

from basix_tn_elements.meshes.formats.contents import Contents, UnreadableError, joined, plain_text
from basix_tn_elements.meshes.formats.others import read_bytes_with_meshio

_PIECE = re.compile(rb"<Piece\b(?:[^>]*/>|.*?</Piece>)", re.DOTALL)
_COUNTS = re.compile(rb"\n(?:POINTS|CELLS|CELL_TYPES|CELL_DATA|POINT_DATA)((?: +\d+)+)")


def read_vtk(content: bytes) -> Contents:
    """Read a legacy file's bytes."""
    content = plain_text(content)
    for count in (int(word) for words in _COUNTS.findall(content) for word in words.split()):
        if count > len(content):
            raise UnreadableError(
                f"it gives the count {count}, which its {len(content)} bytes cannot hold"
            )
    # Gmsh ends a binary file without the line end that meshio waits for.
    contents = read_bytes_with_meshio(content + b"\n", ".vtk", "vtk")
    promised, found = (
        re.search(rb"\nCELL_TYPES +(\d+)", content),
        sum(len(b.nodes) for b in contents.blocks),
    )
    if promised and int(promised[1]) != found:
        raise UnreadableError(f"it gives the count {int(promised[1])}, and lists {found} cells")
    return contents


def read_vtu(content: bytes) -> Contents:
    """Read an XML file's bytes, with all its pieces."""
    end = content.find(b"<AppendedData")
    found = list(_PIECE.finditer(content, 0, end if end > 0 else len(content)))
    pieces = [piece[0] for piece in found if not re.match(rb'[^>]*NumberOfCells="0"', piece[0])]
    if len(found) < 2 or not pieces:
        return read_bytes_with_meshio(content, ".vtu", "vtu")
    head, tail = content[: found[0].start()], content[found[-1].end() :]
    parts = []
    for i, piece in enumerate(pieces):
        # Appended data is found through all pieces' arrays, so there the others stay before it.
        others = b"".join(pieces[:i] + pieces[i + 1 :]) if end > 0 else b""
        parts.append(read_bytes_with_meshio(head + others + piece + tail, ".vtu", "vtu"))
    return joined(parts)


def read_pvtu(file: Path) -> Contents:
    """Read the files that a parallel one lists."""
    sources = [
        file.parent / piece.get("Source", "") for piece in ElementTree.parse(file).iter("Piece")
    ]
    if missing := [source.name for source in sources if not source.is_file()]:
        raise ValueError(f"its piece {missing[0]} is not there; put it beside the file")
    contents = [source.read_bytes() for source in sources]
    return joined([read_vtu(c) for c in contents if re.search(rb'NumberOfCells="(?!0")', c)])
