"""The solver that decides for itself between multigrid and factors, and does nothing twice."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import inf
from typing import Any, NamedTuple

import numpy as np

from basix_tn_elements.fenicsx.forms.expansion import UnsupportedError
from basix_tn_elements.fenicsx.preconditioners.factors import Factors
from basix_tn_elements.fenicsx.preconditioners.fields import Fields
from basix_tn_elements.fenicsx.preconditioners.operator import Operator
from basix_tn_elements.fenicsx.preconditioners.protocol import Preconditioner
from basix_tn_elements.fenicsx.solvers.guarantees import Guarantees
from basix_tn_elements.fenicsx.solvers.krylov import Monitor, run_krylov
from basix_tn_elements.fenicsx.solvers.planning import Plan, Usage
from basix_tn_elements.fenicsx.solvers.recycling import EarlierSolutions
from basix_tn_elements.solvers import costs
from basix_tn_elements.solvers.choice import StagnationTest, StalledError, stalled
from basix_tn_elements.solvers.residual_check import SolveResult
from basix_tn_elements.support.arrays import Array

RTOL = 1e-10
# After multigrid has lost, this many matrices are factorised before it gets another try.
_PAUSE = 10
# A singular system whose residual stays above this may have a load outside its range.
_CONSISTENT = 2e-9


class Control(NamedTuple):
    """What a caller asks of one solve. A limit on the steps also rules out a retreat to factors."""

    rtol: float = RTOL
    limit: int | None = None
    guess: Array | None = None
    monitor: Monitor | None = None


class Report(NamedTuple):
    """How a solve went: PETSc's names for its KSP and its PC, its steps, and the same in words."""

    ksp_type: str = "preonly"
    pc_type: str = "lu"
    steps: int = 0
    method: str = "nothing has been solved yet"
    reason: str = ""

    def __str__(self) -> str:
        steps = f", in {self.steps} steps" if self.ksp_type != "preonly" else ""
        return f"{self.method}{steps}, as {self.reason}" if self.reason else self.method


