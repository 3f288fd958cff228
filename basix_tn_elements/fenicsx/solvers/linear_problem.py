"""DOLFINx's ``LinearProblem`` with our kernels and our choice of solver."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from functools import cache
from typing import Any, cast
from weakref import proxy

import numpy as np
import ufl

from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.forms.hook import accelerated
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.spaces.sources import summands
from basix_tn_elements.support.arrays import Array

_FACTORS = ("pc_factor", "mat_mumps", "mat_superlu")
_numbers = itertools.count()
# How many solves of a script's problems went each way.
tally: Counter[str] = Counter()


class LinearProblem:
    """As ``dolfinx.fem.petsc.LinearProblem``, of which it is a subclass at run time.

    Forms are compiled as by `form`. Unless ``petsc_options``, ``P`` or calls on ``solver`` choose
    a preconditioner, it solves by multigrid where that is faster, to 1e-10, and otherwise by MUMPS.
    It keeps either while the matrix stays the same. A ``ksp_type`` that iterates gets multigrid at
    any size. ``petsc_options_prefix`` is optional. `explain` says what a form would get, and what a
    problem has got.

    ``sources`` are added to L at each solve, as by `load_vector`; with them, L may be None. In a
    mixed problem they drive the one field in H(curl) or H(div).

    Raises:
        numpy.linalg.LinAlgError: From `solve`, if the solver fails or leaves no digit.
    """

    replaces_lu = False

    def __new__(cls, *args: Any, **kwargs: Any) -> "LinearProblem":
        versions.require_release()
        ours: Any = cls
        bases = load("dolfinx.fem.petsc").LinearProblem.__mro__
        base = next(base for base in bases if not issubclass(base, LinearProblem))
        return object.__new__(_with_base(ours, base))

    def __init__(
        self,
        a: Any,
        L: Any,
        *args: Any,
        petsc_options_prefix: str | None = None,
        sources: Any = (),
        **kwargs: Any,
    ) -> None:
        from basix_tn_elements.fenicsx.solvers.automatic import Automatic
        from basix_tn_elements.fenicsx.solvers.krylov import RESTART

        self.sources = sources
        if L is None and isinstance(a, ufl.Form):
            test = a.arguments()[0]
            zero = np.zeros(test.ufl_shape, dtype=load("petsc4py.PETSc").ScalarType)
            L = (
                ufl.inner(load("dolfinx.fem").Constant(test.ufl_function_space().mesh, zero), test)
                * ufl.dx
            )
        prefix = (
            f"tn_problem_{next(_numbers)}_"
            if petsc_options_prefix is None
            else petsc_options_prefix
        )
        given = {
            str(k).lstrip("-"): v for k, v in (kwargs.pop("petsc_options", None) or {}).items()
        }
        options = load("petsc4py.PETSc").Options()
        before = options.getAll()
        named = {
            k.removeprefix(prefix): v for k, v in before.items() if k.startswith(prefix)
        } | given
        chooses = "pc_type" not in named and kwargs.get("P") is None
        for_factors = {k: v for k, v in named.items() if chooses and k.startswith(_FACTORS)}
        if self.replaces_lu:
            chooses, for_factors = (
                chooses and not for_factors and named.get("ksp_type", "preonly") == "preonly",
                {},
            )
        elif for_factors:
            named = {"ksp_type": "preonly"} | named
        # The factors have a prefix of their own, since the problem's may be used again.
        own, base = f"tn_factors_{next(_numbers)}_", cast(Any, super())
        for name, value in for_factors.items():
            options.delValue(prefix + name)
            options[own + name] = value
        with accelerated():
            rest = {k: v for k, v in named.items() if k not in for_factors}
            base.__init__(
                a, L, *args, petsc_options=rest, **versions.problem_options(prefix), **kwargs
            )
        # DOLFINx deletes these keys without their prefix, where they are meant for other solvers.
        for name in named.keys() & before.keys():
            options[name] = before[name] or None
        ksp, problem = self.solver, proxy(self)
        if chooses and not self.replaces_lu and "ksp_gmres_restart" not in named:
            ksp.setGMRESRestart(RESTART)
        automatic = Automatic(
            a,
            lambda: getattr(problem, "bcs", None) or (),
            _fields(base.u),
            own,
            {} if self.replaces_lu else named,
        )
        ksp.adopt(automatic, chooses and "ksp_type" not in named, chooses)
        ksp.replaces_lu, self.ufl_form = self.replaces_lu, a
        if summands(sources):
            _driven(base.u, sources)

    @property
    def solver(self) -> Any:
        """The ``PETSc.KSP``."""
        if "_tn_solver" not in vars(self):
            from basix_tn_elements.fenicsx.solvers.ksp import ProblemKSP

            problem: Any = self
            self._tn_solver = ProblemKSP().prepare(problem.A.comm)
        return self._tn_solver

    def solve(self) -> Any:
        """Assemble and solve with the coefficients as they are now, and return the solution."""
        base, problem = cast(Any, super()), cast(Any, self)
        driven = summands(self.sources)
        self.solver.load = _load(problem.u, problem.bcs, self.sources) if driven else None
        u = base.solve()
        if self.solver.failure and not self.replaces_lu:
            raise self.solver.failure
        return u

    def __del__(self) -> None:
        if "_tn_solver" in vars(self):
            self._tn_solver.destroy()
            base: Any = super()
            base.__del__()


class _Replacement(LinearProblem):
    """Stands in for DOLFINx's class, and leaves a solver that is not a factorisation as it is."""

    replaces_lu = True

    def solve(self) -> Any:
        u = super().solve()
        tally[re.sub(r", in \d+ steps.*", "", self.solver.account)] += 1
        return u


