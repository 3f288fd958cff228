"""The methods of petsc4py, slepc4py and DOLFINx that are wrapped.

They are wrapped in their own classes, so that objects which C code has made are reached too.
"""

import ctypes
import functools
import gc
from collections.abc import Callable
from typing import Any

from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.petsc_arrays import is_reused, prefixed_options
from basix_tn_elements.fenicsx.scripts import matrices, stand_in
from basix_tn_elements.fenicsx.scripts.own_factors import OwnFactors
from basix_tn_elements.fenicsx.scripts.stand_in import StandIn
from basix_tn_elements.solvers.costs import EIGENSOLVER_LOADS

_JACOBIAN = "basix_tn_jacobian"
# What a script may do with a factor matrix, beyond giving it settings.
_USES = (
    "solve solveTranspose solveAdd solveTransposeAdd solveForward solveBackward matSolve "
    "getInertia getDiagonal getInfo view getMumpsIcntl getMumpsCntl getMumpsInfo getMumpsInfog "
    "getMumpsRinfo getMumpsRinfog"
)
# The eigensolvers whose spectral transformation factorises unless it is told otherwise.
_FACTORISING = (
    None,
    "krylovschur",
    "arnoldi",
    "lanczos",
    "power",
    "subspace",
)


def _wrap(owner: Any, names: str, wrapper: Callable[..., Any]) -> None:
    """Have methods or functions go through a wrapper, which gets the original first."""

    def around(original: Any) -> Any:
        return functools.wraps(original)(lambda *args, **kwargs: wrapper(original, *args, **kwargs))

    for name in filter(functools.partial(hasattr, owner), names.split()):
        wrapped = around(getattr(owner, name))
        try:
            setattr(owner, name, wrapped)
        except TypeError:  # some builds of petsc4py have immutable classes
            gc.get_referents(vars(owner))[0][name] = wrapped
            ctypes.pythonapi.PyType_Modified(ctypes.py_object(owner))


def patch_dolfinx(petsc: Any) -> None:
    """Wrap PETSc's solvers, and note the spaces of the matrices that DOLFINx makes."""
    PETSc = load("petsc4py.PETSc")

    def solve(original: Any, ksp: Any, *args: Any, **kwargs: Any) -> Any:
        record, solves = StandIn.of(ksp), int(original.__name__ != "setUp")
        while True:
            with record.around(ksp, None, solves=solves):
                result = original(ksp, *args, **kwargs)
            if not (solves and record.wants_retry(ksp)):
                return result

    def drive(original: Any, driver: Any, *args: Any, **kwargs: Any) -> Any:
        snes = driver.getSNES() if isinstance(driver, PETSc.TS) else driver
        matrix = snes.getJacobian()[1] if not snes.getUseMF() else None
        with StandIn.of(ksp := snes.getKSP()).around(ksp, [matrix]):
            return original(driver, *args, **kwargs)

    def scripts_pc(original: Any, ksp: Any) -> Any:
        return stand_in.hidden.get(ksp.handle) or original(ksp)

    def factor_matrix(original: Any, pc: Any) -> Any:
        return OwnFactors.of(pc).hand_out(original(pc))

    def use(original: Any, matrix: Any, *args: Any, **kwargs: Any) -> Any:
        if own := OwnFactors.behind(matrix):
            matrix = own.used(matrix, is_local=original.__name__.startswith("getMumps"))
        return original(matrix, *args, **kwargs)

    def setting(original: Any, matrix: Any, *args: Any, **kwargs: Any) -> None:
        original(matrix, *args, **kwargs)
        if own := OwnFactors.behind(matrix):
            number, value = [*args, *(kwargs[k] for k in ("icntl", "ival", "val") if k in kwargs)]
            own.options[f"mat_mumps_{original.__name__[8:].lower()}_{number}"] = value

    def set_up(original: Any, pc: Any, *args: Any, **kwargs: Any) -> Any:
        if pc.handle and not (own := OwnFactors.of(pc)).is_hidden:
            own.is_claimed = True
            if is_reused(pc):
                own.make()
            own.postpone(None)
        return original(pc, *args, **kwargs)

    def release(original: Any, ksp: Any) -> Any:
        StandIn.release(ksp)
        return original(ksp)

    def create(original: Any, forms: Any, *args: Any, **kwargs: Any) -> Any:
        return matrices.note_spaces(original(forms, *args, **kwargs), forms)

    def pose(original: Any, problem: Any, *args: Any, **kwargs: Any) -> None:
        original(problem, *args, **kwargs)
        matrices.note_form(problem.A, args[0] if args else kwargs["a"])
        if kwargs.get("P") is None:
            StandIn.of(problem.solver).note_defaults(problem.solver)

    _wrap(PETSc.KSP, "setUp solve solveTranspose matSolve matSolveTranspose", solve)
    _wrap(PETSc.KSP, "getPC", scripts_pc)
    _wrap(PETSc.KSP, "reset", release)
    _wrap(PETSc.SNES, "solve", drive)
    _wrap(PETSc.TS, "solve step", drive)
    _wrap(PETSc.PC, "getFactorMatrix", factor_matrix)
    _wrap(PETSc.PC, "setUp apply applyTranspose matApply", set_up)
    _wrap(PETSc.Mat, _USES, use)
    _wrap(PETSc.Mat, "setMumpsIcntl setMumpsCntl", setting)
    _wrap(
        versions.matrix_factories(), "create_matrix create_matrix_block create_matrix_nest", create
    )
    _wrap(petsc.LinearProblem, "__init__", pose)
    _patch_newton(versions.newton_solver())