class AutomaticSolver:
    """Solves with a matrix as that changes. Every method is collective.

    Args:
        fields: The fields behind the matrix's rows, which the solver takes over.
        form: The matrix's UFL form, if that is known.
        options: As for `Factors`.

    Attributes:
        guarantees: Checks each load and each solution.
        only_factors: A reason never to use multigrid, which the caller may set.
        expected_loads: How many loads the caller will bring for each matrix, at least.
        operator: The latest matrix.
        loads: How many loads that matrix has had.
        report: How the latest solve went.
        error: The estimated error of the latest solution.
    """

    def __init__(
        self, fields: Fields, form: Any = None, options: Mapping[str, Any] | None = None
    ) -> None:
        self.fields, self.plan = fields, Plan(fields, form)
        self.factors, self.guarantees = Factors(fields.comm, options), Guarantees()
        self.only_factors, self.expected_loads, self.loads, self.report = "", 1, 0, Report()
        self.operator: Operator | None = None
        self._preconditioner: Preconditioner | None = None
        self._built_on: Operator | None = None
        self._state: Any = None
        self.error = 0.0
        self._options = dict(options or {})
        self._usage, self._earlier = Usage(0.0, 1.0), EarlierSolutions(fields.ranks)
        # The latest cost of a solve by factors, under True, and by multigrid.
        self._per_solve: dict[bool, float] = {}
        self._loads_before, self._pause, self._loss = 0, 0, ""
        # After a kept preconditioner has failed, so many matrices get new ones at once.
        self._wait, self._next_wait, self._must_keep = 0, 1, False

    def __str__(self) -> str:
        cycle = self._preconditioner
        return str(self.report) + ("" if cycle in (None, self.factors) else f"\n{cycle}")

    @property
    def has_current_factors(self) -> bool:
        """Whether the latest matrix has been factorised."""
        return self._preconditioner is self.factors and self._built_on is self.operator

    @property
    def is_proven(self) -> bool:
        """Whether the factors have solved several loads on this matrix with no refinement."""
        A = self.operator
        return bool(
            A
            and self.has_current_factors
            and A.check.unrefined >= 2
            and not A.is_gauged
            and not A.has_empty_rows
        )

    def suits(self, spaces: Sequence[Any], size: int, options: Mapping[str, Any]) -> bool:
        """Tell whether it may go on with another KSP's matrix. This is not collective."""
        same = (
            list(map(id, spaces)) == list(map(id, self.fields.spaces)) and options == self._options
        )
        return bool(same and self.operator and self.operator.source.getSize()[0] == size)

    def use_form(self, form: Any) -> None:
        """Take the UFL form of the matrices to come, or None."""
        self.plan = Plan(self.fields, form)

    def solve_unchecked(self, b: Array) -> Array:
        """Solve with the current factors, and check nothing, as PETSc's LU does."""
        self.loads += 1
        self._count(1, True)
        return self.factors.apply(self._current().balance * b)

    def set_operator(self, matrix: Any, keep: bool = False) -> None:
        """Take a copy of a matrix if it has changed. With ``keep``, keep the preconditioner."""
        state, self._must_keep = (matrix.handle, matrix.stateGet()), keep
        if self.operator and state == self._state:
            return
        new = Operator.of_copy(matrix, self.fields, self.operator)
        self.guarantees.source, self._state = matrix, state
        if new is not self.operator:
            self._release(self.operator, self._built_on)
            self.operator, self._loads_before, self.loads = new, self.loads, 0
            self._pause, self._wait = self._pause - 1, self._wait - 1

    def solve(self, b: Array, transposed: bool = False, control: Control = Control()) -> Array:  # noqa: B008
        """Return the solution, or raise ``LinAlgError``."""
        A = self._current()
        self.loads += 1
        if transposed and control.guess is not None:
            control = control._replace(guess=control.guess / A.balance)
        b = self.guarantees.admissible(A, b if transposed else A.balance * b)
        if transposed and not A.is_symmetric:
            result = self._directly(b, "it solves with the transpose", transposed=True)
        else:
            result = self._solved(b, control)
        # A null pivot is a surprise unless it comes from the gauge of an A-V form.
        if (
            self._preconditioner is self.factors
            and self.factors.is_singular
            and not A.has_scalar_potential
        ):
            result = replace(result, error=inf)
        x, self.error = self.guarantees.accepted(result, control.rtol), result.error
        is_direct = self.report.ksp_type == "preonly"
        if not is_direct or (self.loads <= 4 and self._usage.spare_steps > costs.WORTH_KEEPING):
            self._earlier.add(A.check, x)
        return A.balance * x if transposed else x

    def cycle(self) -> Preconditioner:
        """Return multigrid for the latest matrix at any size, or raise `UnsupportedError`."""
        A = self._current()
        is_stale = self._built_on is not A and not self._must_keep
        if is_stale or self._preconditioner in (None, self.factors):
            if self.fields.obstacle:
                raise UnsupportedError(self.fields.obstacle)
            self.forget()
            cycle, step = self.plan.multigrid(A)
            self._adopt(cycle, Usage(costs.SET_UP * step, step))
        assert self._preconditioner is not None
        return self._preconditioner

    def forget(self) -> None:
        """Free the preconditioner, as after an interruption. The matrix stays."""
        self._drop_cycle()
        self.factors.destroy()

    def destroy(self) -> None:
        """Free PETSc's objects."""
        self.forget()
        self._release(self.operator, None)
        self.operator, self._earlier = None, EarlierSolutions(self.fields.ranks)
        self.guarantees.destroy()
        self.fields.destroy()

    def _current(self) -> Operator:
        assert self.operator is not None
        return self.operator

    def _solved(self, b: Array, control: Control) -> SolveResult:
        A, usage = self._current(), self._usage
        if self.has_current_factors:
            return self._directly(b, "the factors are at hand")
        reason = self._why_outgrown()
        if self._built_on is not A and not reason and self._may_keep():
            most = usage.fresh_steps + usage.set_up / usage.step
            limit = control.limit or (None if self._must_keep else int(2 * most))
            stagnation = StagnationTest(lambda: inf if self._must_keep else most, limit, 0)
            try:
                result = self._iterate(b, control, stagnation, "the matrix has changed little")
                if result.error <= 1e3 * control.rtol and result.residual <= 10 * control.rtol:
                    self._next_wait = 1
                    return result
            except StalledError:
                pass
            self._wait, self._next_wait = self._next_wait, 2 * self._next_wait
        if not (reason := reason or self._why_factorise()):
            budget = self.plan.budget(A.is_symmetric)
            try:
                return self._by_multigrid(b, control, budget)
            except (UnsupportedError, np.linalg.LinAlgError) as error:
                if isinstance(error, np.linalg.LinAlgError) and (control.limit or budget == inf):
                    raise
                reason = self._loss = str(error).partition(";")[0]
                self._pause = _PAUSE
        return self._directly(b, reason)

    def _may_keep(self) -> bool:
        """Tell whether to try the preconditioner of an earlier matrix."""
        if self._built_on is None:
            return False
        usage, loads = self._usage, max(self.expected_loads, self._loads_before)
        # Each load would pay the extra steps again.
        pays = usage.set_up / usage.step > costs.WORTH_KEEPING * max(1, loads / 2)
        pays &= self._wait < 0 and usage.spare_steps > 0
        return self._must_keep or (pays and self._current().resembles(self._built_on))

    def _why_outgrown(self) -> str | None:
        """Say so if one cycle has served for so long that factors would have been cheaper."""
        usage = self._usage
        if self._preconditioner in (None, self.factors) or usage.solves < 2 or self._must_keep:
            return None
        if self._built_on is not self.operator and self._per_solve.get(True, 0) > usage.per_solve:
            return None
        budget = self.plan.budget(self._current().is_symmetric)
        if usage.steps * usage.step > 0.7 * budget * self.fields.multigrid_step:
            return "the solves with one cycle have cost as much as factors"
        return None

    def _why_factorise(self) -> str | None:
        A, known = self._current(), self._per_solve
        if self.only_factors or self._built_on is A:
            return self.only_factors
        if self._pause > 0:
            return f"{self._loss}, on an earlier matrix"
        if known.get(True, inf) < known.get(False, 0):
            return "they have been the faster on earlier matrices"
        return self.plan.why_factorise(A, max(self.expected_loads, self._loads_before))

    def _by_multigrid(self, b: Array, control: Control, budget: float) -> SolveResult:
        self.cycle()
        steps = budget * self.fields.multigrid_step / self._usage.step
        stagnation = StagnationTest(lambda: inf if control.limit else steps, control.limit)
        reason = (
            "factors would not fit" if steps == inf else f"factors would cost about {steps:.0f}"
        )
        try:
            result = self._iterate(b, control, stagnation, reason)
        except StalledError as error:
            if control.limit:
                hint = "raise ksp_max_it, or leave the choice of solver out of petsc_options"
            else:
                hint = "a factorisation would not fit in memory, so use more ranks or a better mesh"
            raise StalledError(f"{error}{hint}") from None
        # Rows of very different sizes, as of a penalty, stop an iteration short and not factors.
        A, x = self._current(), result.x
        is_short = (
            result.error > 1e3 * control.rtol
            and A.check.backward_error(x, A.check.residual(b, x)) > 1e-13
        )
        is_short |= A.is_gauged and result.residual > max(10 * _CONSISTENT, control.rtol)
        if is_short and steps < inf and not control.limit:
            raise StalledError("multigrid stopped short of the tolerance")
        if stagnation.steps > steps:
            self._pause, self._loss = _PAUSE, f"multigrid took {stagnation.steps} steps"
        return result

    def _iterate(
        self, b: Array, control: Control, stagnation: StagnationTest, reason: str
    ) -> SolveResult:
        A, inverse = self._current(), self._preconditioner
        assert inverse is not None and self._built_on is not None
        check, is_fresh, is_factors = A.check, self._built_on is A, inverse is self.factors
        if not is_fresh and check.condition is None and not self._must_keep:
            # The kept preconditioner would only measure that of its own matrix again.
            check.condition = self._built_on.check.condition
        # With few steps, the solve that GMRES takes at its end is worth the flexible one's memory.
        method = "cg" if is_fresh and inverse.is_definite else "fgmres" if is_factors else "gmres"
        steps = inverse.product if is_fresh else check.product, inverse.apply
        weights = np.where(check.weights > 0, check.weights, 1)
        size = check.norm(check.weights * check.lifted(b)[1]) if control.monitor else 1.0

        def correct(residual: Array, tolerance: float) -> tuple[Array, bool]:
            def monitor(step: int, part: float) -> None:
                if control.monitor:
                    control.monitor(step, part * start)

            start = check.norm(check.weights * residual) / size if control.monitor else 1.0
            return run_krylov(
                method, A.matrix, steps, weights, residual, tolerance, stagnation, monitor
            )

        guess = self._earlier.guess(check, b) if control.guess is None else control.guess
        result = check.iterate(
            b, correct, control.rtol, lambda x, r: check.estimate(x, r, inverse.apply), guess
        )
        name = method.removeprefix("f")
        if not result.converged:
            raise stalled(name.upper(), result, stagnation.steps, control.rtol, "")
        self._count(stagnation.steps, is_fresh)
        words = f"{name.upper()} with {inverse.description}{'' if is_fresh else ', kept'}"
        self.report = Report(
            name, "lu" if is_factors else "python", stagnation.steps, words, reason
        )
        return result

    def _directly(self, b: Array, reason: str, transposed: bool = False) -> SolveResult:
        A, factors = self._current(), self.factors
        check = A.transposed_check if transposed else A.check
        if not self.has_current_factors:
            self._factorise()
        while True:
            result = check.refine(b, factors.apply_transpose if transposed else factors.apply)
            if A.is_gauged and not transposed and result.residual > _CONSISTENT:
                b = self.guarantees.in_range(A, b, factors.outside_range)
                result = check.refine(b, factors.apply)
            is_doubtful = result.is_lost or result.error > 0.03 or result.residual > 1e-7
            if not (is_doubtful and factors.take_more_care()):
                break
            self._factorise()
        self._count(1, True)
        self.report = Report("preonly", "lu", 1, factors.description, reason)
        return result

    def _factorise(self) -> None:
        self._drop_cycle()
        self.factors.set_operator(self._current())
        direct = self.factors.costs
        # A Krylov step also takes a product, and works on its vectors.
        usage = Usage(direct.factorisation, 1.3 * direct.substitution) if direct else Usage(0, 1)
        self._adopt(self.factors, usage)

    def _adopt(self, preconditioner: Preconditioner, usage: Usage) -> None:
        self._preconditioner, self._built_on, self._usage = preconditioner, self.operator, usage

    def _count(self, steps: int, is_fresh: bool) -> None:
        self._usage.count(steps, is_fresh)
        self._per_solve[self._preconditioner is self.factors] = self._usage.per_solve

    def _drop_cycle(self) -> None:
        """Give the preconditioner up. Factors stay, for the sake of their ordering."""
        if self._preconditioner is not None and self._preconditioner is not self.factors:
            self._preconditioner.destroy()
        self._release(self._built_on, self.operator)
        self._preconditioner = self._built_on = None

    @staticmethod
    def _release(operator: Operator | None, unless: Operator | None) -> None:
        if operator is not None and operator is not unless:
            operator.destroy()
