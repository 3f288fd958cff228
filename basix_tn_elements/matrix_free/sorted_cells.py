"""A mesh laid out for the solvers: sorted vertices, nearby cells together, fixed entities left out.

Under MPI each rank has every entity of its own cells. A field holds the same value on all ranks
that share an entity. A residual is the sum of the ranks' parts, so operators need no messages.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np

from basix_tn_elements.core.indexing import subsimplices
from basix_tn_elements.matrix_free.sorted_elements import PiolaElement
from basix_tn_elements.meshes.mesh import Mesh
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.ranks import Exchange, OneRank, Ranks
from basix_tn_elements.support.threads import thread_count

# Kernels work on this many cells at once. A vector ends in as many zeros, which stand for the DoFs
# that are left out.
BATCH = 16


def padded_size(count: int) -> int:
    """Return the length of a kernel's vector with so many DoFs."""
    return count + BATCH


@dataclass(frozen=True, eq=False)
class SortedCells:
    """A rank's own cells, and their entities. Lists go by the entities' dimension.

    Attributes:
        mesh: The mesh.
        cells: Its own cells, along a space-filling curve. The other arrays follow this order.
        orders: The local vertices of each cell, by rising global number.
        entities: Each sorted cell's entities, in the order of `subsimplices`.
        fixed: Whether the DoFs of each entity are left out.
        ranks: The processes that share the entities.
    """

    mesh: Mesh
    cells: Array
    orders: Array
    entities: Sequence[Array]
    fixed: Sequence[Array]
    ranks: Sequence[Ranks]

    @cached_property
    def threads(self) -> int:
        """How many the kernels use."""
        return thread_count(self.ranks[0].distributed)

    @cached_property
    def vertices(self) -> Array:
        """The coordinates, (ncells, dim + 1, dim)."""
        return self.mesh.nodes[self.mesh.cells[self.cells[:, None], self.orders]]

    @cached_property
    def determinants(self) -> Array:
        """Of the maps from the reference cell, with their signs."""
        swaps = sum(
            self.orders[:, i] > self.orders[:, j] for i, j in subsimplices(self.mesh.dim, 1)
        )
        return self.mesh.determinants[self.cells] * (-1.0) ** swaps

    @property
    def volumes(self) -> Array:
        """Of the cells."""
        return np.abs(self.determinants) / factorial(self.mesh.dim)

    def piola(self, family: str, derivative: bool = False) -> Array:
        """Return the maps from reference values of a field or its derivative to physical ones."""
        if family == ("Lagrange" if derivative else "N2E"):
            return self._covariant
        inverses = 1 / self.determinants[:, None, None]
        if derivative and (family, self.mesh.dim) != ("N2E", 3):
            return inverses
        return (self.vertices[:, 1:] - self.vertices[:, :1]).swapaxes(1, 2) * inverses

    @cached_property
    def _covariant(self) -> Array:
        rows = (self.mesh.dim + 1) * self.cells[:, None] + self.orders[:, 1:]
        return np.take(self.mesh.gradients.reshape(-1, self.mesh.dim), rows, axis=0).swapaxes(1, 2)

    @cached_property
    def free(self) -> list[Array]:
        """The entities that are not fixed, in the order in which the cells meet them."""
        lists = []
        for entities, fixed in zip(self.entities, self.fixed, strict=True):
            met, latest = entities.ravel(), np.empty(len(fixed), dtype=np.int64)
            latest[met] = np.arange(len(met))
            lists.append(met[(latest[met] == np.arange(len(met))) & ~fixed[met]])
        return lists

    @cached_property
    def places(self) -> list[Array]:
        """Where in `free` each cell's entities are, or −1."""
        tables = []
        for entities, fixed, free in zip(self.entities, self.fixed, self.free, strict=True):
            places = np.full(len(fixed), -1, dtype=np.int32)
            places[free] = np.arange(len(free))
            tables.append(places[entities])
        return tables

    @cached_property
    def overlaps(self) -> list[list[Array]]:
        """Where in `free` the entities are that each rank shares. The first use is collective."""
        return [ranks.overlaps(free) for ranks, free in zip(self.ranks, self.free, strict=True)]

    def add_up(self, dim: int, values: Array) -> None:
        """Add up one row for each of `free` over the ranks that share it, in place."""
        Exchange(self.ranks[dim], self.overlaps[dim]).add_up(values)


