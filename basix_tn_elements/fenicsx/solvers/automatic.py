"""The solver that decides for itself between a cycle and factors, and does nothing twice."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from math import inf
from typing import Any, NamedTuple

import numpy as np

from basix_tn_elements.fenicsx.forms.expansion import UnsupportedError
from basix_tn_elements.fenicsx.petsc_arrays import Owner
from basix_tn_elements.fenicsx.preconditioners.factors import Factors
from basix_tn_elements.fenicsx.solvers.krylov import Rounds
from basix_tn_elements.fenicsx.solvers.planning import Plan
from basix_tn_elements.solvers.choice import StagnationTest, stalled
from basix_tn_elements.solvers.residual_check import Function, SolveResult
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.notices import warn

HINT = (
    "look for a resonance, a missing condition or gauge, materials that differ too much, or a "
    "frequency so low that the mass is lost beside the stiffness"
)
# After a cycle has lost, this many matrices are factorised before it gets another try.
_PAUSE = 10


class Request(NamedTuple):
    """What the caller's KSP asks of a solve. A limit on the steps also rules the factors out."""

    rtol: float
    limit: int | None
    guess: Array | None
    monitor: Callable[[int, float], None]


class Matrix(Owner):
    """One state of a problem's matrix, and the solvers that have been made for it.

    Attributes:
        steps: Those that all solves with it have taken.
    """

    def __init__(self, source: Any, parent: "Automatic") -> None:
        super().__init__(source.comm.tompi4py())
        self.source, self._parent, self.steps = source, parent, 0
        self.verifier = self.check(source, **parent.layout)

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether it equals its transpose."""
        return self.equals_transpose(self.source, self.verifier)

    @cached_property
    def factors(self) -> Factors:
        """Made on first use, as the cycle is."""
        parent, entries = self._parent, self.with_entries(self.source)
        return Factors(self, entries, self.verifier, parent.prefix, parent.named)

    @cached_property
    def cycle(self) -> Any:
        """Raises `UnsupportedError` if there is none."""
        return self.keep(self._parent.cycles.build(self.source, self.verifier.product))

    @cached_property
    def rounds(self) -> Rounds:
        """The Krylov method around the cycle."""
        return Rounds(self, self.source, self.verifier, self.cycle)

    def has(self, name: str) -> bool:
        """Tell whether the factors or the cycle have been made."""
        return name in vars(self)


class Automatic:
    """Solves with one problem's matrix, as that changes. Every method is collective.

    Args:
        a: The UFL form.
        bcs: The Dirichlet conditions, as they are at each solve.
        fields: As for `ResidualCheck`.
        prefix: That of PETSc's options for the factors.
        named: The caller's options.

    Attributes:
        matrix: The latest.
        steps: Those of the latest solve.
        types: Its KSP's and its PC's, in PETSc's words.
        account: What it used and why, for people.
    """

    def __init__(
        self,
        a: Any,
        bcs: Callable[[], Sequence[Any]],
        fields: Sequence[Any],
        prefix: str,
        named: Mapping[str, Any],
    ) -> None:
        self.plan, self._fields, self.prefix, self.named = Plan(a), fields, prefix, named
        self.matrix: Matrix | None = None
        self.steps, self.types, self.account = 0, ("preonly", "lu"), "nothing has been solved yet"
        self._bcs, self._pause, self._loss = bcs, 0, ""

    @cached_property
    def layout(self) -> dict[str, Any]:
        """What a `ResidualCheck` needs to know of the rows."""
        plan = self.plan
        if (
            plan.obstacle
            or len(plan.fields) > 1
            or plan.leading.ufl_element().embedded_subdegree
            < plan.leading.ufl_element().embedded_superdegree
        ):
            return {"fields": self._fields}
        from basix_tn_elements.fenicsx.spaces.transfers import Numbered

        return {"groups": Numbered(plan.leading).entities}

    @cached_property
    def cycles(self) -> Any:
        """Builds the cycles. It loads Numba, which a small problem never needs."""
        if self.plan.obstacle:
            raise UnsupportedError(self.plan.obstacle)
        from basix_tn_elements.fenicsx.solvers.cycles import Cycles

        return Cycles(self.plan, self._bcs)

    def destroy(self) -> None:
        """Free PETSc's objects."""
        for part in (self.matrix, vars(self).pop("cycles", None)):
            if part is not None:
                part.destroy()
        self.matrix = None

    def update(self, source: Any) -> Matrix:
        """Return the state of a matrix, which is the last one if no entry has changed."""
        if old := self.matrix:
            if old.source.handle == source.handle and old.verifier.is_current():
                return old
            old.destroy()
        self.matrix, self._pause = Matrix(source, self), self._pause - 1
        return self.matrix

    def solve(self, source: Any, b: Array, request: Request) -> Array:
        """Iterate while that is the cheaper, and otherwise factorise."""
        matrix, plan = self.update(source), self.plan
        reason = "the factors are at hand" if matrix.has("factors") else plan.why_factorise
        if not reason and self._pause > 0:
            reason = f"{self._loss}, on an earlier matrix"
        elif not reason and matrix.steps > plan.budget:
            reason = "the loads on this matrix have cost as much as its factors"
        if not reason:
            try:
                return self._iterate(matrix, b, request)
            except (UnsupportedError, np.linalg.LinAlgError) as error:
                if isinstance(error, np.linalg.LinAlgError) and (
                    request.limit or plan.budget == inf
                ):
                    raise
                reason = self._loss = str(error).partition(";")[0]
                self._pause = _PAUSE
            matrix.destroy()
            self.matrix = matrix = Matrix(source, self)
        return self.directly(matrix, b, reason)

    def directly(self, matrix: Matrix, b: Array, reason: str, transposed: bool = False) -> Array:
        """Solve by factors, and judge the result."""
        factors, check = matrix.factors, matrix.verifier
        if transposed:
            check = matrix.check(matrix.source, transposed=True, **self.layout)
        result = check.refine(b, partial(factors.solve, transposed=transposed))
        self.steps, self.types = 1, ("preonly", "lu")
        self.account = f"{factors.method}, as {reason}"
        return self.accepted(
            matrix.source, replace(result, error=inf) if factors.is_singular else result
        )

    def preconditioner(self, source: Any) -> tuple[Matrix, Function]:
        """Return the cycle, at any size, for a Krylov method of the caller's."""
        matrix = self.update(source)
        if not matrix.has("factors"):
            try:
                cycle = matrix.cycle
                self.types, self.account = ("", "python"), f"your ksp_type with {cycle.description}"
                return matrix, cycle
            except (UnsupportedError, np.linalg.LinAlgError) as error:
                self.types, self.account = ("", "lu"), self.plan.direct(str(error))
                warn(
                    f"your ksp_type is preconditioned by {self.account}; "
                    "name a pc_type to avoid that"
                )
        return matrix, matrix.factors.solve

    def checked(
        self,
        matrix: Matrix,
        b: Array,
        correct: Any,
        request: Request,
        method: str,
        stagnation: StagnationTest,
    ) -> Array:
        """Run rounds of a Krylov method, and return the solution or raise ``LinAlgError``."""
        check, cycle = matrix.verifier, None if matrix.has("factors") else matrix.cycle
        gauged = matrix.factors.is_singular if cycle is None else cycle.is_gauged
        inverse = matrix.factors.solve if cycle is None else cycle

        def estimate(x: Array, residual: Array) -> float:
            return 0.0 if gauged else check.error(inverse(residual), x)

        result = check.iterate(b, correct, request.rtol, estimate, request.guess)
        matrix.steps += stagnation.steps
        self.steps = stagnation.steps
        if not result.converged:
            hint = "raise ksp_max_it, or leave the choice of solver out of petsc_options"
            if not request.limit and self.plan.budget == inf:
                hint = "a factorisation would not fit in memory, so use more ranks or a better mesh"
            raise stalled(method, result, stagnation.steps, request.rtol, hint)
        if gauged:
            result = replace(result, error=inf, residual=0.0)
        return self.accepted(matrix.source, result, request.rtol)

    def accepted(self, source: Any, result: SolveResult, rtol: float = 0.0) -> Array:
        """A solution may be one of many if the form has a gauge, or the matrix a null space."""
        undetermined = not result.is_lost and result.is_rough(rtol)
        if undetermined and (source.getNullSpace().handle or self.plan.has_gauge):
            return result.x
        return result.accepted(HINT, rtol)

    def _iterate(self, matrix: Matrix, b: Array, request: Request) -> Array:
        rounds, budget = matrix.rounds, self.plan.budget * matrix.cycle.speed
        stagnation = StagnationTest(lambda: inf if request.limit else budget, request.limit)
        correct = partial(rounds.correct, stagnation=stagnation, monitor=request.monitor)
        x = self.checked(matrix, b, correct, request, rounds.method.upper(), stagnation)
        self.types = rounds.method, "python"
        self.account = (
            f"{rounds.method.upper()} with {matrix.cycle.description}, in {stagnation.steps} steps, as "
            + (
                "factors would not fit"
                if budget == inf
                else f"factors would cost about {budget:.0f}"
            )
        )
        if stagnation.steps > budget:
            self._pause, self._loss = _PAUSE, f"multigrid took {stagnation.steps} steps"
        return x
