"""VTK's files, made fit for meshio, which keeps the last piece alone and trusts all counts."""

import re
from pathlib import Path
from xml.etree import ElementTree

from basix_tn_elements.meshes.io.contents import (
    Contents,
    UnreadableError,
    joined,
    plain_text,
    without_mark,
)
from basix_tn_elements.meshes.io.through_meshio import read_bytes_with_meshio, read_with_meshio
from basix_tn_elements.meshes.io.vtk_legacy import read_grid

_PIECE = re.compile(rb"<Piece\b(?:[^>]*/>|.*?</Piece>)", re.DOTALL)
_TITLE = re.compile(rb"\A(.*\n).*")  # free text, in any code page
_FILLED = re.compile(rb"""<Piece\b[^>]*NumberOfCells\s*=\s*["']\s*0*[1-9]""")
_PLAIN = re.compile(rb"#[ -~]*\r?\n[ -~]*\r?\n")
_TYPES = re.compile(rb"\nCELL_TYPES +(\d+)")
_COUNTS = re.compile(rb"\n(?:POINTS|CELLS|CELL_TYPES|CELL_DATA|POINT_DATA)((?: +\d+)+)")


def read_vtk(file: Path) -> Contents:
    """Read a legacy file. Those that `read_grid` leaves go to meshio."""
    content = file.read_bytes()
    if not (is_plain := bool(_PLAIN.match(content))):
        content = plain_text(content)
    if contents := read_grid(content):
        return contents
    if not (is_plain := is_plain and content[-1:] == b"\n"):
        # Gmsh ends a binary file without the line end that meshio waits for.
        content = _TITLE.sub(rb"\1title", content, count=1) + b"\n"
    for count in (int(word) for words in _COUNTS.findall(content) for word in words.split()):
        if count > len(content):
            raise UnreadableError(
                f"it gives the count {count}, which its {len(content)} bytes cannot hold"
            )
    contents = (
        read_with_meshio(file, "vtk")
        if is_plain
        else read_bytes_with_meshio(content, ".vtk", "vtk")
    )
    promised = _TYPES.match(content, max(0, content.rfind(b"\nCELL_TYPES ")))
    found = sum(len(block.nodes) for block in contents.blocks)
    if promised and int(promised[1]) != found:
        raise UnreadableError(f"it gives the count {int(promised[1])}, and lists {found} cells")
    return contents


def read_vtu(file: Path) -> Contents:
    """Read an XML file, with all its pieces."""
    content = without_mark(given := file.read_bytes())
    start = content.find(b"<Piece")
    if b"vtkLZ4DataCompressor" in content[: max(start, 0)]:
        raise ValueError("it is compressed with LZ4, which is not read; save it with ZLib or LZMA")
    if start >= 0 and content == given and content.find(b"<Piece", start + 1) < 0:
        return read_with_meshio(file, "vtu")
    markup, opening, data = content.partition(b"<AppendedData")
    markup = re.sub(rb"(?s)<!--.*?-->", b"", markup)
    if not (found := list(_PIECE.finditer(markup))):
        raise UnreadableError("it has no whole <Piece>, in UTF-8 or in UTF-16 with its mark")
    content, pieces = markup + opening + data, [p[0] for p in found if _FILLED.match(p[0])]
    if len(found) < 2 or not pieces:
        return read_bytes_with_meshio(content, ".vtu", "vtu")
    head, tail = content[: found[0].start()], content[found[-1].end() :]
    parts = []
    for i, piece in enumerate(pieces):
        # Appended data is found through all pieces' arrays, so there the others stay before it.
        others = b"".join(pieces[:i] + pieces[i + 1 :]) if opening else b""
        parts.append(read_bytes_with_meshio(head + others + piece + tail, ".vtu", "vtu"))
    return joined(parts)


def read_pvtu(file: Path) -> Contents:
    """Read the files that a parallel one lists."""
    sources = [
        file.parent / piece.get("Source", "") for piece in ElementTree.parse(file).iter("Piece")
    ]
    if missing := [source.name for source in sources if not source.is_file()]:
        raise ValueError(f"its piece {missing[0]} is not there; put it beside the file")
    if not (filled := [source for source in sources if not _is_empty(source)]):
        raise ValueError("the file has no cells; generate the mesh before you save it")
    return joined(list(map(read_vtu, filled)))


def _is_empty(file: Path) -> bool:
    content = without_mark(file.read_bytes())
    return b"</VTKFile>" in content and not _FILLED.search(content)
