"""The residual check of a solve, for SciPy and PETSc. No measure here depends on the units.

A raw residual mixes rows of different sizes, so each row is weighed by its diagonal, and a row that
fixes its own unknown is solved apart. A small residual may still hide a large error, so that is
estimated too, field by field, from one more application of the solver.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.notices import warn
from basix_tn_elements.support.ranks import OneRank, Ranks

Function = Callable[[Array], Array]

EPS = 2.0**-52
# Estimated errors, as parts of the field: one that is said, with a margin for three digits, and
# one that leaves nothing.
FEW_DIGITS, NO_DIGITS = 3e-4, 0.3
# An iteration goes on until its estimated error is within this many times rtol.
_ERROR_PER_RTOL = 1e3
# Within these bounds, a residual that round-off holds above rtol passes, as a direct one would.
_TIGHTEST, _LOOSEST = 1e-11, 1e-6


def singular(hint: str) -> np.linalg.LinAlgError:
    """Return the error for a singular system."""
    return np.linalg.LinAlgError(f"the system is singular to working precision; {hint}")


@dataclass(frozen=True, eq=False)
class SolveResult:
    """A solution, and what is known of it.

    Attributes:
        x: The solution.
        residual: The weighed residual, as a part of the right-hand side.
        error: The estimated error, as a part of the field that is worst off.
        converged: Whether the residual is as small as was asked, or as round-off allows.
        at_floor: Whether round-off allows no less.
    """

    x: Array
    residual: float
    error: float
    converged: bool
    at_floor: bool = False

    @property
    def is_lost(self) -> bool:
        """Whether this is no solution at all. With a load in its range, a singular system has."""
        return not (self.converged and (self.error < NO_DIGITS or self.residual <= _LOOSEST))

    def accepted(self, hint: str, rtol: float = 0.0) -> Array:
        """Return x; refuse it if it has no digit, and warn if it has fewer than were asked for."""
        if self.is_lost:
            raise singular(hint)
        if self.error >= NO_DIGITS:
            warn(f"the system is singular, so this solution is one of many; {hint}")
        elif self.is_rough(rtol):
            warn(
                f"round-off leaves an error of about {self.error:.0e} of the field, as the system "
                f"is nearly singular; {hint}"
            )
        return self.x

    def is_rough(self, rtol: float = 0.0) -> bool:
        """Tell whether it has under three digits, unless the tolerance asked for no more."""
        return not self.error <= max(FEW_DIGITS, _ERROR_PER_RTOL * rtol)


class ResidualCheck:
    """Runs a solver on the true residual until the result is good. Every method is collective.

    It needs products alone: one with random signs stands for the sizes of a row's terms.

    Args:
        product: The matrix's action on this rank's entries.
        diagonal: The matrix's, or that of one with entries of like size.
        ranks: The processes.
        fields: The entries of each field of a mixed problem.
        groups: Rows with the same number here take the largest of their diagonals. Basix's N2curl
            has gradients among its functions, whose rows are round-off where there is no mass.
        plain: Whether no row is alone or lacks a diagonal, which spares the probe.

    Attributes:
        product: As given.
        dirichlet: Whether each row has its diagonal entry only, as a Dirichlet condition's does.
        sizes: Of the rows: their diagonals', or their groups'.
        weights: The inverse square root of each row's size. If its diagonal is zero, that is the
            one of the Schur complement.
        noise: A fixed random vector with like energy in each entry.
        probe: Its product, which tells matrices apart.
    """

    def __init__(
        self,
        product: Function,
        diagonal: Array,
        ranks: Ranks | None = None,
        fields: Sequence[Any] = (slice(None),),
        groups: Array | None = None,
        plain: bool = False,
    ) -> None:
        self.product, self._diagonal, self._fields = product, diagonal, fields
        self._ranks = ranks or OneRank()
        sizes = np.abs(diagonal)
        if groups is not None:
            np.maximum.at(largest := np.zeros(groups.max(initial=0) + 1), groups, sizes)
            sizes = largest[groups]
        self.sizes, self.weights = sizes, _inverse(np.sqrt(sizes))
        self.dirichlet = np.zeros(len(sizes), dtype=bool)
        if plain:
            return
        if self._ranks.sum(np.count_nonzero(sizes == 0)):
            self.weights = np.where(sizes > 0, self.weights, _inverse(self._terms(self.weights)))
        self.noise = (
            self._signs() * np.random.default_rng(1).uniform(1, 2, len(sizes)) * self.weights
        )
        self.probe, own = product(self.noise), diagonal * self.noise
        self.dirichlet = (np.abs(self.probe - own) <= 2 * EPS * np.abs(own)) & (
            np.abs(diagonal) > 1e-12 * sizes
        )

    def norm(self, vector: Array) -> float:
        """Return the 2-norm over all ranks, scaled since the squares of small units underflow."""
        size = self._ranks.max(float(np.nan_to_num(np.abs(vector).max(initial=0), nan=np.inf)))
        if not 0 < size < 1e300:
            return 0.0 if size == 0 else np.inf
        return size * float(self._ranks.sum(np.linalg.norm(vector / size) ** 2)) ** 0.5

    def agrees(self, probe: Array) -> bool:
        """Tell whether another product with `noise` is ours, up to the order of its sums."""
        return not self._ranks.sum(np.any(~(np.abs(probe - self.probe) <= 64 * EPS * self._spread)))

    def is_current(self) -> bool:
        """Tell whether the matrix is what it was, however often it has been assembled since."""
        return self.agrees(self.product(self.noise))

    def refine(self, b: Array, solve: Function, x: Array | None = None) -> SolveResult:
        """Refine a direct solver, or the x that it gave. The last correction is the error."""
        with np.errstate(all="ignore"):
            x, error = solve(b) if x is None else x, np.inf
            for _ in range(6):
                step = solve(residual := b - self.product(x))
                before, error = error, self.error(step, x)
                if not error < min(before / 2, NO_DIGITS):
                    break
                x = x + step
                if error < 1e-9:
                    break
            size = self.norm(
                self.weights * np.where(self.dirichlet, 0, b - self.product(self._start(b)))
            )
            left = self.norm(self.weights * np.where(self.dirichlet, 0, residual)) / (
                size or np.inf
            )
            # Componentwise, but for rows whose terms are lost beside the others'.
            stable = left < 1e-12
            if not stable:
                terms = self.weights * (self._terms(x) + np.abs(b))
                terms += 1e-6 * self._ranks.max(terms.max(initial=0))
                backward = np.abs(self.weights * residual) / terms
                stable = not self._ranks.sum(np.any(~(backward < _LOOSEST))) and left < 0.1
        return SolveResult(x, left, error, bool(stable and np.isfinite(self.norm(x))), True)

    def iterate(
        self,
        b: Array,
        correct: Callable[[Array, float], tuple[Array, bool]],
        rtol: float,
        estimate: Callable[[Array, Array], float] | None = None,
        guess: Array | None = None,
        aim: float = 1.0,
    ) -> SolveResult:
        """Run rounds of an iteration, each on the true residual that the last one left.

        Args:
            b: The right-hand side.
            correct: Solves for a residual until that has fallen by a factor, and tells whether
                it stalled.
            rtol: For the weighed residual.
            estimate: The error of a solution, given its residual.
            guess: Where to start.
            aim: Go on to this part of the tolerance, if round-off allows it.
        """

        def residual_of(x: Array) -> Array:
            return np.where(self.dirichlet, 0, b - self.product(x))

        x = self._start(b)
        residual = residual_of(x) if self._ranks.sum(x.any()) else np.where(self.dirichlet, 0, b)
        if not (size := self.norm(self.weights * residual)):
            return SolveResult(x, 0.0, 0.0, True)
        if guess is not None:
            residual = residual_of(x := np.where(self.dirichlet, x, guess))
        reached, error, floor = self.norm(self.weights * residual) / size, 0.0, 0.0
        target = min(aim * rtol, reached)
        while reached:
            step, stalled = correct(residual, max(target / 2, floor / 10) / reached)
            before, trial = reached, np.where(self.dirichlet, x, x + step)
            if np.isfinite(self.norm(trial)):
                left = residual_of(trial)
                if (now := self.norm(self.weights * left) / size) < before:
                    x, residual, reached = trial, left, now
            error = estimate(x, residual) if estimate and reached <= max(rtol, _LOOSEST) else 0.0
            target = min(aim * rtol, reached * _ERROR_PER_RTOL * rtol / error if error else 1.0)
            if reached <= target:
                break
            floor = EPS * self.norm(self.weights * self.product(x * self._signs())) / size
            if stalled or reached <= floor or not reached < before / 2:
                break
        at_floor = reached <= 30 * floor
        converged = reached <= rtol or (at_floor and rtol >= _TIGHTEST and reached <= _LOOSEST)
        return SolveResult(x, reached, error, converged, at_floor)

    def error(self, step: Array, x: Array) -> float:
        """Return the size of a correction beside the field that it changes most.

        A field of a mixed problem that is all round-off, as a zero one is, counts by its terms.
        """
        errors = [self._ratio(step[field], x[field]) for field in self._fields]
        for i, field in enumerate(self._fields if len(errors) > 1 else ()):
            sizes = _inverse(self.weights[field])
            if errors[i] > 1e-9 and self._ratio(sizes * step[field], sizes * x[field]) > 0.03:
                errors[i] = self._ratio(*(self.weights * self._terms(v) for v in (step, x)))
        return max(errors)

    def _ratio(self, a: Array, b: Array) -> float:
        above, below = self.norm(a), self.norm(b)
        return above and (above / below if 0 < below < np.inf else np.inf)

    def _start(self, b: Array) -> Array:
        return np.divide(b, self._diagonal, out=np.zeros_like(b), where=self.dirichlet)

    @cached_property
    def _spread(self) -> Array:
        return self._terms(self.noise) + _inverse(self.weights)

    def _terms(self, x: Array) -> Array:
        """Estimate the root of each row's sum of squared terms."""
        rng = np.random.default_rng(2)
        products = [np.abs(self.product(x * rng.standard_normal(len(x)))) for _ in range(3)]
        return np.hypot.reduce(products) / 3**0.5

    def _signs(self) -> Array:
        return np.random.default_rng(0).choice([-1.0, 1.0], len(self._diagonal))


def _inverse(values: Array) -> Array:
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)
