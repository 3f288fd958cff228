"""The cost model: what factors and multigrid would take, and the sizes at which they break even.

Nested dissection cuts a mesh along surfaces, whatever the element. So its work and its fill are
those of the graph of vertices, with each vertex standing for the DoFs that a cut has for it.
Costs are counted and never timed. The rates are seconds on one core, fitted to the benchmark, and
only their ratios matter.
"""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.memory import available_memory

# How many vertices, edges and facets a cut has for each of its vertices, by dimension.
_IN_A_CUT = {2: (1, 1), 3: (1, 3, 2)}
_IN_A_HEXAHEDRAL_CUT = (1, 2, 1)

# By dimension, the unknowns up to which SuperLU is done before the cycle's kernels have loaded.
DIRECT_SIZES = {2: 20_000, 3: 9000}
# By dimension, the DoFs of lowest order up to which a cycle factorises its coarsest level: by
# SuperLU, by MUMPS under the matrix-free cycle, and by MUMPS under that of an assembled matrix.
COARSE_SUPERLU, COARSE_MUMPS = {2: 20_000, 3: 3000}, {2: 50_000, 3: 8000}
COARSE_ASSEMBLED = {
    ("N2E", 2): 400_000,
    ("N2E", 3): 30_000,
    ("BDM", 2): 400_000,
    ("BDM", 3): 100_000,
}
# The unknowns up to which a scalar Laplacian is factorised, in place of algebraic multigrid.
SCALAR_DIRECT = 20_000
# In steps of multigrid: its set-up, a usual solve, and the factorisation that makes it worth a try.
SET_UP, USUAL_STEPS, WORTH_TRYING = 18, 15, 55
# An earlier matrix's preconditioner is tried if a new one would cost so many of its steps.
WORTH_KEEPING = 8
# The solves with one matrix that an eigensolver takes, at least.
EIGENSOLVER_LOADS = 40
# A script keeps its own factors for many loads if each takes under so many seconds, and for a
# matrix of an unknown space with fewer than so many rows. From that size on, a default iteration
# that suits its form stays.
QUICK_SUBSTITUTION, SMALL_UNKNOWN_SPACE = 3e-3, 20_000
# The seconds that a cycle's kernels take to load.
LOADING = 0.6


class Fill(NamedTuple):
    """The entries of one triangular factor, and the multiplications that it takes."""

    entries: float
    work: float


def estimate_fill(edges: Array, counts: Sequence[int]) -> Fill:
    """Take the vertices of each edge, and the DoFs on an entity of each dimension."""
    from scipy import sparse  # late, since DOLFINx's solvers need neither

    from basix_tn_elements.solvers.ordering import dissect

    size = int(edges.max(initial=0)) + 1
    graph = sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), (size, size))
    return _widened(counts, *dissect((graph + graph.T + sparse.eye_array(size)).tocsr())[1:])


def fill_from_cut(vertices: int, cut: float, counts: Sequence[int], simplices: bool) -> Fill:
    """Estimate the fill from the vertices of a mesh, and from those on a plane that halves it.

    The mesh counts as a chain of cubes or squares of that cross-section. A piece of a chain has
    two neighbours, which weigh as much as a wider cut.
    """
    dim = len(counts) - 1
    cut = max(2.0, min(1.5 * cut, vertices ** (1 - 1 / dim)))
    if dim == 2:
        return _widened(counts, 6 * vertices * np.log2(cut), 8 * vertices * cut)
    entities = _IN_A_CUT[3] if simplices else _IN_A_HEXAHEDRAL_CUT
    return _widened(counts, 10 * vertices * cut**0.5, 3 * vertices * cut**1.5, entities)


def _widened(
    counts: Sequence[int], entries: float, work: float, entities: Sequence[int] = ()
) -> Fill:
    width = sum(a * b for a, b in zip(entities or _IN_A_CUT[len(counts) - 1], counts, strict=False))
    return Fill(entries * width**2, work * width**3)


class DirectCosts(NamedTuple):
    """What MUMPS takes: seconds for its three phases, and bytes at its peak."""

    ordering: float
    factorisation: float
    substitution: float
    memory: float


def mumps_costs(fill: Fill, size: int, is_complex: bool, symmetric: bool = True) -> DirectCosts:
    """Return the costs of LDLᵀ, or of LU, for a matrix with so many rows."""
    halves, scalars = 1 if symmetric else 2, 2 if is_complex else 1
    return DirectCosts(
        size * (3e-7 if is_thin(fill, size) else 1e-5),
        halves * (fill.work * (1.5e-10 if is_complex else 4.5e-11) + 2e-8 * scalars * fill.entries),
        1.5e-9 * scalars * fill.entries + 1.7e-7 * size + 1e-4,
        # Beside the factors stand the fronts, the delayed pivots and the copies of the matrix.
        18 * halves * scalars * fill.entries,
    )


def is_thin(fill: Fill, size: int) -> bool:
    """Tell whether factors are so sparse that no package or preconditioner gains much on them."""
    return fill.entries < 100 * size


def multigrid_step(cell_entries: float, is_lowest: bool, is_darcy: bool, is_complex: bool) -> float:
    """Return the seconds of a Krylov step with the cycle, given all cell matrices' entries."""
    rate = (1e-8 if is_complex else 0.6e-8) * (2 if is_lowest else 1) * (2.5 if is_darcy else 1)
    return cell_entries * rate


def superlu_budget(fill: Fill, cell_entries: float, is_complex: bool) -> float:
    """Return how many steps of multigrid SuperLU's time would buy.

    Args:
        fill: Of the factorisation.
        cell_entries: The entries that a step reads, as those of all cells' vectors.
        is_complex: Whether the matrix is.
    """
    if 3 * fill.entries * (18 if is_complex else 10) > available_memory():
        return inf
    return (fill.work * (1.5 if is_complex else 1) + 300 * fill.entries) / (500 * cell_entries)


def plain_solve(fill: Fill | None, size: int, is_complex: bool) -> float:
    """Return the seconds in which a loop assembles one more matrix, and solves by MUMPS's LU."""
    direct = mumps_costs(fill or Fill(10 * size, 100 * size), size, is_complex, symmetric=False)
    return direct.factorisation + direct.substitution + 1e-6 * size


def projection(size: int, known: int, new: int) -> float:
    """Return the seconds in which new vectors pass a matrix, and are projected on known ones."""
    return size * (new * (4e-8 + 1e-9 * known) + 4e-9 * known)


def dense_solve(size: int, width: int) -> float:
    """Return the seconds of one reduced system, with a residual of so many coordinates."""
    return 2e-10 * (size**3 + 4 * width**2)
