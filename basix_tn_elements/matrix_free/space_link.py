"""From a `Space` to the solvers' own cells and DoFs, and back."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from basix_tn_elements.core.indexing import closure, subsimplices
from basix_tn_elements.matrix_free.sorted_cells import BATCH, Dofs, sort_cells
from basix_tn_elements.matrix_free.sorted_elements import PiolaElement, piola_element
from basix_tn_elements.matrix_free.transfers import (
    Chain,
    Solver,
    SparseMap,
    Transfer,
    between,
    image,
    join,
    split,
)
from basix_tn_elements.spaces.numbering import sorted_points
from basix_tn_elements.spaces.space import Space
from basix_tn_elements.support.arrays import Array, chunks

# Above this degree, equispaced nodes smooth so much worse than GLL's that a transfer pays.
EQUISPACED_DEGREE = 6


class Bridge(NamedTuple):
    """The solvers' DoFs, and the map from them to a space's; its fixed DoFs get zero."""

    dofs: Dofs
    transfer: Transfer

    def residual(self, vector: Array) -> Array:
        """Take a residual of the space to the solvers' DoFs."""
        return self.transfer.back(split(vector, self.transfer.shape[0]))

    def field(self, rows: Array) -> Array:
        """Take a field of the solvers to the space."""
        return join(image(self.transfer, rows))

    def apply(self, solve: Solver, vector: Array) -> Array:
        """Apply a solver to a residual of the space."""
        return self.field(solve(self.residual(vector)))


def why_no_multigrid(V: Space) -> str | None:
    """Say why the cycle does not serve a space."""
    if V.family not in ("BDM", "N2E") or V.mesh.dim not in (2, 3):
        return f"multigrid needs BDM or N2E in 2D or 3D, not {V.family} in {V.mesh.dim}D"
    if (V.layout.numbering.owners == 2 ** (V.mesh.dim + 1) - 1).all():
        return "multigrid needs a conforming element, not a discontinuous one"
    return None


def bridge(V: Space, fixed: Array) -> Bridge:
    """Connect a space on one process, given its fixed DoFs."""
    mesh, dim, numbering = V.mesh, V.mesh.dim, V.layout.numbering
    orders, classes = mesh.topology.orders
    # One cell of each free DoF says all about it.
    slots, is_free = np.empty(V.ndofs, dtype=np.int64), np.ones(V.ndofs, dtype=bool)
    slots[V.cell2dof], is_free[fixed] = np.arange(V.cell2dof.size).reshape(V.cell2dof.shape), False
    free = np.flatnonzero(is_free)
    homes, local = np.divmod(slots[free], V.cell2dof.shape[1])

    entities = closure((*range(dim + 1),))
    numbers = np.empty((len(orders), 2 ** (dim + 1)), dtype=np.int64)
    for number, f in enumerate(entities):
        numbers[np.arange(len(orders)), (2 ** orders[:, f]).sum(axis=1)] = number
    owners = numbers[classes[homes], numbering.owners[numbering.classes[homes], local]]
    held = []
    for d in range(dim + 1):
        columns = owners - entities.index((*range(d + 1),))
        chosen = (columns >= 0) & (columns < len(subsimplices(dim, d)))
        held.append(np.ones(len(mesh.entities(d)), dtype=bool))
        held[d][mesh.topology.table(d)[1][homes[chosen], columns[chosen]]] = False
    cells, element = sort_cells(mesh, V.family, held), PiolaElement(V.family, V.basis)
    dofs = Dofs(cells, element)

    # A DoF of the space reads the dim basis functions at its point.
    at_point = np.argsort(element.slots[:, 0], kind="stable").reshape(-1, dim)
    duals = element.values.sum(axis=2)[at_point]
    points = sorted_points(mesh, V.degree)[classes[homes], local % V.basis.size]
    places, maps, table = (
        np.argsort(cells.cells)[homes],
        np.ascontiguousarray(cells.piola(V.family)),
        dofs.table,
    )
    values = np.empty((len(free), dim))
    for part in chunks(len(free), dim * dim):
        pulled = np.einsum(
            "ix,ixr->ir",
            np.take(V.dof2vector, free[part], axis=0),
            np.take(maps, places[part], axis=0),
        )
        values[part] = np.einsum("ir,iqr->iq", pulled, np.take(duals, points[part], axis=0))
    columns = np.take(table, table.shape[1] * places[:, None] + np.take(at_point, points, axis=0))
    values[columns >= dofs.size - BATCH] = 0
    indptr = (dim * np.append(0, np.cumsum(is_free))).astype(
        np.int32 if V.ndofs < 2**29 else np.int64
    )
    matrix = sparse.csr_array((values.ravel(), columns.ravel(), indptr), (V.ndofs, dofs.size))
    if V.degree <= EQUISPACED_DEGREE:
        return Bridge(dofs, SparseMap(matrix))
    better = Dofs(cells, piola_element(V.family, dim, V.degree))
    return Bridge(better, Chain(between(better, dofs), SparseMap(matrix)))


def embedding(V: Space) -> tuple[Dofs, SparseMap]:
    """Return all the solvers' DoFs on a space's mesh, and the map to them from the space's."""
    mesh, dim = V.mesh, V.mesh.dim
    cells = sort_cells(
        mesh, V.family, [np.zeros(len(mesh.entities(d)), bool) for d in range(dim + 1)]
    )
    dofs = Dofs(cells, element := PiolaElement(V.family, V.basis))
    slots = np.empty(dofs.size, dtype=np.int64)
    slots[dofs.table] = np.arange(dofs.table.size).reshape(dofs.table.shape)
    places, local = np.divmod(slots[:-BATCH], dofs.table.shape[1])
    # A DoF of the solvers reads the dim basis functions of the space at its point.
    homes, inverses = cells.cells[places], np.linalg.inv(cells.piola(V.family))
    unsorted = np.argsort(sorted_points(mesh, V.degree), axis=1)
    points = unsorted[mesh.topology.orders[1][homes], element.slots[local, 0]]
    vectors = np.einsum("ir,irx->ix", element.readings.sum(axis=2)[local], inverses[places])
    values = np.einsum("iqx,ix->iq", V.arrays.duals[homes, :, :, points], vectors)
    columns = V.arrays.by_frame(V.cell2dof)[homes, :, points]
    indptr = dim * np.minimum(np.arange(dofs.size + 1), len(places))
    return dofs, SparseMap(
        sparse.csr_array((values.ravel(), columns.ravel(), indptr), (dofs.size, V.ndofs))
    )
