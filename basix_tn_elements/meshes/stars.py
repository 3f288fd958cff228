"""One compiled pass that clears most cells and vertices of a large mesh of tetrahedra.

The cells at a vertex are its star. Give each facet a random number, with the sign of the side that
a cell lies on. If those of a star cancel, it is closed, and wraps the vertex a whole number of
times: as often as one ray from the vertex meets a cell. If that is once, each facet there has one
cell on either side. So only the other vertices, which in a sound mesh are those of the boundary,
need their facets listed. An open star cancels by chance once in 1e15 times.

All is summed in one word beside the vertex's coordinates, since the time goes in fetching those.
Its low bits count the cells' facets whose lowest vertex this is. If they overflow, the rest is off,
and the vertex is not cleared.
"""

import numpy as np

from basix_tn_elements.core.simplex import FLATTEST
from basix_tn_elements.meshes.kernels import GOLDEN, MAX_FACETS, ascending
from basix_tn_elements.meshes.large import Survey
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.jit import kernel
from basix_tn_elements.support.simd import at, prefetch

_U = np.uint64
_ONE, _COUNT_BITS = _U(1), _U(12)
_BATCH, _AHEAD = 136, 24  # cells
# The ray is the z axis after this shear, so that it lies in no facet of a regular grid.
_SHEAR_X, _SHEAR_Y = 0.0731263, 0.0413879


