"""A factorisation by MUMPS, or by the best package that PETSc has."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from basix_tn_elements.fenicsx.libraries import factor_package, load
from basix_tn_elements.fenicsx.petsc_arrays import Owner
from basix_tn_elements.solvers.residual_check import ResidualCheck
from basix_tn_elements.support.arrays import Array

# MUMPS's errors that more room for delayed pivots mends, and the percentages that it gets in turn.
_WANTS_ROOM, _ROOM = (-8, -9, -14, -15, -17, -20), (50, 200, 800, 3200)


class Factors:
    """LDLᵀ of a symmetric matrix, real or complex, and LU of any other. Building is collective.

    Args:
        owner: Keeps the factors.
        matrix: In AIJ format.
        check: Its judge, whose weights scale it, so that the pivots do not depend on the units.
        prefix: That of PETSc's options.
        named: The caller's options.
        threshold: The least pivot, as a part of its column, in place of MUMPS's 0.01.

    Attributes:
        pc: PETSc's solver of the scaled matrix.
        is_singular: Whether a pivot was null, so that the solution is one of many.

    Raises:
        numpy.linalg.LinAlgError: If the factorisation fails.
    """

    def __init__(
        self,
        owner: Owner,
        matrix: Any,
        check: ResidualCheck,
        prefix: str,
        named: Mapping[str, Any],
        threshold: float | None = None,
    ) -> None:
        PETSc, self._weights = load("petsc4py.PETSc"), np.where(check.weights > 0, check.weights, 1)
        package = named.get("pc_factor_mat_solver_type", factor_package())
        mumps = package == "mumps"
        symmetric = owner.equals_transpose(matrix, check)
        scaled = owner.keep(matrix.copy())
        owner.scale(scaled, self._weights, self._weights)
        for room in _ROOM:
            self.pc = pc = owner.keep(PETSc.PC().create(owner.comm))
            pc.setOptionsPrefix(prefix)
            pc.setOperators(scaled)
            pc.setType("cholesky" if symmetric and mumps else "lu")
            pc.setFactorSolverType(package)
            pc.setFromOptions()
            if mumps:
                pc.setFactorSetUpSolverType()
                for number, value in ((14, room), (24, 1)):
                    if f"mat_mumps_icntl_{number}" not in named:
                        pc.getFactorMatrix().setMumpsIcntl(number, value)
                if threshold is not None:
                    pc.getFactorMatrix().setMumpsCntl(1, threshold)
            pc.setUp()
            code = pc.getFactorMatrix().getMumpsInfog(1) if mumps else 0
            if code not in _WANTS_ROOM or room == _ROOM[-1] or "mat_mumps_icntl_14" in named:
                break
            pc.destroy()
        if code < 0 or owner.ranks.sum(bool(pc.getFailedReason())):
            cause = "the system is singular" if code in (0, -6, -10) else "memory ran out"
            raise np.linalg.LinAlgError(
                f"{package} could not factorise the matrix (error {code}), as {cause}; look for a "
                "missing condition, or use fewer unknowns or more ranks"
            )
        self.is_singular = mumps and pc.getFactorMatrix().getMumpsInfog(28) > 0
        self._solves = [owner.function(method, scaled) for method in (pc.apply, pc.applyTranspose)]
        self.method = f"{package.upper()}'s {'LU' if pc.getType() == 'lu' else 'LDLᵀ'}"

    def solve(self, b: Array, transposed: bool = False) -> Array:
        """Solve with no check."""
        return self._weights * self._solves[transposed](self._weights * b)
