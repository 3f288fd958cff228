"""Gmsh files as they are really saved, made fit for meshio.

meshio rejects byte-order marks, does not notice a truncated file, keeps one physical group of an
entity, and fails when only some entities have one or the mesh is partitioned. So it gets the
nodes and elements alone, and the groups of format 4.1 are read here.
"""

import codecs
import re
import struct
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from basix_tn_elements.support.arrays import Array

# For each block of cells, one array of tags for each physical group that it is in.
Groups = list[list[Array]]


def read_gmsh(file: Path) -> tuple[Any, Groups]:
    """Return meshio's mesh, and the groups if meshio's ``gmsh:physical`` does not hold them."""
    import meshio

    content = file.read_bytes().removeprefix(codecs.BOM_UTF8)
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16").encode()
    if b"\n" not in content:
        content = content.replace(b"\r", b"\n")
    sections = {name: _section(content, name) for name in ("MeshFormat", "Nodes", "Elements")}
    if missing := [name for name, body in sections.items() if not body]:
        raise ValueError(f"it has no ${missing[0]} section")
    version, binary, size = sections["MeshFormat"].split()[:3]
    if version != b"4.1" and not version.startswith(b"2"):
        raise ValueError(f"its Gmsh format {version.decode()} is not supported")
    with tempfile.TemporaryDirectory() as folder, open(Path(folder, "mesh.msh"), "w+b") as stream:
        for name, body in sections.items():
            stream.write(b"$%b\n%b$End%b\n" % (name.encode(), body, name.encode()))
        stream.flush()
        data = meshio.gmsh.read(stream.name)
    if version != b"4.1":
        if binary != b"1":
            _check_listing(sections["Elements"], data.cells)
        return data, []
    nodes, elements = (
        _Reader(sections[s], binary == b"1", int(size)).read("NNNN") for s in ("Nodes", "Elements")
    )
    if nodes[2] < 1 or elements[1] != sum(map(len, data.cells)):
        raise ValueError("it numbers a node 0, or its count of elements is wrong")
    physical: dict[tuple[int, int], list[int]] = {}
    for name in ("Entities", "PartitionedEntities"):
        if body := _section(content, name):
            reader = _Reader(body, binary == b"1", int(size))
            physical.update(_physical_tags(reader, partitioned=name != "Entities"))
    return data, [
        [np.full(len(block), tag) for e in entity[:1] for tag in physical.get((block.dim, e), [])]
        for block, entity in zip(data.cells, data.cell_data["gmsh:geometrical"], strict=True)
    ]


def _check_listing(body: bytes, blocks: list[Any]) -> None:
    """In format 2 as text, meshio misreads a wrong count, a short line or a node 0 in silence."""
    count = nodes = 0
    for line in body.strip().splitlines()[1:]:
        words = line.split()
        listed = words[3 + int(words[2]) :]
        if b"0" in listed:
            raise ValueError(f"element {int(words[0])} uses node 0, and Gmsh counts from 1")
        count, nodes = count + 1, nodes + len(listed)
    if (count, nodes) != (sum(map(len, blocks)), sum(block.data.size for block in blocks)):
        raise ValueError("its list of elements does not match their count or their types")


def _section(content: bytes, name: str) -> bytes:
    start = re.search(rb"\$%b[ \t\r]*\n" % name.encode(), content)
    if start is None:
        return b""
    end = content.find(b"$End" + name.encode(), start.end())
    if end < 0:
        raise ValueError(f"it ends inside its ${name} section")
    return content[start.end() : end]


class _Reader:
    """Reads the numbers of a section by type: "i" int, "d" double, "N" size_t."""

    def __init__(self, body: bytes, binary: bool, size: int) -> None:
        self.body, self.offset = body, 0
        self.words = None if binary else (word[0] for word in re.finditer(rb"\S+", body))
        self.size_code = "Q" if size == 8 else "I"

    def read(self, codes: str) -> list[Any]:
        if self.words is not None:
            return [(float if code == "d" else int)(next(self.words)) for code in codes]
        layout = "=" + codes.replace("N", self.size_code)
        values = struct.unpack_from(layout, self.body, self.offset)
        self.offset += struct.calcsize(layout)
        return list(values)

    def read_list(self, codes: str = "i") -> list[int]:
        return [value for _ in range(*self.read("N")) for value in self.read(codes)]


def _physical_tags(
    reader: _Reader, partitioned: bool
) -> Iterator[tuple[tuple[int, int], list[int]]]:
    if partitioned:
        reader.read("N")  # the number of partitions
        reader.read_list("ii")  # ghost entities
    for dim, count in enumerate(reader.read("NNNN")):
        for _ in range(count):
            (entity,) = reader.read("i")
            if partitioned:
                reader.read("ii")  # the parent entity
                reader.read_list()  # partitions
            reader.read("d" * (6 if dim else 3))  # the bounding box
            # A minus sign only records that the entity entered its group reversed.
            yield (dim, entity), [abs(tag) for tag in reader.read_list()]
            if dim:
                reader.read_list()  # bounding entities
