"""Abaqus input files, with parts, instances, sets and surfaces.

meshio keeps only the last part's nodes, and misplaces sets.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from basix_tn_elements.meshes.io.contents import (
    CONVERT,
    SHAPES_BY_SIZE,
    SIMPLICES,
    Contents,
    Labels,
    Members,
    UnreadableError,
    decoded,
    numbers,
    plain_text,
    whole,
)
from basix_tn_elements.support.arrays import Array, distinct

_KEYWORD = re.compile(
    rb"^[ \t]*\*((?:[^\n]*,[ \t\r]*\n(?=[ \t]*[A-Za-z][\w ]*=))*[^\n]*)", re.MULTILINE
)
# The element types of each dimension; the number in each name counts its nodes.
_TYPES = (
    (1, r"(?:T[23]D|R2D|RAX|DC1D|AC1D|SAX|MAX)(\d)"),
    (2, r"(?:CPS|CPE|CPEG|CAX|CGAX|DCAX|ACAX|(?:DC|AC|EMC)2D|(?:M|R|SFM)3D|S|DS|STRI)(\d)"),
    (3, r"(?:|D|A|EM|Q)C?3D(\d+)"),
)
_SIDES = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "tetrahedron": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
}
_MAKERS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM"}
# Gmsh puts each of its geometric entities in a set of this kind, beside the physical groups.
_ENTITY = re.compile(r"(Line|Surface|Volume)\d+")

Keyword = tuple[str, dict[str, str], bytes]


@dataclass(eq=False)
class _Part:
    """An instance of a part, or all that stands outside parts."""

    labels: list[Array] = field(default_factory=lambda: [np.empty(0, dtype=np.int64)])
    points: list[Array] = field(default_factory=lambda: [np.empty((0, 3))])
    blocks: list[tuple[str, Array]] = field(default_factory=list)
    sets: dict[str, list[tuple["_Part", Array]]] = field(default_factory=lambda: defaultdict(list))
    first_block: int = 0

    @cached_property
    def elements(self) -> Labels:
        return Labels(
            np.concatenate([self.labels[0], *(rows[:, 0] for _, rows in self.blocks)]), "element"
        )

    def locate(self, labels: Array) -> Iterator[tuple[int, Array]]:
        """Yield the blocks of some elements, and their rows there."""
        places, start = distinct(self.elements(labels)), 0
        for i, (_, rows) in enumerate(self.blocks):
            low, high = np.searchsorted(places, [start, start + len(rows)])
            if high > low:
                yield self.first_block + i, places[low:high] - start
            start += len(rows)


def read_abaqus(file: Path) -> Contents:
    """Read a file and those that it includes."""
    return _Model(list(_keywords(_included(file, 0), file.parent))).contents()


class _Model:
    def __init__(self, keywords: list[Keyword]) -> None:
        self.root, self.instances = _Part(), {}
        self.spellings: dict[str, str] = {}
        self.surfaces: list[tuple[str, list[tuple[_Part, Array]], str]] = []
        self.node_sets: list[str] = []
        self.explicit = False
        parts: dict[str, list[Keyword]] = {}
        placed: list[tuple[dict[str, str], bytes, list[Keyword]]] = []
        outside: list[Keyword] = []
        target = outside
        for keyword in keywords:
            name, options, body = keyword
            if name == "PART":
                target = parts.setdefault(options.get("NAME", "").upper(), [])
            elif name == "INSTANCE":
                placed.append((options, body, target := []))
            elif name in ("END PART", "END INSTANCE"):
                target = outside
            else:
                target.append(keyword)
        for options, body, own in placed or [
            ({"NAME": name, "PART": name}, b"", []) for name in parts
        ]:
            if (source := options.get("PART", "").upper()) not in parts:
                raise UnreadableError(
                    f"an instance is of the part {source!r}, which it does not define"
                )
            part = self.instances[options.get("NAME", source).upper()] = _Part()
            self._fill(part, parts[source] + own)
            part.points = [_placed(np.concatenate(part.points), _numbers(body, np.float64))]
        self._fill(self.root, outside)

    def contents(self) -> Contents:
        parts = [self.root, *self.instances.values()]
        found, start = (
            Contents(np.concatenate([x for p in parts for x in p.points]), counted=False),
            0,
        )
        for part in parts:
            places, part.first_block = (
                Labels(labels := np.concatenate(part.labels)),
                len(found.blocks),
            )
            for shape, rows in part.blocks:
                found.add(shape, start + places(rows[:, 1:]))
            start += len(labels)
        for key, pieces in (item for part in parts for item in part.sets.items()):
            name = self.spellings[key]
            if not (name.startswith("_") or (self.explicit and _ENTITY.fullmatch(name))):
                found.members += [
                    Members(name, *at) for part, labels in pieces for at in part.locate(labels)
                ]
        for name, pieces, side in self.surfaces:
            for block, rows in (at for part, labels in pieces for at in part.locate(labels)):
                shape, nodes = found.blocks[block]
                if (number := re.fullmatch(r"[SE](\d)", side)) and shape in _SIDES:
                    facets = nodes[rows][:, _SIDES[shape][int(number[1]) - 1]]
                    found.members.append(
                        Members(name, found.add(SIMPLICES[facets.shape[1] - 1], facets))
                    )
                elif side in ("SPOS", "SNEG"):
                    found.members.append(Members(name, block, rows))
                else:
                    found.notes.append(
                        f"the surface {name} is not read, as it names no sides; write them out"
                    )
        found.notes = list(dict.fromkeys(found.notes))
        found.note_node_sets(self.node_sets)
        return found

    def _fill(self, part: _Part, keywords: list[Keyword]) -> None:
        for name, options, body in keywords:
            if (name in _MAKERS and (name != "SYSTEM" or body.strip())) or (
                name == "NODE" and options.get("SYSTEM", "R") != "R"
            ):
                raise ValueError(
                    f"it makes or moves nodes or elements with *{name}; write them out "
                    "from Abaqus/CAE"
                )
            if name == "NODE" and body.strip():
                lines = body.strip().split(b"\n", 1)
                rows = _rows(
                    _numbers(body, np.float64), len(_numbers(lines[0], np.float64)), "*NODE"
                )
                part.labels.append(whole(rows[:, 0], "*NODE"))
                part.points.append(np.pad(rows[:, 1:4], [(0, 0), (0, 4 - min(4, rows.shape[1]))]))
            elif name == "ELEMENT":
                shape, size = _element_type(options.get("TYPE", "").upper())
                part.blocks.append(
                    (shape, rows := _rows(_numbers(body, np.int64), 1 + size, "*ELEMENT"))
                )
                if "ELSET" in options:
                    self._set(part, options["ELSET"]).append((part, rows[:, 0]))
            elif name == "ELSET":
                self.explicit, home = (
                    True,
                    self.instances.get(options.get("INSTANCE", "").upper(), part),
                )
                self._set(part, options.get("ELSET", "")).extend(
                    self._listed(home, body, "GENERATE" in options)
                )
            elif name.endswith(" SECTION") and {"ELSET", "MATERIAL"} <= options.keys():
                pieces = self._named(part, options["ELSET"])
                self._set(part, options["MATERIAL"]).extend(pieces)
            elif name == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
                sides = defaultdict(list)
                for line in filter(bytes.strip, body.splitlines()):
                    where, _, rest = line.partition(b",")
                    sides[decoded(rest).strip(" ,\t\r").upper()].append(where)
                for side, listed in sides.items():
                    self.surfaces.append(
                        (
                            options.get("NAME", ""),
                            self._listed(part, b",".join(listed), False),
                            side,
                        )
                    )
            elif name in ("NSET", "SURFACE"):
                label = options.get("NSET") or options.get("NAME", "")
                self.node_sets += [] if label.startswith("_") else [label]

    def _set(self, part: _Part, name: str) -> list[tuple[_Part, Array]]:
        self.spellings.setdefault(name.upper(), name)
        return part.sets[name.upper()]

    def _listed(self, part: _Part, body: bytes, generate: bool) -> list[tuple[_Part, Array]]:
        if generate:
            ranges = [
                [*_numbers(line, np.int64).tolist(), 1][:3]
                for line in body.splitlines()
                if line.strip()
            ]
            most = sum(len(rows) for _, rows in part.blocks)
            if any(len(r) < 3 or r[2] < 1 or (r[1] - r[0]) // r[2] >= most for r in ranges):
                raise UnreadableError("a generated set has a count that its elements cannot hold")
            return [(part, np.arange(first, last + 1, step)) for first, last, step in ranges]
        if not re.search(rb"[^\d,\s]", body):
            return [(part, _numbers(body, np.int64))]
        words = filter(None, (decoded(word).strip(' \t\r"') for word in re.split(rb"[,\n]", body)))
        return [piece for word in words for piece in self._named(part, word)]

    def _named(self, part: _Part, word: str) -> list[tuple[_Part, Array]]:
        instance, _, rest = word.upper().partition(".")
        part, key = (
            (self.instances[instance], rest)
            if rest and instance in self.instances
            else (part, word.upper())
        )
        if key.isdecimal():
            return [(part, np.array([int(key)]))]
        if key not in part.sets:
            raise UnreadableError(f"it uses the set {word} before it defines it")
        return list(part.sets[key])


def _included(file: Path, depth: int) -> bytes:
    if depth > 20:
        raise UnreadableError("its files include each other in a circle")

    def content(line: re.Match[bytes]) -> bytes:
        return _included(_beside(file.parent, decoded(line[1])), depth + 1) + b"\n"

    text = re.sub(rb"(?m)^[ \t]*\*\*.*\n?", b"", plain_text(file.read_bytes()))
    return re.sub(rb"(?im)^[ \t]*\*include\s*,\s*input\s*=([^,\n]*).*\n?", content, text)


def _beside(folder: Path, name: str) -> Path:
    if not (path := folder / name.strip(' \t\r"')).is_file():
        raise ValueError(f"it includes {path}, which is not there; put it beside the file")
    return path


def _keywords(text: bytes, folder: Path) -> Iterator[Keyword]:
    pieces = _KEYWORD.split(text)
    for line, body in zip(pieces[1::2], pieces[2::2], strict=True):
        name, *items = re.findall(r'(?:"[^"]*"|[^,])+', decoded(line)) or [""]
        pairs = (item.partition("=") for item in items)
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        name = " ".join(name.upper().split())
        if "INPUT" in options and name in ("NODE", "ELEMENT"):
            body = _included(_beside(folder, options["INPUT"]), 1)
        yield name, options, body


def _element_type(name: str) -> tuple[str, int]:
    if beam := re.match(r"(?:B|PIPE)[23]([123])", name):
        return "line", 3 if beam[1] == "2" else 2
    for dim, pattern in _TYPES:
        if count := re.match(pattern, name):
            other = ("line", "quadrilateral", "hexahedron")[dim - 1]
            return SHAPES_BY_SIZE.get((dim, int(count[1])), other), int(count[1])
    raise ValueError(
        f"it has elements of type {name}, which are not read; remove them, or {CONVERT}"
    )


def _numbers(body: bytes, dtype: type) -> Array:
    return numbers(body.translate(bytes.maketrans(b",Dd", b" ee")), dtype, "a data line")


def _rows(values: Array, width: int, where: str) -> Array:
    if width < 2 or len(values) % width:
        raise UnreadableError(f"the lines of {where} differ in length, or the last is cut short")
    return values.reshape(-1, width)


def _placed(points: Array, data: Array) -> Array:
    """Move an instance, and then turn it about the axis from one point to another."""
    if len(data) not in (0, 3, 10):
        raise UnreadableError("an instance's translation or rotation lacks numbers")
    points = points + data[:3] if len(data) else points
    if len(data) == 10 and data[9]:
        axis, angle = (
            (data[6:9] - data[3:6]) / np.linalg.norm(data[6:9] - data[3:6]),
            np.radians(data[9]),
        )
        x = points - data[3:6]
        along = np.outer(x @ axis, axis)
        points = data[3:6] + along + np.cos(angle) * (x - along) + np.sin(angle) * np.cross(axis, x)
    return points
