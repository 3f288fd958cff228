"""One round of PETSc's CG or GMRES, in the norm of a `ResidualCheck`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.petsc_arrays import Owner, Shell
from basix_tn_elements.solvers.choice import StagnationTest
from basix_tn_elements.solvers.residual_check import ResidualCheck
from basix_tn_elements.support.arrays import Array

RESTART = 100


class Rounds:
    """Building is collective.

    Args:
        owner: Keeps PETSc's objects.
        matrix: The matrix.
        check: Its judge.
        cycle: The preconditioner, a `FormMultigrid` or a `MatrixMultigrid`.

    Attributes:
        method: "cg" or "gmres".
    """

    def __init__(self, owner: Owner, matrix: Any, check: ResidualCheck, cycle: Any) -> None:
        PETSc, product, definite = load("petsc4py.PETSc"), cycle.product, cycle.is_definite
        self._weights = w = np.where(check.weights > 0, check.weights, 1)
        self._check, self.method = check, "cg" if definite else "gmres"
        shell = Shell(lambda x: w * product(w * x))
        scaled = owner.keep(PETSc.Mat().createPython(matrix.getSizes(), shell, comm=owner.comm))
        scaled.setUp()
        self._ksp = ksp = owner.keep(PETSc.KSP().create(owner.comm))
        ksp.setOperators(scaled)
        ksp.setType(self.method)
        ksp.setGMRESRestart(RESTART)
        ksp.setPCSide(PETSc.PC.Side.LEFT if definite else PETSc.PC.Side.RIGHT)
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setTolerances(max_it=2**30)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(Shell(lambda r: cycle(r / w) / w))
        self._solve = owner.function(ksp.solve, scaled)

    def correct(
        self,
        b: Array,
        tolerance: float,
        stagnation: StagnationTest,
        monitor: Callable[[int, float], None],
    ) -> tuple[Array, bool]:
        """Solve until the residual has fallen by a factor, and tell whether the watch gave up."""
        reasons = load("petsc4py.PETSc").KSP.ConvergedReason
        size, history, tolerance = self._check.norm(self._weights * b), [1.0], max(tolerance, 1e-13)

        def test(_: Any, step: int, residual: float) -> int:
            if step < len(history):  # the start, or a restart
                return reasons.ITERATING
            history.append(min(residual, history[-1]))
            hopeless = stagnation.gives_up(history, tolerance)
            monitor(stagnation.steps, size * residual)
            if residual <= tolerance:
                return reasons.CONVERGED_RTOL
            return reasons.DIVERGED_DTOL if hopeless else reasons.ITERATING

        self._ksp.setConvergenceTest(test)
        x = self._solve(self._weights * b / size)
        return size * self._weights * x, self._ksp.getConvergedReason() < 0
