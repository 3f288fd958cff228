"""The KSP of a `LinearProblem`: PETSc's own, with the checks and the answers that it promises.

Until the caller names a type, the KSP is of the type "python" and passes its tolerances and its
monitors on to the `AutomaticSolver`. A named method is PETSc's, with one cycle for its PC.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from basix_tn_elements.fenicsx.forms.expansion import UnsupportedError
from basix_tn_elements.fenicsx.libraries import factor_package, load
from basix_tn_elements.fenicsx.petsc_arrays import Owner, is_reused, read, write
from basix_tn_elements.fenicsx.solvers.automatic import RTOL, AutomaticSolver, Control, Report
from basix_tn_elements.fenicsx.solvers.context import Context, unwrapped
from basix_tn_elements.fenicsx.solvers.krylov import OURS
from basix_tn_elements.fenicsx.solvers.one_cycle import OneCycle
from basix_tn_elements.solvers.choice import stalled
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.notices import warn

PETSc: Any = load("petsc4py.PETSc")
_REASONS = PETSc.KSP.ConvergedReason
# PETSc's defaults, which stand for no choice.
_NO_RTOL, _NO_ATOL, _NO_LIMIT = 1e-5, 1e-50, 10_000
# The steps after which our own method takes over from the caller's, unless that has a limit.
_PATIENCE = 150


class _Preconditioner(Context):
    """Solves in full or, under a Krylov method of the caller's, applies one cycle."""

    def __init__(self, solver: AutomaticSolver) -> None:
        super().__init__(solver)
        self.one_cycle, self.cycles = OneCycle(solver), False

    def solve(self, b: Array, transposed: bool) -> Array:
        return (self.one_cycle if self.cycles else self.solver).solve(b, transposed)

    def announce(self, error: BaseException) -> None:
        """The KSP raises the error."""

    def destroy(self, pc: Any) -> None:
        self.one_cycle.destroy()


class _WholeSolver:
    """The context of a KSP whose type the caller has not named."""

    def __init__(self, solver: AutomaticSolver, context: _Preconditioner) -> None:
        self._solver, self._context, self.view = solver, context, context.view

    def solve(self, ksp: Any, b: Any, x: Any, transposed: bool = False) -> None:
        solver, (rtol, atol, _, limit), size = self._solver, ksp.getTolerances(), b.norm()
        A, kernel = (A := ksp.getOperators()[0]), A.getNullSpace()
        control = Control(
            rtol or float(np.clip(0.01 * atol / (size or 1), 1e-12, RTOL)),
            None if limit == _NO_LIMIT else limit,
            read(x) if ksp.getInitialGuessNonzero() else None,
            lambda step, part: _record(ksp, step, part * size),
        )
        try:
            solver.set_operator(A, is_reused(ksp.getPC()))
            _record(ksp, 0, size)
            write(x, solver.solve(read(b), transposed, control))
            if kernel.handle and not transposed:
                kernel.remove(x)
            (A.multTranspose if transposed else A.mult)(x, residual := b.duplicate())
            residual.axpy(-1, b)
            ksp.setResidualNorm(left := residual.norm())
            residual.destroy()
            if solver.report.ksp_type == "preonly":
                _record(ksp, 1, left)
            reason = _REASONS.CONVERGED_ATOL if left < atol else _REASONS.CONVERGED_RTOL
        except BaseException as error:
            if not isinstance(error, np.linalg.LinAlgError):
                solver.forget()
            self._context.error, reason = error, _REASONS.DIVERGED_BREAKDOWN
            x.set(np.nan)
        ksp.setIterationNumber(solver.report.steps)
        ksp.setConvergedReason(reason)

    def solveTranspose(self, ksp: Any, b: Any, x: Any) -> None:
        self.solve(ksp, b, x, True)


def _record(ksp: Any, step: int, residual: float) -> None:
    ksp.logConvergenceHistory(residual)
    ksp.monitor(step, residual)


class ProblemPC(PETSc.PC):
    """Answers for the solver that ran, as scripts that read a factorisation's PC expect."""

    automatic: AutomaticSolver
    _plain: Any = None

    def is_ours(self) -> bool:
        """Tell whether the caller has left it alone."""
        return super().getType() == "python" and isinstance(
            self.getPythonContext(), _Preconditioner
        )

    def getType(self) -> str:
        return self.automatic.report.pc_type if self.is_ours() else super().getType()

    def getFactorMatrix(self) -> Any:
        """Return factors of the caller's own matrix, since ours are of a scaled one.

        Asked before there are factors, this makes the PC PETSc's own LU.
        """
        if not self.is_ours():
            return super().getFactorMatrix()
        pc, is_assembled = self, self.automatic.operator is not None
        if is_assembled and self.automatic.has_current_factors:
            pc = self._plain = self._plain or PETSc.PC().create(self.comm)
            pc.setOperators(*self.getOperators())
        pc.setType("lu")
        pc.setFactorSolverType(factor_package())
        if is_assembled:
            pc.setUp()
        return PETSc.PC.getFactorMatrix(pc)

    def refresh(self) -> None:
        """Have factors that the caller still holds follow the matrix, as PETSc's own do."""
        # The PC holds them, and so does this call.
        if self._plain and self.automatic.fields.ranks.sum(
            self._plain.getFactorMatrix().refcount > 2
        ):
            self._plain.setUp()

    def destroy(self) -> Any:
        if self._plain:
            self._plain.destroy()
        return super().destroy()


