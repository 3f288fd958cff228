"""The residual check of a solve, for SciPy and PETSc. No measure here depends on the units.

A raw residual mixes rows of different sizes, so each row is weighed by its diagonal, and a row that
fixes its own unknown is solved apart. A small residual may still hide a large error, so that is
estimated too, field by field, from one more application of the solver.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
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
# A direct solve with a residual below this needs no refinement.
_REFINED = 3e-11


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
        fields: The entries of each field of a mixed problem. The rows of a later field are at
            least as large as their Schur complement, since their diagonal may be next to nothing.
        groups: Rows with the same number here take the largest of their diagonals. Basix's N2curl
            has gradients among its functions, whose rows are round-off where there is no mass.
        plain: Whether no row is a Dirichlet row or lacks a diagonal, which spares the probe.

    Attributes:
        product: As given.
        dirichlet: Whether each row has its diagonal entry only, as a Dirichlet condition's does.
        sizes: Of the rows: their diagonals', or their groups'.
        weights: The inverse square root of each row's size. If its diagonal is zero, that is the
            one of the Schur complement.
        noise: A fixed random vector with like energy in each entry.
        probe: The product of the matrix with ``noise``.
        unique_error: If the matrix is known to be singular, a measure in the place of `error` that
            sees only what all solutions share.
        condition: The ratio of the error to the backward error, once a solve has shown it.
        unrefined: How many direct solves in a row have needed no refinement.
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
        self.unique_error: Callable[[Array, Array], float] | None = None
        self.unrefined = 0
        self.condition: float | None = None
        if plain:
            return
        earlier = np.zeros(len(sizes), dtype=bool)
        for before, field in pairwise(fields):
            earlier[before] = True
            sizes[field] = np.maximum(sizes, self._terms(earlier * self.weights) ** 2)[field]
            self.weights = _inverse(np.sqrt(sizes))
        if self._ranks.sum(np.count_nonzero(sizes == 0)):
            self.weights = np.where(sizes > 0, self.weights, _inverse(self._terms(self.weights)))
        self.noise = random_entries(len(sizes), 0) * self.weights
        self.probe, own = product(self.noise), diagonal * self.noise
        self.dirichlet = (np.abs(self.probe - own) <= 2 * EPS * np.abs(own)) & (
            np.abs(diagonal) > 1e-12 * sizes
        )

    def norm(self, vector: Array) -> float:
        """Return the 2-norm over all ranks, scaled since the squares of small units underflow."""
        with np.errstate(all="ignore"):
            if 1e-280 < (square := self._ranks.sum(np.vdot(vector, vector).real)) < 1e280:
                return float(square) ** 0.5
        size = self._ranks.max(float(np.nan_to_num(np.abs(vector).max(initial=0), nan=np.inf)))
        if not 0 < size < 1e300:
            return 0.0 if size == 0 else np.inf
        return size * float(self._ranks.sum(np.linalg.norm(vector / size) ** 2)) ** 0.5

    def agrees(self, probe: Array) -> bool:
        """Tell whether another product with `noise` is ours, up to the order of its sums."""
        return not self._ranks.sum(np.any(~(np.abs(probe - self.probe) <= 1e-13 * self._spread)))

    def residual(self, b: Array, x: Array) -> Array:
        """Return ``b − A x``, without the Dirichlet rows."""
        return np.where(self.dirichlet, 0, b - self.product(x))

    def lifted(self, b: Array) -> tuple[Array, Array]:
        """Solve the Dirichlet rows alone, and return that solution and its residual."""
        x = np.divide(b, self._diagonal, out=np.zeros_like(b), where=self.dirichlet)
        if self._ranks.sum(x.any()):
            return x, self.residual(b, x)
        return x, np.where(self.dirichlet, 0, b)

    def estimate(self, x: Array, residual: Array, solve: Function) -> float:
        """Return the error of x. The first call pays one solve for the matrix's condition."""
        backward = self.backward_error(x, residual)
        if self.condition is None or not self.condition * backward < 1e-8:
            return self._measured(solve(residual), x, backward)
        return self.condition * backward

    def refine(self, b: Array, solve: Function, x: Array | None = None) -> SolveResult:
        """Solve by iterative refinement, from x if it is given. The last correction is the error.

        Once a load has shown the matrix's condition, a small residual ends the work at once.
        """
        with np.errstate(all="ignore"):
            x, error = solve(b) if x is None else x, np.inf
            size = self.norm(self.weights * self.lifted(b)[1]) or np.inf
            passed, self.unrefined = self.unrefined, 0
            for turn in range(6):
                residual = b - self.product(x)
                free = np.where(self.dirichlet, 0, residual)
                left, backward = (
                    self.norm(self.weights * free) / size,
                    self.backward_error(x, free),
                )
                if self.condition is not None and (left <= _REFINED or backward <= 4 * EPS):
                    known = self.condition * backward
                    if known < FEW_DIGITS / 100 and left <= _LOOSEST:
                        self.unrefined = 0 if turn else passed + 1
                        return SolveResult(x, left, known, True, True)
                before, error = error, self._measured(step := solve(residual), x, backward)
                if self.unique_error:
                    error = max(error, left)
                if not error < min(before / 2, NO_DIGITS):
                    break
                x = x + step
                if error < 1e-9:
                    break
            # Componentwise, but for rows whose terms are lost beside the others'.
            stable = left < 1e-12
            if not stable:
                terms = self.weights * (self._terms(x) + np.abs(b))
                terms += 1e-6 * self._ranks.max(terms.max(initial=0))
                rows = np.abs(self.weights * residual) / terms
                stable = not self._ranks.sum(np.any(~(rows < _LOOSEST))) and left < 0.1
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
        x, residual = self.lifted(b)
        if not (size := self.norm(self.weights * residual)):
            return SolveResult(x, 0.0, 0.0, True)
        if guess is not None:
            residual = self.residual(b, x := np.where(self.dirichlet, x, guess))
        reached, error, floor = self.norm(self.weights * residual) / size, 0.0, 0.0
        target, before, stalled = aim * rtol, np.inf, False
        while reached:
            if reached > target:
                step, stalled = correct(residual, max(target / 2, floor / 10) / reached)
                before, trial = reached, np.where(self.dirichlet, x, x + step)
                if np.isfinite(self.norm(trial)):
                    left = self.residual(b, trial)
                    if (now := self.norm(self.weights * left) / size) < before:
                        x, residual, reached = trial, left, now
            error = estimate(x, residual) if estimate and reached <= max(rtol, _LOOSEST) else 0.0
            target = min(aim * rtol, reached * _ERROR_PER_RTOL * rtol / error if error else 1.0)
            if reached <= target:
                break
            signs = np.sign(random_entries(len(x), 0))
            floor = EPS * self.norm(self.weights * self.product(x * signs)) / size
            if stalled or reached <= floor or not reached < before / 2:
                break
        at_floor = reached <= 30 * floor
        converged = reached <= rtol or (at_floor and rtol >= _TIGHTEST and reached <= _LOOSEST)
        return SolveResult(x, reached, error, converged, at_floor)

    def error(self, step: Array, x: Array) -> float:
        """Return the size of a correction beside the field that it changes most.

        A field of a mixed problem that is all round-off, as a zero one is, counts by its terms.
        """
        if self.unique_error:
            return self.unique_error(step, x)
        errors = [self.ratio(step[field], x[field]) for field in self._fields]
        for i, field in enumerate(self._fields if len(errors) > 1 else ()):
            sizes = _inverse(self.weights[field])
            if errors[i] > 1e-9 and self.ratio(sizes * step[field], sizes * x[field]) > 0.03:
                errors[i] = self.ratio(*(self.weights * self._terms(v) for v in (step, x)))
        return max(errors)

    def ratio(self, a: Array, b: Array) -> float:
        """Divide two vectors' norms."""
        above, below = self.norm(a), self.norm(b)
        return above and (above / below if 0 < below < np.inf else np.inf)

    def backward_error(self, x: Array, residual: Array) -> float:
        """Return Jacobi's correction beside each field, which no large row or field can hide."""
        step = self.weights * (self.weights * residual)
        return max(self.ratio(step[field], x[field]) for field in self._fields)

    def _measured(self, step: Array, x: Array, backward: float) -> float:
        error = self.error(step, x)
        # A residual that vanishes in nearly all rows says little of those to come.
        if EPS / 100 < backward < np.inf:
            self.condition = error / backward
        return error

    @cached_property
    def _spread(self) -> Array:
        return self._terms(self.noise) + _inverse(self.weights)

    def _terms(self, x: Array) -> Array:
        """Estimate the root of each row's sum of squared terms."""
        products = [np.abs(self.product(x * random_entries(len(x), seed))) for seed in (1, 2, 3)]
        return np.hypot.reduce(products) / 3**0.5


@lru_cache(maxsize=16)
def random_entries(size: int, seed: int) -> Array:
    """Return seeded numbers of either sign whose size is about one, as a read-only array."""
    values = np.random.default_rng(seed).uniform(-1, 1, size)
    values += 0.5 * np.sign(values)
    values.flags.writeable = False
    return values


def _inverse(values: Array) -> Array:
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)
