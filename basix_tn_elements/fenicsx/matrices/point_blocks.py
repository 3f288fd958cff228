"""The lumped mass and the mass preconditioner as distributed PETSc matrices."""

from typing import Any

import numpy as np
from scipy import sparse

from basix_tn_elements.assembly import point_blocks
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.matrices.assembly import distribute, host, petsc_arrays
from basix_tn_elements.fenicsx.ranks import DolfinxRanks
from basix_tn_elements.fenicsx.spaces import coefficients
from basix_tn_elements.fenicsx.spaces.adapter import dof_ranks, space


def lumped_mass(V: Any, mass: Any = 1.0, inverse: bool = False) -> Any:
    """Return ``tn.lumped_mass`` as a ``PETSc.Mat``; the inverse is applied with ``mult``."""
    S = space(V)
    ranks, (term, _) = dof_ranks(S.layout.source), coefficients.terms(host(S), mass, 0.0, 1)
    with ranks.together():
        local = point_blocks.lumped_mass(S, term)
    matrix = distribute(ranks, local)
    return _invert(ranks, matrix) if inverse else matrix


def mass_preconditioner(V: Any, mass: Any = 1.0) -> Any:
    """Return ``tn.mass_preconditioner`` as a ``PETSc.Mat`` P that approximates the inverse.

    Give it to a solver with ``ksp.setOperators(M, P)`` and ``ksp.getPC().setType("mat")``.
    """
    S = space(V)
    term = coefficients.terms(host(S), mass, 0.0, positive=True)[0]
    ranks = dof_ranks(S.layout.source)
    with ranks.together():
        local = point_blocks.mass_blocks(S, term)
    return _invert(ranks, distribute(ranks, local))


def _invert(ranks: DolfinxRanks, matrix: Any) -> Any:
    """Consume a block diagonal matrix. Each rank inverts every block that it owns a row of."""
    PETSc = load("petsc4py.PETSc")
    start, stop = matrix.getOwnershipRange()
    # A block can reach past this rank's ghosts, so follow the matrix's graph until it closes.
    dofs = PETSc.IS().createGeneral(np.arange(start, stop, dtype=PETSc.IntType), PETSc.COMM_SELF)
    size = -1
    while ranks.sum(dofs.getLocalSize() != size):
        size = dofs.getLocalSize()
        matrix.increaseOverlap(dofs)
    dofs.sort()
    (blocks,) = matrix.createSubMatrices(dofs)
    numbers = dofs.getIndices()
    with ranks.together():
        whole = sparse.csr_array(blocks.getValuesCSR()[::-1], shape=(size, size))
        rows = point_blocks.invert_blocks(whole)[slice(*np.searchsorted(numbers, [start, stop]))]
    indptr, indices, data = petsc_arrays(rows)
    inverse = PETSc.Mat().createAIJ(
        matrix.getSizes(), csr=(indptr, numbers[indices], data), comm=ranks.comm
    )
    for used in (blocks, dofs, matrix):
        used.destroy()
    return inverse
