"""A mesh's facets as integers, which is enough to check the mesh and to find a facet.

These cost a fraction of what the table of each cell's facets does.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from basix_tn_elements.support.arrays import Array, distinct

_ODD = np.int64(0x5851F42D4C957F2D)  # mixes the bits of a key


class FacetIndex:
    """The facets of cells, (ncells, dim + 1), as sorted keys.

    Attributes:
        is_plain: True only if no facet lies in three cells, and no cell is listed twice.
    """

    def __init__(self, cells: Array) -> None:
        self._base = int(cells.max(initial=0)) + 2  # the last number is no vertex
        self._prefixes: dict[int, Array] = {}
        columns, width = self._ascending(cells), cells.shape[1]
        keys = self._keys([[columns[i] for i in f] for f in combinations(range(width), width - 1)])
        whole = keys[0] * _ODD
        whole += columns[-1]
        whole.sort()
        self._sorted = keys.ravel()
        self._sorted.sort()
        self._repeats = self._sorted[1:] == self._sorted[:-1]
        self.is_plain = not (
            (self._repeats[1:] & self._repeats[:-1]).any() or (whole[1:] == whole[:-1]).any()
        )

    def find(self, rows: Array) -> Array:
        """Return the lexicographic number of the facet with each row's vertices, or −1."""
        stray = self._base - 1
        keys = self._keys([self._ascending(np.where((rows < 0) | (rows > stray), stray, rows))])[0]
        places = _places(self._sorted, keys)
        return places - np.searchsorted(np.flatnonzero(self._repeats), places)

    def _ascending(self, rows: Array) -> list[Array]:
        """Return the columns once each row is sorted; NumPy is slow to sort short rows."""
        columns = list(rows.T.astype(np.int32 if self._base < 2**31 else np.int64, order="C"))
        for i, j in _comparisons(len(columns)):
            low = np.minimum(columns[i], columns[j])
            np.maximum(columns[i], columns[j], out=columns[j])
            columns[i] = low
        return columns

    def _keys(self, facets: Sequence[Sequence[Array]]) -> Array:
        """Read vertices as digits. Before a key would overflow, it is replaced by its rank."""
        keys, bound = np.array([digits[0] for digits in facets], dtype=np.int64), self._base
        for place in range(1, len(facets[0])):
            if bound * self._base >= 2**63:
                if place not in self._prefixes:
                    self._prefixes[place] = distinct(keys)
                keys, bound = _places(self._prefixes[place], keys), len(self._prefixes[place])
            for row, digits in zip(keys, facets, strict=True):
                row *= self._base
                row += digits[place]
            bound *= self._base
        return keys


def _places(ascending: Array, values: Array) -> Array:
    """Return the first place of each value, or −1."""
    places = np.searchsorted(ascending, values)
    return np.where(np.take(ascending, places, mode="clip") == values, places, -1)


def _comparisons(count: int) -> Iterator[tuple[int, int]]:
    return ((j - 1, j) for i in range(1, count) for j in range(i, 0, -1))
