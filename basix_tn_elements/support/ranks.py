"""What differs between one process and many MPI ranks."""

from contextlib import AbstractContextManager, nullcontext
from itertools import accumulate, pairwise
from typing import Any, Protocol

import numpy as np

from basix_tn_elements.support.arrays import Array


class Ranks(Protocol):
    """The processes that share one numbered set, such as the DoFs of a space.

    Every method is collective: each rank has to call it, whatever its own data.
    """

    @property
    def distributed(self) -> bool:
        """Whether there is more than one."""

    def together(self) -> AbstractContextManager[None]:
        """Guard local work, so that one rank's error reaches all. It must not communicate."""

    def sum(self, value: Any) -> Any:
        """Add up a number or a small array over the ranks, or join their lists."""

    def max(self, value: float) -> float:
        """Return the largest of the ranks' numbers."""

    def sum_shared(self, values: Array) -> Array:
        """Add up each item's values, (nitems, ...), over the ranks that hold it."""

    def overlaps(self, items: Array) -> list[Array]:
        """For each rank, return the places in ``items`` that it lists too, in an order of both.

        This rank's own entry has at least the places that it shares with any other.
        """

    def swap(self, values: Array, counts: list[int]) -> Array:
        """Send each rank in turn its count of rows, and return as many from each."""


class OneRank:
    """`Ranks` without MPI."""

    distributed = False

    def together(self) -> AbstractContextManager[None]:
        return nullcontext()

    def sum(self, value: Any) -> Any:
        return value

    def max(self, value: float) -> float:
        return value

    def sum_shared(self, values: Array) -> Array:
        return values

    def overlaps(self, items: Array) -> list[Array]:
        return [items[:0]]

    def swap(self, values: Array, counts: list[int]) -> Array:
        return values


class Exchange:
    """Adds up an array's shared rows over the ranks, in one round of messages.

    Args:
        ranks: The processes.
        overlaps: The entries that each of them shares with this one, as from `Ranks.overlaps`.

    Attributes:
        ranks: As given.
        shared: Those entries, one rank's after the other's.
        counts: How many each rank has there.
    """

    def __init__(self, ranks: Ranks, overlaps: list[Array]) -> None:
        self.ranks, self.counts = ranks, [len(entries) for entries in overlaps]
        self.shared = np.concatenate(overlaps)

    def add_up(self, vector: Array) -> None:
        """Work in place. All ranks add the parts in the same order, and so round alike."""
        if self.ranks.distributed:
            parts = self.ranks.swap(np.take(vector, self.shared, axis=0), self.counts)
            vector[self.shared] = 0
            for start, stop in pairwise([0, *accumulate(filter(None, self.counts))]):
                vector[self.shared[start:stop]] += parts[start:stop]
