"""The coarsest solves, which other libraries do."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import sparse

from basix_tn_elements.matrix_free.sorted_cells import BATCH, Dofs
from basix_tn_elements.matrix_free.transfers import Solver, join, split
from basix_tn_elements.solvers.costs import COARSE_SUPERLU
from basix_tn_elements.solvers.direct import Factors
from basix_tn_elements.support.arrays import Array

# AMG starts at this many unknowns, and coarsens to this many.
_SMALLEST, _COARSEST = 1000, 500


class Backend(Protocol):
    """Takes each rank's part of a matrix on some `Dofs`, and returns a solver of the whole."""

    def cheap_size(self, dim: int) -> int:
        """Return up to how many DoFs of lowest order a factorisation beats multigrid."""

    def direct(self, matrix: sparse.csr_array, dofs: Dofs) -> Solver:
        """Factorise a symmetric pattern."""

    def amg(self, matrix: sparse.csr_array, dofs: Dofs) -> Solver:
        """Return a symmetric cycle of algebraic multigrid, for a scalar Laplacian."""


class SciPyBackend:
    """SuperLU and PyAMG."""

    def cheap_size(self, dim: int) -> int:
        return COARSE_SUPERLU[dim]

    def direct(self, matrix: sparse.csr_array, dofs: Dofs) -> Solver:
        factors = Factors(matrix[:-BATCH, :-BATCH], "use solver='direct'")

        def solve(b: Array) -> Array:
            if np.iscomplexobj(matrix):
                return split(factors.apply(join(b)[:-BATCH, None].astype(complex))[:, 0], len(b.T))
            x = np.zeros_like(b)
            x[:, :-BATCH] = factors.apply(b[:, :-BATCH].T).T
            return x

        return solve

    def amg(self, matrix: sparse.csr_array, dofs: Dofs) -> Solver:
        if dofs.size < _SMALLEST:
            return self.direct(matrix, dofs)
        cycle = amg_cycle(matrix[:-BATCH, :-BATCH])

        def solve(b: Array) -> Array:
            x = np.zeros_like(b)
            for source, target in zip(b, x, strict=True):
                target[:-BATCH] = cycle(source[:-BATCH])
            return x

        return solve


def amg_cycle(matrix: sparse.csr_array, classical: bool = False) -> Callable[[Array], Array]:
    """Return one symmetric cycle of PyAMG's smoothed aggregation, or of its classical method."""
    import pyamg
    from pyamg.relaxation.relaxation import gauss_seidel

    indices, indptr = (a.astype(np.int32) for a in (matrix.indices, matrix.indptr))
    given = sparse.csr_matrix((matrix.data, indices, indptr), matrix.shape)
    options = {"max_coarse": _COARSEST, "coarse_solver": "splu"}
    if classical:
        strength = "classical", {"theta": 0.25, "norm": "min"}
        hierarchy = pyamg.ruge_stuben_solver(
            given, strength, ("RS", {"second_pass": True}), **options
        )
    else:
        # A local bound for the damping needs no random numbers, so results repeat.
        smooth = "jacobi", {"omega": 4 / 3, "weighting": "local"}
        hierarchy = pyamg.smoothed_aggregation_solver(
            given, smooth=smooth, improve_candidates=None, **options
        )
    for level in hierarchy.levels[:-1]:
        level.A, level.P, level.R = (part.tocsr() for part in (level.A, level.P, level.R))
    levels = hierarchy.levels

    def cycle(b: Array, depth: int = 0) -> Array:
        # PyAMG's own driver computes two more residuals, for its test of convergence.
        level = levels[depth]
        if depth == len(levels) - 1:
            return hierarchy.coarse_solver(level.A, b)
        x = np.zeros_like(b)
        gauss_seidel(level.A, x, b, sweep="symmetric")
        x += level.P @ cycle(level.R @ (b - level.A @ x), depth + 1)
        gauss_seidel(level.A, x, b, sweep="symmetric")
        return x

    return cycle
