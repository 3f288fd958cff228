"""From all that a file holds to the arguments of one `Mesh`."""

import re
from collections import defaultdict
from math import comb
from typing import Any, NamedTuple

import numpy as np

from basix_tn_elements.core.simplex import barycentric_gradients
from basix_tn_elements.meshes.checks import as_nodes
from basix_tn_elements.meshes.io.contents import SIMPLICES, Block, Contents, checked
from basix_tn_elements.meshes.topology import Topology
from basix_tn_elements.support.arrays import (
    Array,
    as_numbers,
    chunks,
    concatenated,
    distinct,
    unique_rows,
)

# Arrays on elements that hold tags, in the order of preference, and those that never do.
_TAGS = re.compile(
    r"(gmsh:physical|cell_tags|facet_tags)|(cellentityids|name_to_read|\w+:(?:ref|tag|material))"
    r"|(.*(?:material|region|subdomain|marker|physical|tag|boundar|block|objectid|zone).*)",
    re.IGNORECASE,
)
_NO_TAGS = re.compile(
    r"vtk(?!block).*|gmsh:geometrical|.*(global|original|pedigree).*id.*|.*(rank|partition|process).*",
    re.IGNORECASE,
)
# How Gmsh names a physical group that has a tag alone, in Abaqus's format and in MED.
_NUMBERED = re.compile(r"(?:Physical(?:Line|Surface|Volume)|G_\dD_)(\d{1,9})")
_STRAIGHT = 1e-6


def reduce(contents: Contents, straighten: bool, tags: str | None) -> dict[str, Any]:
    """Keep the cells of the highest dimension and the tagged facets; add to the contents' notes."""
    points = as_numbers(contents.points, "nodes", real=True)
    dim = max((block.dim for block in contents.blocks if len(block.nodes)), default=0)
    if dim == 0:
        raise ValueError("the file has no cells; generate the mesh before you save it")
    top, lower = (
        {i: b for i, b in enumerate(contents.blocks) if b.dim == d and len(b.nodes)}
        for d in (dim, dim - 1)
    )
    for block in top.values():
        if block.shape != SIMPLICES[dim]:
            count = sum(len(b.nodes) for b in top.values() if b.shape == block.shape)
            raise ValueError(
                f"the file has {count} {block.shape} cells; mesh with triangles or tetrahedra only"
            )
    if (
        points.ndim != 2
        or points.shape[1] < dim
        or any(b.nodes.shape[1] <= dim for b in top.values())
    ):
        raise ValueError(f"its nodes or cells have too few columns for {dim}D")
    listed, vertices, used = _gather(list(top.values()), len(points))
    if not contents.counted and not used.all():
        contents.notes.append(
            f"{np.count_nonzero(~used)} of its {len(points)} nodes are unused, and this format "
            "does not show if a file is cut short; check the number of cells"
        )
    renumbered, nodes = np.arange(len(points)), points
    if not vertices.all():
        renumbered, nodes = np.where(vertices, np.cumsum(vertices) - 1, -1), points[vertices]
        listed = np.take(renumbered, listed)
    _check_flat(nodes, dim)
    nodes = as_nodes(nodes[:, :dim])
    topology = Topology(listed)
    repeats = None if topology.facet_index.is_plain else _once_each(listed)
    if not straighten and any(block.nodes.shape[1] > dim + 1 for block in top.values()):
        cell_of = np.arange(len(listed)) if repeats is None else repeats.cell_of
        _check_straight(points, list(top.values()), cell_of, contents.points.dtype)
    if tags is not None and tags not in contents.arrays:
        raise ValueError(f"it has no array {tags!r} on its cells; it has {list(contents.arrays)}")
    for blocks in (top, lower):
        _take_tags(contents, blocks, tags)

    _note_lesser_groups(contents, dim)
    starts = dict(zip(top, np.cumsum([0, *(len(b.nodes) for b in top.values())]), strict=False))
    cells, facets, firsts = defaultdict(list), defaultdict(list), []
    for key, number, rows in contents.members:
        if number in top:
            span = slice(starts[number], starts[number] + len(top[number].nodes))
            places = _places(span, rows)
            cells[key].append(places if repeats is None else repeats.cell_of[places])
            firsts.append((key, span, rows))
        elif number in lower and lower[number].shape == SIMPLICES[dim - 1]:
            facets[key].append(renumbered[checked(lower[number].nodes[rows][:, :dim], len(points))])
    cell_tags, cell_groups, cell_names = _numbered(cells, contents, dim)
    _, facet_groups, facet_names = _numbered(facets, contents, dim - 1)
    # A cell's tag is the first of its first listing that has one.
    first = np.zeros(len(listed), dtype=np.int64)
    for key, span, rows in reversed(firsts):
        first[span][rows] = cell_tags[key]
    if repeats is not None:
        tagged, listings = np.flatnonzero(first)[::-1], first
        first = np.zeros(len(repeats.kept), dtype=np.int64)
        first[repeats.cell_of[tagged]] = listings[tagged]
    if lost := [name for name, tag in cell_names.items() if not tag]:
        contents.notes.append(f"the name {lost[0]!r} is not kept, as its tag 0 stands for no group")
    return {
        "nodes": nodes,
        "cells": topology if repeats is None else listed[repeats.kept],
        "cell_tags": first,
        "cell_groups": {tag: held for tag, held in cell_groups.items() if tag},
        "cell_names": {name: tag for name, tag in cell_names.items() if tag},
        "facet_groups": facet_groups,
        "facet_names": facet_names,
    }


