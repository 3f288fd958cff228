"""Fields with no curl that are not gradients: one for each hole and each floating conductor."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from basix_tn_elements.matrix_free.sorted_cells import SortedCells
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.jit import kernel

# The edges (0, 1), (0, 2) and (1, 2) of a sorted triangle, as they run around it.
_SIGNS = np.array([1.0, -1.0, 1.0])


def harmonic_fields(cells: SortedCells) -> tuple[Array, Array]:
    """Return the fields' circulations along the free edges, (nedges, nfields), and vertices to pin.

    A gradient can cancel any field on a spanning tree that starts at the walls. Zero curl then
    gives the other edges face by face, and where it does not, an edge is a new unknown. A piece of
    the mesh with no wall needs one pinned vertex, to make its potentials unique.

    Each field has unit circulation along one loop, or one path between walls, and none along those
    of the other fields.
    """
    # Entities number the vertices without the unused nodes.
    edges = np.searchsorted(cells.mesh.entities(0)[:, 0], cells.mesh.entities(1))
    walls, fixed = cells.fixed[:2]
    root = len(walls)
    ends = np.sort(np.where(walls[edges], root, edges), axis=1)

    def graph(pairs: Array) -> sparse.csr_array:
        return sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (root + 1,) * 2).tocsr()

    pieces = connected_components(graph(ends), directed=False)[1]
    pins = np.unique(pieces[ends[:, 0]], return_index=True)
    pins = ends[pins[1][pins[0] != pieces[root]], 0]
    links = np.concatenate([ends, np.column_stack([pins, np.full(len(pins), root)])])
    parents = breadth_first_order(graph(links), root, directed=False)[1]
    known, chosen = fixed.copy(), np.full(root + 1, -1)
    for child, parent in (ends.T, ends.T[::-1]):
        chosen[child[parents[child] == parent]] = np.flatnonzero(parents[child] == parent)
    known[chosen[chosen >= 0]] = True

    sides = np.empty((len(cells.fixed[2]), 3), dtype=np.int64)
    local = [[0, 1, 2]] if cells.mesh.dim == 2 else [[0, 1, 3], [0, 2, 4], [1, 2, 5], [3, 4, 5]]
    sides[cells.entities[2]] = cells.entities[1][:, local]
    entries = np.tile(_SIGNS, len(sides)), sides.ravel(), 3 * np.arange(len(sides) + 1)
    curl = sparse.csr_array(entries, (len(sides), len(edges)))
    around = curl.tocsc()
    order = _eliminate(
        sides, around.indptr.astype(np.int64), around.indices.astype(np.int64), known
    )
    fields = np.zeros((len(edges), np.count_nonzero(order[:, 1] < 0)))
    _substitute(sides, order, fields)
    # Faces that were not needed on the way may tie the unknowns to each other.
    curls = curl @ fields
    values, vectors = np.linalg.eigh(curls.T @ curls)
    if (basis := vectors[:, values < 1e-6]).size:
        pivots = linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
        basis = basis @ np.linalg.inv(basis[pivots])
    return fields[cells.free[1]] @ basis, pins


@kernel
def _eliminate(sides: Array, starts: Array, faces: Array, known: Array) -> Array:
    """List the unknown edges, each with the face that gives it, or −1 if none does."""
    order = np.empty((len(known) - known.sum(), 2), dtype=np.int64)
    missing, queue = np.zeros(len(sides), dtype=np.int64), np.empty(len(sides), dtype=np.int64)
    head = tail = guess = 0
    for face in range(len(sides)):
        for side in sides[face]:
            missing[face] += not known[side]
        if missing[face] == 1:
            queue[tail], tail = face, tail + 1
    for step in range(len(order)):
        while head < tail and missing[queue[head]] == 0:
            head += 1
        while known[guess]:
            guess += 1
        edge, face = guess, queue[head] if head < tail else -1
        for i in range(3 if face >= 0 else 0):
            edge = edge if known[sides[face, i]] else sides[face, i]
        order[step, 0], order[step, 1], known[edge] = edge, face, True
        for other in faces[starts[edge] : starts[edge + 1]]:
            missing[other] -= 1
            if missing[other] == 1:
                queue[tail], tail = other, tail + 1
    return order


@kernel
def _substitute(sides: Array, order: Array, fields: Array) -> None:
    column = 0
    for edge, face in order:
        if face < 0:
            fields[edge, column], column = 1, column + 1
            continue
        a, b, c = sides[face]
        for j in range(column):
            total = fields[a, j] - fields[b, j] + fields[c, j]
            fields[edge, j] = total if edge == b else -total
