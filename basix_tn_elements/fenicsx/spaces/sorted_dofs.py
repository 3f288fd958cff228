"""From a DOLFINx space of BDM, N2E, RT or N1curl to the solvers' own cells and DoFs.

Both bases are Piola-mapped, so a curved mesh and the straight one share their coefficient
vectors. DOLFINx orients edges and faces by their vertices' global numbers, as the solvers do. So
one change of basis serves all cells, once their interior DoFs are turned to the sorted cell's.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from basix_tn_elements.core.indexing import subsimplices
from basix_tn_elements.elements.definition import basix_entities
from basix_tn_elements.fenicsx.ranks import DolfinxRanks
from basix_tn_elements.fenicsx.spaces.adapter import dof_ranks
from basix_tn_elements.fenicsx.spaces.coefficients import Host
from basix_tn_elements.fenicsx.spaces.meshes import cell_entities, rank_mesh
from basix_tn_elements.fenicsx.spaces.recognition import piola_family, why_no_cycle
from basix_tn_elements.matrix_free.sorted_cells import Dofs, padded_size, sort_cells
from basix_tn_elements.matrix_free.sorted_elements import PiolaElement, piola_element
from basix_tn_elements.matrix_free.transfers import (
    CellCorrection,
    CellTransfer,
    Chain,
    LocalMatrix,
    Transfer,
    local_matrix,
)
from basix_tn_elements.meshes.topology import distinct_orders, places_of
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.ranks import Exchange


class DolfinxBridge:
    """Connects a space. Building is collective.

    Args:
        V: The space.
        fixed: Whether each of its local DoFs is fixed.

    Attributes:
        host: For the coefficients.
        dofs: The solvers' DoFs.
        ranks: Those that share the space's DoFs.
        exchange: Adds up a vector's entries over those.
        table: Each sorted cell's DoFs of the space.
        size: The length of a vector of the space, as the kernels take it.
    """

    def __init__(self, V: Any, fixed: Array) -> None:
        if reason := why_no_cycle(V):
            raise ValueError(f"{reason}; of a mixed space pass W.sub(i).collapse()[0]")
        source, element = V.mesh, V.ufl_element()
        family, degree, topology = (
            str(piola_family(element)),
            element.embedded_superdegree,
            source.topology,
        )
        mesh, self.ranks = rank_mesh(source), dof_ranks(V)
        self.host, dim = Host(source, mesh, family, degree), mesh.dim
        listed = [cell_entities(source, d) for d in range(dim)] + [
            np.arange(len(mesh.cells))[:, None]
        ]
        numbers = topology.index_map(0).local_to_global(listed[0].ravel()).reshape(listed[0].shape)
        orders, classes = distinct_orders(numbers)
        entities, held, ranks = [], [], []
        columns = np.empty((len(orders), element.dim), dtype=np.int64)
        for d, local in enumerate(basix_entities(element.cell_type.name)):
            places, own = places_of(local, orders), np.array(element.entity_dofs[d], dtype=int)
            entities.append(np.take_along_axis(listed[d], places[classes], axis=1))
            columns[:, own[[local.index(f) for f in subsimplices(dim, d)]]] = own[places]
            index_map = topology.index_map(d)
            ranks.append(DolfinxRanks(source.comm, index_map))
            held.append(np.ones(index_map.size_local + index_map.num_ghosts, dtype=bool))
            held[d][listed[d]] = fixed[V.dofmap.list[:, own]].all(axis=2)
        cells = sort_cells(mesh, family, held, (orders[classes], entities, ranks))
        lowest = element.embedded_subdegree == 0
        self.dofs = Dofs(cells, piola_element(family, dim, 0 if lowest else degree))
        self._classes, self.size = classes[cells.cells], padded_size(len(fixed))
        self.table = np.take_along_axis(V.dofmap.list[cells.cells], columns[self._classes], axis=1)
        self.exchange = Exchange(self.ranks, self.ranks.overlaps(np.arange(len(fixed))))
        self._pair, self._orders = (element, self.dofs.element), list(map(tuple, orders.tolist()))
        self._interior = np.array(element.entity_dofs[dim][0], dtype=int)

    @cached_property
    def outward(self) -> Transfer:
        """The space's interpolant of the solvers' fields."""
        shape, matrix = (self.size, self.dofs.size), _compiled(*self._pair, True)
        return Chain(
            CellTransfer(shape, matrix, self.table, self.dofs.table, self.dofs.cells.threads),
            self._turn(True),
        )

    @cached_property
    def inward(self) -> Transfer:
        """The embedding of the space in the solvers' one, for vectors that are zero where fixed."""
        shape, matrix = (self.dofs.size, self.size), _compiled(*self._pair, False)
        return Chain(
            self._turn(False),
            CellTransfer(shape, matrix, self.dofs.table, self.table, self.dofs.cells.threads),
        )

    def embeddings(self) -> Iterator[tuple[Array, Array]]:
        """Yield cells, and the solvers' DoFs of the basis functions in their rows of `table`."""
        plain = _embedding(*self._pair)
        for number, order in enumerate(self._orders):
            change = plain[:, self._interior] @ _turning(*self._pair, order)[False]
            yield np.flatnonzero(self._classes == number), plain + change

    def _turn(self, outward: bool) -> Transfer:
        shape = len(self._orders), len(self._interior), self.table.shape[1]
        changes = np.reshape([_turning(*self._pair, o)[outward] for o in self._orders], shape)
        return CellCorrection(
            self.size, changes, self._classes, self.table[:, self._interior], self.table
        )


@lru_cache(maxsize=16)
def _compiled(element: Any, ours: PiolaElement, outward: bool) -> LocalMatrix:
    same = tuple(range(ours.basis.dim + 1))
    return local_matrix(
        _interpolation(element, ours, same) if outward else _embedding(element, ours)
    )


@lru_cache(maxsize=96)
def _turning(element: Any, ours: PiolaElement, order: tuple[int, ...]) -> tuple[Array, Array]:
    """Return what a cell's DoFs add to its interior ones: to sort it, and to undo that."""
    interior = np.array(element.entity_dofs[-1][0], dtype=int)
    unit = np.eye(element.dim)[interior]
    outward = _interpolation(element, ours, order, interior) @ _embedding(element, ours) - unit
    return -np.linalg.solve((outward + unit)[:, interior], outward), outward


def _interpolation(
    element: Any, ours: PiolaElement, order: tuple[int, ...], rows: Array | slice = slice(None)
) -> Array:
    """Return the element's DoFs of the solvers' basis, on a cell that ``order`` sorts."""
    points, dim = element.basix_element.points, len(order) - 1
    jacobian = np.vstack([-np.ones(dim), np.eye(dim)])[list(order[1:])]
    piola = (
        jacobian.T if ours.family == "N2E" else np.linalg.det(jacobian) * np.linalg.inv(jacobian)
    )
    barycentric = np.column_stack([1 - points.sum(axis=1), points])
    values = piola @ ours.tabulate(barycentric[:, order[1:]])
    return element.basix_element.interpolation_matrix[rows] @ values.reshape(len(values), -1).T


@lru_cache(maxsize=8)
def _embedding(element: Any, ours: PiolaElement) -> Array:
    """Return the solvers' DoFs of the element's basis, on a sorted cell."""
    basis = element.basix_element
    values = basis.tabulate(0, np.ascontiguousarray(ours.basis.nodes[:, 1:], dtype=basis.dtype))[0]
    return np.tensordot(ours.readings, values, ([1, 2], [2, 0]))
