"""How cells fit together. Neighbours agree on an entity once each sorts its vertices."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from basix_tn_elements.core.indexing import subsimplices
from basix_tn_elements.meshes.facet_index import FacetIndex
from basix_tn_elements.support.arrays import Array, frozen, unique_columns, unique_rows


class Topology:
    """The entities of well-formed cells, of which there may be none.

    Args:
        cells: Vertex numbers in C order, (ncells, dim + 1). They become read-only.
        owned: Under MPI, how many cells are this rank's own. The others are ghosts, and come last.
        exterior: Under MPI, the collective call that returns `exterior`.
    """

    def __init__(
        self,
        cells: Array,
        owned: int | None = None,
        exterior: Callable[[], Array] | None = None,
    ) -> None:
        self.cells, self.dim = frozen(cells), cells.shape[1] - 1
        self.owned = len(cells) if owned is None else owned
        self._exterior = exterior
        self._tables: dict[int, tuple[Array, Array]] = {}

    @cached_property
    def sorted_cells(self) -> Array:
        """Each cell's vertices, ascending."""
        return frozen(np.sort(self.cells, axis=1))

    @cached_property
    def facet_index(self) -> FacetIndex:
        """Finds facets by their vertices."""
        return FacetIndex(self.cells)

    @cached_property
    def orders(self) -> tuple[Array, Array]:
        """The permutations that sort the vertices of some cell, and which one each cell needs."""
        return distinct_orders(self.cells)

    @cached_property
    def exterior(self) -> Array:
        """Whether the facet opposite each vertex of each cell is on the boundary."""
        if self._exterior is not None:
            return self._exterior()
        return np.bincount(self.cell2facet.ravel())[self.cell2facet] == 1

    @cached_property
    def cell2facet(self) -> Array:
        """The facet opposite each vertex of each cell."""
        return frozen(self.cell2entity(self.dim - 1)[:, ::-1].copy())

    def table(self, dim: int) -> tuple[Array, Array]:
        """Return the entities, and those of each cell once its vertices are sorted."""
        local = subsimplices(self.dim, dim)
        if dim not in self._tables:
            if dim == self.dim:
                entities, numbers = self.sorted_cells, np.arange(len(self.cells))
            else:
                count = int(self.cells.max(initial=0)) + 1
                cells = self.sorted_cells.astype(np.int32 if count < 2**31 else np.int64)
                columns = [np.take(cells, part, axis=1).ravel() for part in np.transpose(local)]
                first, numbers = unique_columns(iter(columns), count)
                entities = np.empty((len(first), dim + 1), dtype=np.int64)
                for i, column in enumerate(columns):
                    entities[:, i] = np.take(column, first)
            self._tables[dim] = frozen(entities), numbers.reshape(-1, len(local))
        return self._tables[dim]

    def cell2entity(self, dim: int) -> Array:
        """Return the entities of each cell as given, in the order of `subsimplices`."""
        orders, classes = self.orders
        columns = places_of(subsimplices(self.dim, dim), np.argsort(orders))
        return frozen(np.take_along_axis(self.table(dim)[1], columns[classes], axis=1))


def distinct_orders(keys: Array) -> tuple[Array, Array]:
    """Return the permutations that sort some row of ``keys``, and which one each row needs."""
    orders = np.argsort(keys, axis=1)
    first, classes = unique_rows(orders)
    return orders[first], classes


def places_of(listed: list[tuple[int, ...]], renamings: Array) -> Array:
    """Say where in ``listed`` each sub-simplex is, once vertex i is called ``renamings[r, i]``.

    Returns:
        (nrenamings, nsubsimplices), with the sub-simplices in the order of `subsimplices`.
    """
    dim = renamings.shape[1] - 1
    columns = np.empty(2 ** (dim + 1), dtype=np.int64)
    columns[(2 ** np.array(listed)).sum(axis=1)] = np.arange(len(listed))
    return columns[(2 ** renamings[:, subsimplices(dim, len(listed[0]) - 1)]).sum(axis=2)]


def facet_vertices(dim: int) -> Array:
    """Return the vertices of the facet opposite each vertex of a simplex, (dim + 1, dim)."""
    return np.array([np.delete(np.arange(dim + 1), i) for i in range(dim + 1)])


def corners(nodes: Array, cells: Array) -> Array:
    """Return the vertices of some cells with the cells last, (dim + 1, dim, ncells)."""
    return np.ascontiguousarray(np.take(nodes, cells.T, axis=0).swapaxes(1, 2))
