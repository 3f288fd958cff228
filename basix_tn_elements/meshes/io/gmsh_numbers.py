"""The numbers of a section of a Gmsh file. No count is trusted further than the section goes."""

from functools import cached_property

import numpy as np

from basix_tn_elements.meshes.io.contents import UnreadableError, numbers, whole
from basix_tn_elements.support.arrays import Array

# Gmsh's element types, each with its number of nodes.
_TYPES = {
    "point": "15:1",
    "line": "1:2 8:3 26:4 27:5 28:6 62:7 63:8 64:9 65:10 66:11",
    "triangle": (
        "2:3 9:6 20:9 21:10 22:12 23:15 24:15 25:21 42:28 43:36 44:45 45:55 46:66 52:18 "
        "53:21 54:24 55:27 56:30"
    ),
    "tetrahedron": (
        "4:4 11:10 29:20 30:35 31:56 32:22 33:28 71:84 72:120 73:165 74:220 75:286 79:34 "
        "80:40 81:46 82:52 83:58 137:16"
    ),
    "quadrilateral": "3:4 10:9 16:8 36:16 37:25 38:36 39:12 40:16 41:20",
    "hexahedron": "5:8 12:27 17:20 92:64 93:125",
    "prism": "6:6 13:18 18:15 90:40 91:75",
    "pyramid": "7:5 14:14 19:13 118:30 119:55",
}
_SHAPES = {
    int(pair.split(":")[0]): (shape, int(pair.split(":")[1]))
    for shape, pairs in _TYPES.items()
    for pair in pairs.split()
}


def element_type(number: int) -> tuple[str, int]:
    """Return the shape and the number of nodes."""
    if number not in _SHAPES:
        raise ValueError(
            f"it has Gmsh's element type {number}; mesh with triangles or tetrahedra only"
        )
    return _SHAPES[number]


class Numbers:
    """Reads on through a section.

    Args:
        name: The section's.
        body: Its bytes.
        order: "<" or ">" in a binary file, else None.
        size: The bytes of a binary count.
    """

    def __init__(self, name: str, body: memoryview, order: str | None, size: int) -> None:
        self.name, self.body, self.order, self.place = name, body, order, 0
        long = f"{order}i8" if size == 8 else f"{order}u4"  # signed, so that it needs no copy
        self._kinds = {"int": f"{order}i4", "size": long, "double": f"{order}f8"}
        self._where = f"its ${name} section"

    def take(self, kind: str, count: int) -> Array:
        """Return the next numbers of a kind, "int", "size" or "double", as int64 or float64."""
        values = self._next(np.dtype(self._kinds[kind]) if self.order else None, count)
        return (
            values.astype(np.float64, copy=False)
            if kind == "double"
            else whole(values, self._where)
        )

    def labelled(self, count: int, width: int) -> tuple[Array, Array]:
        """Return rows of one int and some doubles."""
        if self.order is None:
            rows = self._next(None, count * (1 + width)).reshape(count, 1 + width)
            return whole(rows[:, 0], self._where), rows[:, 1:]
        rows = self._next(
            np.dtype([("label", self._kinds["int"]), ("x", self._kinds["double"], width)]), count
        )
        return rows["label"].astype(np.int64), rows["x"].astype(np.float64)

    def count(self, as_text: bool = False) -> int:
        """Return the next number, which counts what follows; format 2 always writes it as text."""
        if as_text and self.order:
            self.place = bytes(self.body[:1000]).find(b"\n") + 1
            found = numbers(bytes(self.body[: self.place]), np.int64, self._where)
        else:
            found = self.take("size", 1)
        if len(found) != 1 or not 0 <= found[0] <= len(self.body):
            raise UnreadableError(
                f"{self._where} gives the count {found[0] if len(found) else 'none'}, which its "
                f"{len(self.body)} bytes cannot hold"
            )
        return int(found[0])

    def rest(self, kind: str) -> Array:
        """Return all that is left."""
        left = (len(self.body) - self.place) // 4 if self.order else len(self._words) - self.place
        return self.take(kind, left)

    def check_total(self, promised: int, found: int) -> None:
        """Refuse a total that is wrong."""
        if promised != found:
            raise UnreadableError(f"{self._where} gives the count {promised}, and lists {found}")

    def finish(self) -> None:
        """Refuse what is left over."""
        if bytes(self.body[self.place :]).strip() if self.order else self.place < len(self._words):
            raise UnreadableError(f"{self._where} holds more than its counts say")

    @cached_property
    def _words(self) -> Array:
        kind = np.int64 if self.name == "Elements" else np.float64
        return numbers(bytes(self.body), kind, self._where)

    def _next(self, dtype: np.dtype | None, count: int) -> Array:
        start, length = self.place, len(self._words if dtype is None else self.body)
        self.place += count * (1 if dtype is None else dtype.itemsize)
        if self.place > length:
            raise UnreadableError(
                f"{self._where} holds less than its counts say, by {count} numbers"
            )
        return (
            self._words[start : self.place]
            if dtype is None
            else np.frombuffer(self.body, dtype, count, start)
        )
