"""What is checked before and after each solve, whichever method does it."""

from typing import Any

import numpy as np

from basix_tn_elements.fenicsx.petsc_arrays import read, write
from basix_tn_elements.fenicsx.preconditioners.operator import Operator
from basix_tn_elements.solvers.current_balance import check_divergence
from basix_tn_elements.solvers.residual_check import Function, SolveResult, singular
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.notices import warn

HINT = (
    "look for a resonance, a missing condition or gauge, materials that differ too much, or a "
    "frequency so low that the mass is lost beside the stiffness"
)
# The part of the largest load so far that is round-off in a later one, as in Newton's method.
_ROUND_OFF = 1e-9


class Guarantees:
    """Makes a load fit a singular matrix, and accepts or refuses a solution. All is collective.

    Attributes:
        source: The caller's matrix, which may have a null space attached.
        forms: A `FormParts`, if the problem's forms are known.
        is_strict: Whether a solution that would get a warning is refused instead.
    """

    def __init__(self) -> None:
        self.source: Any = None
        self.forms: Any = None
        self.is_strict, self._largest = False, 0.0
        self._projection: Any = None
        self._inspected: Operator | None = None

    def admissible(self, A: Operator, b: Array) -> Array:
        """Return a load less the divergence that discretisation has left in it, or refuse it."""
        if not np.isfinite(size := A.check.norm(A.check.weights * b)):
            raise np.linalg.LinAlgError(
                "the load or the matrix is not finite; check the forms' data"
            )
        self._largest = max(self._largest, size)
        if (kernel := self.source.getNullSpace()).handle and A.is_symmetric:
            # What a Krylov method hands in last is round-off, much of it outside the range.
            write(vector := self.source.createVecLeft(), b)
            kernel.remove(vector)
            if A.check.norm(A.check.weights * (b - read(vector))) <= _ROUND_OFF * self._largest:
                b = read(vector)
            vector.destroy()
        if A.has_empty_rows and A.ranks.sum(b[A.check.weights == 0].any()):
            raise singular("the load drives DoFs on which the bilinear form vanishes")
        if not A.is_gauged:
            return b
        if A is not self._inspected:
            self._inspected, self._is_lost = (
                A,
                A.masses.are_missing and self.forms and self.forms.has_mass(A.masses.missing),
            )
        if self._is_lost:
            warn(
                "the system is nearly singular, as in some cells a mass is lost in the round-off "
                "of the stiffness. It counts as zero, so there the field is one of many with the "
                "right curl or divergence; set that mass to zero, or raise it or the frequency"
            )
        if A.fields.family != "N2E":
            return b
        if not A.ranks.sum((insulating := A.without_sinks(b)).any()):
            return b
        if self._projection is None or not self._projection.suits(A, insulating):
            from basix_tn_elements.fenicsx.solvers.currents import CurrentProjection

            self.destroy()
            self._projection = CurrentProjection(A, insulating)
        return self._projection.apply(A, b, self.forms, _ROUND_OFF * self._largest)

    def in_range(self, A: Operator, b: Array, outside: Function) -> Array:
        """Take off a load what lies outside the range, where that is not a divergence alone.

        That is so around a hole, in H(div), and with a scalar potential. Only factors can tell it.
        """
        check, given = A.check, b
        size = check.norm(check.weights * (load := check.lifted(b)[1]))
        for _ in range(5):
            stray = outside(load)
            b, load = b - stray, load - stray
            if not check.norm(check.weights * stray) > 1e-12 * size:
                break
        if (dropped := check.norm(check.weights * (given - b))) > _ROUND_OFF * self._largest:
            try:
                check_divergence(dropped, size, "or runs around a hole with no way back")
            except ValueError as error:
                cause = error if A.fields.family == "N2E" else "the load is not a gradient"
                raise np.linalg.LinAlgError(f"the system is singular, and {cause}") from None
        return b

    def accepted(self, result: SolveResult, rtol: float) -> Array:
        """Return a solution. It may be one of many if the caller has attached a null space."""
        if result.is_rough(rtol) and not result.is_lost:
            if self.source.getNullSpace().handle:
                return result.x
            if self.is_strict:
                raise np.linalg.LinAlgError("the system is singular, or nearly so")
        return result.accepted(HINT, rtol)

    def destroy(self) -> None:
        """Free PETSc's objects."""
        if self._projection is not None:
            self._projection.destroy()
        self._projection = None
