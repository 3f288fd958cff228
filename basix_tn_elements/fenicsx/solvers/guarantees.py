"""What is checked before and after each solve, whichever method does it."""

from typing import Any

import numpy as np

from basix_tn_elements.fenicsx.preconditioners.operator import Operator
from basix_tn_elements.solvers.residual_check import SolveResult, singular
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.notices import warn

HINT = (
    "look for a resonance, a missing condition or gauge, materials that differ too much, or a "
    "frequency so low that the mass is lost beside the stiffness"
)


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
        self.is_strict = False
        self._projection: Any = None
        self._inspected: Operator | None = None

    def admissible(self, A: Operator, b: Array) -> Array:
        """Return a load less the divergence that discretisation has left in it, or refuse it."""
        if A.has_empty_rows and A.ranks.sum(b[A.check.weights == 0].any()):
            raise singular("the load drives DoFs on which the bilinear form vanishes")
        if not A.masses.are_missing:
            return b
        if A is not self._inspected:
            self._inspected, self._is_lost = A, self.forms and self.forms.has_mass(A.masses.missing)
        if self._is_lost:
            warn(
                "the system is nearly singular, as in some cells a mass is lost in the round-off "
                "of the stiffness. It counts as zero, so there the field is one of many with the "
                "right curl or divergence; set that mass to zero, or raise it or the frequency"
            )
        if A.fields.family != "N2E":
            return b
        if self._projection is None or not self._projection.suits(A):
            from basix_tn_elements.fenicsx.solvers.currents import CurrentProjection

            self.destroy()
            self._projection = CurrentProjection(A)
        return self._projection.apply(A, b, self.forms)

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
