"""The multigrid cycle. It knows no family and no back end."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from basix_tn_elements.matrix_free.transfers import Map, Solver, Transfer, image
from basix_tn_elements.support.arrays import Array


@dataclass(frozen=True)
class Level:
    """One space of the cycle.

    Attributes:
        operator: A.
        smoother: An approximate inverse S, scaled so that no eigenvalue of S A exceeds one.
        steps: How often it is applied, before and again after the correction.
        correction: Solves for what the smoother leaves, in a coarser space or in several.
    """

    operator: Map
    smoother: Map
    steps: int
    correction: Solver

    def __call__(self, b: Array) -> Array:
        """Return an approximate solution of ``A x = b``; the map is symmetric if A and S are."""
        x, residual = np.zeros_like(b), b.copy()
        self.operator.add(self._smooth(x, residual), residual, -1.0)
        correction = self.correction(residual)
        x += correction
        self.operator.add(correction, residual, -1.0)
        self._smooth(x, residual)
        return x

    def _smooth(self, x: Array, residual: Array) -> Array:
        """Chebyshev's iteration of the fourth kind. Return the step that the residual lacks."""
        step = np.zeros_like(x)
        for i in range(self.steps):
            if i:
                self.operator.add(step, residual, -1.0)
                step *= (2 * i - 1) / (2 * i + 3)
            self.smoother.add(residual, step, (8 * i + 4) / (2 * i + 3))
            x += step
        return step


def through(transfer: Transfer, solver: Solver) -> Solver:
    """Return ``T solver Tᵀ``."""
    return lambda residual: image(transfer, solver(transfer.back(residual)))


def in_turn(operator: Map, solvers: Sequence[Solver]) -> Solver:
    """Apply solvers one after the other, each to the residual that those before it leave."""

    def solve(b: Array) -> Array:
        x, residual = solvers[0](b), b.copy()
        step = x
        for solver in solvers[1:]:
            operator.add(step, residual, -1.0)
            step = solver(residual)
            x = x + step
        return x

    return solve


def turned(x: Array, phases: Array | None) -> Array:
    """Multiply a vector by one number a DoF."""
    if phases is None or not np.iscomplexobj(phases):
        return x if phases is None else x * phases
    product = (x[0] + 1j * x[1]) * phases
    return np.array([product.real, product.imag])


def largest_eigenvalue(
    operator: Map, smoother: Map, start: Array, total: Callable[[float], float], steps: int
) -> float:
    """Estimate that of ``S A`` from below by Lanczos's method, from a residual ``start``."""
    residual, before, beside = start, np.zeros_like(start), []
    diagonal: list[float] = []
    for _ in range(steps):
        field = np.zeros_like(start)
        smoother.add(residual, field)
        norm = np.sqrt(max(total(float(np.vdot(residual, field))), 0))
        if norm <= 1e-8 * max(diagonal, default=0):
            break
        residual, field, after = residual / norm, field / norm, np.zeros_like(start)
        operator.add(field, after)
        diagonal.append(total(float(np.vdot(after, field))))
        beside.append(norm)
        residual, before = after - diagonal[-1] * residual - norm * before, residual
    if not any(diagonal):
        return 1.0
    return float(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[1:], -1))[-1])


def spectral_radius(
    apply: Solver, start: Array, weights: Array, total: Callable[[Any], Any], steps: int
) -> float:
    """Estimate that of a map of residuals by Arnoldi's method, in a weighed inner product."""
    basis: list[Array] = []
    hessenberg = np.zeros((steps + 1, steps), dtype=start.dtype)
    # The first product weeds out what the map hardly sees.
    vector = apply(start)
    for step in range(steps + 1):
        for i, other in enumerate(basis):
            hessenberg[i, step - 1] = total(np.vdot(weights * other, weights * vector))
            vector = vector - hessenberg[i, step - 1] * other
        size = total(np.linalg.norm(weights * vector) ** 2) ** 0.5
        if step == steps or size <= 1e-8 * np.abs(hessenberg).max():
            break
        if step:
            hessenberg[step, step - 1] = size
        basis.append(vector / size)
        vector = apply(basis[-1])
    return float(np.abs(np.linalg.eigvals(hessenberg[:step, :step])).max(initial=1.0))
