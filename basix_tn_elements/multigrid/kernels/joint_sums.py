"""The ranks' sums of several vectors in one round of messages, for the inner loop of a cycle."""

from collections.abc import Sequence

import numpy as np

from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.jit import kernel
from basix_tn_elements.support.ranks import Exchange


class JointSums:
    """Works in place, and can undo that, which is cheaper than a copy of the vectors.

    Args:
        exchanges: One for each vector, all on the same processes.
    """

    def __init__(self, exchanges: Sequence[Exchange]) -> None:
        counts, self._ranks = np.array([e.counts for e in exchanges]), exchanges[0].ranks
        self._counts = counts.sum(axis=0).tolist()
        # The message to each rank has the first vector's entries, then the second's.
        vectors = np.repeat(np.tile(np.arange(len(counts)), counts.shape[1]), counts.T.ravel())
        self._size, self._parts = len(vectors), []
        for i, exchange in enumerate(exchanges):
            self._parts.append((exchange.shared.astype(np.int64), np.flatnonzero(vectors == i)))

    def add_up(self, vectors: Sequence[Array]) -> Array | None:
        """Put the sums in place of this rank's parts, and return those for `restore`."""
        if not self._ranks.distributed:
            return None
        own = np.empty(self._size)
        for vector, (places, slots) in zip(vectors, self._parts, strict=True):
            _take(vector, places, own, slots)
        received = self._ranks.swap(own, self._counts)
        for vector, (places, slots) in zip(vectors, self._parts, strict=True):
            _add(vector, places, received, slots)
        return own

    def restore(self, first: Array, own: Array | None) -> None:
        """Give the first vector its own parts back."""
        if own is not None:
            _put(first, *self._parts[0], own)


@kernel
def _take(x: Array, places: Array, message: Array, slots: Array) -> None:
    for i in range(len(places)):
        message[np.uint64(slots[i])] = x[np.uint64(places[i])]
    for i in range(len(places)):
        x[np.uint64(places[i])] = 0


@kernel
def _add(x: Array, places: Array, message: Array, slots: Array) -> None:
    for i in range(len(places)):
        x[np.uint64(places[i])] += message[np.uint64(slots[i])]


@kernel
def _put(x: Array, places: Array, slots: Array, message: Array) -> None:
    for i in range(len(places)):
        x[np.uint64(places[i])] = message[np.uint64(slots[i])]
