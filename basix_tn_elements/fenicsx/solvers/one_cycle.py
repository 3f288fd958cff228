"""One cycle of multigrid, for a Krylov method of the caller's."""

from typing import Any

from basix_tn_elements.fenicsx.petsc_arrays import Owner
from basix_tn_elements.fenicsx.preconditioners.operator import Operator
from basix_tn_elements.fenicsx.solvers.automatic import AutomaticSolver
from basix_tn_elements.fenicsx.solvers.planning import Plan
from basix_tn_elements.support.arrays import Array


class OneCycle:
    """A `Solver` that applies another's multigrid once, at any size. Every method is collective.

    The transpose of an unsymmetric matrix gets a cycle of its own.
    """

    def __init__(self, solver: AutomaticSolver) -> None:
        self._solver, self._owner = solver, Owner(solver.fields.comm)
        self._transposed: tuple[Operator, Any] | None = None

    def __str__(self) -> str:
        return str(self._solver.cycle() if self._solver.operator else "Multigrid, not yet set up")

    def set_operator(self, matrix: Any) -> None:
        """Build the cycle, unless the matrix has the entries that it had."""
        self._solver.set_operator(matrix)
        self._solver.cycle()

    def solve(self, b: Array, transposed: bool = False) -> Array:
        """Apply the cycle."""
        A = self._solver.operator
        assert A is not None
        if not transposed:
            return self._solver.cycle().apply(A.balance * b)
        if A.is_symmetric:
            return A.balance * self._solver.cycle().apply(b)
        if self._transposed is None or self._transposed[0] is not A:
            self._owner.destroy()
            matrix = self._owner.keep(A.source.copy()).transpose()
            flipped = self._owner.keep(Operator(matrix, A.fields))
            cycle = self._owner.keep(Plan(A.fields).multigrid(flipped)[0])
            self._transposed = A, lambda r: cycle.apply(flipped.balance * r)
        return self._transposed[1](b)

    def forget(self) -> None:
        """Free the cycles."""
        self._transposed = None
        self._owner.destroy()
        self._solver.forget()

    def destroy(self) -> None:
        """Free PETSc's objects."""
        self.forget()
        self._solver.destroy()
