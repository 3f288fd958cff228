"""The mixed Poisson, or Darcy, problem (paper, section 7.1)."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from basix_tn_elements.meshes.mesh import Mesh
from basix_tn_elements.operators.assembler import assemble
from basix_tn_elements.operators.divergence import local_divergences
from basix_tn_elements.problems import linear
from basix_tn_elements.problems.darcy_data import MEND, DarcyData
from basix_tn_elements.spaces.numbering import Numbering
from basix_tn_elements.spaces.space import Space
from basix_tn_elements.support.arrays import Array, sum_by_index


class MixedSolution(NamedTuple):
    """The BDM space, the DG space, and the coefficients of the velocity and the pressure."""

    V: Space
    Q: Space
    u: Array
    p: Array


def solve_mixed_poisson(
    mesh: Mesh,
    degree: int,
    source: Any = 0.0,
    *,
    permeability: Any = 1.0,
    pressure: Any = 0.0,
    flux: Any = 0.0,
    flux_where: Any = None,
) -> MixedSolution:
    """Solve ``u + K ∇p = 0`` and ``div u = f`` with BDM of this degree and DG of one less.

    Args:
        mesh: The mesh.
        degree: The degree of the velocity.
        source: f: a function of position, a number, or one value a cell.
        permeability: K, in any form that `assemble` takes.
        pressure: A function or a number: p on the boundary, wherever no flux is given.
        flux: A function or a number: the outward ``u · n`` on the facets of ``flux_where``.
        flux_where: Selects facets, as in `Space.boundary_dofs`. None selects none.

    Raises:
        numpy.linalg.LinAlgError: If no pressure is given, so that p is not unique.
    """
    data = DarcyData(mesh, degree, source, permeability, pressure, flux, flux_where)
    V, Q = data.V, data.Q
    ncells, nlocal = V.cell2dof.shape
    # Hybridisation: solve each cell for given multipliers on its facets, which leaves a definite
    # system for the multipliers alone. SuperLU does far better on that than on the saddle point.
    M = assemble(_broken(V), data.resistance).data.reshape(ncells, nlocal, nlocal)
    B = local_divergences(V, Q)
    inverse = np.linalg.inv(M)
    pull = B @ inverse
    schur = np.linalg.inv(pull @ B.swapaxes(1, 2))
    lift = inverse @ B.swapaxes(1, 2) @ schur
    response = inverse - lift @ pull

    def solve_cells(force: Array) -> tuple[Array, Array]:
        excess = data.load.reshape(ncells, -1, 1) - pull @ force.reshape(ncells, -1, 1)
        u = inverse @ force.reshape(ncells, -1, 1) + lift @ excess
        return u.ravel(), (schur @ excess).ravel()

    dofs = V.cell2dof.ravel()
    counts = np.bincount(dofs)
    C, targets = _constraints(dofs, counts, data)
    blocks = sparse.bsr_array((response, np.arange(ncells), np.arange(ncells + 1))).tocsr()
    force = data.push[dofs]
    multipliers = linear.solve(C @ blocks @ C.T, C @ solve_cells(force)[0] - targets, MEND)
    u, p = solve_cells(force - C.T @ multipliers)
    return MixedSolution(V, Q, sum_by_index(dofs, u, V.ndofs) / counts, p)


def _constraints(dofs: Array, counts: Array, data: DarcyData) -> tuple[sparse.csr_array, Array]:
    """``C u = targets``: two cells' copies of a DoF agree, and a fixed DoF has its value."""
    tied = counts == 2
    tied[data.fixed] = True
    rows, copies = np.cumsum(tied) - 1, np.flatnonzero(tied[dofs])
    signs = np.full(len(dofs), -1.0)
    signs[np.unique(dofs, return_index=True)[1]] = 1
    C = sparse.csr_array((signs[copies], (rows[dofs[copies]], copies)), (tied.sum(), len(dofs)))
    return C, sum_by_index(rows[data.fixed], data.values, C.shape[0])


def _broken(V: Space) -> Space:
    """Return the same basis with no DoF shared, to get cell matrices from the assembler."""
    size, shape = V.cell2dof.size, V.cell2dof.shape
    numbering = Numbering(size, np.arange(size).reshape(shape), *V.layout.numbering[2:])
    return Space(V.mesh, replace(V.layout, numbering=numbering), V.degree)
