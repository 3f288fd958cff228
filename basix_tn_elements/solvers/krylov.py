"""SciPy's Krylov methods, judged by the true residual."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from math import log10
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg, gmres
from tqdm import tqdm

from basix_tn_elements.support.arrays import Array, as_numbers
from basix_tn_elements.support.memory import available_memory

SOLVERS = ("auto", "direct", "iterative")
MAX_STEPS = 1000
# A solve has stalled if this many steps gain no digit. With a direct solver at hand, half do.
_PATIENCE = 150
# Within these bounds, a residual that round-off holds above rtol passes, as a direct one would.
_TIGHTEST, _LOOSEST = 1e-11, 1e-6

Function = Callable[[Array], Array]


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


class _StopError(Exception):
    pass


class Iteration:
    """Rounds of CG or GMRES, each on the true residual that the last one left.

    Args:
        options: The caller's.
        operator: The matrix's action.
        preconditioner: An approximate inverse.
        definite: Whether both are Hermitian and positive, so that CG serves.
    """

    def __init__(
        self, options: Options, operator: Function, preconditioner: Function, definite: bool
    ) -> None:
        self.options, self.steps = options, 0
        self._operator, self._preconditioner, self._definite = operator, preconditioner, definite
        self._bar: Any = None
        self._reached, self._stalled = 1.0, False

    def solve(
        self,
        b: Array,
        mend: str,
        product: Function | None = None,
        correction: Callable[[Array, float], Array] | None = None,
        aim: float = 1.0,
    ) -> Array:
        """Return x with ``|b − A x| ≤ rtol |b|``, or raise `StalledError`.

        Args:
            b: The right-hand side.
            mend: What the caller should change if the solve fails.
            product: A, if the iteration works in another basis.
            correction: Then, `correct` in the basis of b.
            aim: Go on to this part of the tolerance, if round-off allows it.
        """
        product, correction = product or self._operator, correction or self.correct
        x, residual, rtol = np.zeros_like(b), b, self.options.rtol
        if not (size := _norm(b)):
            return x
        style = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        with tqdm(
            desc="solving", total=1.0, bar_format=style, disable=not self.options.progress
        ) as self._bar:
            self._reached = 1.0
            while self._reached > aim * rtol:
                trial = x + correction(residual, aim * rtol / self._reached / 2)
                left, before = b - product(trial) if np.isfinite(trial).all() else b, self._reached
                if (reached := _norm(left) / size) < before:
                    x, residual, self._reached = trial, left, reached
                    self._show(1.0)
                if self._stalled or not reached < before / 2:
                    break
        if self._reached <= rtol:
            return x
        floor = _norm(product(x * np.random.default_rng(0).uniform(-1, 1, len(x)))) * 2**-52 / size
        if rtol >= _TIGHTEST and self._reached <= min(_LOOSEST, 30 * floor):
            return x
        if self._reached <= 30 * floor:
            mend = f"round-off allows no less, so raise rtol; if it is far above 1e-10, {mend}"
        raise StalledError(
            f"{'CG' if self._definite else 'GMRES'} did not converge: the residual is "
            f"{self._reached:.1e} of the right-hand side after {self.steps} steps, and rtol is "
            f"{rtol:g}; {mend}"
        )

    def correct(self, b: Array, tolerance: float) -> Array:
        """Run one round, until its own estimate of the residual has fallen by this factor."""
        if not (size := _norm(b)):
            return b
        b, tolerance, history = b / size, max(tolerance, 1e-13), [1.0]
        patience = (
            _PATIENCE // 2 if self.options.solver == "auto" and not self._definite else _PATIENCE
        )

        def record(residual: float) -> None:
            self.steps += 1
            history.append(min(residual, history[-1]))
            self._show(residual)
            slow = len(history) > patience and history[-1] > history[-patience] / 10
            self._stalled = slow or self.steps >= MAX_STEPS or not np.isfinite(residual)

        def wrapped(function: Function) -> LinearOperator:
            return LinearOperator((len(b),) * 2, function, dtype=b.dtype)

        with np.errstate(all="ignore"):
            if self._definite:
                return size * self._cg(b, tolerance, record, wrapped)
            return size * self._gmres(b, tolerance, record, wrapped, patience)

    def _cg(self, b: Array, tolerance: float, record: Any, wrapped: Any) -> Array:
        latest = [np.zeros_like(b)]

        def precondition(residual: Array) -> Array:
            record(_norm(residual))
            if self._stalled:
                raise _StopError
            return self._preconditioner(residual)

        with suppress(_StopError):
            options = {"M": wrapped(precondition), "callback": lambda x: latest.__setitem__(0, x)}
            cg(wrapped(self._operator), b, rtol=tolerance, maxiter=MAX_STEPS, **options)
        return latest[0]

    def _gmres(self, b: Array, tolerance: float, record: Any, wrapped: Any, restart: int) -> Array:
        # Preconditioned from the right, so that what it minimises is the residual itself.
        operator, y = wrapped(lambda v: self._operator(self._preconditioner(v))), None
        restart = min(restart, MAX_STEPS, max(20, available_memory() // (3 * b.nbytes)))
        options = {"restart": restart, "maxiter": 1, "callback": record, "callback_type": "pr_norm"}
        while True:
            before = self.steps
            y, unfinished = gmres(operator, b, y, rtol=tolerance, **options)
            if self._stalled or not unfinished or self.steps - before < restart:
                return self._preconditioner(y)

    def _show(self, factor: float) -> None:
        if self.options.progress and self._bar is not None:
            residual = self._reached * factor
            done = log10(residual) / log10(self.options.rtol) if residual > 0 else 1.0
            self._bar.n = float(np.clip(done, self._bar.n, 1))
            self._bar.set_postfix_str(f"step {self.steps}, residual {residual:.1e}")


def _norm(vector: Array) -> float:
    """Scaled, since the squares of small units underflow."""
    size = np.abs(vector).max(initial=0)
    return float(size * np.linalg.norm(vector / size)) if 0 < size < np.inf else float(size)
