"""From a DOLFINx space of BDM, N2E, RT or N1curl to the solvers' own cells and DoFs.

Both bases are Piola-mapped, so a cell's change of basis depends on the order of its vertices
alone. That also makes a curved mesh and its straight-sided twin share their coefficient vectors.
"""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import basix
import numpy as np

from basix_tn_elements.elements.arguments import cell_name
from basix_tn_elements.elements.definition import basix_entities
from basix_tn_elements.elements.piola import PiolaElement, piola_element
from basix_tn_elements.fenicsx.adapter import dof_ranks
from basix_tn_elements.fenicsx.coefficients import Host
from basix_tn_elements.fenicsx.meshes import cell_entities, rank_mesh
from basix_tn_elements.fenicsx.recognition import piola_family, why_no_multigrid
from basix_tn_elements.fenicsx.runtime import DolfinxRanks
from basix_tn_elements.meshes.topology import distinct_orders, places_of
from basix_tn_elements.operators.transfers import CellTransfer, LocalMatrix, local_matrix
from basix_tn_elements.spaces.integration import classes_of
from basix_tn_elements.spaces.sorted_cells import BATCH, Dofs, sort_cells
from basix_tn_elements.support.arrays import Array


class Orientation(NamedTuple):
    """What a cell's change of basis depends on."""

    element: Any
    ours: PiolaElement
    order: tuple[int, ...]
    info: int


class DolfinxBridge:
    """Connects a space. Building is collective.

    Args:
        V: The space.
        fixed: Whether each of its local DoFs is fixed.

    Attributes:
        host: For the coefficients.
        dofs: The solvers' DoFs.
        ranks: Those that share the space's DoFs.
        table: Each sorted cell's DoFs of the space; fixed ones point at the closing zeros.
        size: The length of a vector of the space, with those zeros.
    """

    def __init__(self, V: Any, fixed: Array) -> None:
        if reason := why_no_multigrid(V):
            raise ValueError(f"{reason}; of a mixed space pass W.sub(i).collapse()[0]")
        source, element = V.mesh, V.ufl_element()
        family, degree, topology = (
            str(piola_family(element)),
            element.embedded_superdegree,
            source.topology,
        )
        topology.create_entity_permutations()
        mesh, self.ranks = rank_mesh(source), dof_ranks(V)
        self.host, dim = Host(source, mesh, family, degree), mesh.dim
        listed = [cell_entities(source, d) for d in range(dim)] + [
            np.arange(len(mesh.cells))[:, None]
        ]
        numbers = topology.index_map(0).local_to_global(listed[0].ravel()).reshape(listed[0].shape)
        orders, classes = distinct_orders(numbers)
        entities, held, ranks = [], [], []
        for d, local in enumerate(basix_entities(cell_name(element.cell))):
            entities.append(
                np.take_along_axis(listed[d], places_of(local, orders)[classes], axis=1)
            )
            index_map = topology.index_map(d)
            ranks.append(DolfinxRanks(source.comm, index_map))
            held.append(np.ones(index_map.size_local + index_map.num_ghosts, dtype=bool))
            held[d][listed[d]] = fixed[
                V.dofmap.list[:, np.array(element.entity_dofs[d], dtype=int)]
            ].all(axis=2)
        cells = sort_cells(mesh, family, held, (orders[classes], entities, ranks))
        lowest = element.embedded_subdegree == 0
        self.dofs = Dofs(cells, piola_element(family, dim, 0 if lowest else degree))
        table, self.size = V.dofmap.list[cells.cells], len(fixed) + BATCH
        nothing = len(fixed) + np.arange(len(table), dtype=np.int32)[:, None] % BATCH
        self.table = np.where(fixed[table], nothing, table)
        keys = np.column_stack([cells.orders, topology.get_cell_permutation_info()[cells.cells]])
        self.classes = [
            (
                Orientation(element, self.dofs.element, tuple(key[:-1].tolist()), int(key[-1])),
                members,
            )
            for key, members in classes_of(keys)
        ]

    @cached_property
    def outward(self) -> CellTransfer:
        """The space's interpolant of the solvers' fields."""
        inner = self.dofs.table
        parts = [(_compiled(key, True), self.table[at], inner[at]) for key, at in self.classes]
        return CellTransfer((self.size, self.dofs.size), parts)

    @cached_property
    def inward(self) -> CellTransfer:
        """The embedding of the space in the solvers' one."""
        inner = self.dofs.table
        parts = [(_compiled(key, False), inner[at], self.table[at]) for key, at in self.classes]
        return CellTransfer((self.dofs.size, self.size), parts)


@lru_cache(maxsize=96)
def _compiled(key: Orientation, outward: bool) -> LocalMatrix:
    return local_matrix(_interpolation(key) if outward else embedding(key))


def _renaming(key: Orientation) -> Array:
    """Return the map of reference values from the sorted cell to the cell as DOLFINx has it."""
    dim = len(key.order) - 1
    jacobian = np.vstack([-np.ones(dim), np.eye(dim)])[list(key.order[1:])]
    return (
        jacobian.T
        if key.ours.family == "N2E"
        else np.linalg.det(jacobian) * np.linalg.inv(jacobian)
    )


def _interpolation(key: Orientation) -> Array:
    element: basix.finite_element.FiniteElement = key.element.basix_element
    barycentric = np.column_stack([1 - element.points.sum(axis=1), element.points])
    values = _renaming(key) @ key.ours.tabulate(barycentric[:, key.order[1:]])
    matrix = (element.interpolation_matrix @ values.reshape(len(values), -1).T).astype(
        element.dtype, order="C"
    )
    element.Tt_inv_apply(matrix.reshape(-1), matrix.shape[1], key.info)
    return matrix.astype(np.float64)


def embedding(key: Orientation) -> Array:
    """Return the solvers' DoFs of the space's basis on one cell."""
    element, nodes = key.element.basix_element, key.ours.basis.nodes[:, np.argsort(key.order)]
    values = element.tabulate(0, np.ascontiguousarray(nodes[:, 1:], dtype=element.dtype))[0]
    values = np.ascontiguousarray(values.transpose(1, 2, 0))
    element.T_apply(values.reshape(-1), values[0].size, key.info)
    return np.tensordot(key.ours.readings, np.linalg.inv(_renaming(key)) @ values, ([1, 2], [1, 2]))
