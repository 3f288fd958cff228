"""SciPy's eigensolvers."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, lobpcg

from basix_tn_elements.solvers.pencil import Modes, applied
from basix_tn_elements.solvers.residual_check import Function
from basix_tn_elements.support.arrays import Array

MAX_STEPS = 150


class SciPyEigensolvers:
    """ARPACK and LOBPCG as `Eigensolvers`.

    Args:
        tick: Called at each solve with the factors or the cycle.
    """

    def __init__(self, tick: Callable[[], Any] = lambda: None) -> None:
        self._tick = tick

    def largest(
        self, operator: Function, start: Array, count: int, rtol: float, rightmost: bool
    ) -> Modes:
        matrix = LinearOperator((len(start),) * 2, self._counted(operator), dtype=start.dtype)
        options = {"which": "LR" if rightmost else "LM", "tol": rtol, "maxiter": MAX_STEPS}
        try:
            values, vectors = eigs(matrix, count, v0=start, ncv=2 * count + 10, **options)
        except ArpackError as error:
            raise np.linalg.LinAlgError(
                f"the modes did not converge ({error}); move near"
            ) from None
        if not np.iscomplexobj(start):
            vectors = np.hstack([vectors.real, vectors.imag[:, values.imag != 0]])
        return Modes(values, vectors.T)

    def lowest(
        self, A: Function, M: Function, inverse: Function, start: Array, count: int, atol: float
    ) -> Modes:
        def precondition(residuals: Array) -> Array:
            # SciPy would wait for the spare vectors too, but ends where the space ceases to grow.
            if residuals.shape[1] <= spare:
                return np.zeros_like(residuals)
            return applied(self._counted(inverse), residuals.T).T

        products = [lambda X, f=f: applied(f, X.T).T for f in (A, M)]
        options = {"tol": atol, "largest": False, "retResidualNormsHistory": True}
        X, left, spare = start.T, MAX_STEPS, len(start) - count
        dropped = Modes(np.empty(0), start[:0])
        # SciPy never wakes a vector that has once converged, though another may take its place.
        while left > 0:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                values, X, history = lobpcg(
                    products[0], X, products[1], precondition, maxiter=left, **options
                )
            if np.abs(history[-1][:count]).max() <= 2 * atol:
                return Modes(np.append(values, dropped.values), np.vstack([X.T, dropped.vectors]))
            left -= max(5, len(history))
            # It returns the block of least mean residual. The last spare may make that an early
            # one, and with too few vectors awake it is the start.
            if spare:
                end = count + max(1, spare - 1)
                rest = np.vstack([X.T[end:], dropped.vectors])
                dropped = Modes(np.append(values[end:], dropped.values), rest)
                X, spare = X[:, :end], spare - 1
            elif len(history) <= 2:
                options["tol"] /= 4
        raise np.linalg.LinAlgError(
            f"LOBPCG did not converge in {MAX_STEPS} steps; use solver='direct'"
        )

    def _counted(self, function: Function) -> Function:
        def apply(x: Array) -> Array:
            self._tick()
            return function(x)

        return apply
