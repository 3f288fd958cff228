"""An unstructured grid in VTK's legacy format; binary arrays are views of the file's bytes.

meshio fails on much that VTK 9 and ParaView save: most types of integers, normals, and the names of
components.
"""

import re
from itertools import pairwise

import numpy as np

from basix_tn_elements.meshes.io.contents import Contents, numbers
from basix_tn_elements.support.arrays import Array, chunks

_HEAD = re.compile(
    rb"# vtk DataFile Version.*\n.*\n\s*(ASCII|BINARY)\s+DATASET\s+UNSTRUCTURED_GRID\s",
    re.IGNORECASE,
)
_LINE = re.compile(rb"\s*+([!-\xff][^\n]{0,1000})\n")
_END = re.compile(rb"\s*\Z")
# A line that starts with no number. The first test is there for speed.
_WORD = re.compile(rb"\n(?![-+.\d\n])[ \t]*(?!(?i:nan|inf)\b)[^-+.\d\s]")
# It ends in a blank line, but a component without a name has one too.
_METADATA = rb"\s*METADATA.*\n(?:COMPONENT_NAMES.*\n(?:.*\n){%d})?(?:[ \t]*\S.*\n)*+[ \t\r]*\n"
_TYPES = {"float": "f4", "double": "f8", "vtkidtype": "i4", "signed_char": "i1"}
for _name, _size in (("char", 1), ("short", 2), ("int", 4), ("long", 8)):
    _TYPES |= {_name: f"i{_size}", f"vtktypeint{8 * _size}": f"i{_size}"}
    _TYPES |= {f"unsigned_{_name}": f"u{_size}", f"vtktypeuint{8 * _size}": f"u{_size}"}
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}
# The shape and the nodes of each type of cell; one of any order has None.
_CELLS = {
    1: ("point", 1),
    3: ("line", 2),
    5: ("triangle", 3),
    9: ("quadrilateral", 4),
    10: ("tetrahedron", 4),
    12: ("hexahedron", 8),
    13: ("prism", 6),
    14: ("pyramid", 5),
    21: ("line", 3),
    22: ("triangle", 6),
    24: ("tetrahedron", 10),
    68: ("line", None),
    69: ("triangle", None),
    71: ("tetrahedron", None),
}


def read_grid(content: bytes) -> Contents | None:
    """Return None for a file with anything rare or unsound in it."""
    if not (head := _HEAD.match(content)):
        return None
    try:
        return _contents(*_arrays(_Cursor(content, head.end(), head[1].upper() == b"ASCII")))
    except (ValueError, LookupError):
        return None


class _Cursor:
    """Takes lines and arrays in turn."""

    def __init__(self, content: bytes, place: int, is_text: bool) -> None:
        self._content, self._place, self.is_text = content, place, is_text

    def words(self) -> list[str]:
        """Return the next line that is not blank, or nothing at the end."""
        if _END.match(self._content, self._place):
            return []
        if not (line := self._skip(_LINE)):
            raise ValueError("not a line of text")
        return [word.decode() for word in line[1].split()]

    def is_before(self, word: bytes) -> bool:
        return self._content[self._place : self._place + len(word)] == word

    def array(self, kind: str, count: int, width: int = 1) -> Array:
        """Return (count, width) numbers, and pass their metadata."""
        dtype, start = np.dtype(_TYPES[kind.lower()]), self._place
        _require(count >= 0 and width > 0 and max(count, 1) * width <= len(self._content))
        if self.is_text:
            word = _WORD.search(self._content, start - 1)
            self._place = word.start() + 1 if word else len(self._content)
            text = self._content[start : self._place]
            values = numbers(text, dtype if dtype.kind == "f" else np.int64, "an array")
        else:
            values = np.frombuffer(self._content, dtype.newbyteorder(">"), count * width, start)
            self._place += values.nbytes
            _require(self._content[self._place : self._place + 1] in (b"", b"\n"))
        self._skip(re.compile(_METADATA % width))
        return values.reshape(count, width)

    def _skip(self, pattern: re.Pattern[bytes]) -> re.Match[bytes] | None:
        if found := pattern.match(self._content, self._place):
            self._place = found.end()
        return found


