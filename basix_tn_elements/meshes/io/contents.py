"""What a mesh file holds, before it is reduced to one mesh, and helpers for reading it."""

import codecs
import re
import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from basix_tn_elements.support.arrays import Array

SIMPLICES = ("point", "line", "triangle", "tetrahedron")
_DIMS = {"quadrilateral": 2, "polygon": 2, **{name: dim for dim, name in enumerate(SIMPLICES)}}
# By dimension and number of nodes.
SHAPES_BY_SIZE = {
    (2, 3): "triangle",
    (2, 6): "triangle",
    (3, 4): "tetrahedron",
    (3, 10): "tetrahedron",
    (3, 5): "pyramid",
    (3, 6): "prism",
    (3, 15): "prism",
}
CONVERT = "convert it, as with: gmsh FILE -save -o mesh.msh"


class UnreadableError(ValueError):
    """The file is not what its format asks for."""


class Block(NamedTuple):
    """Elements of one shape, with their vertices first among their nodes."""

    shape: str
    nodes: Array

    @property
    def dim(self) -> int:
        """The dimension of the elements."""
        return _DIMS.get(self.shape, 3)


class Members(NamedTuple):
    """Some elements of one block that are in the group with this tag or name."""

    key: int | str
    block: int
    rows: Array | slice = slice(None)


@dataclass(eq=False)
class Contents:
    """A file's nodes, elements and groups.

    Attributes:
        points: (npoints, 1 to 3).
        blocks: The elements, as rows of `points`.
        members: The groups. An element's first one is its tag.
        names: The name of a dimension and a tag.
        arrays: Values on elements that may be tags, by name and block.
        counted: Whether the format would show that the file is cut short.
        notes: What was not read, for a warning.
    """

    points: Array
    blocks: list[Block] = field(default_factory=list)
    members: list[Members] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    arrays: dict[str, dict[int, Array]] = field(default_factory=dict)
    counted: bool = True
    notes: list[str] = field(default_factory=list)

    def add(self, shape: str, nodes: Array, tags: Array | None = None, zero: bool = False) -> int:
        """Append a block with a tag for each element, of which zero is none by default."""
        self.blocks.append(Block(shape, nodes))
        if tags is not None:
            self.tag(len(self.blocks) - 1, tags, zero)
        return len(self.blocks) - 1

    def tag(self, block: int, tags: Array, zero: bool = False) -> None:
        """Put each element of a block in the group of its tag."""
        order = np.argsort(tags, kind="stable")
        ordered = tags[order]
        for rows in np.split(order, np.flatnonzero(ordered[1:] != ordered[:-1]) + 1):
            if len(rows) and (tags[rows[0]] or zero):
                self.members.append(Members(int(tags[rows[0]]), block, rows))

    def note_node_sets(self, names: list[str]) -> None:
        """Say that sets of nodes are not kept, unless they repeat groups of elements."""
        taken = {member.key for member in self.members} | set(self.names.values())
        if lost := [name for name in dict.fromkeys(names) if name not in taken]:
            self.notes.append(
                f"the node sets {', '.join(lost)} are not read, as nodes do not say which facets "
                "are meant; save them as surfaces or side sets, or select by position"
            )


def joined(pieces: list[Contents]) -> Contents:
    """Join the pieces of one mesh, which repeat the nodes that they share."""
    if len(pieces) == 1:
        return pieces[0]
    points = np.concatenate([piece.points for piece in pieces]) + 0.0
    _, first, same = np.unique(points, axis=0, return_index=True, return_inverse=True)
    kept = np.sort(first)
    whole, numbers, start = Contents(points[kept]), np.searchsorted(kept, first)[same.ravel()], 0
    for piece in pieces:
        offset, own = len(whole.blocks), numbers[start : start + len(piece.points)]
        whole.blocks += [
            Block(shape, own[checked(nodes, len(own))]) for shape, nodes in piece.blocks
        ]
        whole.members += [Members(key, offset + block, rows) for key, block, rows in piece.members]
        for name, values in piece.arrays.items():
            whole.arrays.setdefault(name, {}).update({offset + b: v for b, v in values.items()})
        whole.notes += piece.notes
        start += len(piece.points)
    return whole


def checked(nodes: Array, count: int) -> Array:
    """Refuse elements with nodes that are not there."""
    if nodes.size and not 0 <= nodes.min() <= nodes.max() < count:
        element = np.argmax(((nodes < 0) | (nodes >= count)).any(axis=1))
        raise ValueError(
            f"element {element} of its block uses a node that the file does not define"
        )
    return nodes


class Labels:
    """Turns a file's own numbers of nodes or elements into places in its list."""

    def __init__(self, labels: Array, what: str = "node") -> None:
        self._what, self._order = what, np.argsort(labels, kind="stable")
        self._sorted, self._table = labels[self._order], None
        if (twice := self._sorted[1:] == self._sorted[:-1]).any():
            raise UnreadableError(f"it defines {what} {self._sorted[1:][twice][0]} twice")
        if len(labels) and self._sorted[0] >= 0 and self._sorted[-1] < 8 * len(labels) + 1000:
            self._table = np.full(self._sorted[-1] + 2, -1)
            self._table[labels] = np.arange(len(labels))

    def __call__(self, labels: Array) -> Array:
        if self._table is not None and labels.min(initial=0) >= 0:
            places = np.take(self._table, labels, mode="clip")
        elif len(self._sorted):
            found = np.searchsorted(self._sorted, labels).clip(max=len(self._sorted) - 1)
            places = np.where(self._sorted[found] == labels, self._order[found], -1)
        else:
            places = np.full(labels.shape, -1)
        if places.min(initial=0) < 0:
            label = labels[places < 0][0]
            hint = ", and the format counts from 1" if label == 0 else ""
            raise ValueError(f"it uses {self._what} {label}, which the file does not define{hint}")
        return places


def without_mark(content: bytes) -> bytes:
    """Drop a byte-order mark. UTF-16 becomes UTF-8, and loses an XML declaration of it."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return re.sub(r"\A<\?xml[^>]*>", "", content.decode("utf-16")).encode()
    return content.removeprefix(codecs.BOM_UTF8)


def plain_text(content: bytes) -> bytes:
    """Undo what editors do to a text file: byte-order marks, UTF-16 and old line ends."""
    content = without_mark(content)
    return content if b"\n" in content else content.replace(b"\r", b"\n")


def decoded(name: bytes) -> str:
    """Return a name that is in UTF-8 or, failing that, in Windows' western code page."""
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", errors="replace")


def numbers(text: bytes, dtype: Any, where: str) -> Array:
    """Parse numbers that stand apart by white space."""
    if not text or text.isspace():
        return np.empty(0, dtype=dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # older NumPy stops at a bad word with a warning alone
        try:
            return np.fromstring(text, dtype=dtype, sep=" ")
        except (ValueError, DeprecationWarning):
            kind = "a number" if np.dtype(dtype).kind == "f" else "a whole number"
            raise UnreadableError(f"{where} holds a word that is not {kind}") from None


def whole(values: Array, where: str) -> Array:
    """Return numbers that have to be whole as int64."""
    if (
        values.dtype.kind == "f"
        and not ((np.abs(values) < 2**62) & (values == np.round(values))).all()
    ):
        raise UnreadableError(f"{where} holds a fraction where a whole number belongs")
    return values.astype(np.int64, copy=False)
