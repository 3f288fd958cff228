"""The global numbering of lattice points and DoFs (paper, section 6).

Neighbours agree on a shared entity once each sorts its vertices by global number. So all is laid
out on the sorted cell, and carried to the cell as given by one table for each vertex permutation.
"""

from typing import NamedTuple

import numpy as np

from basix_tn_elements.core.indexing import lattice, rank, subsimplices
from basix_tn_elements.core.layout import owned_dofs
from basix_tn_elements.meshes.mesh import Mesh
from basix_tn_elements.support.arrays import Array, chunks, frozen


class Numbering(NamedTuple):
    """Local DoF ``slot × npoints + point`` of cell ``c`` is global DoF ``cell2dof[c, …]``.

    Its owner has the cell's vertices in the bit mask ``owners[classes[c], …]``.
    """

    ndofs: int
    cell2dof: Array
    owners: Array
    classes: Array


def sorted_points(mesh: Mesh, degree: int) -> Array:
    """Return the rank of each lattice point in the sorted cell, (npermutations, npoints)."""
    return rank(lattice(mesh.dim, degree)[:, mesh.topology.orders[0]]).T


def number_dofs(mesh: Mesh, family: str, degree: int) -> Numbering:
    """Number by entity dimension, then entity, then lattice point, then vector of the frame."""
    ncells, npoints = len(mesh.cells), len(lattice(mesh.dim, degree))
    orders, classes = mesh.topology.orders
    if family == "DG":
        cell2dof = np.arange(ncells * npoints).reshape(ncells, npoints)
        whole = np.full((len(orders), npoints), 2 ** (mesh.dim + 1) - 1)
        return Numbering(cell2dof.size, frozen(cell2dof), whole, classes)

    owned = owned_dofs(family, mesh.dim, degree)
    nslots = sum(map(len, owned.values())) // npoints
    columns, offsets = np.empty((2, nslots, npoints), dtype=np.int64)
    ndofs, first_dofs = 0, []
    masks: list[Array] = []
    for dim in range(mesh.dim + 1):
        local = subsimplices(mesh.dim, dim)
        if count := len(owned[local[0]]):
            entities, cell2entity = mesh.topology.table(dim)
            first_dofs.append(ndofs + count * cell2entity)
            ndofs += count * len(entities)
            for f in local:
                points, slots = owned[f].T
                columns[slots, points], offsets[slots, points] = len(masks), np.arange(count)
                masks.append((2 ** orders[:, f]).sum(axis=1))

    ranks = sorted_points(mesh, degree)
    columns, offsets = (
        table[:, ranks].swapaxes(0, 1).reshape(len(orders), table.size)
        for table in (columns, offsets)
    )
    starts = np.hstack(first_dofs)
    cell2dof = np.empty((ncells, columns.shape[1]), dtype=np.int64)
    for part in chunks(ncells, cell2dof.shape[1]):
        flat = np.take(columns, classes[part], axis=0)
        flat += len(masks) * np.arange(part.start, part.stop)[:, None]
        cell2dof[part] = np.take(starts, flat) + np.take(offsets, classes[part], axis=0)
    owners = np.take_along_axis(np.transpose(masks), columns, axis=1)
    return Numbering(ndofs, frozen(cell2dof), owners, classes)
