"""The lumped mass and the mass preconditioner as distributed PETSc matrices."""

from typing import Any

import numpy as np
from scipy import sparse

from basix_tn_elements.fenicsx.adapter import DolfinxSpace, adapt
from basix_tn_elements.fenicsx.matrices import distribute, petsc_arrays
from basix_tn_elements.fenicsx.runtime import load
from basix_tn_elements.operators import point_blocks


def lumped_mass(V: Any, mass: Any = 1.0, inverse: bool = False) -> Any:
    """Return ``tn.lumped_mass`` as a ``PETSc.Mat``; the inverse is applied with ``mult``."""
    S = adapt(V)
    with S._together():
        local = point_blocks.lumped_mass(S, mass)
    matrix = distribute(S, local)
    return _invert(S, matrix) if inverse else matrix


def mass_preconditioner(V: Any, mass: Any = 1.0) -> Any:
    """Return ``tn.mass_preconditioner`` as a ``PETSc.Mat`` P that approximates the inverse.

    Give it to a solver with ``ksp.setOperators(M, P)`` and ``ksp.getPC().setType("mat")``.
    """
    S = adapt(V)
    with S._together():
        local = point_blocks.mass_blocks(S, mass)
    return _invert(S, distribute(S, local))


def _invert(S: DolfinxSpace, matrix: Any) -> Any:
    """Consume a block diagonal matrix. Each rank inverts every block that it owns a row of."""
    PETSc = load("petsc4py.PETSc")
    start, stop = matrix.getOwnershipRange()
    # A block can reach past this rank's ghosts, so follow the matrix's graph until it closes.
    dofs = PETSc.IS().createGeneral(np.arange(start, stop, dtype=PETSc.IntType), PETSc.COMM_SELF)
    size = -1
    while S._sum_ranks(dofs.getLocalSize() != size):
        size = dofs.getLocalSize()
        matrix.increaseOverlap(dofs)
    dofs.sort()
    (blocks,) = matrix.createSubMatrices(dofs)
    numbers = dofs.getIndices()
    with S._together():
        whole = sparse.csr_array(blocks.getValuesCSR()[::-1], shape=(size, size))
        rows = point_blocks.invert_blocks(whole)[slice(*np.searchsorted(numbers, [start, stop]))]
    indptr, indices, data = petsc_arrays(rows)
    inverse = PETSc.Mat().createAIJ(
        matrix.getSizes(), csr=(indptr, numbers[indices], data), comm=S._comm
    )
    for used in (blocks, dofs, matrix):
        used.destroy()
    return inverse
