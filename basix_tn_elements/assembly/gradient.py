"""The gradient as a sparse matrix."""

import numpy as np
from scipy import sparse

from basix_tn_elements.meshes.mesh import same_mesh
from basix_tn_elements.spaces.space import Space, as_space
from basix_tn_elements.support.arrays import chunks


def discrete_gradient(Q: Space, V: Space) -> sparse.csr_array:
    """Return G, (V.ndofs, Q.ndofs), such that ``G @ q`` holds the gradient of q exactly.

    Args:
        Q: Lagrange of degree k + 1, whose gradients are all that N2E has; or of a lower degree.
        V: N2E of degree k, on the same mesh.
    """
    if (as_space(Q).family, as_space(V).family) != ("Lagrange", "N2E") or Q.degree > V.degree + 1:
        raise ValueError(
            "the gradient goes from Lagrange of degree k + 1 into N2E of degree k, not from "
            f"{Q.family} {Q.degree} into {V.family} {V.degree}"
        )
    if not same_mesh(Q.mesh, V.mesh):
        raise ValueError(
            "Q and V are on different meshes; use tn.Space(V.mesh, 'Lagrange', degree)"
        )
    # A DoF reads the same from each of its cells.
    slots = np.empty(V.ndofs, dtype=np.int64)
    slots[V.cell2dof] = np.arange(V.cell2dof.size).reshape(V.cell2dof.shape)
    slopes, blocks = Q.basis.tabulate(1, V.basis.nodes[:, 1:])[1:], []
    for part in [*chunks(V.ndofs, Q.basis.size, 2**20)] or [slice(0)]:
        cells, local = np.divmod(slots[part], V.cell2dof.shape[1])
        directions = np.einsum("ipx,ix->ip", V.mesh.gradients[cells, 1:], V.dof2vector[part])
        values = np.einsum("ip,pia->ia", directions, slopes[:, local % V.basis.size])
        kept = np.abs(values) > 1e-13 * np.abs(values).max(axis=1, keepdims=True)
        entries = values[kept], (np.nonzero(kept)[0], Q.cell2dof[cells][kept])
        blocks.append(sparse.csr_array(entries, (len(cells), Q.ndofs)))
    return sparse.csr_array(sparse.vstack(blocks))
