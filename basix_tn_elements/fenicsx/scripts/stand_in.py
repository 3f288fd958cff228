"""Our solver in the place of a script's factorisation, for the length of one call.

Between calls the script sees its own PC, with its own type and settings. Whenever we fail, or the
script wants the factors themselves, that PC takes over.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from basix_tn_elements.fenicsx.libraries import has_package, load
from basix_tn_elements.fenicsx.petsc_arrays import attached, is_reused, prefixed_options
from basix_tn_elements.fenicsx.preconditioners.fields import Fields
from basix_tn_elements.fenicsx.scripts.matrices import origin_of
from basix_tn_elements.fenicsx.scripts.own_factors import OwnFactors
from basix_tn_elements.fenicsx.solvers.automatic import AutomaticSolver, Report
from basix_tn_elements.fenicsx.solvers.context import Context, unwrapped
from basix_tn_elements.fenicsx.solvers.krylov import OURS
from basix_tn_elements.solvers import costs
from basix_tn_elements.support.arrays import Array

_STAND_IN = "basix_tn_stand_in"
_ASSEMBLED = ("seqaij", "mpiaij", "nest")
# MUMPS's controls of output, memory and null pivots, which say nothing against multigrid.
_HARMLESS = {f"mat_mumps_icntl_{number}" for number in (1, 2, 3, 4, 14, 23, 24, 25)}
# Those that ask for an error analysis, a Schur complement or a determinant.
_RESULTS = {f"mat_mumps_icntl_{number}" for number in (11, 19, 33)}
_DEFAULT_STAYS = "PETSc's default iteration suits this form"

# How many solves went each way, and by the handle of each KSP that we hold, the script's PC.
tally: Counter[str] = Counter()
hidden: dict[int, Any] = {}
# The solver of the latest KSP that is gone. A loop that makes one for each matrix inherits it.
# There is one for each number of ranks, so that those which free it are those which made it.
_spare: dict[int, Any] = {}


class _Preconditioner(Context):
    """Counts its solves, and hands over to the script's PC after any failure."""

    def __init__(self, solver: Any, theirs: Any) -> None:
        super().__init__(solver)
        self.theirs, self.failure, self._own = theirs, "", OwnFactors.of(theirs)
        self.report, self._is_first = Report(), True

    def preSolve(self, pc: Any, ksp: Any, b: Any, x: Any) -> None:
        super().preSolve(pc, ksp, b, x)
        self._is_first = True

    def setUp(self, pc: Any) -> None:
        self.theirs.setOperators(*pc.getOperators())
        try:
            if not self.failure:
                super().setUp(pc)
                self._own.postpone(self)
        except Exception as error:
            self._give_up(error)

    def reset(self, pc: Any) -> None:
        if self._own.is_hidden:
            self.theirs.reset()
        super().reset(pc)

    def apply(self, pc: Any, x: Any, y: Any, transposed: bool = False) -> None:
        if self.failure:
            (self.theirs.applyTranspose if transposed else self.theirs.apply)(x, y)
            return pc.setFailedReason(self.theirs.getFailedReason())
        super().apply(pc, x, y, transposed)
        if not self._in_solve:  # a column of a block of loads
            self._count()

    def solve(self, b: Array, transposed: bool) -> Array:
        solver: Any = self.solver
        is_proven = solver.is_proven and not transposed
        x = solver.solve_unchecked(b) if is_proven else solver.solve(b, transposed)
        if self._is_first:  # a Krylov method's later steps find the work done
            self.report, self._is_first = solver.report, False
        return x

    def fail(self, pc: Any, x: Any, y: Any, transposed: bool, error: BaseException) -> None:
        if not isinstance(error, Exception):
            return super().fail(pc, x, y, transposed, error)
        self._give_up(error)
        self.apply(pc, x, y, transposed)

    def postSolve(self, pc: Any, ksp: Any, b: Any, x: Any) -> None:
        self._count()
        super().postSolve(pc, ksp, b, x)

    def _count(self) -> None:
        solver: Any = self.solver
        way = (
            f"left alone, as {self.failure}"
            if self.failure
            else f"solved by {solver.report.method}"
        )
        tally[way] += 1

    def destroy(self, pc: Any) -> None:
        if older := _spare.get(size := self.theirs.comm.size):
            older.destroy()
        _spare[size] = self.solver
        self.theirs.destroy()

    def _give_up(self, error: Exception) -> None:
        self.failure = (
            f"our solver gave up ({str(error).partition(';')[0] or type(error).__name__})"
        )
        self._own.postpone(None)
        self.solver.destroy()