def _note_lesser_groups(contents: Contents, dim: int) -> None:
    """Say that groups of points, and in 3D of lines, are not kept."""
    lost: dict[str, None] = {}
    for key, number, _ in contents.members:
        # Gmsh gives each part of the geometry a set in Abaqus's format, unasked.
        if (block := contents.blocks[number]).dim < dim - 1 and not re.fullmatch(
            r"Line\d+", str(key)
        ):
            name = key if isinstance(key, str) else contents.names.get((block.dim, key), key)
            lost[f"{name!r} of {block.shape}s"] = None
    if lost:
        listed = ", ".join([*lost][:8]) + ", ..." * (len(lost) > 8)
        contents.notes.append(
            f"the groups {listed} are not kept, as a mesh has groups of cells and facets alone; "
            "give such a place by its coordinates"
        )


def _gather(blocks: list[Block], count: int) -> tuple[Array, Array, Array]:
    """Return the blocks' vertices in one array, and which nodes are vertices, and which in use."""
    width, (vertices, others) = blocks[0].dim + 1, np.zeros((2, count), dtype=bool)
    for block in blocks:
        others[checked(block.nodes, count)[:, width:]] = True
        vertices[block.nodes[:, :width]] = True
    listed = concatenated([block.nodes[:, :width] for block in blocks])
    listed = np.require(listed, np.int64, ["C", "A", "W"])
    return listed, vertices, vertices | others


def _places(span: slice, rows: Array | slice) -> Array:
    """Return ``arange(...)[span][rows]``, at a cost in step with the result."""
    if isinstance(rows, slice):
        chosen = range(span.start, span.stop)[rows]
        return np.arange(chosen.start, chosen.stop, chosen.step)
    return span.start + checked(rows[:, None], span.stop - span.start)[:, 0]


class _Repeats(NamedTuple):
    """The first listing of each cell, and the cell of each listing."""

    kept: Array
    cell_of: Array


def _once_each(listed: Array) -> _Repeats:
    same = unique_rows(np.sort(listed, axis=1))[1]
    first = np.unique(same, return_index=True)[1]
    kept = np.sort(first)
    return _Repeats(kept, np.searchsorted(kept, first)[same])


def _take_tags(contents: Contents, blocks: dict[int, Block], wanted: str | None) -> None:
    """Find the array that holds the tags of some blocks, if their groups are not known."""
    found = {}
    for name, arrays in contents.arrays.items():
        values = {
            i: v.ravel()
            for i, v in arrays.items()
            if i in blocks and v.size == len(blocks[i].nodes)
        }
        kind = np.result_type(bool, *{v.dtype for v in values.values()}).kind
        with np.errstate(all="ignore"):
            is_whole = kind in "biu" or (
                kind == "f" and all((v == v.astype(np.int64)).all() for v in values.values())
            )
        known = _TAGS.fullmatch(name)
        if name == wanted and not is_whole:
            raise ValueError(f"its array {name!r} does not hold whole numbers, as tags must")
        if values and name == wanted:
            found[name] = 0, values
        elif values and is_whole and not _NO_TAGS.fullmatch(name):
            if known:
                found[name] = known.lastindex or 4, values
            elif kind != "f" and not _counts_cells(values):
                found[name] = 4, values
    if not found:
        return
    name = min(found, key=lambda name: found[name][0])
    if (len(found) > 1 and found[name][0] > 1) or (
        len(found) > 1 and found[name][0] == 1 and name != "gmsh:physical"
    ):
        contents.notes.append(
            f"its tags are taken from {name!r}, of {list(found)}; choose with tags="
        )
    for block, given in found[name][1].items():
        tags = given.astype(np.int64, copy=False)
        # Gmsh marks an element in no group with −1. A list of tagged facets may well use 0.
        own_list = block > 0 and list(contents.arrays[name]) == [block]
        contents.tag(block, tags.clip(0) if name == "CellEntityIds" else tags, zero=own_list)


