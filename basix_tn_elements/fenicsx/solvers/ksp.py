"""The KSP of a `LinearProblem`. It is the caller's to change, and we never change it back.

Until the caller names a type, both the KSP and its PC are of type "python", and `Automatic` solves.
"""

from typing import Any

import numpy as np

from basix_tn_elements.fenicsx.libraries import factor_package, load
from basix_tn_elements.fenicsx.petsc_arrays import Owner, read, write
from basix_tn_elements.fenicsx.solvers.automatic import Automatic, Request
from basix_tn_elements.solvers.choice import StagnationTest
from basix_tn_elements.support.arrays import Array

PETSc: Any = load("petsc4py.PETSc")
RTOL = 1e-10
# PETSc's defaults, which stand for no choice.
_NO_RTOL, _NO_LIMIT = 1e-5, 10_000
_DIRECT = ("lu", "cholesky")


class Context:
    """That of the KSP. It keeps an error for later, as one raised through PETSc locks vectors."""

    def __init__(self, automatic: Automatic) -> None:
        self.automatic, self.transposed = automatic, False
        self.error: Exception | None = None
        self.function: Any = None

    def solve(self, ksp: Any, b: Any, x: Any) -> None:
        """Be the whole solver."""
        automatic, A, reasons = self.automatic, ksp.getOperators()[0], PETSc.KSP.ConvergedReason
        try:
            if self.transposed and not (matrix := automatic.update(A)).is_symmetric:
                values = automatic.directly(matrix, read(b), "it solves with the transpose", True)
            else:
                values = automatic.solve(A, read(b), _request(ksp, x, automatic))
        except Exception as error:
            self.error, values = error, np.full(x.getLocalSize(), np.nan)
        write(x, values)
        if (kernel := A.getNullSpace()).handle:
            kernel.remove(x)
        ksp.setIterationNumber(automatic.steps)
        ksp.setConvergedReason(reasons.DIVERGED_BREAKDOWN if self.error else reasons.CONVERGED_RTOL)

    solveTranspose = solve

    def view(self, _: Any, viewer: Any) -> None:
        matrix = self.automatic.matrix
        levels = f"\n{matrix.cycle}" if matrix and matrix.has("cycle") else ""
        viewer.printfASCII(f"{self.automatic.account}{levels}\n")


class _Preconditioner:
    """Under a type of the caller's: the factors for "preonly", and otherwise the cycle."""

    def __init__(self, context: Context) -> None:
        self._context, self.view = context, context.view

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        context = self._context
        solve = context.function or context.automatic.preconditioner(pc.getOperators()[1])[1]
        write(y, solve(read(x)))

    applyTranspose = apply


class ProblemPC(PETSc.PC):
    """Answers for the solver that ran, as scripts that read it expect."""

    automatic: Automatic

    def is_ours(self) -> bool:
        """Tell whether the caller has left it alone."""
        return super().getType() == "python" and isinstance(
            self.getPythonContext(), _Preconditioner
        )

    def getType(self) -> str:
        return self.automatic.types[1] if self.is_ours() else super().getType()

    def getFactorMatrix(self) -> Any:
        """Asked before there are factors, this makes the PC PETSc's own LU."""
        if (matrix := self.automatic.matrix) and matrix.has("factors"):
            return matrix.factors.pc.getFactorMatrix()
        if self.is_ours():
            self.setType("lu")
            self.setFactorSolverType(factor_package())
        if matrix:
            self.setUp()
        return super().getFactorMatrix()


