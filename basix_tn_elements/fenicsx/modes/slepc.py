"""SLEPc's eigensolvers."""

from typing import Any

import numpy as np

from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.petsc_arrays import Owner, Shell, read, write
from basix_tn_elements.solvers.eigensolvers import MAX_STEPS
from basix_tn_elements.solvers.pencil import Modes
from basix_tn_elements.solvers.residual_check import Function
from basix_tn_elements.support.arrays import Array


class SlepcEigensolvers:
    """Krylov-Schur and LOBPCG as `Eigensolvers`, on the vectors of a matrix. All is collective."""

    def __init__(self, matrix: Any) -> None:
        self._matrix, self._SLEPc = matrix, load("slepc4py.SLEPc")

    def largest(
        self, operator: Function, start: Array, count: int, rtol: float, rightmost: bool
    ) -> Modes:
        with Owner(self._matrix.comm.tompi4py()) as owner:
            eps = self._solver(owner, [operator], start[None], rtol)
            eps.setProblemType(eps.ProblemType.NHEP)
            if rightmost:
                eps.setWhichEigenpairs(eps.Which.LARGEST_REAL)
            eps.setDimensions(count, 2 * count + 10)
            values = self._solve(eps, count)
            vectors = [read(owner.keep(vector)) for vector in eps.getInvariantSubspace()]
        return Modes(values, np.array(vectors))

    def lowest(
        self, A: Function, M: Function, inverse: Function, start: Array, count: int, atol: float
    ) -> Modes:
        with Owner(self._matrix.comm.tompi4py()) as owner:
            eps = self._solver(owner, [A, M], start, atol)
            eps.setProblemType(eps.ProblemType.GHEP)
            eps.setType("lobpcg")
            eps.setWhichEigenpairs(eps.Which.SMALLEST_REAL)
            eps.setConvergenceTest(eps.Conv.ABS)
            eps.setDimensions(count)
            eps.setLOBPCGBlockSize(len(start))
            eps.setLOBPCGLocking(False)
            eps.getST().setType("precond")
            (ksp := eps.getST().getKSP()).setType("preonly")
            eps.getST().setPreconditionerMat(eps.getOperators()[0])
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(Shell(inverse))
            # Only a monitor sees the values of the vectors that have not converged. It is never
            # called if the start has converged.
            history: list[Any] = [[]]
            eps.setMonitor(lambda _eps, _step, _found, values, _errors: history.append(values))
            values, vector = self._solve(eps, count).real, owner.keep(self._matrix.createVecRight())
            vectors = np.empty_like(start[: len(values)])
            values = np.append(values, np.sort(np.real(history[-1]))[len(values) :])
            for i, row in enumerate(vectors):
                eps.getEigenvector(i, vector)
                row[:] = read(vector)
        return Modes(values, vectors)

    def _solver(
        self, owner: Owner, products: list[Function], start: Array, tolerance: float
    ) -> Any:
        PETSc, sizes = load("petsc4py.PETSc"), self._matrix.getSizes()
        shells = [
            owner.keep(PETSc.Mat().createPython(sizes, Shell(f), owner.comm)) for f in products
        ]
        vectors = [owner.keep(self._matrix.createVecRight()) for _ in start]
        for vector, values in zip(vectors, start, strict=True):
            write(vector, values)
        eps = owner.keep(self._SLEPc.EPS().create(owner.comm))
        eps.setOperators(*(shell.setUp() for shell in shells))
        eps.setInitialSpace(vectors)
        eps.setTolerances(tolerance, MAX_STEPS)
        return eps

    def _solve(self, eps: Any, count: int) -> Array:
        try:
            eps.solve()
        except load("petsc4py.PETSc").Error as error:
            raise np.linalg.LinAlgError(f"SLEPc's {eps.getType()} failed: {error}") from error
        if (found := eps.getConverged()) < count:
            raise np.linalg.LinAlgError(
                f"SLEPc's {eps.getType()} found {found} of {count} modes; move near, or lower count"
            )
        return np.array([eps.getEigenvalue(i) for i in range(found)])
