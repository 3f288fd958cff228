"""Gmsh's formats 1, 2 and 4, as text or binary, with partitions and parametric coordinates.

meshio reads few of those options, keeps one group of an entity, and trusts a file's counts.
"""

import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from basix_tn_elements.meshes.io import gmsh_lists
from basix_tn_elements.meshes.io.contents import (
    CONVERT,
    Contents,
    Labels,
    Members,
    UnreadableError,
    decoded,
    plain_text,
)
from basix_tn_elements.meshes.io.gmsh_numbers import Numbers, element_type
from basix_tn_elements.support.arrays import Array, concatenated

_OPENING = re.compile(rb"\$(\w+)[ \t\r]*\n")
_BINARY = re.compile(rb"\$MeshFormat\r?\n(\S+ 1 \d\r?\n.{4})", re.DOTALL)
_ALIASES = {"NOD": "Nodes", "ELM": "Elements"}
# In format 2, Gmsh may name a partition's share of a group so.
_SHARE = re.compile(r"_part\{[\d,]+\}_physical\{(\d*)\}_dim\{(\d)\}")


def read_gmsh(content: bytes) -> Contents:
    """Read a file's bytes."""
    sections = list(_sections(content if _BINARY.match(content) else plain_text(content)))
    given = {name for name, _ in sections}
    version, order, size = _format(
        bytes(dict(sections).get("MeshFormat", b"1 0 8" if "Nodes" in given else b""))
    )
    for needed in ({"Nodes", "ParametricNodes"}, {"Elements"}):
        if not given & needed:
            raise ValueError(
                f"cannot be read: it has no ${min(needed)} section, so it is cut short or was "
                "saved before it was meshed; mesh it again, as with: gmsh FILE -3 -o mesh.msh"
            )
    readers = [(name, Numbers(name, body, order, size)) for name, body in sections]
    read_nodes = gmsh_lists.nodes if version < 3 else _nodes
    lists = [read_nodes(reader, version) for name, reader in readers if name.endswith("Nodes")]
    labels, points = (concatenated(parts) for parts in zip(*lists, strict=True))
    contents, places = Contents(points), Labels(labels)
    physical: dict[tuple[int, int], list[int]] = {}
    for name, reader in readers:
        if name in ("Entities", "PartitionedEntities") and version >= 4:
            physical.update(_physical_tags(reader, version))
    for name, reader in readers:
        if name == "PhysicalNames":
            contents.names.update(_names(bytes(reader.body)))
        elif name == "Elements" and version < 3:
            for shape, nodes, tags in gmsh_lists.elements(reader, version):
                contents.add(shape, places(nodes), tags)
        elif name == "Elements":
            _add_elements(contents, _elements(reader, version), places, physical)
            reader.finish()
    if version < 3 and contents.names and not contents.members:
        contents.notes.append(
            "it names groups, and puts no element in them, as format 2 does with Mesh.SaveAll; "
            "turn that off, or save in format 4.1"
        )
    _join_shares(contents)
    return contents


def _add_elements(
    contents: Contents,
    lists: Iterator[tuple[str, Array, tuple[int, int]]],
    places: Labels,
    physical: dict[tuple[int, int], list[int]],
) -> None:
    for shape, nodes, entity in lists:
        block = contents.add(shape, places(nodes))
        contents.members += [Members(tag, block) for tag in physical.get(entity, []) if len(nodes)]


def _sections(content: bytes) -> Iterator[tuple[str, memoryview]]:
    end = 0
    while opening := _OPENING.search(content, end):
        name, start = opening[1].decode(), opening.end()
        closing = (b"$END" if name in _ALIASES else b"$End") + opening[1]
        stop = content.find(closing, start + _length(content, name, start))
        if stop < 0 and (stop := content.find(closing, start)) < 0:
            raise UnreadableError(f"it ends inside its ${name} section, so it is cut short")
        yield _ALIASES.get(name, name), memoryview(content)[start:stop]
        end = stop + len(closing)


def _length(content: bytes, name: str, start: int) -> int:
    """Follow a binary list's counts, which is faster than a search for its end; 0 if unknown."""
    with suppress(ValueError):
        if name == "Elements" and (head := _BINARY.match(content)):
            version, order, size = _format(head[1])
            reader = Numbers(name, memoryview(content)[start:], order, size)
            deque(_elements(reader, version) if version == 4.1 else (), maxlen=0)
            return reader.place
    return 0


