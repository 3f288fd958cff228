"""The divergence of a vector space, tested against DG."""

import numpy as np
from scipy import sparse

from basix_tn_elements.core.quadrature import conical_rule
from basix_tn_elements.spaces.space import Space, as_space
from basix_tn_elements.support.arrays import Array, chunks
from basix_tn_elements.support.memory import require_memory


def divergence_matrix(V: Space, Q: Space | None = None) -> sparse.csr_array:
    """Return ``B[i, j] = ∫ q_i div φ_j``, (Q.ndofs, V.ndofs).

    Args:
        V: A vector-valued space.
        Q: A DG space on ``V.mesh``. The default has one degree less, and holds every divergence.
    """
    Q = Space(as_space(V).mesh, "DG", V.degree - 1) if Q is None else as_space(Q)
    if Q.family != "DG" or not Q.mesh._same_as(as_space(V).mesh):
        raise ValueError("Q must be a DG space on the same mesh: tn.Space(V.mesh, 'DG', degree)")
    cells, nlocal = V._owned_cells, V.cell2dof.shape[1]
    require_memory(24 * cells * Q.basis.size * nlocal, "the divergence matrix", "use fewer cells")
    local = local_divergences(V, Q)
    columns = np.broadcast_to(V.cell2dof[:cells, None], local.shape).flatten()
    indptr = nlocal * np.minimum(np.arange(Q.ndofs + 1), cells * Q.basis.size)
    matrix = sparse.csr_array((local.ravel(), columns, indptr), (Q.ndofs, V.ndofs))
    matrix.sort_indices()
    return matrix


def local_divergences(V: Space, Q: Space) -> Array:
    """Return each cell's block of the divergence matrix, (ncells, Q's DoFs, V's DoFs)."""
    points, weights = conical_rule(V.mesh.dim, V.degree + Q.degree)
    table = (Q._tables(None, points)[0].T * weights) @ V._tables("div", points)
    local = np.empty((V._owned_cells, Q.basis.size, V.value_size, V.basis.size))
    for part in chunks(len(local), local[:1].size):
        operator = V._operator("div", part) * V.mesh.cell_volumes[part, None, None, None]
        np.einsum("pia,cqpa->ciqa", table, operator @ V._duals[part], out=local[part])
    return local.reshape(len(local), Q.basis.size, V.cell2dof.shape[1])
