"""A solver as the context of a PC of PETSc's type "python"."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np

from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.petsc_arrays import read, write
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.notices import warn


class Solver(Protocol):
    """What a PC needs. ``str`` describes it, and every method is collective."""

    def set_operator(self, matrix: Any) -> None:
        """Take a PETSc matrix, which may change afterwards."""

    def solve(self, b: Array, transposed: bool = False) -> Array:
        """Apply the inverse, or an approximation of it."""

    def forget(self) -> None:
        """Free whatever an interruption may have left half made."""

    def destroy(self) -> None:
        """Free PETSc's objects."""


class Context:
    """Passes PETSc's calls on to a solver.

    An error that is raised through ``apply`` would leave PETSc's vectors locked. So the PC fails as
    PETSc's own do, with a reason and a result of infinity, and a warning gives the cause. Any
    other error than the solver's own, such as Ctrl-C, is raised when the KSP has finished.
    """

    def __init__(self, solver: Solver) -> None:
        self.solver = solver
        self.error: BaseException | None = None
        self._is_set_up = self._in_solve = False

    @classmethod
    def install(cls, pc: Any, *arguments: Any) -> Any:
        """Make a PC ours, and return its context."""
        pc.setType("python")
        pc.setPythonContext(context := cls(*arguments))
        return context

    def setUp(self, pc: Any) -> None:
        self.solver.set_operator(pc.getOperators()[1])
        self._is_set_up = True

    def preSolve(self, pc: Any, ksp: Any, b: Any, x: Any) -> None:
        pc.setFailedReason(0)
        self.error, self._in_solve = None, True

    def postSolve(self, pc: Any, ksp: Any, b: Any, x: Any) -> None:
        self._in_solve = False
        if self.error and not isinstance(self.error, np.linalg.LinAlgError):
            error, self.error = self.error, None
            pc.setFailedReason(0)  # the next solve would see it before `preSolve`
            raise error

    def apply(self, pc: Any, x: Any, y: Any, transposed: bool = False) -> None:
        if self.error and self._in_solve:  # the KSP has not yet seen the failure
            return y.set(np.inf)
        try:
            if not self._is_set_up:  # PETSc has set the PC up before, as another type
                self.setUp(pc)
            write(y, self.solve(read(x), transposed))
        except BaseException as error:
            if not isinstance(error, np.linalg.LinAlgError):
                self.solver.forget()
            self.fail(pc, x, y, transposed, error)

    def applyTranspose(self, pc: Any, x: Any, y: Any) -> None:
        self.apply(pc, x, y, True)

    def solve(self, b: Array, transposed: bool) -> Array:
        """Run the solver."""
        return self.solver.solve(b, transposed)

    def fail(self, pc: Any, x: Any, y: Any, transposed: bool, error: BaseException) -> None:
        """Report an error of the solver to PETSc."""
        self.error, is_ours = error, isinstance(error, np.linalg.LinAlgError)
        if not (is_ours or self._in_solve):
            raise error
        pc.setFailedReason(load("petsc4py.PETSc").PC.FailedReason.SUBPC_ERROR)
        y.set(np.inf)
        if is_ours:
            self.announce(error)

    def announce(self, error: BaseException) -> None:
        """Tell the caller why the PC has failed."""
        try:
            warn(f"the preconditioner has failed: {error}")
        except UserWarning as raised:
            self.error = raised

    def view(self, pc: Any, viewer: Any) -> None:
        viewer.printfASCII(f"{self.solver}\n")

    def reset(self, pc: Any) -> None:
        self.solver.forget()

    def destroy(self, pc: Any) -> None:
        self.solver.destroy()


@contextmanager
def unwrapped() -> Iterator[None]:
    """Raise an error of Python code as itself, where petsc4py wraps it in one of its own."""
    try:
        yield
    except load("petsc4py.PETSc").Error as error:
        cause = error
        while isinstance(cause, type(error)) and cause.__cause__:
            cause = cause.__cause__
        if cause is error:
            raise
        raise cause from None
