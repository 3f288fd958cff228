"""The choice between iterating and factorising.

Costs are counted, not timed, so that a solve takes the same way on any machine and in any units.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from math import inf, log
from typing import TypeVar

import numpy as np

from basix_tn_elements.solvers.costs import DIRECT_SIZES
from basix_tn_elements.solvers.residual_check import SolveResult
from basix_tn_elements.support.arrays import as_numbers
from basix_tn_elements.support.threads import serial_blas

Result = TypeVar("Result")

SOLVERS = ("auto", "direct", "iterative")
MAX_STEPS = 1000
# An iteration has stalled if this many steps gain no digit.
_PATIENCE = 150


@dataclass(frozen=True)
class Options:
    """The solvers' arguments of these names."""

    solver: str = "auto"
    rtol: float = 1e-10
    progress: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.solver, str) or self.solver not in SOLVERS:
            raise ValueError(f"solver must be 'auto', 'direct' or 'iterative', not {self.solver!r}")
        rtol = as_numbers(self.rtol, "rtol", real=True)
        if rtol.ndim or not 0 < rtol < 1:
            raise ValueError(f"rtol must be one number between 0 and 1, not {self.rtol!r}")


class StalledError(np.linalg.LinAlgError):
    """An iterative solve did not reach its tolerance."""


def stalled(method: str, result: SolveResult, steps: int, rtol: float, hint: str) -> StalledError:
    """Return the error for an iteration that did not converge."""
    if result.at_floor:
        hint = f"round-off allows no less, so raise rtol; if it is far above 1e-10, {hint}"
    return StalledError(
        f"{method} did not converge: the residual is {result.residual:.1e} of the right-hand side "
        f"after {steps} steps, and rtol is {rtol:g}; {hint}"
    )


class StagnationTest:
    """Counts the steps of a solve, and says when to give it up.

    Args:
        budget: Returns how many steps cost as much as a factorisation. It is not asked while the
            end is in sight.
        limit: The most steps in any case.
        in_sight: The end counts as in sight if it is this many steps away.
    """

    def __init__(
        self,
        budget: Callable[[], float] = lambda: inf,
        limit: int | None = None,
        in_sight: int = 25,
    ) -> None:
        self.steps, self._budget, self.limit = 0, cache(budget), limit or MAX_STEPS
        self._in_sight = in_sight

    def gives_up(self, history: Sequence[float], tolerance: float) -> bool:
        """Count a step, given the least residual after each of this round, and the one to reach."""
        self.steps += 1
        count, now = len(history) - 1, history[-1]
        if now <= tolerance:
            return False
        if self.steps >= self.limit or not np.isfinite(now):
            return True
        if count >= _PATIENCE and now > history[-_PATIENCE] / 10:
            return True
        if count < 6:
            return False
        rate = log(history[count // 2] / now) / (count - count // 2)
        left = log(now / tolerance) / rate if rate > 0 else inf
        # GMRES may start on a plateau, so a tenth of the budget is spent before its rate counts.
        return left > self._in_sight and left > self._budget() and self.steps > self._budget() / 10


def choose(
    options: Options,
    size: int,
    dim: int,
    direct: Callable[[], Result],
    iterative: Callable[[], Result],
) -> Result:
    """Run the solver that the caller wants. "auto" goes on to the direct one if the other fails."""
    small = size <= DIRECT_SIZES.get(dim, size)
    if options.solver == "direct" or (options.solver == "auto" and small):
        return direct()
    try:
        with serial_blas():
            return iterative()
    except np.linalg.LinAlgError as error:
        if options.solver != "auto":
            raise
        failure = str(error)
    try:
        return direct()
    except MemoryError as error:
        raise np.linalg.LinAlgError(f"{failure}. A direct solve is no way out: {error}") from None
