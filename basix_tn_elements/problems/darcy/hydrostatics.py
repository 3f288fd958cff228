"""The pressure that holds a body force at rest, found without the permeability."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from basix_tn_elements.assembly.divergence import local_divergences
from basix_tn_elements.spaces.space import Space
from basix_tn_elements.support.arrays import Array, chunks, sum_by_index


def hydrostatic(
    V: Space, Q: Space, force: Array, graph: sparse.csr_array, areas: Array
) -> tuple[Array, Array]:
    """Return p, and the load ``∫ g · v + p div v`` that is left. If g is no gradient, p is zero.

    A solver that found p itself would leave errors of it times the largest permeability.

    Args:
        V: BDM.
        Q: DG of one degree less.
        force: ``∫ g · v``.
        graph: Of the cells that share a facet.
        areas: Of the facets.
    """
    mesh, ncells, B = V.mesh, len(V.mesh.cells), local_divergences(V, Q)
    count = V.basis.size - Q.basis.size  # the DoFs of a facet
    on_facets, p = len(areas) * count, np.zeros((ncells, Q.basis.size), dtype=force.dtype)

    def left() -> Array:
        return force + sum_by_index(V.cell2dof, np.einsum("ci,cij->cj", p, B), V.ndofs)

    # A cell's own DoFs give its pressure but for a constant.
    own = V.cell2dof >= on_facets
    for part in chunks(ncells if own.any() else 0, B[0].size):
        dofs = V.cell2dof[part][own[part]].reshape(len(p[part]), -1)
        inside = B[part].swapaxes(1, 2)[own[part]].reshape(*dofs.shape, -1)
        orthogonal, upper = np.linalg.qr(inside[..., 1:])
        p[part, 1:] = -np.linalg.solve(upper, orthogonal.swapaxes(1, 2) @ force[dofs, None])[..., 0]

    # The constants follow along a spanning tree. A facet's normal points out of its lower cell.
    rises = left()[:on_facets].reshape(-1, count).sum(axis=1) / areas
    roots = np.unique(connected_components(graph, directed=False)[1], return_index=True)[1]
    links = graph.tocoo()
    ends = np.append(links.row, roots), np.append(links.col, np.full(len(roots), ncells))
    forest = sparse.coo_array((np.ones(len(ends[0])), ends), (ncells + 1,) * 2).tocsr()
    parents = breadth_first_order(forest, ncells, directed=False)[1][:-1]
    parents[roots] = roots
    shared = (mesh.cell2face[:, :, None] == mesh.cell2face[parents, None]).any(axis=2)
    facets = mesh.cell2face[np.arange(ncells), np.argmax(shared, axis=1)]
    levels = np.sign(np.arange(ncells) - parents) * rises[facets]
    while (parents[parents] != parents).any():
        levels, parents = levels + levels[parents], parents[parents]
    p += levels[:, None]

    rest, inner = left(), np.bincount(V.cell2dof.ravel()) > 1
    if np.linalg.norm(rest[inner]) > 0.1 * np.linalg.norm(force):
        return 0 * p.ravel(), force
    return p.ravel(), rest
