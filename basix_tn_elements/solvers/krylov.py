"""SciPy's Krylov methods, restarted on the true residual as often as a `ResidualCheck` asks."""

from collections.abc import Callable
from contextlib import suppress
from math import inf, log10
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg, gmres
from tqdm import tqdm

from basix_tn_elements.solvers.choice import Options, StagnationTest, stalled
from basix_tn_elements.solvers.residual_check import Function, ResidualCheck, SolveResult
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.memory import available_memory

_RESTART = 150


class _StopError(Exception):
    pass


class Iteration:
    """CG or GMRES.

    Args:
        options: The caller's.
        operator: The matrix's action.
        preconditioner: An approximate inverse.
        definite: Whether both are Hermitian and positive, so that CG serves.
        diagonal: For the `ResidualCheck`.
        budget: For the `StagnationTest`, if the caller leaves us the choice of solver.
    """

    def __init__(
        self,
        options: Options,
        operator: Function,
        preconditioner: Function,
        definite: bool,
        diagonal: Array,
        budget: Callable[[], float] = lambda: inf,
    ) -> None:
        self.options, self.check = options, ResidualCheck(operator, diagonal, plain=True)
        self._operator, self._preconditioner, self._definite = operator, preconditioner, definite
        self._stagnation = StagnationTest(budget) if options.solver == "auto" else StagnationTest()
        self._bar: Any = None
        self._reached, self._stalled = 1.0, False

    @property
    def steps(self) -> int:
        """The number of steps that all runs have taken."""
        return self._stagnation.steps

    def estimate(self, x: Array, residual: Array) -> float:
        """Return the error of a solution, as the preconditioner sees it."""
        return self.check.error(self._preconditioner(residual), x)

    def solve(
        self,
        b: Array,
        hint: str,
        estimate: Callable[[Array, Array], float] | None = None,
        correct: Callable[[Array, float], tuple[Array, bool]] | None = None,
        aim: float = 1.0,
    ) -> SolveResult:
        """Iterate to the tolerance, or raise `StalledError` with what the caller should change."""
        style, rtol = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}", self.options.rtol
        hidden, self._reached = not self.options.progress, 1.0
        with tqdm(desc="solving", total=1.0, bar_format=style, disable=hidden) as self._bar:
            result = self.check.iterate(b, correct or self.correct, rtol, estimate, aim=aim)
        if not result.converged:
            raise stalled("CG" if self._definite else "GMRES", result, self.steps, rtol, hint)
        return result

    def correct(self, b: Array, tolerance: float) -> tuple[Array, bool]:
        """Run one round, until its own estimate of the residual has fallen by this factor."""
        weights = np.where(self.check.weights > 0, self.check.weights, 1)
        if not (size := self.check.norm(weights * b)):
            return b, False
        tolerance, history = max(tolerance, 1e-13), [1.0]

        def record(residual: float) -> None:
            history.append(min(residual, history[-1]))
            self._stalled = self._stagnation.gives_up(history, tolerance)
            self._show(residual)

        with np.errstate(all="ignore"):
            solve = self._cg if self._definite else self._gmres
            x = solve(weights * b / size, weights, tolerance, record)
        self._reached *= history[-1]
        return size * x, self._stalled

    def _cg(self, b: Array, weights: Array, tolerance: float, record: Any) -> Array:
        latest = [np.zeros_like(b)]

        def precondition(residual: Array) -> Array:
            record(float(np.linalg.norm(residual)))
            if self._stalled:
                raise _StopError
            return self._preconditioner(residual / weights) / weights

        operator = _wrapped(lambda v: weights * self._operator(weights * v), b)
        with suppress(_StopError):
            more = {"M": _wrapped(precondition, b), "callback": lambda x: latest.__setitem__(0, x)}
            cg(operator, b, rtol=tolerance, maxiter=2**30, **more)
        return weights * latest[0]

    def _gmres(self, b: Array, weights: Array, tolerance: float, record: Any) -> Array:
        # Preconditioned from the right, so that what it minimises is the residual itself.
        def product(v: Array) -> Array:
            # SciPy cannot be stopped, but ends a restart where the space ceases to grow.
            if self._stalled:
                return np.zeros_like(v)
            return weights * self._operator(self._preconditioner(v / weights))

        def note(residual: float) -> None:
            if not self._stalled:
                record(residual)

        restart, y = min(_RESTART, max(20, available_memory() // (3 * b.nbytes))), None
        options = {"restart": restart, "maxiter": 1, "callback": note, "callback_type": "pr_norm"}
        while True:
            before = self.steps
            y, unfinished = gmres(_wrapped(product, b), b, y, rtol=tolerance, **options)
            if self._stalled or not unfinished or self.steps - before < restart:
                return self._preconditioner(y / weights)

    def _show(self, factor: float) -> None:
        if self.options.progress and self._bar is not None:
            residual = self._reached * factor
            done = log10(residual) / log10(self.options.rtol) if residual > 0 else 1.0
            self._bar.n = float(np.clip(done, self._bar.n, 1))
            self._bar.set_postfix_str(f"step {self.steps}, residual {residual:.1e}")


def _wrapped(function: Function, like: Array) -> LinearOperator:
    return LinearOperator((len(like),) * 2, function, dtype=like.dtype)
