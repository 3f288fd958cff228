"""DOLFINx's ``LinearProblem`` with our kernels and our choice of solver."""

import itertools
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.forms.hook import accelerated
from basix_tn_elements.fenicsx.libraries import factor_package, load
from basix_tn_elements.support.arrays import Array

RTOL, MAX_STEPS = 1e-10, 300
# A true residual above this part of the load is no solution, whatever the solver says.
_LOOSEST = 1e-6
_TOLERANCES = {"ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_pc_side"}
_numbers = itertools.count()


class LinearProblem:
    """As ``dolfinx.fem.petsc.LinearProblem``, of which it is a subclass at run time.

    Forms are compiled as by `form`. Unless ``petsc_options`` or ``P`` choose a preconditioner, it
    reads the mass and the stiffness from the form, and solves by multigrid where that is faster,
    to 1e-10, and otherwise by MUMPS. `explain` says which. A ``ksp_type`` that iterates gets
    multigrid at any size. ``petsc_options_prefix`` is optional.

    Raises:
        numpy.linalg.LinAlgError: From `solve`, if the solver fails or does not converge.
    """

    solver: Any

    def __new__(cls, *args: Any, **kwargs: Any) -> "LinearProblem":
        versions.require_release()
        ours: Any = cls
        return object.__new__(_with_base(ours, load("dolfinx.fem.petsc").LinearProblem))

    def __init__(
        self, a: Any, L: Any, *args: Any, petsc_options_prefix: str | None = None, **kwargs: Any
    ) -> None:
        from basix_tn_elements.fenicsx.solvers.form_structure import UnsupportedError, structure_of

        prefix = (
            f"tn_problem_{next(_numbers)}_"
            if petsc_options_prefix is None
            else petsc_options_prefix
        )
        given = {
            str(k).lstrip("-"): v for k, v in (kwargs.pop("petsc_options", None) or {}).items()
        }
        options = load("petsc4py.PETSc").Options()
        database = options.getAll()
        named = {
            k.removeprefix(prefix): v for k, v in database.items() if k.startswith(prefix)
        } | given
        self._tn_structure, self._tn_named, self._tn_shell = None, named, _Shell()
        self._tn_chooses = "pc_type" not in named and kwargs.get("P") is None
        factorises = named.get("ksp_type") == "preonly" or any(
            k.startswith(("pc_factor", "mat_mumps")) for k in named
        )
        defaults: dict[str, Any] = {}
        if self._tn_chooses:
            defaults = {
                "ksp_type": "preonly",
                "pc_type": "lu",
                "pc_factor_mat_solver_type": factor_package(),
            }
            try:
                self._tn_structure = (
                    None if factorises else structure_of(a, any_size="ksp_type" in named)
                )
            except UnsupportedError:
                self._tn_structure = None
            if self._tn_structure is not None:
                defaults = {"ksp_type": "gmres", "pc_type": "none", "ksp_gmres_restart": 100}
                defaults |= {"ksp_rtol": RTOL, "ksp_max_it": MAX_STEPS}
        with accelerated():
            base: Any = super()
            base.__init__(
                a,
                L,
                *args,
                petsc_options=defaults | named,
                **versions.problem_options(prefix),
                **kwargs,
            )
        # Options stay in PETSc's database, where the next problem would take ours for the caller's.
        prefix = self.solver.getOptionsPrefix() or ""  # DOLFINx 0.9 makes up its own
        for name in defaults.keys() - named.keys():
            options.delValue(prefix + name)
        for name in named.keys() & _TOLERANCES if self._tn_chooses else ():
            options.getString(prefix + name)  # MUMPS needs none, and PETSc would call it misspelt
        if self._tn_structure is not None:
            self.solver.getPC().setType("python")
            self.solver.getPC().setPythonContext(self._tn_shell)
        elif self._tn_chooses:
            self._tn_factorise()
        self._tn_types = self._tn_current_types()

    def solve(self) -> Any:
        """Assemble and solve with the coefficients as they are now, and return the solution."""
        base: Any = super()
        # A caller may also choose by setting the solver's types.
        ksp_type, pc_type = self._tn_current_types()
        if ksp_type != self._tn_types[0]:
            self._tn_named["ksp_type"] = ksp_type
        if pc_type != self._tn_types[1]:
            self._tn_chooses, self._tn_structure = False, None
        iterates = self._tn_prepare()
        u, failure = base.solve(), self._tn_failure()
        if failure and iterates and not self._tn_named.keys() & {"ksp_type", "ksp_max_it"}:
            self._tn_factorise()
            u, failure = base.solve(), self._tn_failure()
        self._tn_shell.function, self._tn_types = None, self._tn_current_types()
        if failure:
            raise np.linalg.LinAlgError(failure)
        return u

    def _tn_prepare(self) -> bool:
        """Build the cycle, or turn to MUMPS; tell which."""
        if self._tn_structure is None:
            return False
        from basix_tn_elements.fenicsx.solvers.form_cycles import Strategy, UnsupportedError

        try:
            strategy = Strategy(self._tn_structure, getattr(self, "bcs", ()) or ())
            self._tn_shell.function = strategy.build(self._tn_product)
        except (UnsupportedError, np.linalg.LinAlgError):
            self._tn_factorise()
            return False
        ksp = self.solver
        if ksp.getPC().getType() != "python":
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(self._tn_shell)
        if "ksp_type" not in self._tn_named:
            ksp.setType(strategy.method)
            if strategy.method == "gmres" and "ksp_gmres_restart" not in self._tn_named:
                ksp.setGMRESRestart(100)
            if not self._tn_named.keys() & {"ksp_norm_type", "ksp_pc_side"}:
                PETSc = load("petsc4py.PETSc")
                ksp.setPCSide(
                    PETSc.PC.Side.LEFT if strategy.method == "cg" else PETSc.PC.Side.RIGHT
                )
                ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        return True

    def _tn_product(self, values: Array) -> Array:
        problem: Any = self
        x, y = problem.b.duplicate(), problem.b.duplicate()
        with x.getBuffer() as entries:
            entries[:] = values
        problem.A.mult(x, y)
        with y.getBuffer(readonly=True) as entries:
            result = np.array(entries)
        x.destroy()
        y.destroy()
        return result

    def _tn_factorise(self) -> None:
        ksp, pc, PETSc = self.solver, self.solver.getPC(), load("petsc4py.PETSc")
        if "ksp_type" not in self._tn_named:
            ksp.setType("preonly")
            ksp.setPCSide(PETSc.PC.Side.LEFT)
            ksp.setNormType(PETSc.KSP.NormType.NONE)
        pc.setType("lu")
        package = self._tn_named.get("pc_factor_mat_solver_type", factor_package())
        pc.setFactorSolverType(package)
        if package == "mumps":
            # Room for the pivots that an indefinite matrix delays, unless the caller sets it.
            for name, value in ({"mat_mumps_icntl_14": 200} | self._tn_named).items():
                if name.startswith("mat_mumps_icntl_"):
                    pc.getFactorMatrix().setMumpsIcntl(int(name.rpartition("_")[2]), int(value))

    def _tn_failure(self) -> str | None:
        problem: Any = self
        ksp, residual = self.solver, problem.b.duplicate()
        problem.A.mult(ksp.getSolution(), residual)
        residual.axpy(-1.0, problem.b)
        size, reached, reason = problem.b.norm(), residual.norm(), ksp.getConvergedReason()
        residual.destroy()
        rtol, atol = ksp.getTolerances()[:2]
        exact = ksp.getType() == "preonly" and ksp.getPC().getType() in ("lu", "cholesky")
        judged = exact or (self._tn_chooses and "ksp_type" not in self._tn_named)
        allowed = max(_LOOSEST * size, 0 if exact else 10 * max(rtol * size, atol))
        if reason > 0 and np.isfinite(reached) and (reached <= allowed or not judged):
            return None
        mend = "raise ksp_max_it, or leave the choice of solver out of petsc_options"
        if exact:
            mend = (
                "the system is singular (a resonance, or a missing condition or gauge), or "
                "memory ran out"
            )
        return (
            f"{ksp.getType()} with {ksp.getPC().getType()} did not converge (PETSc's "
            f"reason {reason}): "
            f"the residual is {reached / (size or 1):.1e} of the right-hand side after "
            f"{ksp.getIterationNumber()} steps; {mend}"
        )

    def _tn_current_types(self) -> tuple[str, str]:
        return self.solver.getType(), self.solver.getPC().getType()


class _Shell:
    """The context of a PETSc preconditioner of type "python"."""

    function: Callable[[Array], Array] | None = None

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        assert self.function is not None
        with x.getBuffer(readonly=True) as source, y.getBuffer() as target:
            target[:] = self.function(source)


@cache
def _with_base(ours: type, base: type) -> type:
    """Derive from DOLFINx's class late, so that this module loads without DOLFINx."""
    if issubclass(ours, base):
        return ours
    return type(
        ours.__name__, (ours, base), {"__module__": ours.__module__, "__doc__": ours.__doc__}
    )