def survey(nodes: Array, cells: Array) -> Survey:
    """Go through cells, (ncells, 4), whose vertices are all rows of nodes, (nnodes, 3)."""
    room = np.zeros(4 * len(nodes) + 4)
    table = room[-room.ctypes.data % 32 // 8 :][: 4 * len(nodes)]  # none across cache lines
    words, marks = table.view(np.uint64), np.empty(len(cells), dtype=bool)
    noise = 4 * np.finfo(float).eps * _shear(nodes, table)
    lowest = np.empty((len(cells), 2), dtype=np.uint32)
    _sum_stars(cells, table, words, noise, marks, lowest)
    sums, doubtful = words[3::4].copy(), np.flatnonzero(marks)
    counts = (sums & _U(2**_COUNT_BITS - 1)).view(np.int64)
    is_open = (sums >> _COUNT_BITS != 1) | (counts > MAX_FACETS)
    is_open[cells[doubtful]] = True
    return Survey(doubtful, is_open, counts >> 1, lowest)


@kernel
def _shear(nodes: Array, table: Array) -> float:
    """Fill in three of each vertex's four numbers, and return the largest coordinate."""
    reach = 0.0
    for v in range(len(nodes)):
        x, y, z = nodes[v, 0], nodes[v, 1], nodes[v, 2]
        table[4 * v], table[4 * v + 1], table[4 * v + 2] = x - _SHEAR_X * z, y - _SHEAR_Y * z, z
        reach = max(reach, max(abs(x), abs(y), abs(z)))
    return reach


@kernel
def _sum_stars(
    cells: Array, table: Array, words: Array, noise: float, marks: Array, lowest: Array
) -> None:
    """The steps go over a batch of cells each, so that those that only compute use vectors."""
    places, shares = np.empty(4 * _BATCH, np.uint64), np.empty(4 * _BATCH, np.uint64)
    edges = np.empty(9 * _BATCH)
    for start in range(0, len(cells), _BATCH):
        count = min(_BATCH, len(cells) - start)
        _sign_facets(cells[start : start + count], places, shares)
        for i in range(count):
            later, first = 4 * min(start + i + _AHEAD, len(cells) - 1), at(places, i)
            for k in range(4):
                prefetch(table, 4 * at(cells, later + k))
            x, y, z = at(table, first), at(table, first + _U(1)), at(table, first + _U(2))
            for k in range(3):
                other, row = at(places, (k + 1) * _BATCH + i), 3 * k * _BATCH + i
                edges[_U(row)] = at(table, other) - x
                edges[_U(row + _BATCH)] = at(table, other + _U(1)) - y
                edges[_U(row + 2 * _BATCH)] = at(table, other + _U(2)) - z
        _orient(edges, noise, shares, marks[start : start + count])
        for i in range(count):
            for k in range(4):
                words[at(places, k * _BATCH + i) + _U(3)] += at(shares, k * _BATCH + i)
        for i in range(count):
            for k in range(2):
                lowest[_U(start + i), k] = at(places, k * _BATCH + i) >> _U(2)


@kernel
def _sign_facets(cells: Array, places: Array, shares: Array) -> None:
    """Give each sorted vertex its place in the table, and the sum over its three facets."""
    for i in range(len(cells)):
        a, b, c, d = ascending(cells, i)
        places[i], places[_BATCH + i] = a << _U(2), b << _U(2)
        places[2 * _BATCH + i], places[3 * _BATCH + i] = c << _U(2), d << _U(2)
        p, q, r, s = _random(a), _random(b), _random(c), _random(d)
        ab, cd = p * q << _COUNT_BITS, r * s << _COUNT_BITS
        bcd, acd, abd, abc = q * cd, p * cd, ab * s, ab * r
        shares[i], shares[_BATCH + i] = abd - acd - abc, bcd + abd - abc
        shares[2 * _BATCH + i], shares[3 * _BATCH + i] = bcd - acd - abc, bcd - acd + abd


@kernel
def _random(vertex: int) -> int:
    bits = (vertex + _ONE) * GOLDEN
    bits = (bits ^ bits >> _U(32)) * GOLDEN
    return (bits ^ bits >> _U(29)) | _ONE  # type: ignore[return-value]


@kernel
def _orient(edges: Array, noise: float, shares: Array, marks: Array) -> None:
    """Turn the shares by the cell's sign, and add its counts; mark it if a sign is in doubt.

    The bound on the volume is that of ``core.simplex.may_be_degenerate``, which has room for the
    shear and its round-off.
    """
    for i in range(len(marks)):
        u0, u1, u2 = edges[i], edges[_BATCH + i], edges[2 * _BATCH + i]
        v0, v1, v2 = edges[3 * _BATCH + i], edges[4 * _BATCH + i], edges[5 * _BATCH + i]
        w0, w1, w2 = edges[6 * _BATCH + i], edges[7 * _BATCH + i], edges[8 * _BATCH + i]
        # The slopes of the four barycentric coordinates along the ray, times the volume.
        q, r, s = v0 * w1 - v1 * w0, w0 * u1 - w1 * u0, u0 * v1 - u1 * v0
        p, volume = -(q + r + s), u2 * q + v2 * r + w2 * s
        size = (abs(u0) + abs(u1) + abs(u2)) + (abs(v0) + abs(v1) + abs(v2))
        size += abs(w0) + abs(w1) + abs(w2)
        is_solid = abs(volume) > 32 * size * size * (FLATTEST * size + noise)
        marks[i] = not (is_solid & (min(abs(p), abs(q), abs(r), abs(s)) > 1e-14 * size * size))
        turned = volume < 0
        a, b, c, d = (p > 0) ^ turned, (q > 0) ^ turned, (r > 0) ^ turned, (s > 0) ^ turned
        shares[i] = _share(shares[i], turned, b & c & d) + _U(3)
        shares[_BATCH + i] = _share(shares[_BATCH + i], turned, a & c & d) + _ONE
        shares[2 * _BATCH + i] = _share(shares[2 * _BATCH + i], turned, a & b & d)
        shares[3 * _BATCH + i] = _share(shares[3 * _BATCH + i], turned, a & b & c)


@kernel
def _share(facets: int, turned: bool, meets_ray: bool) -> int:
    signed = _U(0) - facets if turned else facets
    return signed + (_U(meets_ray) << _COUNT_BITS)  # type: ignore[return-value]
