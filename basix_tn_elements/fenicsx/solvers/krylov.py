"""One run of PETSc's CG or GMRES, in the norm of a `ResidualCheck`."""

from collections.abc import Callable
from typing import Any

from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.petsc_arrays import GuardedShell, Owner
from basix_tn_elements.solvers.choice import StagnationTest
from basix_tn_elements.solvers.residual_check import Function
from basix_tn_elements.support.arrays import Array

RESTART = 100
# The attribute that marks a KSP as one of ours, which ``basix-tn run`` leaves alone.
OURS = "basix_tn_own_solver"
Monitor = Callable[[int, float], None]


def run_krylov(
    method: str,
    matrix: Any,
    steps: tuple[Function, Function],
    weights: Array,
    b: Array,
    tolerance: float,
    stagnation: StagnationTest,
    monitor: Monitor | None = None,
) -> tuple[Array, bool]:
    """Solve until the weighed residual has fallen by a factor. This is collective.

    Args:
        method: "cg", "gmres" or "fgmres".
        matrix: Gives the layout of the vectors.
        steps: The matrix's action, and the preconditioner.
        weights: The weight of each row, which must be positive.
        b: The right-hand side.
        tolerance: The factor by which the residual must fall.
        stagnation: Counts the steps, and may end them.
        monitor: Takes that count and the residual, as a part of ``b``.

    Returns:
        The solution, and whether the iteration was given up.
    """
    PETSc, (product, precondition) = load("petsc4py.PETSc"), steps
    reasons, history, tolerance = PETSc.KSP.ConvergedReason, [1.0], max(tolerance, 1e-13)

    def test(_: Any, step: int, residual: float) -> int:
        if step < len(history):  # the start, or a restart
            return reasons.ITERATING
        history.append(min(residual, history[-1]))
        try:
            hopeless = stagnation.gives_up(history, tolerance)
            if monitor:
                monitor(stagnation.steps, residual)
        except BaseException as error:
            shells[0].error, hopeless = error, True
        if residual <= tolerance:
            return reasons.CONVERGED_RTOL
        return reasons.DIVERGED_DTOL if hopeless else reasons.ITERATING

    shells = [
        GuardedShell(lambda x: weights * product(weights * x)),
        GuardedShell(lambda r: precondition(r / weights) / weights),
    ]
    with Owner(matrix.comm.tompi4py()) as owner:
        scaled = owner.keep(PETSc.Mat().createPython(matrix.getSizes(), shells[0], comm=owner.comm))
        ksp = owner.keep(PETSc.KSP().create(owner.comm))
        ksp.setAttr(OURS, True)
        ksp.setOperators(scaled.setUp())
        ksp.setType(method)
        ksp.setGMRESRestart(RESTART)
        ksp.setPCSide(PETSc.PC.Side.LEFT if method == "cg" else PETSc.PC.Side.RIGHT)
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setTolerances(max_it=2**30)
        ksp.setConvergenceTest(test)
        (pc := owner.keep(ksp.getPC())).setType("python")
        pc.setPythonContext(shells[1])
        # The squares of small units would underflow.
        peak = owner.ranks.max(abs(b := weights * b).max(initial=0))
        size = peak * owner.ranks.sum((abs(b / peak) ** 2).sum()) ** 0.5
        x, stalled = owner.function(ksp.solve, scaled)(b / size), ksp.getConvergedReason() < 0
    for shell in shells:
        shell.reraise()
    return size * weights * x, stalled