class StandIn:
    """What is known of one KSP of the script's. Every method is collective."""

    def __init__(self) -> None:
        self._pc: Any = None
        self._context: Any = None
        self._case: Any = None
        self._defaults: Any = None
        self._refusal, self._is_busy, self._default_has_failed = "", False, False
        self._left = ""

    @classmethod
    def of(cls, ksp: Any) -> "StandIn":
        """Return the record that a KSP keeps."""
        return attached(ksp, _STAND_IN, cls)

    @staticmethod
    def release(ksp: Any) -> None:
        """Let go of a KSP's matrix and solver."""
        ksp.setAttr(_STAND_IN, None)

    def note_defaults(self, ksp: Any) -> None:
        """Have the types of a ``LinearProblem`` that has named none count as no choice."""
        named = prefixed_options(ksp.getOptionsPrefix())
        if not any(name.startswith(("pc_", "sub_", "ksp_type", "ksp_max_it")) for name in named):
            self._defaults = ksp.getType(), ksp.getPC().getType()

    @property
    def account(self) -> str:
        """What the latest solve used, and why."""
        if left := self._left or (self._context and self._context.failure):
            return f"the script's own, as {left}"
        return str(self._context.report if self._context else Report())

    def wants_retry(self, ksp: Any) -> bool:
        """Tell whether PETSc's default iteration has just failed. Ours then takes its place."""
        if self._left != _DEFAULT_STAYS or self._is_busy or ksp.getConvergedReason() >= 0:
            return False
        self._default_has_failed, self._case = True, None
        return True

    @contextmanager
    def around(
        self,
        ksp: Any,
        matrices: Any,
        loads: int = 1,
        solves: int | None = None,
        refusal: Any = None,
    ) -> Iterator[None]:
        """Stand in for the KSP's factorisation meanwhile, where that may be the faster.

        Args:
            ksp: The script's KSP.
            matrices: Those from which a driver, such as a SNES, makes the KSP's; or None.
            loads: How many each matrix will get, at least.
            solves: How many the call makes, or None to count them.
            refusal: A reason to leave the KSP alone.
        """
        if self._is_busy or ksp.getAttr(OURS):
            yield
            return
        pc, before, self._is_busy = ksp.getPC(), _count_solves() if solves is None else 0, True
        is_default = self._defaults == (ksp.getType(), pc.getType())
        try:
            operators = matrices or [ksp.getOperators()[1]]
            self._left = refusal = refusal or self._why_leave(ksp, pc, operators, loads, is_default)
            if refusal:
                may_keep = matrices is None and refusal == self._refusal
                unchanged = OwnFactors.of(pc).unchanged
                with unchanged.factors_kept(pc, operators[0] if may_keep else None):
                    yield
                if count := _count_solves() - before if solves is None else solves:
                    tally[f"left alone, as {refusal}"] += count
            else:
                with self._swapped(ksp, pc, matrices is None), unwrapped():
                    yield
        finally:
            self._is_busy = False
            if is_default:  # PETSc fills in the types at the first solve
                self._defaults = ksp.getType(), pc.getType()

    def _why_leave(
        self, ksp: Any, pc: Any, matrices: list[Any], loads: int, is_default: bool
    ) -> str:
        kind, own = pc.getType(), OwnFactors.of(pc)
        if kind not in ("lu", "cholesky") and not is_default:
            return f"the script chose {ksp.getType() or 'gmres'} with {kind or 'the default PC'}"
        if not all(A and A.getType() in _ASSEMBLED for A in matrices):
            return "the matrix is not in AIJ format"
        if own.is_claimed or (ksp.comm.size > 1 and ksp.comm.tompi4py().allreduce(own.was_read)):
            self._drop()
            return "the script uses the factors themselves"
        case = matrices[0].getSizes(), is_default
        if case != self._case or (self._context and self._context.theirs != pc):
            self._drop()
            self._case, self._refusal = case, self._take_over(ksp, pc, matrices, is_default)
        if context := self._context:
            solver = context.solver
            solver.expected_loads = loads
            if context.failure:
                self._refusal = context.failure
            elif (
                solver.loads > 50
                and solver.has_current_factors
                and not is_default
                and solver.factors.costs.substitution < costs.QUICK_SUBSTITUTION
            ):
                self._refusal = "so many loads on a small matrix are faster without us"
            if self._refusal:
                self._drop()
        return self._refusal

    def _take_over(self, ksp: Any, pc: Any, matrices: list[Any], is_default: bool) -> str:
        """Make our PC, or say why not."""
        if not has_package("mumps"):
            return "this PETSc has no MUMPS"
        PETSc, origin, comm = load("petsc4py.PETSc"), origin_of(matrices), ksp.comm.tompi4py()
        fields, size = Fields(comm, origin.spaces), matrices[0].getSize()[0]
        if not is_default and (
            size < costs.SMALL_UNKNOWN_SPACE
            if fields.fill is None
            else costs.is_thin(fields.fill, size)
        ):
            return "its factors are so sparse that we would gain nothing"
        is_large = size >= costs.SMALL_UNKNOWN_SPACE
        if is_default and is_large and not self._default_has_failed and origin.suits_ilu:
            return _DEFAULT_STAYS
        options = {
            k: v
            for k, v in prefixed_options(pc.getOptionsPrefix()).items()
            if k.startswith("mat_mumps")
        }
        options = OwnFactors.of(pc).options | options
        if options.keys() & _RESULTS:
            return "the script asks MUMPS for more than a solution"
        PETSc.garbage_cleanup(ksp.comm)
        solver = _spare.pop(comm.size, None)
        if comm.allreduce(not (solver and solver.suits(origin.spaces, size, options))):
            if solver:
                solver.destroy()
            solver = AutomaticSolver(fields, origin.form, options)
        assert solver is not None
        solver.use_form(origin.form)
        solver.guarantees.is_strict = True
        solver.only_factors = "the script has settings for MUMPS" * bool(options.keys() - _HARMLESS)
        self._pc = PETSc.PC().create(ksp.comm)
        self._pc.setOptionsPrefix("tn_stand_in_")
        self._context = _Preconditioner.install(self._pc, solver, ksp.getPC())
        return ""

    def _drop(self) -> None:
        if context := self._context:
            own = OwnFactors.of(context.theirs)
            if is_reused(context.theirs):  # it must hold the factors of the earlier matrix
                own.make()
            own.postpone(None)
            context.solver.destroy()
            self._pc.destroy()
        self._pc = self._context = None

    @contextmanager
    def _swapped(self, ksp: Any, pc: Any, has_operators: bool) -> Iterator[None]:
        ours, own = self._pc, OwnFactors.of(pc)
        if has_operators:
            ours.setOperators(*pc.getOperators())
        ours.setReusePreconditioner(is_reused(pc))
        hidden[ksp.handle], own.is_hidden = pc, True
        ksp.setPC(ours)
        try:
            yield
        finally:
            ksp.setPC(pc)
            pc.setReusePreconditioner(is_reused(ours))  # a SNES sets this to lag
            own.is_hidden = False
            del hidden[ksp.handle]


def _count_solves() -> int:
    """Return the number of outermost solves so far, if PETSc's log is on."""
    log = load("petsc4py.PETSc").Log
    return int(log.Event("KSPSolve").getPerfInfo()["count"]) if log.isActive() else 0
