"""The modes of two UFL forms on a Nédélec space."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import ufl

from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.forms.expansion import UnsupportedError
from basix_tn_elements.fenicsx.forms.hook import form
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.solvers.factors import PetscFactors
from basix_tn_elements.fenicsx.solvers.petsc_arrays import Owner
from basix_tn_elements.fenicsx.solvers.planning import Plan
from basix_tn_elements.fenicsx.solvers.slepc import SlepcEigensolvers
from basix_tn_elements.fenicsx.spaces.recognition import piola_family
from basix_tn_elements.fenicsx.spaces.transfers import Numbered
from basix_tn_elements.solvers import modes
from basix_tn_elements.solvers.eigensolvers import SciPyEigensolvers
from basix_tn_elements.solvers.judgement import Function
from basix_tn_elements.solvers.pencil import Modes, Pencil
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.threads import serial_blas

_RTOL = 1e-8
# A cycle is taken if a factorisation costs this many of its steps for each mode, with SciPy's
# LOBPCG and with SLEPc's. That takes four products for each of SciPy's, but is distributed.
_STEPS_A_MODE = 14, 30


class Eigenmodes(NamedTuple):
    """The eigenvalues, and a ``Function`` for each."""

    values: Array
    functions: list[Any]


def eigenmodes(
    a: Any, m: Any, count: int, *, bcs: Sequence[Any] = (), near: complex | None = None
) -> Eigenmodes:
    """Find modes of ``a = value × m`` with a value that is not zero, in rising order.

    They are orthonormal in m, as those of `solve_modes` are. LOBPCG with multigrid finds them
    where that is faster, and otherwise SLEPc with MUMPS.

    Args:
        a: A bilinear UFL form on N1curl, N2curl or our N2E, such as a curl-curl.
        m: Another on the same space, with a mass in every cell.
        count: How many modes, with each copy of a repeated one.
        bcs: Dirichlet conditions, on whose DoFs the modes vanish.
        near: A value, to get the nearest modes in place of the lowest.

    Raises:
        ValueError: If the space has fewer than ``count`` modes.
        numpy.linalg.LinAlgError: If the eigensolver does not converge.
    """
    versions.require_release()
    V, (count, near), PETSc = _space(a, m), modes.as_request(count, near), load("petsc4py.PETSc")
    if near and near.imag and np.dtype(PETSc.ScalarType).kind != "c":
        raise ValueError("near is complex, and so needs a complex build of DOLFINx")
    near = near if near is None or near.imag else near.real
    with Owner(V.mesh.comm) as owner, serial_blas():
        problem = _Problem(owner, a, m, list(bcs or ()), count)
        solvers, found = SlepcEigensolvers(problem.K), None
        if near is None and problem.should_iterate():
            with suppress(UnsupportedError, np.linalg.LinAlgError):
                found = problem.by_cycle(solvers)
        if found is None:
            pencil = problem.pencil
            found = modes.by_factors(pencil, count, near, 1.0, problem.factorise, solvers, _RTOL)
    return _as_functions(V, found)


class _Problem:
    """The two matrices, and one factorisation of their combination at a time."""

    def __init__(self, owner: Owner, a: Any, m: Any, bcs: list[Any], count: int) -> None:
        self._owner, self._forms, self._count, self._plan = owner, [a, m], count, Plan(a)
        self._latest, V = owner.keep(Owner(owner.comm)), self._plan.leading
        assemble, space = load("dolfinx.fem.petsc").assemble_matrix, Numbered(V)
        self.K, self._M = matrices = [owner.keep(assemble(form(f), bcs=bcs)) for f in (a, m)]
        for matrix in matrices:
            matrix.assemble()
        self._fixed = np.zeros(len(space.numbers), dtype=bool)
        for dofs in (versions.constrained_dofs(V, bc) for bc in bcs):
            self._fixed[[] if dofs is None else dofs] = True
        self._free = ~self._fixed[: space.sizes[0]]
        self._judges = K, M = [owner.judge(A, groups=space.entities) for A in matrices]
        masses = self._free * np.abs(owner.diagonal(self._M))
        if owner.ranks.sum(np.count_nonzero(self._free & (masses == 0))):
            raise ValueError("m vanishes in some cells; give it a mass everywhere")
        self._pencil_of = partial(
            Pencil,
            sizes=(K.sizes / np.where(self._free, M.sizes, 1) * masses, masses),
            dtype=K.probe.dtype,
            dim=V.mesh.topology.dim,
            count=count,
            ranks=owner.ranks,
            seed=owner.comm.rank,
        )
        self.pencil = self._pencil_of([K.product, M.product])

    def should_iterate(self) -> bool:
        plan, pencil = self._plan, self.pencil
        if (
            modes.is_small(pencil.size, self._count)
            or not pencil.is_hermitian
            or plan.why_factorise
        ):
            return False
        degree = max(1, plan.leading.ufl_element().embedded_subdegree)
        return plan.budget * degree > _STEPS_A_MODE[self._owner.comm.size > 1] * self._count

    def by_cycle(self, solvers: modes.Eigensolvers) -> Modes:
        from basix_tn_elements.fenicsx.solvers.mode_cycles import ModeCycles

        solvers = solvers if self._owner.comm.size > 1 else SciPyEigensolvers(lambda: None)
        with Owner(self._owner.comm) as owner:
            parts = ModeCycles(owner, self._forms, self._judges, self._fixed)
            pencil = self._pencil_of(parts.products)
            return modes.by_cycle(
                pencil, self._count, parts.shifted, parts.gradient, solvers, _RTOL
            )

    def factorise(self, shift: complex) -> Function:
        (owner := self._latest).destroy()
        (matrix := owner.keep(self.K.copy())).axpy(-shift, self._M)
        owner.set_diagonal(matrix, np.where(self._free, owner.diagonal(matrix), 1))
        # Below the spectrum the gradients' pivots are small, and to delay them only adds fill.
        threshold = 1e-7 if shift.real < 0 else None
        return PetscFactors(owner, matrix, owner.judge(matrix), "tn_modes_", {}, threshold).solve


def _space(a: Any, m: Any) -> Any:
    if not all(isinstance(f, ufl.Form) and len(f.arguments()) == 2 for f in (a, m)):
        raise TypeError("a and m must be bilinear UFL forms, not compiled ones or matrices")
    V, *others = (u.ufl_function_space() for f in (a, m) for u in f.arguments())
    if any(W != V for W in others):
        raise ValueError("a and m must have all their test and trial functions in one space")
    if piola_family(V.ufl_element()) != "N2E" or V.ufl_element().discontinuous:
        raise ValueError(
            "eigenmodes needs a Nédélec space, N1curl or N2curl, on triangles or tetrahedra; for "
            "any other, use SLEPc itself"
        )
    return V


def _as_functions(V: Any, found: Modes) -> Eigenmodes:
    functions = [load("dolfinx.fem").Function(V) for _ in found.values]
    for function, vector in zip(functions, found.vectors, strict=True):
        function.x.array[: len(vector)] = vector
        function.x.scatter_forward()
    return Eigenmodes(found.values, functions)
