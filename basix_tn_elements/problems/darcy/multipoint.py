"""Darcy flow by the multipoint flux mixed method: BDM of degree 1 with a lumped mass."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from basix_tn_elements.assembly.divergence import divergence_matrix
from basix_tn_elements.assembly.point_blocks import invert_blocks, lumped_mass
from basix_tn_elements.meshes.mesh import Mesh
from basix_tn_elements.problems.darcy.data import CONTRAST, HINT, DarcyData
from basix_tn_elements.solvers.direct import Factors
from basix_tn_elements.spaces.space import Space
from basix_tn_elements.support.arrays import Array


class MultipointSolution(NamedTuple):
    """The spaces, the velocity, one pressure a cell, and the cell-centred system's matrix."""

    V: Space
    Q: Space
    u: Array
    p: Array
    matrix: sparse.csr_array


def solve_multipoint_darcy(
    mesh: Mesh,
    source: Any = 0.0,
    *,
    permeability: Any = 1.0,
    body_force: Any = 0.0,
    pressure: Any = 0.0,
    flux: Any = 0.0,
    flux_where: Any = None,
    mean_pressure: float | None = None,
) -> MultipointSolution:
    """Solve the problem of `solve_mixed_poisson`, with one unknown a cell.

    The velocity is eliminated vertex by vertex. What remains is symmetric positive definite if the
    permeability is, which may be a full tensor that jumps between cells. Each cell conserves mass.
    """
    data = DarcyData(
        mesh, 1, source, permeability, pressure, flux, flux_where, mean_pressure, body_force
    )
    V, Q = data.V, data.Q
    M, B = lumped_mass(V, data.resistance), divergence_matrix(V, Q)
    free = np.setdiff1d(np.arange(V.ndofs), data.fixed, assume_unique=True)
    push = data.push[free] - M[free][:, data.fixed] @ data.values
    load = data.load - B[:, data.fixed] @ data.values
    inverse, B = invert_blocks(M[free][:, free]), B[:, free]
    matrix = sparse.csr_array(B @ inverse @ B.T)
    # In a sealed piece the equations add up to zero, so tying one pressure to zero loses none.
    ties, diagonal = np.zeros(Q.ndofs), np.abs(matrix.diagonal())
    pins = data.pins(diagonal)
    ties[pins] = np.where(diagonal[pins] > 0, diagonal[pins], 1)
    regular = sparse.csr_array(matrix + sparse.diags_array(ties))
    result = Factors(regular, HINT).checked(load - B @ (inverse @ push))
    u = np.empty(V.ndofs, dtype=result.x.dtype)
    u[data.fixed], u[free] = data.values, inverse @ (push + B.T @ result.x)
    lost = np.abs(B @ u[free] - load).max() / ((abs(B) @ np.abs(u[free])).max() or np.inf)
    p = replace(result, error=max(result.error, lost)).accepted(CONTRAST)
    return MultipointSolution(V, Q, u, data.with_mean(p), matrix)
