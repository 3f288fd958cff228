"""PETSc's algebraic multigrid, for a scalar Laplacian whose coefficients may be complex."""

from typing import Any

import numpy as np

from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.petsc_arrays import Owner
from basix_tn_elements.fenicsx.preconditioners.factors import Factors
from basix_tn_elements.fenicsx.preconditioners.operator import Operator
from basix_tn_elements.solvers import costs
from basix_tn_elements.solvers.residual_check import Function
from basix_tn_elements.support.arrays import Array


def scalar_solver(owner: Owner, matrix: Any, kept: Array, shift: float) -> Function:
    """Return factors of a small Laplacian, and a cycle of a large one. This is collective.

    Args:
        owner: Keeps the solver.
        matrix: The Laplacian, which may be singular.
        kept: Whether each row is solved for. The solution is zero on the others.
        shift: The part of the diagonal that is added to it.
    """
    regular = owner.regular(matrix, kept, shift * np.abs(owner.diagonal(matrix)))
    if owner.ranks.sum(np.count_nonzero(kept)) > costs.SCALAR_DIRECT:
        return algebraic_cycle(owner, regular, kept)
    factors = owner.keep(Factors(owner.comm, prefix="tn_coarse_lu_"))
    factors.set_operator(owner.keep(Operator(regular)))
    return lambda residual: factors.apply(kept * residual)


def algebraic_cycle(owner: Owner, matrix: Any, kept: Array) -> Function:
    """Return one cycle on the rows that are kept. It takes the matrix over, and is collective.

    The maps between the levels come from the real part. Complex ones would let a coarse matrix
    leave the half plane that the fine one lies in, and its smoother would then diverge.
    """
    turn = _turn(owner, owner.diagonal(matrix)[kept])
    owner.scale(matrix, np.where(kept, turn, 1), None)
    *pattern, values = matrix.getValuesCSR()
    pc = owner.keep(load("petsc4py.PETSc").PC().create(owner.comm))
    pc.setOptionsPrefix("tn_coarse_gamg_")
    pc.setOperators(matrix)
    pc.setType("gamg")
    pc.setFromOptions()
    for entries in (values.real, values)[: 1 + bool(owner.ranks.sum(values.imag.any()))]:
        matrix.setValuesCSR(*pattern, np.ascontiguousarray(entries, values.dtype))
        matrix.assemble()
        pc.setUp()
        for smoother in map(pc.getMGSmoother, range(1, pc.getMGLevels())):
            smoother.setType("richardson")
            smoother.setTolerances(max_it=1)
            smoother.getPC().setType("sor")
            smoother.setFromOptions()
    solve = owner.function(pc.apply, matrix)
    return lambda residual: kept * solve(turn * kept * residual)


def _turn(owner: Owner, diagonal: Array) -> Any:
    """Return the unit number that centres the diagonal's phases on the positive axis."""
    if not np.iscomplexobj(diagonal):
        return -1.0 if owner.ranks.sum(np.sign(diagonal).sum()) < 0 else 1.0
    mean = np.angle(owner.ranks.sum(np.exp(1j * np.angle(diagonal)).sum()))
    angles = np.angle(diagonal * np.exp(-1j * mean))
    above, below = (owner.ranks.max((sign * angles).max(initial=0)) for sign in (1, -1))
    return np.exp(-1j * (mean + (above - below) / 2))
