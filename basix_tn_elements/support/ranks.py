"""What differs between one process and many MPI ranks."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol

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
        """Add up a number or a small array over the ranks."""

    def max(self, value: float) -> float:
        """Return the largest of the ranks' numbers."""

    def sum_shared(self, values: Array) -> Array:
        """Add up each item's values, (nitems, ...), over the ranks that hold it."""

    def sum_items(self, values: Array, items: Array) -> Array:
        """As `sum_shared`, for real values of some items alone; the others count as zero."""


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

    def sum_items(self, values: Array, items: Array) -> Array:
        return values