class ProblemKSP(PETSc.KSP):
    """Judges each solve.

    Attributes:
        replaces_lu: Whether a factorisation that the caller names counts as no choice.
        load: What to add to the right-hand side of the next solve.
        failure: Why the latest solve by the caller's own solver failed, if it did.
        account: What the latest solve used, and why.
    """

    replaces_lu, account = False, "nothing has been solved yet"
    load: Array | None = None
    failure: Exception | None = None

    def prepare(self, comm: Any) -> "ProblemKSP":
        """Create it."""
        self.create(comm)
        self._pc = ProblemPC().create(comm)
        self.setPC(self._pc)
        return self

    def adopt(self, automatic: Automatic, ksp: bool, pc: bool) -> None:
        """Have our solver stand in for the KSP, for the PC, or for neither."""
        self._context, self._pc.automatic = Context(automatic), automatic
        if pc:
            self._pc.setType("python")
            self._pc.setPythonContext(_Preconditioner(self._context))
        if ksp:
            self.setType("python")
            self.setPythonContext(self._context)

    def getPC(self) -> Any:
        pc = super().getPC()
        return self._pc if pc.handle == self._pc.handle else pc

    def getType(self) -> str:
        return self._context.automatic.types[0] if self._is_ours() else super().getType()

    def solve(self, b: Any, x: Any) -> None:
        if self.load is not None:
            write(b, read(b) + self.load)
            self.load = None
        self._run(super().solve, b, x, False)

    def solveTranspose(self, b: Any, x: Any) -> None:
        self._run(super().solveTranspose, b, x, True)

    def destroy(self) -> Any:
        if hasattr(self, "_context"):
            self._context.automatic.destroy()
        self._pc.destroy()
        return super().destroy()

    def _is_ours(self) -> bool:
        return super().getType() == "python" and self.getPythonContext() is self._context

    def _run(self, solve: Any, b: Any, x: Any, transposed: bool) -> None:
        context, pc, (A, P) = self._context, self.getPC(), self.getOperators()
        context.transposed, context.error, self.failure = transposed, None, None
        ours = pc is self._pc and pc.is_ours()
        if self._is_ours() and not ours:
            self.setType("gmres")  # PETSc's default, as in DOLFINx's class
        kind = PETSc.KSP.getType(self)
        factorises = not ours and pc.getType() in _DIRECT and A.handle == P.handle
        if self.replaces_lu and ours and kind not in ("python", "preonly"):
            pc.setType("ilu" if A.comm.size == 1 else "bjacobi")  # as DOLFINx's class would have
            ours = False
        if self._is_ours():
            solve(b, x)
        elif factorises and self.replaces_lu and kind in ("preonly", "gmres", None):
            context.solve(self, b, x)
        elif ours:
            self._named(solve, b, x)
        else:
            self.account = f"{kind} with {pc.getType()}, as you chose"
            solve(b, x)
            if not self.replaces_lu:
                self._check(b, x, factorises and kind == "preonly")
            return
        self.account = context.automatic.account
        if context.error:
            raise context.error

    def _named(self, solve: Any, b: Any, x: Any) -> None:
        """Run the caller's method on our preconditioner, in as many rounds as the judge wants."""
        context, (A, P) = self._context, self.getOperators()
        automatic, tolerances = context.automatic, self.getTolerances()
        matrix = automatic.update(P)
        transposed = context.transposed and not matrix.is_symmetric
        if (_is_preonly(self) or transposed) and A.handle == P.handle:
            values = automatic.directly(matrix, read(b), "you chose", transposed)
            if _is_preonly(self):  # through PETSc, for its monitors and viewers
                context.function = lambda _: values
                solve(b, x)
                context.function = None
            write(x, values)
            self.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)
            return
        context.function = automatic.preconditioner(P)[1]
        request = _request(self, x, automatic)
        stagnation, owner = StagnationTest(limit=request.limit), Owner(matrix.comm)

        def from_zero(residual: Any, step: Any) -> None:
            step.zeroEntries()
            solve(residual, step)

        run = owner.function(from_zero, A)

        def correct(residual: Array, tolerance: float) -> tuple[Array, bool]:
            self.setTolerances(max(tolerance, 1e-13), max_it=stagnation.limit - stagnation.steps)
            size = matrix.verifier.norm(residual)
            step = size * run(residual / size)
            stagnation.steps += self.getIterationNumber()
            return step, self.getConvergedReason() < 0 or stagnation.steps >= stagnation.limit

        try:
            if A.handle == P.handle:
                write(
                    x,
                    automatic.checked(
                        matrix, read(b), correct, request, self.getType(), stagnation
                    ),
                )
                self.setIterationNumber(stagnation.steps)
                self.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)
            else:
                solve(b, x)
        finally:
            self.setTolerances(*tolerances)
            context.function = None
            owner.destroy()

    def _check(self, b: Any, x: Any, is_direct: bool) -> None:
        """ResidualCheck a solver that is all the caller's."""
        A, automatic = self.getOperators()[0], self._context.automatic
        owner, pc = Owner(A.comm.tompi4py()), self.getPC()
        try:
            if (reason := self.getConvergedReason()) < 0:
                product = owner.function(A.mult, A)(read(x))
                left = owner.ranks.sum(np.linalg.norm(read(b) - product) ** 2) ** 0.5
                hint = (
                    "the system is singular, or memory ran out" if is_direct else "raise ksp_max_it"
                )
                raise np.linalg.LinAlgError(
                    f"{self.getType()} with {pc.getType()} did not converge "
                    f"(PETSc's reason {reason}): "
                    f"the residual is {left / (b.norm() or 1):.1e} of the right-hand side after "
                    f"{self.getIterationNumber()} steps; {hint}, "
                    "or leave the choice of solver to us"
                )
            if is_direct and not self._context.transposed and not A.getNullSpace().handle:
                check = owner.check(A, **automatic.layout)
                result = check.refine(read(b), owner.function(pc.apply, A), read(x))
                write(x, automatic.accepted(A, result))
        except np.linalg.LinAlgError as error:
            self.failure = error
        finally:
            owner.destroy()


def _is_preonly(ksp: Any) -> bool:
    return PETSc.KSP.getType(ksp) in ("preonly", "none")


def _request(ksp: Any, x: Any, automatic: Automatic) -> Request:
    rtol, _, _, limit = ksp.getTolerances()
    if PETSc.PC.getType(ksp.getPC()) in _DIRECT:  # replaced, so its tolerances have never counted
        return Request(RTOL, None, None, lambda *_: None)
    return Request(
        RTOL if rtol == _NO_RTOL and "ksp_rtol" not in automatic.named else rtol,
        None if limit == _NO_LIMIT else limit,
        read(x) if ksp.getInitialGuessNonzero() else None,
        ksp.monitor,
    )
