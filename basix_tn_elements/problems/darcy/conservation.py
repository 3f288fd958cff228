"""Exact conservation of mass after an iterative Darcy solve, whatever its tolerance."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from basix_tn_elements.assembly.divergence import local_divergences
from basix_tn_elements.problems.darcy.data import DarcyData, neighbours
from basix_tn_elements.support.arrays import Array, chunks
from basix_tn_elements.support.jit import kernel


def conserved(data: DarcyData, u: Array) -> Array:
    """Return u, changed by the size of its defect so that ``∫ q div u = ∫ q f`` in every cell.

    Each cell's net defect is passed along a spanning tree to an open facet. The rest has mean zero,
    and the cell's own DoFs remove it.
    """
    V, Q, mesh = data.V, data.Q, data.V.mesh
    ncells, count = len(mesh.cells), len(data.facet_mass)
    B, load = local_divergences(V, Q), data.load.reshape(ncells, -1)

    def defects(u: Array) -> Array:
        return load - np.einsum("cij,cj->ci", B, u[V.cell2dof])

    exits = np.append(data.open.cells, data.pins(np.zeros(ncells)))
    inner = neighbours(mesh).tocoo()
    links = np.append(inner.row, exits), np.append(inner.col, np.full(len(exits), ncells))
    graph = sparse.coo_array((np.ones(len(links[0])), links), (ncells + 1,) * 2).tocsr()
    order, parents = (
        a.astype(np.int64) for a in breadth_first_order(graph, ncells, directed=False)
    )
    flows = np.append(defects(u).sum(axis=1), 0)
    _accumulate(order, parents, flows)

    faces, numbers = mesh.cell2face, np.arange(ncells)[:, None]
    sums = np.bincount(faces.ravel(), np.repeat(numbers, faces.shape[1]))
    across = np.where(mesh.topology.exterior, -1, sums[faces] - numbers)
    across[data.open] = ncells
    towards = across == parents[:-1, None]
    cells = np.flatnonzero(towards.any(axis=1))
    sides = np.argmax(towards[cells], axis=1)
    chosen = faces[cells, sides]
    # A facet's normal points out of the lower of its cells.
    speeds = np.sign(across[cells, sides] - cells) * flows[cells] / data.areas[chosen]
    u = u.copy()
    u[chosen[:, None] * count + np.arange(count)] += speeds[:, None]

    own = V.cell2dof >= len(mesh.faces) * count
    if own.any():
        left, dofs = defects(u), V.cell2dof[own].reshape(ncells, -1)
        for part in chunks(ncells, B[0].size):
            inside = B[part].swapaxes(1, 2)[own[part]].reshape(*dofs[part].shape, -1)
            normal = inside.swapaxes(1, 2) @ inside
            normal += normal.max(axis=(1, 2), keepdims=True) / Q.basis.size  # for the constants
            u[dofs[part]] += (inside @ np.linalg.solve(normal, left[part, :, None]))[..., 0]
    return u


@kernel
def _accumulate(order: Array, parents: Array, values: Array) -> None:
    """Add to each value those of its descendants."""
    for node in order[:0:-1]:
        values[parents[node]] += values[node]
