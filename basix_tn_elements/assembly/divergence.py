"""The divergence of a vector space, tested against DG."""

from functools import lru_cache

import numpy as np
from scipy import sparse

from basix_tn_elements.core.lagrange import LagrangeBasis
from basix_tn_elements.core.quadrature import conical_rule
from basix_tn_elements.meshes.mesh import same_mesh
from basix_tn_elements.spaces.space import Space, as_space
from basix_tn_elements.support.arrays import Array, chunks
from basix_tn_elements.support.memory import require_memory


def divergence_matrix(V: Space, Q: Space | None = None) -> sparse.csr_array:
    """Return ``B[i, j] = ∫ q_i div φ_j``, (Q.ndofs, V.ndofs).

    Args:
        V: A vector-valued space.
        Q: A DG space on ``V.mesh``. The default has one degree less, and holds every divergence.
    """
    hint = "tn.Space(V.mesh, 'DG', degree), where V is a tn.Space or comes from fenicsx.space"
    Q = Space(as_space(V).mesh, "DG", V.degree - 1) if Q is None else Q
    if not isinstance(Q, Space):
        raise TypeError(
            f"Q must be a tn.Space, not {type(Q).__name__}: leave it out, or use {hint}. Its rows "
            "go cell by cell; for those of a DOLFINx DG space, assemble div(u) * q * dx with UFL"
        )
    if Q.family != "DG" or not same_mesh(Q.mesh, as_space(V).mesh):
        raise ValueError(f"Q must be a DG space on the same mesh: {hint}")
    cells, nlocal = V.arrays.owned, V.cell2dof.shape[1]
    require_memory(24 * cells * Q.basis.size * nlocal, "the divergence matrix", "use fewer cells")
    local = local_divergences(V, Q)
    columns = np.broadcast_to(V.cell2dof[:cells, None], local.shape).flatten()
    indptr = nlocal * np.minimum(np.arange(Q.ndofs + 1), cells * Q.basis.size)
    matrix = sparse.csr_array((local.ravel(), columns, indptr), (Q.ndofs, V.ndofs))
    matrix.sort_indices()
    return matrix


def local_divergences(V: Space, Q: Space, cells: Array | None = None) -> Array:
    """Return some cells' blocks of the divergence matrix, (ncells, Q's DoFs, V's DoFs)."""
    cells = np.arange(V.arrays.owned) if cells is None else cells
    table = _table(Q.basis, V.basis)
    local = np.empty((len(cells), Q.basis.size, V.value_size, V.basis.size))
    for part in chunks(len(local), local[:1].size):
        at = cells[part]
        operator = V.arrays.operator("div", at) * V.mesh.cell_volumes[at, None, None, None]
        np.einsum("pia,cqpa->ciqa", table, operator @ V.arrays.duals[at], out=local[part])
    return local.reshape(len(local), Q.basis.size, V.cell2dof.shape[1])


@lru_cache(maxsize=8)
def _table(tests: LagrangeBasis, basis: LagrangeBasis) -> Array:
    """``∫ q_i ∂_p φ_α`` on the reference cell, as [p, i, α]."""
    points, weights = conical_rule(basis.dim, basis.degree + tests.degree)
    return (tests.tabulate(0, points[:, 1:])[0].T * weights) @ basis.tabulate(1, points[:, 1:])[1:]
