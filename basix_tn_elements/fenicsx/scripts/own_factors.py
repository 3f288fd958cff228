"""A script's own factorisation, which is made late if we have stood in and the script wants it."""

from typing import Any
from weakref import ref

from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.petsc_arrays import attached
from basix_tn_elements.fenicsx.scripts.unchanged_matrix import UnchangedMatrix

_KEY = "basix_tn_own_factors"


class OwnFactors:
    """The record that a script's PC and its factor matrix keep.

    Attributes:
        options: The settings that the script has given to MUMPS by calls.
        unchanged: Spares the script a second factorisation of one matrix.
        is_claimed: Whether the script uses the factors themselves.
        was_read: Whether it has read their statistics, on this rank.
        is_hidden: Whether our PC stands in the KSP just now.
    """

    def __init__(self) -> None:
        self.options: dict[str, Any] = {}
        self.unchanged = UnchangedMatrix()
        self.is_claimed = self.was_read = self.is_hidden = False
        self._context: Any = None
        self._detached: Any = None

    @classmethod
    def of(cls, pc: Any) -> "OwnFactors":
        """Return the record of a PC."""
        return attached(pc, _KEY, cls)

    @staticmethod
    def behind(matrix: Any) -> "OwnFactors | None":
        """Return the record of a factor matrix that `hand_out` has marked."""
        return matrix.getAttr(_KEY) if matrix.handle else None

    def hand_out(self, factor: Any) -> Any:
        """Mark the PC's factor matrix, and return it."""
        factor.setAttr(_KEY, self)
        return factor

    def postpone(self, context: Any) -> None:
        """Note that our PC with this context has the matrix in its place; None takes that back."""
        # A strong reference would close a cycle through PETSc, which nothing could collect.
        self._context = context and ref(context)
        self.unchanged.forget()
        if context:
            pc = context.theirs
            self._matrix, self._types = (
                pc.getOperators()[1],
                (pc.getType(), pc.getFactorSolverType()),
            )
            self._when = self._matrix.stateGet()
            if pc.comm.size > 1 and pc.getType() in ("lu", "cholesky"):
                pc.setFactorSetUpSolverType()  # so that one rank alone may ask for the factors

    def make(self) -> None:
        """Give the PC the factors that it would have had. This is collective."""
        if not (context := self._context and self._context()):
            return
        self._context, pc, is_claimed = None, context.theirs, self.is_claimed
        operators = pc.getOperators()
        if has_changed := self._matrix.stateGet() != self._when:
            pc.setOperators(operators[0], context.solver.operator.source)
        pc.setUp()
        if has_changed:
            pc.setOperators(*operators)
        self.is_claimed = is_claimed

    def used(self, factor: Any, is_local: bool) -> Any:
        """Return the factor matrix that answers a call, which one rank may make alone if local."""
        context = self._context and self._context()
        if context and is_local and factor.comm.size > 1:
            self.was_read, solver = True, context.solver
            return solver.factors.matrix if solver.has_current_factors else factor
        self.is_claimed = True
        if self._context and not context:  # the factors have outlived their KSP
            if self._detached is None:
                self._detached = pc = load("petsc4py.PETSc").PC().create(factor.comm)
                pc.setOperators(self._matrix)
                pc.setType(self._types[0])
                pc.setFactorSolverType(
                    self._types[1] or factor.getType().replace("seqaij", "petsc")
                )
                pc.setUp()
            return self._detached.getFactorMatrix()
        self.make()
        return factor