class ProblemKSP(PETSc.KSP):
    """Checks each solve, and raises ``LinAlgError`` where our solver fails.

    Attributes:
        load: What to add to the right-hand side of the next solve.
        failure: Why the latest solve by the caller's own preconditioner failed, if it did.
        has_rtol: Whether the caller has named one, which may equal PETSc's default.
    """

    load: Array | None = None
    failure: Exception | None = None
    has_rtol = False

    def prepare(self, solver: AutomaticSolver) -> "ProblemKSP":
        """Create it, with PETSc's defaults."""
        self.create(solver.fields.comm)
        self.setAttr(OURS, True)
        self._pc, self._context = ProblemPC().create(solver.fields.comm), _Preconditioner(solver)
        self._solver = self._pc.automatic = solver
        self.setPC(self._pc)
        return self

    def adopt(self, whole: bool) -> None:
        """Have our solver stand in for the PC and, if ``whole``, for the KSP too."""
        self._pc.setType("python")
        self._pc.setPythonContext(self._context)
        if whole:
            self.setType("python")
            self.setPythonContext(_WholeSolver(self._solver, self._context))

    @property
    def account(self) -> str:
        """What the latest solve used, and why."""
        return str(self._solver.report)

    def getPC(self) -> Any:
        pc = super().getPC()
        return self._pc if pc.handle == self._pc.handle else pc

    def getType(self) -> str:
        return self._solver.report.ksp_type if self._is_whole() else super().getType()

    def setTolerances(self, rtol: Any = None, *args: Any, **kwargs: Any) -> None:
        self.has_rtol |= rtol is not None
        super().setTolerances(rtol, *args, **kwargs)

    def solve(self, b: Any, x: Any) -> None:
        if self.load is not None:
            write(b, read(b) + self.load)
            self.load = None
        self._run(super().solve, b, x, False)

    def solveTranspose(self, b: Any, x: Any) -> None:
        self._run(super().solveTranspose, b, x, True)

    def matSolve(self, B: Any, X: Any) -> None:
        self._run(super().matSolve, B, X, None)

    def matSolveTranspose(self, B: Any, X: Any) -> None:
        self._run(super().matSolveTranspose, B, X, None)

    def destroy(self) -> Any:
        if self.handle:
            self._pc.destroy()
            self._solver.destroy()
        return super().destroy()

    def _is_whole(self) -> bool:
        return super().getType() == "python" and isinstance(self.getPythonContext(), _WholeSolver)

    def _run(self, solve: Callable[..., None], b: Any, x: Any, transposed: bool | None) -> None:
        """``transposed`` is None for a block of loads, which PETSc takes column by column."""
        context, pc, self.failure = self._context, self.getPC(), None
        (A, P), is_ours = self.getOperators(), pc is self._pc and pc.is_ours()
        if self._is_whole() and not (is_ours and A.handle == P.handle):
            self.setType("gmres")  # PETSc's default, as in DOLFINx's class
        if not is_ours:
            solve(b, x)
            self._solver.report = Report(
                method=f"{self.getType()} with {pc.getType()}", reason="you chose"
            )
            return None if transposed is None else self._check_callers(b, x, transposed)
        kind, tolerances = super().getType(), self.getTolerances()
        iterates = not (self._is_whole() or kind in ("preonly", "none"))
        self._solver.only_factors = "" if self._is_whole() else "you chose"
        if tolerances[0] == _NO_RTOL and not self.has_rtol:
            super().setTolerances(RTOL)
        try:
            with unwrapped():
                context.error, context.cycles = None, iterates and self._has_cycle()
                if iterates and transposed is not None and A.handle == P.handle:
                    self._iterate(solve, b, x, transposed)
                else:
                    solve(b, x)
        finally:
            super().setTolerances(*tolerances)
        if context.error:
            raise context.error
        pc.refresh()

    def _has_cycle(self) -> bool:
        """Build multigrid for the caller's method, or say why it gets factors."""
        solver = self._solver
        solver.set_operator(self.getOperators()[1], is_reused(self._pc))
        if solver.has_current_factors and solver.report.reason != "you chose" and solver.loads:
            solver.only_factors = solver.report.reason
            return False
        try:
            words = f"your ksp_type with {solver.cycle().description}"
        except (UnsupportedError, np.linalg.LinAlgError) as error:
            solver.only_factors = str(error)
            warn(
                f"your ksp_type is preconditioned by {factor_package().upper()}, as {error}; name "
                "a pc_type to avoid that"
            )
            return False
        solver.report = Report(pc_type="python", method=words)
        return True

    def _iterate(self, solve: Callable[..., None], b: Any, x: Any, transposed: bool) -> None:
        """Run the caller's method, and again on the residual if its norm has hidden an error."""
        solver, A, (rtol, atol, _, limit) = (
            self._solver,
            self._solver.operator,
            self.getTolerances(),
        )
        assert A is not None
        check = A.transposed_check if transposed else A.check
        rows, columns = (1, A.balance) if transposed else (A.balance, 1)
        is_limited, steps = limit != _NO_LIMIT, 0
        limit = limit if is_limited else _PATIENCE

        def run(residual: Array, tolerance: float, start: Any = 0) -> tuple[Array, bool]:
            nonlocal steps
            write(given, residual / rows)
            write(x, start)
            PETSc.KSP.setTolerances(self, tolerance, max_it=limit - steps)
            solve(given, x)
            if self._context.error:
                raise self._context.error
            steps += self.getIterationNumber()
            return read(x) / columns, self.getConvergedReason() < 0 or steps >= limit

        with Owner(A.comm) as owner:
            b.copy(given := owner.keep(b.duplicate()))
            matrix = self.getOperators()[0]
            if (
                kernel := matrix.getNullSpace() if transposed else matrix.getTransposeNullSpace()
            ).handle:
                kernel.remove(given)
            load_ = solver.guarantees.admissible(A, rows * read(given))
            first, reason = run(load_, rtol, read(x))[0], self.getConvergedReason()
            if reason == _REASONS.CONVERGED_ITS or (
                reason > 0 and atol > max(_NO_ATOL, self.getResidualNorm())
            ):
                return

            def estimate(x: Array, residual: Array) -> float:
                return check.estimate(
                    x, residual, lambda r: self._context.solve(r / rows, transposed) / columns
                )

            def correct(residual: Array, tolerance: float) -> tuple[Array, bool]:
                return (
                    run(residual, max(tolerance, 1e-13)) if steps < limit else (0 * residual, True)
                )

            guess = first if np.isfinite(check.norm(first)) else None
            result = check.iterate(load_, correct, rtol or RTOL, estimate, guess)
        self.setIterationNumber(steps)
        if result.converged:
            write(x, columns * solver.guarantees.accepted(result, rtol))
        elif is_limited:
            hint = "raise ksp_max_it, or leave the choice of solver out of petsc_options"
            raise stalled(self.getType(), result, steps, rtol, hint)
        else:
            # A weak conductor can hold the preconditioned norm up, and CG needs symmetry.
            solver.only_factors = ""
            write(x, solver.solve(load_ / rows, transposed, Control(rtol or RTOL)))
            solver.report = solver.report._replace(reason=f"your {self.getType()} had stalled")
        self.setConvergedReason(max(self.getConvergedReason(), _REASONS.CONVERGED_RTOL))

    def _check_callers(self, b: Any, x: Any, transposed: bool) -> None:
        """Check a solver that is all the caller's, and refine it if it is a direct one."""
        (A, P), solver, pc = self.getOperators(), self._solver, self.getPC()
        is_direct = pc.getType() in ("lu", "cholesky") and self.getType() == "preonly"
        is_direct &= A.handle == P.handle
        with Owner(solver.fields.comm) as owner:
            if (reason := self.getConvergedReason()) < 0:
                residual = read(b) - owner.function(A.mult, A)(read(x))
                left = owner.ranks.sum(np.linalg.norm(residual) ** 2) ** 0.5 / (b.norm() or 1)
                hint = (
                    "the system is singular, or memory ran out" if is_direct else "raise ksp_max_it"
                )
                self.failure = np.linalg.LinAlgError(
                    f"{self.getType()} with {pc.getType()} did not converge (PETSc's reason "
                    f"{reason}): the residual is {left:.1e} of the right-hand side after "
                    f"{self.getIterationNumber()} steps; {hint}, or leave the choice of solver "
                    "to us"
                )
            elif is_direct and not (transposed or A.getNullSpace().handle or is_reused(pc)):
                solver.set_operator(A)
                operator = solver.operator
                assert operator is not None
                inverse, balance = owner.function(pc.apply, A), operator.balance
                result = operator.check.refine(
                    balance * read(b), lambda r: inverse(r / balance), read(x)
                )
                try:
                    write(x, solver.guarantees.accepted(result, 0.0))
                except np.linalg.LinAlgError as error:
                    self.failure = error
