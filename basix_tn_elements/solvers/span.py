"""An orthonormal basis that grows, of vectors that may be spread over ranks."""

from typing import Any

import numpy as np

from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.ranks import Ranks


class Span:
    """Every method is collective.

    Args:
        ranks: The processes.
        size: The number of a vector's entries on this rank.
        dtype: Their type.

    Attributes:
        basis: One vector a row.
    """

    def __init__(self, ranks: Ranks, size: int, dtype: Any) -> None:
        self.ranks, self._room = ranks, np.empty((0, size), dtype)
        self.basis = self._room

    def __len__(self) -> int:
        return len(self.basis)

    def add(self, vectors: Array, negligible: Any = 1e-13) -> Array:
        """Grow to hold some vectors, and return their coordinates, one vector's a row.

        What a vector adds is dropped if it is a ``negligible`` part of that vector.
        """
        old, most = len(self), len(self) + len(vectors)
        if most > len(self._room):
            self._room = np.empty((most + old // 2, vectors.shape[1]), self._room.dtype)
            self._room[:old] = self.basis
        # The squares of small units would underflow.
        peaks = np.array([self.ranks.max(np.abs(v).max(initial=0)) or 1.0 for v in vectors])
        rests = vectors / peaks[:, None]
        floors = negligible * self._norms(rests)
        coordinates, count = np.zeros((len(vectors), most), self._room.dtype), old
        coordinates[:, :old] = self._project(rests, self._room[:old])
        for rest, row, floor in zip(rests, coordinates, floors, strict=True):
            before = self._norms(rest[None])[0]
            row[old:count] = self._project(rest[None], self._room[old:count])[0]
            # What cancels leaves its round-off, which is not orthogonal to the older vectors.
            if floor < self._norms(rest[None])[0] < before / 1e3:
                row[:count] += self._project(rest[None], self._room[:count])[0]
            if (size := self._norms(rest[None])[0]) > floor:
                self._room[count], row[count] = rest / size, size
                count += 1
        self.basis = self._room[:count]
        return peaks[:, None] * coordinates[:, :count]

    def _norms(self, vectors: Array) -> Array:
        return np.sqrt(self.ranks.sum(np.array([np.vdot(v, v).real for v in vectors])))

    def _project(self, vectors: Array, basis: Array) -> Array:
        """Take a basis out of some vectors in place, twice for the sake of round-off."""
        total = np.zeros((len(vectors), len(basis)), basis.dtype)
        for _ in range(2 if len(basis) else 0):
            parts = self.ranks.sum(vectors.conj() @ basis.T).conj()
            vectors -= parts @ basis
            total += parts
        return total


def widened(rows: Array, width: int) -> Array:
    """Fill coordinates up with zeros, for a basis that has grown."""
    return np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, width - rows.shape[-1])])