def _counts_cells(values: dict[int, Array]) -> bool:
    every = np.concatenate(list(values.values()))
    return len(every) > 2 and len(distinct(every)) == len(every)


def _numbered(
    groups: dict[Any, list[Array]], contents: Contents, dim: int
) -> tuple[dict[Any, int], dict[int, Array], dict[str, int]]:
    """Give each name a tag. Return the tag of each key, each tag's members, and each name's tag."""
    tags = {key: key for key in groups if not isinstance(key, str)}
    names = defaultdict(list)
    for tag in tags:
        if name := contents.names.get((dim, tag)):
            names[name].append(tag)
    for key in (key for key in groups if isinstance(key, str)):
        if (number := _NUMBERED.fullmatch(key)) and int(number[1]) not in tags.values():
            tags[key] = int(number[1])
    free = max([0, *tags.values()])
    for key in (key for key in groups if key not in tags):
        tags[key] = free = free + 1
    members = {tags[key]: concatenated(parts) for key, parts in groups.items()}
    named = {key: tag for key, tag in tags.items() if isinstance(key, str)}
    for name, shared in names.items():
        # Several groups of one name, as Netgen has them, also make one group together.
        named[name] = shared[0] if len(shared) == 1 else (free := free + 1)
        members[named[name]] = np.concatenate([members[tag] for tag in shared])
    return tags, members, named


def _check_flat(nodes: Array, dim: int) -> None:
    if nodes.shape[1] == dim:
        return
    with np.errstate(all="ignore"):
        spans = np.ptp(nodes, axis=0)
        blur = 1e-12 * spans.max() + 4e-16 * np.abs(nodes[:, dim:]).max(initial=0)
    if (spans[dim:] > blur).any():
        axis = dim + int(np.argmax(spans[dim:]))
        raise ValueError(
            f"the cells form a {'surface' if dim == 2 else 'curve'} in {nodes.shape[1]}D: "
            f"{'xyz'[min(axis, 2)]} runs from {nodes[:, axis].min():g} to "
            f"{nodes[:, axis].max():g}. Put a flat mesh at a constant z; mesh a solid in 3D "
            "(gmsh -3), and give it a physical volume, so that Gmsh saves it; for a true surface "
            "use tn.element in DOLFINx"
        )


def _check_straight(points: Array, blocks: list[Block], numbers: Array, dtype: np.dtype) -> None:
    """A cell is straight if each facet's plane holds that facet's nodes, in whatever order."""
    dim, curved, start = blocks[0].dim, np.zeros(len(numbers), dtype=bool), 0
    noise = 8 * (np.finfo(dtype).eps if dtype.kind == "f" else 0) * np.abs(points).max()
    for _, nodes in blocks:
        for part in chunks(len(nodes) if nodes.shape[1] > dim + 1 else 0, nodes.shape[1]):
            x, rest = np.split(points[nodes[part]], [dim], axis=2)
            lifted = np.ptp(rest, axis=1).sum(axis=1) > _STRAIGHT * np.ptp(x, axis=1).max(axis=1)
            slopes = barycentric_gradients(np.moveaxis(x[:, : dim + 1], 0, -1))[0]
            with np.errstate(all="ignore"):
                coordinates = np.einsum("ixc,cnx->cin", slopes, x - x[:, :1])
                coordinates[:, 0] += 1
                blur = _STRAIGHT + noise * np.abs(slopes).sum(axis=1).T[:, :, None]
                off = (np.abs(coordinates) > blur).sum(axis=2).max(axis=1)
            curved[numbers[start:][part]] |= lifted | (
                off > nodes.shape[1] - _on_a_facet(dim, nodes.shape[1])
            )
        start += len(nodes)
    if curved.any():
        size = max(nodes.shape[1] for _, nodes in blocks)
        raise ValueError(
            f"{curved.sum()} of its {numbers.max() + 1} cells are curved ({size}-node "
            f"{SIMPLICES[dim]} "
            "cells); Mesh.read(path, straighten=True) keeps their vertices alone. To keep the "
            "curves, use tn.element in DOLFINx"
        )


def _on_a_facet(dim: int, size: int) -> int:
    """Count a facet's nodes, in a complete element or in one with nodes on its edges alone."""
    for order in range(1, 30):
        if comb(order + dim, dim) == size:
            return comb(order + dim - 1, dim - 1)
    return dim + comb(dim, 2) * ((size - dim - 1) // comb(dim + 1, 2))