class Dofs:
    """The free DoFs of an element on sorted cells, by dimension and then by entity.

    Attributes:
        starts: Where the DoFs of each dimension begin, and where the last end.
        unpadded: The number of this rank's free DoFs, which come first in a vector.
        size: The length of a vector, with its `BATCH` zeros.
    """

    def __init__(self, cells: SortedCells, element: PiolaElement) -> None:
        self.cells, self.element = cells, element
        sizes = [count * len(free) for count, free in zip(element.counts, cells.free, strict=True)]
        self.starts = np.cumsum([0, *sizes]).tolist()
        self.unpadded, self.size = self.starts[-1], padded_size(self.starts[-1])

    @cached_property
    def table(self) -> Array:
        """Each cell's DoFs, (ncells, nlocal); those left out point at the closing zeros."""
        ncells = len(self.cells.cells)
        nothing = (self.starts[-1] + np.arange(ncells, dtype=np.int32) % BATCH)[:, None, None]
        parts = []
        for start, count, places in zip(
            self.starts, self.element.counts, self.cells.places, strict=False
        ):
            dofs = start + count * places[:, :, None] + np.arange(count, dtype=np.int32)
            parts.append(
                np.where(places[:, :, None] < 0, nothing, dofs).reshape(
                    ncells, count * places.shape[1]
                )
            )
        return np.hstack(parts)

    def by_entity(self, vector: Array, dim: int) -> Array:
        """Return a view of one dimension's DoFs, (nentities, count)."""
        part = vector[self.starts[dim] : self.starts[dim + 1]]
        return part.reshape(len(self.cells.free[dim]), self.element.counts[dim])

    def gathered(self, residual: Array) -> Array:
        """Return a residual with the ranks' parts added up; on one rank, the same array."""
        if not self.exchange.ranks.distributed:
            return residual
        self.exchange.add_up(total := residual.copy())
        return total

    def count(self) -> int:
        """Count the DoFs of all ranks."""
        holders = self.gathered(np.ones(self.size))[:-BATCH]
        return round(self.cells.ranks[0].sum((1 / holders).sum()))

    @cached_property
    def exchange(self) -> Exchange:
        """Adds up the ranks' parts. The first use is collective."""
        parts = list(zip(self.starts, self.element.counts, strict=False))
        overlaps = [
            np.concatenate(
                [
                    (start + count * at[:, None] + np.arange(count)).ravel()
                    for (start, count), at in zip(parts, places, strict=True)
                ]
            )
            for places in zip(*self.cells.overlaps, strict=True)
        ]
        return Exchange(self.cells.ranks[0], overlaps)


def sort_cells(
    mesh: Mesh,
    family: str,
    held: Sequence[Array],
    parts: tuple[Array, Sequence[Array], Sequence[Ranks]] | None = None,
) -> SortedCells:
    """Lay a mesh out.

    Args:
        mesh: The mesh.
        family: "BDM" or "N2E".
        held: For each dimension, whether none of an entity's own DoFs is free.
        parts: Each cell's vertex order and sorted entities, and the ranks that share those. The
            default is the mesh's own numbering, on one process.
    """
    dim, dims = mesh.dim, range(mesh.dim + 1)
    if parts is None:
        orders, classes = mesh.topology.orders
        parts = (
            orders[classes],
            [mesh.topology.table(d)[1] for d in dims],
            [OneRank() for _ in dims],
        )
    cells, ranks = _along_curve(mesh), parts[2]
    entities, fixed = [table[cells] for table in parts[1]], [np.array(flags) for flags in held]

    def sides(d: int) -> Array:
        """The entities of one dimension less that bound each one, (ncells, nlocal, d + 1)."""
        lower = subsimplices(dim, d - 1)
        local = [
            [lower.index(f[:i] + f[i + 1 :]) for i in range(d + 1)] for f in subsimplices(dim, d)
        ]
        return entities[d - 1][:, local]

    # An entity is left out if its whole trace is fixed. The potentials then vanish on its closure.
    first = 1 if family == "N2E" else dim - 1
    for d in range(first + 1, dim + 1):
        fixed[d][entities[d]] &= fixed[d - 1][sides(d)].all(axis=2)
    for d in range(first, 0, -1):
        marks = np.zeros(len(fixed[d - 1]))
        marks[sides(d)[fixed[d][entities[d]]]] = 1
        fixed[d - 1] = ranks[d - 1].sum_shared(marks) > 0
    return SortedCells(mesh, cells, parts[0][cells], entities, fixed, ranks)


def _along_curve(mesh: Mesh) -> Array:
    """Return the own cells in Morton's order."""
    centres = mesh.nodes[mesh.cells[: mesh.topology.owned].T].sum(axis=0)[:, :3]
    if len(centres) < 2:
        return np.arange(len(centres))
    centres -= centres.min(axis=0)
    steps = (centres * (65535 / (centres.max() or 1))).astype(np.int64)
    spread = sum(((np.arange(256) >> bit) & 1) << (3 * bit) for bit in range(8))
    codes = np.take(spread, steps & 255) + (np.take(spread, steps >> 8) << 24)
    return np.argsort(codes @ 2 ** np.arange(centres.shape[1]), kind="stable")
