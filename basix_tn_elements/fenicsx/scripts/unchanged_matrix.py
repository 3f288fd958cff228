"""A script's own factors are kept if it assembles their matrix again to the same entries."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from basix_tn_elements.fenicsx.petsc_arrays import is_reused


class UnchangedMatrix:
    """A copy of the matrix that a script's PC has factorised."""

    def __init__(self) -> None:
        self._copy: Any = None
        self._state: Any = None
        self._is_same = False

    def forget(self) -> None:
        """Note that the PC's factors may no longer be those of the copy."""
        self._state = None

    @contextmanager
    def factors_kept(self, pc: Any, matrix: Any) -> Iterator[None]:
        """Keep the factors meanwhile, if their matrix was assembled again to the same entries.

        The matrix is None if the PC may get others that we do not see.
        """
        if matrix is None or matrix.getType() == "nest" or is_reused(pc):
            self._state, self._is_same = None, False
        elif (state := (matrix.handle, matrix.stateGet())) != self._state:
            is_known = self._state and state[0] == self._state[0] and not pc.getFailedReason()
            self._is_same = bool(
                is_known and self._copy.getSizes() == matrix.getSizes() and self._copy.equal(matrix)
            )
            self._copy, self._state = self._copy if self._is_same else matrix.copy(), state
        if is_same := self._is_same:
            pc.setReusePreconditioner(True)
        try:
            yield
        finally:
            if is_same:
                pc.setReusePreconditioner(False)
