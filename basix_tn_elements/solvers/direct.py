"""A sparse direct solve that knows its cost in advance, and refuses a singular system."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from basix_tn_elements.solvers.ordering import dissect
from basix_tn_elements.solvers.residual_check import Function, ResidualCheck, SolveResult, singular
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.memory import require_memory

MAX_CONDITION = 1e14
# Below this many unknowns, SuperLU's own ordering is as good and comes at once.
_SMALL = 2000
# SuperLU counts the entries of each factor in 32 bits, and overallocates them.
_MAX_ENTRIES = 2**30
_TOO_LARGE = "use fewer unknowns, or an iterative solver"


class Factors:
    """The LU factors of a matrix with a symmetric pattern, computed on first use.

    Args:
        matrix: The matrix.
        hint: What the caller should change if it is singular.

    Raises:
        MemoryError: At once, if the factors would not fit.
    """

    def __init__(self, matrix: sparse.csr_array, hint: str) -> None:
        self._hint, self._order = hint, np.arange(matrix.shape[0])
        self._ordering = "MMD_AT_PLUS_A"
        if matrix.shape[0] > _SMALL:
            self._order, entries, _ = dissect(matrix)
            # Both factors with their indices, and the copies that SuperLU makes as they grow.
            nbytes = 3 * entries * (matrix.dtype.itemsize + 2) + 40 * matrix.nnz
            require_memory(nbytes, "the factorisation", _TOO_LARGE)
            if entries > _MAX_ENTRIES:
                raise MemoryError(f"the factors overflow SuperLU's indices; {_TOO_LARGE}")
            matrix, self._ordering = matrix[self._order][:, self._order], "NATURAL"
        sizes = abs(matrix).max(axis=1).toarray().ravel() if len(self._order) else np.empty(0)
        if not sizes.all():
            raise singular(hint)
        # Scaling makes the pivots and the condition number independent of units and cell sizes.
        self._scales = sizes**-0.5
        self._scaled = sparse.csc_array(matrix * self._scales * self._scales[:, None])

    def apply(self, rhs: Array) -> Array:
        """Solve for each column of ``rhs`` with no check, as a preconditioner may."""
        if len(rhs) == 0:
            return rhs
        if self._lu is None:
            raise singular(self._hint)
        scales = self._scales[:, None]
        solution = np.empty_like(rhs, dtype=np.result_type(rhs, self._scaled.dtype))
        solution[self._order] = scales * self._lu.solve(scales * rhs[self._order])
        return solution

    def solve(self, rhs: Array) -> Array:
        """Solve to working precision, or warn of the digits that are lost."""
        return self.checked(rhs).accepted(self._hint)

    def checked(self, rhs: Array) -> SolveResult:
        """Solve, and estimate the error. A singular matrix is refused whatever the load."""
        if len(rhs) == 0:
            return SolveResult(rhs, 0.0, 0.0, True)
        scaled, given = self._scaled, self._scales * rhs[self._order]
        check = ResidualCheck(scaled.dot, scaled.diagonal())
        # Diagonal pivots keep the fill low and nearly always suffice; partial ones come second.
        for pivoting in (False, True):
            if (factors := self._factorise("COLAMD", 1.0) if pivoting else self._lu) is None:
                continue
            solve = _for_any_load(factors.solve, np.iscomplexobj(scaled))
            # A random right-hand side grows by about the norm of the inverse.
            probe = check.refine(check.noise.astype(scaled.dtype), solve)
            with np.errstate(all="ignore"):
                growth = check.norm(solve(probe.x / check.norm(probe.x)))
            if probe.converged and not growth < MAX_CONDITION:
                break
            result = check.refine(given.astype(np.result_type(given, scaled.dtype)), solve)
            if not (probe.is_lost or result.is_lost):
                return replace(result, x=(self._scales * result.x)[np.argsort(self._order)])
        raise singular(self._hint)

    @cached_property
    def _lu(self) -> Any:
        return self._factorise(self._ordering, 0.0)

    def _factorise(self, ordering: str, threshold: float) -> Any:
        try:
            return splu(
                self._scaled, ordering, threshold, options={"SymmetricMode": threshold == 0}
            )
        except RuntimeError:
            return None


def _for_any_load(solve: Function, is_complex: bool) -> Function:
    return lambda b: (
        solve(b) if is_complex or np.isrealobj(b) else solve(b.real) + 1j * solve(b.imag)
    )