def replace_in(petsc: Any) -> None:
    """Put our class in place of that in the module ``dolfinx.fem.petsc``."""
    petsc.LinearProblem = _with_base(_Replacement, petsc.LinearProblem)


def _driven(u: Any, sources: Any) -> tuple[int, Any]:
    """Return the block and the space that the sources act on."""
    from basix_tn_elements.fenicsx.matrices.loads import checked
    from basix_tn_elements.fenicsx.spaces.recognition import piola_family

    found = []
    for block, V in enumerate(f.function_space for f in (u if isinstance(u, Sequence) else [u])):
        parts = map(V.sub, range(V.num_sub_spaces)) if V.ufl_element().is_mixed else [V]
        found += [(block, part) for part in parts if piola_family(part.ufl_element())]
    if len(found) != 1:
        raise ValueError(
            f"sources need one field in N1curl, N2curl, RT or BDM, and this problem has "
            f"{len(found)}; with several, add fenicsx.load_vector to a right-hand side of your own"
        )
    checked(found[0][1], sources)
    return found[0]


def _load(u: Any, bcs: Any, sources: Any) -> Array:
    """Return the sources' part of the solver's vector, which is zero on the fixed DoFs."""
    from basix_tn_elements.fenicsx.matrices.loads import local_load

    (block, V), fields = _driven(u, sources), u if isinstance(u, Sequence) else [u]
    values, maps = local_load(V, sources), [f.function_space.dofmap for f in fields]
    for dofs in (versions.constrained_dofs(fields[block].function_space, bc) for bc in bcs or ()):
        values[[] if dofs is None else dofs] = 0
    sizes = [dofmap.index_map.size_local * dofmap.index_map_bs for dofmap in maps]
    return np.pad(values[: sizes[block]], (sum(sizes[:block]), sum(sizes[block + 1 :])))


def _fields(u: Any) -> list[Array]:
    """Return where each field's entries are in the solver's vector."""
    fields, start = [], 0
    for V in (f.function_space for f in (u if isinstance(u, Sequence) else [u])):
        owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
        if V.ufl_element().is_mixed:
            for part in map(V.sub, range(V.num_sub_spaces)):
                marks = np.zeros(owned + V.dofmap.index_map.num_ghosts, dtype=bool)
                marks[part.dofmap.list] = True
                fields.append(start + np.flatnonzero(marks[:owned]))
        else:
            fields.append(np.arange(start, start + owned))
        start += owned
    return fields


@cache
def _with_base(ours: type, base: type) -> type:
    """Derive from DOLFINx's class late, so that this module loads without DOLFINx."""
    if issubclass(ours, base):
        return ours
    return type(
        ours.__name__, (ours, base), {"__module__": ours.__module__, "__doc__": ours.__doc__}
    )