def _format(body: bytes) -> tuple[float, str | None, int]:
    """Return the version, the byte order of a binary file, and the size of its counts."""
    line, _, rest = body.partition(b"\n")
    if not (words := re.fullmatch(rb"\s*(\d(?:\.\d+)?)\s+([01])\s+([48])\s*", line)):
        raise UnreadableError("it has no $MeshFormat section with a version, a type and a size")
    version, order = float(words[1]), None
    if not (1 <= version < 3 or version in (4.0, 4.1)):
        raise ValueError(
            f"its Gmsh format {words[1].decode()} is not read, unlike 1, 2 and 4; {CONVERT}"
        )
    if words[2] == b"1" and not (order := {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(rest[:4])):
        raise UnreadableError("its mark of the byte order is wrong")
    return version, order, int(words[3])


def _names(body: bytes) -> Iterator[tuple[tuple[int, int], str]]:
    for dim, tag, name in re.findall(
        rb'^\s*(\d+\s+)?(-?\d{1,18})\s+"(.*)"\s*$', body, re.MULTILINE
    ):
        # Formats before 2.1 give no dimension.
        yield from (
            ((d, abs(int(tag))), decoded(name)) for d in ([int(dim[:9])] if dim else range(4))
        )


def _physical_tags(reader: Numbers, version: float) -> Iterator[tuple[tuple[int, int], list[int]]]:
    partitioned = reader.name != "Entities"
    if partitioned:
        reader.take("size", 1)  # the number of partitions
        reader.take("int", 2 * reader.count())  # ghost entities
    for dim, count in enumerate([reader.count() for _ in range(4)]):
        for _ in range(count):
            entity, parent = int(reader.take("int", 1)[0]), dim
            if partitioned:
                parent = int(reader.take("int", 2)[0])
                reader.take("int", reader.count())  # its partitions
            reader.take("double", 6 if dim or version == 4 else 3)  # the bounding box
            # A minus sign only records that the entity entered its group reversed. The surface
            # between two partitions has the tags of the volume that it cuts, and is in no group.
            tags = np.abs(reader.take("int", reader.count())).tolist()
            yield (dim, entity), tags if parent == dim else []
            if dim:
                reader.take("int", reader.count())  # the entities that bound it
    reader.finish()


def _header(reader: Numbers, version: float) -> tuple[int, int]:
    blocks, total = reader.count(), reader.count()
    reader.take("size", 0 if version == 4 else 2)  # the least and the greatest label
    return blocks, total


def _nodes(reader: Numbers, version: float) -> tuple[Array, Array]:
    blocks, total = _header(reader, version)
    labels, points = [np.empty(0, dtype=np.int64)], [np.empty((0, 3))]
    for _ in range(blocks):
        first, second, parametric = reader.take("int", 3).tolist()
        count, dim = reader.count(), second if version == 4 else first
        width = 3 + (min(max(dim, 0), 3) if parametric else 0)
        if version == 4:
            listed, x = reader.labelled(count, width)
        else:
            listed, x = (
                reader.take("size", count),
                reader.take("double", count * width).reshape(-1, width),
            )
        labels.append(listed)
        points.append(x[:, :3])
    reader.check_total(total, sum(map(len, labels)))
    reader.finish()
    return np.concatenate(labels), np.concatenate(points)


def _elements(reader: Numbers, version: float) -> Iterator[tuple[str, Array, tuple[int, int]]]:
    (blocks, total), found = _header(reader, version), 0
    for _ in range(blocks):
        first, second, kind = reader.take("int", 3).tolist()
        count, (shape, width) = reader.count(), element_type(kind)
        rows = reader.take("int" if version == 4 else "size", count * (1 + width))
        yield (
            shape,
            rows.reshape(count, 1 + width)[:, 1:],
            (second, first) if version == 4 else (first, second),
        )
        found += count
    reader.check_total(total, found)


def _join_shares(contents: Contents) -> None:
    shares = {
        key: share for key, name in contents.names.items() if (share := _SHARE.fullmatch(name))
    }
    members = []
    for key, block, rows in contents.members if shares else ():
        dim = contents.blocks[block].dim
        share = shares.get((dim, int(key)))
        if share is None or (int(share[2]) == dim and int(share[1][:18] or 0)):
            members.append(Members(key if share is None else int(share[1][:18]), block, rows))
    if shares:
        contents.members = members
        contents.names = {key: name for key, name in contents.names.items() if key not in shares}
