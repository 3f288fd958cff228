"""Communicating through DOLFINx's index maps."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from itertools import accumulate, combinations
from math import prod
from typing import Any

import numpy as np

from basix_tn_elements.support.arrays import Array, distinct
from basix_tn_elements.support.ranks import Exchange


@contextmanager
def together(comm: Any) -> Iterator[None]:
    """Raise an error of one rank on all, where the others would wait for it forever.

    The block itself must not communicate.
    """
    try:
        yield
    except Exception as error:
        comm.allgather((isinstance(error, np.linalg.LinAlgError), f"on rank {comm.rank}: {error}"))
        raise
    for singular, message in filter(None, comm.allgather(None)):
        raise (np.linalg.LinAlgError if singular else ValueError)(message)


class DolfinxRanks:
    """`Ranks` for the items of a DOLFINx index map, ghosts last.

    DOLFINx's vectors would each hold two communicators, of which MPI may have only 2,048.
    """

    def __init__(self, comm: Any, index_map: Any) -> None:
        self.comm, self.index_map, self.distributed = comm, index_map, comm.size > 1

    def together(self) -> AbstractContextManager[None]:
        return together(self.comm)

    def sum(self, value: Any) -> Any:
        return self.comm.allreduce(value)

    def max(self, value: Any) -> float:
        return max(self.comm.allgather(value))

    def sum_shared(self, values: Array) -> Array:
        if not self.distributed:
            return values
        total = values.astype(complex if self.sum(np.iscomplexobj(values)) else float)
        Exchange(self, self._overlaps).add_up(total)
        return total

    def overlaps(self, items: Array) -> list[Array]:
        if not self.distributed:
            return [items[:0]]
        places = np.full(self.index_map.size_local + self.index_map.num_ghosts, -1)
        places[items] = np.arange(len(items))
        mine = places[np.concatenate(self._overlaps)]
        counts = [len(shared) for shared in self._overlaps]
        both = np.minimum(mine, self.swap(mine, counts)) >= 0
        ends = np.cumsum(counts)[:-1]
        return [a[b] for a, b in zip(np.split(mine, ends), np.split(both, ends), strict=True)]

    def swap(self, values: Array, counts: list[int]) -> Array:
        received, width = np.empty_like(values), prod(values.shape[1:])
        sizes, rank = [count * width for count in counts], self.comm.rank
        # MPI takes as long over a rank's message to itself as over one to another.
        own = slice(first := sum(counts[:rank]), first + counts[rank])
        starts, sizes[rank], received[own] = [0, *accumulate(sizes[:-1])], 0, values[own]
        self.comm.Alltoallv((values, (sizes, starts)), (received, (sizes, starts)))
        return received

    @cached_property
    def _overlaps(self) -> list[Array]:
        """The items shared with each rank. Their owners tell the holders of each other."""
        comm, index_map = self.comm, self.index_map
        ghosts, owners = index_map.ghosts, index_map.owners
        heard = comm.alltoall([ghosts[owners == rank] for rank in range(comm.size)])
        askers = [rank for rank, listed in enumerate(heard) if len(listed)]
        news: list[dict[int, Array]] = [{} for _ in heard]
        for a in askers:
            news[a][a] = news[a][comm.rank] = news[comm.rank][a] = heard[a]
        news[comm.rank][comm.rank] = distinct(np.concatenate(heard))
        for a, b in combinations(askers, 2):
            news[a][b] = news[b][a] = np.intersect1d(heard[a], heard[b], assume_unique=True)
        common = [[ghosts[:0]] for _ in heard]
        for told in comm.alltoall(news):
            for rank, listed in told.items():
                common[rank].append(listed)
        order, (start, stop) = np.argsort(ghosts), index_map.local_range
        lists, ascending = [], ghosts[order]
        for numbers in (np.sort(np.concatenate(parts)) for parts in common):
            local, foreign = numbers - start, (numbers < start) | (numbers >= stop)
            local[foreign] = stop - start + order[np.searchsorted(ascending, numbers[foreign])]
            lists.append(local)
        return lists


def global_numbers(index_map: Any) -> Array:
    """Return the global number of each local item."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
