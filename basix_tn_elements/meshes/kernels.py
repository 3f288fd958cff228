"""Compiled passes over a large mesh of tetrahedra; `large.py` says when they are used.

Indices are unsigned here, which spares Numba its test for a negative one.
"""

import numpy as np

from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.jit import kernel

_U = np.uint64
_ONE, _HALF = _U(1), _U(32)
_GOLDEN = _U(0x9E3779B97F4A7C15)  # mixes the bits of a key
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
def may_be_flat(x: Array, cells: Array, flattest: float, noise: float, out: Array) -> None:
    """As ``core.simplex.may_be_degenerate``, with a bound on each cell's own size."""
    for cell in range(len(cells)):
        a, b, c, d = _U(cells[cell, 0]), _U(cells[cell, 1]), _U(cells[cell, 2]), _U(cells[cell, 3])
        u0, u1, u2 = x[b, 0] - x[a, 0], x[b, 1] - x[a, 1], x[b, 2] - x[a, 2]
        v0, v1, v2 = x[c, 0] - x[a, 0], x[c, 1] - x[a, 1], x[c, 2] - x[a, 2]
        w0, w1, w2 = x[d, 0] - x[a, 0], x[d, 1] - x[a, 1], x[d, 2] - x[a, 2]
        volume = u0 * (v1 * w2 - v2 * w1) + u1 * (v2 * w0 - v0 * w2) + u2 * (v0 * w1 - v1 * w0)
        size = (abs(u0) + abs(u1) + abs(u2)) + (abs(v0) + abs(v1) + abs(v2))
        size += abs(w0) + abs(w1) + abs(w2)
        out[cell] = not abs(volume) > 32 * size * size * (flattest * size + noise)


@kernel
def _ascending(cells: Array, cell: int) -> tuple[int, int, int, int]:
    a, b, c, d = _U(cells[cell, 0]), _U(cells[cell, 1]), _U(cells[cell, 2]), _U(cells[cell, 3])
    a, b, c, d = min(a, b), max(a, b), min(c, d), max(c, d)
    a, c, b, d = min(a, c), max(a, c), min(b, d), max(b, d)
    return a, min(b, c), max(b, c), d  # type: ignore[return-value]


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
        a, b, c, d = _ascending(cells, cell)
        starts[a + _U(2), 0] += 1
        starts[b + _U(2), 1] += 1
    for vertex in range(1, len(starts)):
        starts[vertex, 0] += starts[vertex - 1, 0]
        starts[vertex, 1] += starts[vertex - 1, 1]
    for cell in range(len(cells)):
        a, b, c, d = _ascending(cells, cell)
        i, j = starts[a + _ONE, 0], starts[b + _ONE, 1]
        starts[a + _ONE, 0], starts[b + _ONE, 1] = i + 1, j + 1
        firsts[i, 0], firsts[i, 1], firsts[i, 2] = b, c, d
        seconds[j, 0], seconds[j, 1] = c, d


@kernel
def _enter(keys: Array, apexes: Array, found: Array, count: int, key: int, apex: int) -> tuple:
    """Put a facet in the hash table. Return the new count, and whether the facet is at fault."""
    slot = (key * _GOLDEN) >> _U(64 - _SLOT_BITS)
    # Equal keys cancel, so that the one branch, on a collision, is rarely taken.
    while min(keys[slot], keys[slot] ^ key):
        slot = (slot + _ONE) & _U(2**_SLOT_BITS - 1)
    is_new, before = keys[slot] == 0, apexes[slot]
    keys[slot], apexes[slot], found[count] = key, apex if is_new else _PAIRED, slot
    is_twin = (before == apex) & (apex != _UNKNOWN)
    return count + _U(is_new), (not is_new) & ((before == _PAIRED) | is_twin)


@kernel
def list_facets(starts: Array, firsts: Array, seconds: Array, ends: Array, facets: Array) -> bool:
    """List each facet once, under its lowest vertex v, in ``facets[ends[v] : ends[v + 1]]``.

    Returns:
        False if a facet lies in three cells, a cell is there twice, or a vertex has too many.
    """
    keys, apexes = np.zeros(2**_SLOT_BITS, np.uint64), np.zeros(2**_SLOT_BITS, np.uint32)
    found, total, faulty = np.empty(MAX_FACETS + 1, np.uint16), _U(0), False
    for v in range(len(ends) - 1):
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
    """Give the lexicographic number of each row's facet, or −1."""
    for row in range(len(rows)):
        a, b, c = rows[row, 0], rows[row, 1], rows[row, 2]
        a, b, c = min(a, b, c), max(min(a, b), min(max(a, b), c)), max(a, b, c)
        out[row] = -1
        if a >= 0 and c < len(ends) - 1:
            key, number, is_there = _key(b, c), ends[a], False
            for other in facets[ends[a] : ends[a + 1]]:
                number += other < key
                is_there |= other == key
            out[row] = number if is_there else -1
