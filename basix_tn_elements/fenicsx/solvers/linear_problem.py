"""DOLFINx's ``LinearProblem`` with our kernels and our choice of solver."""

import itertools
from collections.abc import Sequence
from functools import cache
from types import GenericAlias
from typing import Any, cast

import numpy as np
import ufl

from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.forms.hook import accelerated
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.petsc_arrays import prefixed_options
from basix_tn_elements.spaces.sources import summands

FACTOR_OPTIONS = ("pc_factor", "mat_mumps", "mat_superlu")
_COMPILING = ("form_compiler_options", "jit_options", "entity_maps")
_numbers = itertools.count()


class LinearProblem:
    """As ``dolfinx.fem.petsc.LinearProblem``, of which it is a subclass at run time.

    Forms are compiled as by `form`. Unless ``petsc_options``, ``P`` or calls on ``solver`` choose
    a preconditioner, it solves as `set_solver` does. A ``ksp_type`` that iterates gets multigrid at
    any size. ``petsc_options_prefix`` is optional. `explain` says what a form would get, and what a
    problem has got.

    ``sources`` are added to L at each solve, as by `load_vector`; with them, L may be None. In a
    mixed problem a `Dipole` whose moment is a number drives the one scalar field, as a well, and
    any other source the one field in H(curl) or H(div).

    Raises:
        numpy.linalg.LinAlgError: From `solve`, if the solver fails or leaves no digit.
    """

    __class_getitem__: Any = classmethod(GenericAlias)  # type: ignore[arg-type]

    def __new__(cls, *args: Any, **kwargs: Any) -> "LinearProblem":
        versions.require_release()
        ours: Any = cls
        return object.__new__(_with_base(ours, load("dolfinx.fem.petsc").LinearProblem))

    def __init__(
        self,
        a: Any,
        L: Any,
        *args: Any,
        petsc_options_prefix: str | None = None,
        sources: Any = (),
        **kwargs: Any,
    ) -> None:
        from basix_tn_elements.fenicsx.preconditioners.fields import Fields
        from basix_tn_elements.fenicsx.solvers.automatic import AutomaticSolver
        from basix_tn_elements.fenicsx.solvers.form_parts import FormParts
        from basix_tn_elements.fenicsx.solvers.krylov import RESTART
        from basix_tn_elements.fenicsx.solvers.problem_ksp import ProblemKSP

        self.sources, self.ufl_form, problem = sources, a, cast(Any, self)
        kwargs = versions.problem_keywords(args) | kwargs
        L = zero_load(a) if L is None else L
        prefix = (
            f"tn_problem_{next(_numbers)}_"
            if petsc_options_prefix is None
            else petsc_options_prefix
        )
        given = {
            str(k).lstrip("-"): v for k, v in (kwargs.pop("petsc_options", None) or {}).items()
        }
        versions.drop_inherited_options(self)
        with accelerated():
            cast(Any, super()).__init__(a, L, **versions.problem_options(prefix), **kwargs)

        named = prefixed_options(prefix) | given
        chooses = "pc_type" not in named and kwargs.get("P") is None
        # The factors keep their options to themselves, since the prefix may be used again.
        for_factors = {k: v for k, v in named.items() if chooses and k.startswith(FACTOR_OPTIONS)}
        if for_factors and "ksp_type" not in named:
            given["ksp_type"] = named["ksp_type"] = "preonly"
        functions = problem.u if isinstance(problem.u, Sequence) else [problem.u]
        fields = Fields(problem.A.comm.tompi4py(), [u.function_space for u in functions])
        self._automatic = AutomaticSolver(fields, a, for_factors)
        if isinstance(L, ufl.Form | Sequence) and isinstance(a, ufl.Form | Sequence):
            compiling = {name: kwargs[name] for name in _COMPILING if name in kwargs}
            self._automatic.guarantees.forms = FormParts(a, L, fields, compiling)

        ksp = ProblemKSP().prepare(self._automatic)
        ksp.setOperators(problem.A, getattr(problem, "P_mat", None))
        ksp.setOptionsPrefix(prefix)
        database, ksp.has_rtol = load("petsc4py.PETSc").Options(prefix), "ksp_rtol" in named
        for name in given.keys() - for_factors.keys():
            database[name] = given[name]
        ksp.setFromOptions()
        if problem.A.getType() == "nest":
            names = [f"{u.name}_{i}" if u.name != "f" else str(i) for i, u in enumerate(functions)]
            ksp.getPC().setFieldSplitIS(*zip(names, problem.A.getNestISs()[0], strict=True))
        if chooses:
            if "ksp_gmres_restart" not in named:
                ksp.setGMRESRestart(RESTART)
            ksp.adopt(whole="ksp_type" not in named)
        versions.replace_solver(self, ksp)
        if summands(sources):
            from basix_tn_elements.fenicsx.solvers.sources import check_sources

            check_sources(fields.spaces, sources)

    def solve(self) -> Any:
        """Assemble and solve with the coefficients as they are now, and return the solution."""
        problem, automatic = cast(Any, self), self._automatic
        if automatic.guarantees.forms:
            automatic.guarantees.forms.sources = self.sources
        if summands(self.sources):
            from basix_tn_elements.fenicsx.solvers.sources import source_load

            problem.solver.load = source_load(automatic.fields.spaces, problem.bcs, self.sources)
        u = cast(Any, super()).solve()
        if problem.solver.failure:
            raise problem.solver.failure
        return u

    def __del__(self) -> None:
        if "_automatic" in vars(self):  # otherwise DOLFINx has not made what it would free
            cast(Any, super()).__del__()


def zero_load(a: Any) -> Any:
    """Return a linear form that is zero, or a list of them, for a form or a nested list."""
    from basix_tn_elements.fenicsx.preconditioners.fields import is_block

    if isinstance(a, Sequence):
        return [zero_load(next(filter(is_block, row))) for row in a]
    test = a.arguments()[0]
    mesh, dtype = test.ufl_function_space().mesh, load("petsc4py.PETSc").ScalarType
    zero = load("dolfinx.fem").Constant(mesh, np.zeros(test.ufl_shape, dtype=dtype))
    return ufl.inner(zero, test) * ufl.dx(mesh)


@cache
def _with_base(ours: type, base: type) -> type:
    """Derive from DOLFINx's class late, so that this module loads without DOLFINx."""
    if issubclass(ours, base):
        return ours
    return type(
        ours.__name__, (ours, base), {"__module__": ours.__module__, "__doc__": ours.__doc__}
    )