def _arrays(cursor: _Cursor) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the mesh's arrays by their keywords, and those on cells by their names."""
    mesh: dict[str, Array] = {}
    on_cells: dict[str, Array] = {}
    named: dict[str, Array] = {}
    size, colours = -1, []
    while words := cursor.words():
        key = words[0].upper()
        _require(key not in mesh)
        if key == "POINTS":
            mesh[key] = cursor.array(words[2], int(words[1]), 3)
        elif key == "CELLS" and cursor.is_before(b"OFFSETS "):
            mesh["OFFSETS"] = cursor.array(cursor.words()[1], int(words[1])).ravel()
            mesh[key] = cursor.array(cursor.words()[1], int(words[2])).ravel()
        elif key in ("CELLS", "CELL_TYPES"):
            _require(int(words[1]) <= int(words[-1]))
            mesh[key] = cursor.array("int", int(words[-1])).ravel()
        elif key in ("CELL_DATA", "POINT_DATA"):
            size, named = int(words[1]), on_cells if key == "CELL_DATA" else {}
            _require(size >= 0)
        elif key == "SCALARS":
            _require(cursor.words()[0].upper() == "LOOKUP_TABLE")
            named[words[1]] = cursor.array(words[2], size, int([*words, "1"][3]))
        elif key == "COLOR_SCALARS":  # any scalars of one byte; as text, they are parts of 255
            values = cursor.array(
                "double" if cursor.is_text else "unsigned_char", size, int(words[2])
            )
            named[words[1]] = (
                np.round(255 * values.clip(0, 1)).astype(np.uint8) if cursor.is_text else values
            )
            colours.append(words[1])
        elif key == "FIELD":
            for _ in range(int(words[2])):
                name, width, count, kind = cursor.words()
                _require(size in (-1, int(count)))
                named[name] = cursor.array(kind, int(count), int(width))
        else:
            named[words[1]] = cursor.array(words[2], size, _WIDTHS[key])
    # Of several arrays that could be the tags the first is taken, and colours are the least likely.
    return mesh, dict(sorted(on_cells.items(), key=lambda item: item[0] in colours))


def _contents(mesh: dict[str, Array], on_cells: dict[str, Array]) -> Contents:
    """Make a block of each run of cells of one type."""
    contents, types = Contents(mesh["POINTS"]), mesh["CELL_TYPES"]
    listed, offsets, place = mesh["CELLS"], mesh.get("OFFSETS"), 0
    _require(offsets is None or len(offsets) == len(types) + 1)
    _require(listed.dtype.kind in "iu" and all(len(v) == len(types) for v in on_cells.values()))
    runs = list(pairwise([0, *(np.flatnonzero(types[1:] != types[:-1]) + 1).tolist(), len(types)]))
    for start, stop in runs:
        shape, size = _CELLS[int(types[start])]
        found = int(listed[place]) if offsets is None else int(offsets[start + 1]) - place
        _require(found > 0 and size in (None, found))
        width = found + (offsets is None)  # older formats put its size before each cell
        rows = listed[place : place + width * (stop - start)].reshape(stop - start, width)
        if offsets is None:
            _require((rows[:, 0] == found).all())
        else:
            _require(_is_range(offsets[start : stop + 1], place, width))
        contents.add(shape, rows[:, -found:])
        place += rows.size
    _require(place == len(listed))
    for name, values in on_cells.items():
        contents.arrays[name] = {i: values[start:stop] for i, (start, stop) in enumerate(runs)}
    return contents


def _is_range(values: Array, first: int, step: int) -> bool:
    return all(
        (values[p] == np.arange(first + step * p.start, first + step * p.stop, step)).all()
        for p in chunks(len(values), 1, 2**14)
    )


def _require(holds: bool | np.bool_) -> None:
    if not holds:
        raise ValueError("the file is unusual")
