"""The cycle for the pressures on facets that hybridisation leaves."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from basix_tn_elements.matrix_free.transfers import Solver, SparseMap
from basix_tn_elements.multigrid.coarsest import amg_cycle
from basix_tn_elements.multigrid.cycle import Level, in_turn, largest_eigenvalue, through
from basix_tn_elements.support.arrays import Array


def multiplier_cycle(matrix: sparse.bsr_array, prolongations: Sequence[sparse.csr_array]) -> Solver:
    """Return block Jacobi by facet around AMG on two coarse spaces.

    Args:
        matrix: Symmetric positive definite, by blocks of one facet.
        prolongations: From one value a facet, which copes with any jumps between cells, and from
            continuous P1, which represents smooth pressures better.
    """
    count = matrix.shape[0] // matrix.blocksize[0]
    diagonal = matrix.data[matrix.indices == np.repeat(np.arange(count), np.diff(matrix.indptr))]
    try:
        roots = np.linalg.cholesky(diagonal)
    except np.linalg.LinAlgError:
        raise np.linalg.LinAlgError(
            "an iterative solve needs a positive definite permeability; use solver='direct'"
        ) from None
    operator = SparseMap(matrix)
    blocks = SparseMap(
        sparse.bsr_array((np.linalg.inv(diagonal), np.arange(count), np.arange(count + 1)))
    )
    start = (roots @ np.random.default_rng(0).uniform(-1, 1, (count, len(roots[0]), 1))).reshape(
        1, -1
    )
    bound = 1.1 * largest_eigenvalue(operator, blocks, start, float, 8)

    def coarse(prolongation: sparse.csr_array, classical: bool) -> Solver:
        blocked = prolongation.tobsr((matrix.blocksize[0], 1))
        galerkin = (blocked.T @ (matrix @ blocked)).tocsr()
        cycle = amg_cycle(galerkin + sparse.diags_array(1e-13 * galerkin.diagonal()), classical)

        def solve(b: Array) -> Array:
            return np.array([cycle(row) for row in b])

        return through(SparseMap(prolongation), solve)

    constants, linears = (
        coarse(prolongations[0], classical=True),
        coarse(prolongations[1], classical=False),
    )
    correction = in_turn(operator, [constants, linears, constants])
    return Level(operator, SparseMap(blocks.matrix / bound), 2, correction)
