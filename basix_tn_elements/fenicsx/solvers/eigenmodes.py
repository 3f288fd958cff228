"""The modes of two UFL forms on a Nédélec space."""

from collections.abc import Sequence
from contextlib import suppress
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
from basix_tn_elements.solvers.judgement import Function
from basix_tn_elements.solvers.pencil import Modes, Pencil
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.threads import serial_blas

_RTOL = 1e-8
# A cycle is taken if a factorisation costs this many of its steps for each mode.
_STEPS_A_MODE = 25


class Eigenmodes(NamedTuple):
    """The eigenvalues, and a ``Function`` for each."""

    values: Array
    functions: list[Any]


def eigenmodes(
    a: Any, m: Any, count: int, *, bcs: Sequence[Any] = (), near: complex | None = None
) -> Eigenmodes:
    """Find modes of ``a = value × m`` with a value that is not zero, in rising order.

    They are orthonormal in m, as those of `solve_modes` are. SLEPc finds them, with multigrid where
    that is faster, and otherwise with MUMPS.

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
        pencil, solvers, found = problem.pencil, SlepcEigensolvers(problem.K), None
        if near is None and problem.should_iterate(count):
            with suppress(UnsupportedError, np.linalg.LinAlgError):
                parts = problem.make_cycle, problem.gradient()
                found = modes.by_cycle(pencil, count, *parts, solvers, _RTOL)
        if found is None:
            found = modes.by_factors(pencil, count, near, 1.0, problem.factorise, solvers, _RTOL)
    return _as_functions(V, found)


class _Problem:
    """The two matrices, and one solver of their combination at a time."""

    def __init__(self, owner: Owner, a: Any, m: Any, bcs: list[Any], count: int) -> None:
        self._owner, self._forms, self._bcs, self._plan = owner, (a, m), bcs, Plan(a)
        self._latest, V = owner.keep(Owner(owner.comm)), self._plan.leading
        assemble, self._space = load("dolfinx.fem.petsc").assemble_matrix, Numbered(V)
        self.K, self._M = matrices = [owner.keep(assemble(form(f), bcs=bcs)) for f in (a, m)]
        for matrix in matrices:
            matrix.assemble()
        marks = np.ones(len(self._space.numbers), dtype=bool)
        for dofs in (versions.constrained_dofs(V, bc) for bc in bcs):
            marks[[] if dofs is None else dofs] = False
        self._free = marks[: self._space.sizes[0]]
        judges = [owner.judge(A, groups=self._space.entities) for A in matrices]
        self._sizes, masses = judges[0].sizes, self._free * np.abs(owner.diagonal(self._M))
        if owner.ranks.sum(np.count_nonzero(self._free & (masses == 0))):
            raise ValueError("m vanishes in some cells; give it a mass everywhere")
        sizes = self._sizes / np.where(self._free, judges[1].sizes, 1) * masses, masses
        products = judges[0].product, judges[1].product
        dtype, dim = judges[0].probe.dtype, V.mesh.topology.dim
        self.pencil = Pencil(products, sizes, dtype, dim, count, owner.ranks, owner.comm.rank)

    def should_iterate(self, count: int) -> bool:
        plan, pencil = self._plan, self.pencil
        if modes.is_small(pencil.size, count) or not pencil.is_hermitian or plan.why_factorise:
            return False
        return plan.budget * plan.leading.ufl_element().embedded_superdegree > _STEPS_A_MODE * count

    def factorise(self, shift: complex) -> Function:
        matrix = self._combined(-shift)
        return PetscFactors(self._latest, matrix, self._latest.judge(matrix), "tn_modes_", {}).solve

    def make_cycle(self, shift: float) -> Function:
        from basix_tn_elements.fenicsx.solvers.cycles import Cycles

        (a, m), V = self._forms, self._plan.leading
        factor = load("dolfinx.fem").Constant(V.mesh, self.pencil.dtype.type(shift))
        matrix = self._combined(shift)
        cycles = self._latest.keep(Cycles(Plan(a + factor * m), lambda: self._bcs))
        cycle = self._latest.keep(cycles.build(matrix, self._latest.function(matrix.mult, matrix)))
        if not cycle.is_definite:
            raise UnsupportedError("the forms are not definite")
        return cycle

    def gradient(self) -> Function:
        """The potentials are those that no condition and no term on facets sees."""
        owner, space = self._owner, self._space
        G = owner.keep(space.map_from(space.potentials))
        forth, back = owner.function(G.mult, G), owner.function(G.multTranspose, G, True)
        rng = np.random.default_rng(owner.comm.rank)
        seen = back(self.pencil.inward(self.pencil.stiffness(self.pencil.random(1)[0])))
        bound = sum(
            np.abs(back(rng.standard_normal(len(self._free)) * self._sizes * self.pencil.weights))
            for _ in range(3)
        )
        kept = (back(~self._free * rng.uniform(1, 2, len(self._free))) == 0) & (
            np.abs(seen) * self.pencil.unit <= 1e-9 * bound
        )
        owner.scale(G, None, kept)
        laplacian = owner.keep(self._M.ptap(G))
        laplacian = owner.regular(laplacian, kept, 1e-10 * np.abs(owner.diagonal(laplacian)))
        solve = PetscFactors(owner, laplacian, owner.judge(laplacian), "tn_modes_", {}).solve
        return lambda residual: forth(solve(back(residual)))

    def _combined(self, factor: complex) -> Any:
        """Return ``K + factor × M`` with the identity on the fixed DoFs, and free the last one."""
        self._latest.destroy()
        matrix = self._latest.keep(self.K.copy())
        matrix.axpy(factor, self._M)
        self._latest.set_diagonal(matrix, np.where(self._free, self._latest.diagonal(matrix), 1))
        return matrix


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