def _patch_newton(NewtonSolver: Any) -> None:
    """Wrap DOLFINx's C++ class, from which its Python one and those of other packages derive."""

    def note_jacobian(original: Any, newton: Any, J: Any, Jmat: Any) -> None:
        original(newton, J, Jmat)
        newton.krylov_solver.setAttr(_JACOBIAN, Jmat)

    def solve(original: Any, newton: Any, *args: Any, **kwargs: Any) -> Any:
        ksp = newton.krylov_solver
        with StandIn.of(ksp).around(ksp, [ksp.getAttr(_JACOBIAN)]):
            return original(newton, *args, **kwargs)

    _wrap(NewtonSolver, "setJ", note_jacobian)
    _wrap(NewtonSolver, "solve", solve)


def patch_slepc(lib: Any) -> None:
    """Wrap the eigensolvers once slepc4py has loaded them, which a script may do in two ways."""

    def solve(original: Any, solver: Any, *args: Any, **kwargs: Any) -> Any:
        operators = [A for A in solver.getOperators() if A]
        st, kind = solver.getST(), solver.getType()
        ksp, refusal = st.getKSP(), None
        if solver.getWhichEigenpairs() == solver.Which.ALL:
            refusal = "a search of an interval needs the factors' inertia"
        elif (
            type(solver).__name__ == "EPS"
            and kind in _FACTORISING
            and not (
                ksp.getType()
                or ksp.getPC().getType()
                or prefixed_options(f"{st.getOptionsPrefix() or ''}st_")
            )
        ):
            inverts = st.getType() in ("sinvert", "cayley")
            if inverts or (st.getType() in (None, "shift") and len(operators) > 1):
                st.setFromOptions()  # with no option to read, this only sets SLEPc's defaults
        with StandIn.of(ksp).around(ksp, operators, EIGENSOLVER_LOADS, refusal=refusal):
            return original(solver, *args, **kwargs)

    @functools.cache
    def patch(SLEPc: Any) -> Any:
        for solver in (SLEPc.EPS, SLEPc.PEP):
            _wrap(solver, "setUp solve", solve)
        return SLEPc

    _wrap(lib, "ImportSLEPc", lambda original, *args, **kwargs: patch(original(*args, **kwargs)))
