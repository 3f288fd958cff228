"""The lists of nodes and elements of Gmsh's formats 1 and 2, whose rows differ in length."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from basix_tn_elements.meshes.io.contents import UnreadableError
from basix_tn_elements.meshes.io.gmsh_numbers import Numbers, element_type
from basix_tn_elements.support.arrays import Array


def nodes(reader: Numbers, version: float) -> tuple[Array, Array]:
    """Return the labels and the coordinates."""
    count = reader.count(as_text=True)
    # Format 1 has no name of its own for a list with parametric coordinates.
    if reader.name == "Nodes" and not (
        version < 2 and len(bytes(reader.body).split()) >= 1 + 6 * count
    ):
        labels, points = reader.labelled(count, 3)
    else:
        rows = [reader.labelled(0, 3)]
        for _ in range(count):
            rows.append(reader.labelled(1, 3))
            dim = reader.take("int", 2)[0]
            reader.take("double", int(dim) if dim in (1, 2) else 0)
        labels, points = (np.concatenate(parts) for parts in zip(*rows, strict=True))
    reader.finish()
    return labels, points


def elements(reader: Numbers, version: float) -> Iterator[tuple[str, Array, Array]]:
    """Yield the shape, the nodes and the physical tags of the elements of each type."""
    count, words = reader.count(as_text=True), reader.rest("int")
    binary, found, place = reader.order is not None, 0, 0
    # Rows that agree in these columns have the same layout.
    columns = (0, 1, 2) if binary else (1, 2) if version >= 2 else (1, 4)
    lists: dict[int, list[tuple[int, int, int, int]]] = defaultdict(list)
    while place + columns[-1] < len(words):
        header = words[place : place + columns[-1] + 1].tolist()
        kind, repeats = (header[0], header[1]) if binary else (header[1], 1)
        # Where the tags and the nodes begin. Format 1 has two tags, and then counts the nodes.
        first = 4 if binary else 3 if version >= 2 else 2
        ntags, size = header[2] if version >= 2 else 3, element_type(kind)[1]
        width = first + ntags + size
        step = width - 3 if repeats > 1 else width  # a binary header may serve many rows
        if ntags < 0 or repeats < 1 or place + width + step * (repeats - 1) > len(words):
            break
        repeats = repeats if repeats > 1 else _run(words, place, width, columns)
        lists[kind].append((place + first, ntags, step, repeats))
        place, found = place + width + step * (repeats - 1), found + repeats
    if place < len(words):
        raise UnreadableError("its list of elements does not match their types")
    reader.check_total(count, found)
    for kind, runs in lists.items():
        shape, size = element_type(kind)
        starts, ntags, steps, repeats = np.array(runs).T
        within = np.arange(repeats.sum()) - np.repeat(np.cumsum(repeats) - repeats, repeats)
        starts, ntags = (
            np.repeat(starts, repeats) + np.repeat(steps, repeats) * within,
            np.repeat(ntags, repeats),
        )
        rows = np.lib.stride_tricks.sliding_window_view(words, size)[starts + ntags]
        yield shape, rows, np.where(ntags > 0, np.abs(words[starts]), 0)


def _run(words: Array, place: int, width: int, columns: tuple[int, ...]) -> int:
    """Count the rows from here on that are like the first, at a cost in step with the count."""
    most, length = (len(words) - place) // width, 1
    while length < min(most, 8):
        if any(words[place + length * width + c] != words[place + c] for c in columns):
            return length
        length += 1
    while length < most:
        rows = words[place + length * width : place + min(most, 4 * length) * width].reshape(
            -1, width
        )
        differs = np.logical_or.reduce([rows[:, c] != words[place + c] for c in columns])
        if differs.any():
            return length + int(np.argmax(differs))
        length += len(rows)
    return length
