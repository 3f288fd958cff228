"""Compiled passes over a large mesh of tetrahedra; `large.py` says when they are used.

Indices are unsigned here, which spares Numba its test for a negative one.
"""

import numpy as np

from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.jit import kernel
from basix_tn_elements.support.simd import at

_U = np.uint64
_ONE, _HALF = _U(1), _U(32)
GOLDEN = _U(0x9E3779B97F4A7C15)  # mixes the bits of a key
_SLOT_BITS = 12
_UNKNOWN, _PAIRED = np.uint32(2**32 - 2), np.uint32(2**32 - 1)
MAX_FACETS = 2 ** (_SLOT_BITS - 1)  # of one lowest vertex


@kernel
def look_up(table: Array, rows: Array, out: Array) -> bool:
    """Fill ``out`` with ``table[rows]``, or its last entry; tell whether none is negative."""
    last, signs = _U(len(table) - 1), 0
    for row in range(len(rows)):
        for i in range(4):
            out[row, i] = value = table[min(_U(rows[row, i]), last)]
            signs |= value
    return signs >= 0


@kernel
def mark(cells: Array, used: Array) -> bool:
    """Mark the cells' vertices; tell whether all of those exist."""
    for vertex in cells.ravel():
        if _U(vertex) >= _U(len(used)):
            return False
        used[_U(vertex)] = True
    return True


@kernel
def ascending(cells: Array, cell: int) -> tuple[int, int, int, int]:
    """Return a cell's vertices, sorted."""
    a, b = _U(at(cells, 4 * cell)), _U(at(cells, 4 * cell + 1))
    c, d = _U(at(cells, 4 * cell + 2)), _U(at(cells, 4 * cell + 3))
    a, b, c, d = min(a, b), max(a, b), min(c, d), max(c, d)
    a, c, b, d = min(a, c), max(a, c), min(b, d), max(b, d)
    return a, min(b, c), max(b, c), d  # type: ignore[return-value]


@kernel
def cells_under(lowest: Array, wanted: Array, out: Array) -> int:
    """List and count the cells with a wanted vertex among their two ``lowest``."""
    count = _U(0)
    for cell in range(len(lowest)):
        out[count] = cell
        count += _U(wanted[at(lowest, 2 * cell)] | wanted[at(lowest, 2 * cell + 1)])
    return count  # type: ignore[return-value]


@kernel
def file_cells(cells: Array, starts: Array, firsts: Array, seconds: Array) -> None:
    """File each cell a < b < c < d as (b, c, d) under a, and as (c, d) under b.

    Args:
        cells: (ncells, 4).
        starts: Zeros, (nvertices + 2, 2). Row v gets the places where v begins in both lists.
        firsts: (ncells, 3).
        seconds: (ncells, 2).
    """
    for cell in range(len(cells)):
        a, b, c, d = ascending(cells, cell)
        starts[a + _U(2), 0] += 1
        starts[b + _U(2), 1] += 1
    for vertex in range(1, len(starts)):
        starts[vertex, 0] += starts[vertex - 1, 0]
        starts[vertex, 1] += starts[vertex - 1, 1]
    for cell in range(len(cells)):
        a, b, c, d = ascending(cells, cell)
        i, j = starts[a + _ONE, 0], starts[b + _ONE, 1]
        starts[a + _ONE, 0], starts[b + _ONE, 1] = i + 1, j + 1
        firsts[i, 0], firsts[i, 1], firsts[i, 2] = b, c, d
        seconds[j, 0], seconds[j, 1] = c, d


@kernel
def _enter(keys: Array, apexes: Array, found: Array, count: int, key: int, apex: int) -> tuple:
    """Put a facet in the hash table. Return the new count, and whether the facet is at fault."""
    slot = (key * GOLDEN) >> _U(64 - _SLOT_BITS)
    # Equal keys cancel, so that the one branch, on a collision, is rarely taken.
    while min(keys[slot], keys[slot] ^ key):
        slot = (slot + _ONE) & _U(2**_SLOT_BITS - 1)
    is_new, before = keys[slot] == 0, apexes[slot]
    keys[slot], apexes[slot], found[count] = key, apex if is_new else _PAIRED, slot
    is_twin = (before == apex) & (apex != _UNKNOWN)
    return count + _U(is_new), (not is_new) & ((before == _PAIRED) | is_twin)


@kernel
def list_facets(
    starts: Array, firsts: Array, seconds: Array, wanted: Array, ends: Array, facets: Array
) -> bool:
    """List each facet once whose lowest vertex v is wanted, in ``facets[ends[v] : ends[v + 1]]``.

    Returns:
        False if a facet lies in three cells, a cell is there twice, or a vertex has too many.
    """
    keys, apexes = np.zeros(2**_SLOT_BITS, np.uint64), np.zeros(2**_SLOT_BITS, np.uint32)
    found, total, faulty = np.empty(MAX_FACETS + 1, np.uint16), _U(0), False
    for v in range(len(ends) - 1):
        ends[v + 1] = total
        if not wanted[v]:
            continue
        i, i_end, j, j_end = starts[v, 0], starts[v + 1, 0], starts[v, 1], starts[v + 1, 1]
        if faulty or 3 * (i_end - i) + (j_end - j) > MAX_FACETS:
            return False
        count = _U(0)
        for k in range(i, i_end):
            b, c, d = firsts[k, 0], firsts[k, 1], firsts[k, 2]
            count, abc = _enter(keys, apexes, found, count, _key(b, c), d)
            count, abd = _enter(keys, apexes, found, count, _key(b, d), c)
            count, acd = _enter(keys, apexes, found, count, _key(c, d), b)
            faulty |= abc | abd | acd
        for k in range(j, j_end):
            key = _key(seconds[k, 0], seconds[k, 1])
            count, bcd = _enter(keys, apexes, found, count, key, _UNKNOWN)
            faulty |= bcd
        for k in range(count):
            facets[total + k], keys[found[k]] = keys[found[k]], 0
        ends[v + 1] = total = total + count
    return not faulty


@kernel
def _key(middle: int, highest: int) -> int:
    return (_U(middle) << _HALF | _U(highest)) + _ONE  # type: ignore[return-value]


@kernel
def find_facets(ends: Array, facets: Array, rows: Array, out: Array) -> None:
    """Give the lexicographic place of each row's facet among those of its lowest vertex, or −1."""
    for row in range(len(rows)):
        a, b, c = rows[row, 0], rows[row, 1], rows[row, 2]
        a, b, c = min(a, b, c), max(min(a, b), min(max(a, b), c)), max(a, b, c)
        out[row] = -1
        if a >= 0 and c < len(ends) - 1:
            key, number, is_there = _key(b, c), 0, False
            for other in facets[ends[a] : ends[a + 1]]:
                number += other < key
                is_there |= other == key
            out[row] = number if is_there else -1
