"""What a factorisation would cost, from the mesh alone.

Nested dissection cuts a mesh along surfaces, whatever the element. So its work and its fill are
those of the graph of vertices, with each vertex standing for the DoFs that a cut has for it.
"""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.memory import available_memory

# How many vertices, edges and facets a cut has for each of its vertices, by dimension.
_IN_A_CUT = {2: (1, 1), 3: (1, 3, 2)}


class Fill(NamedTuple):
    """The entries of one triangular factor, and the multiplications that it takes."""

    entries: float
    work: float


def estimate_fill(edges: Array, counts: Sequence[int]) -> Fill:
    """Take the vertices of each edge, and the DoFs on an entity of each dimension."""
    from scipy import sparse  # late, since a problem that `worst_fill` decides needs neither

    from basix_tn_elements.solvers.ordering import dissect

    size = int(edges.max(initial=0)) + 1
    graph = sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), (size, size))
    return _widened(counts, *dissect((graph + graph.T + sparse.eye_array(size)).tocsr())[1:])


def worst_fill(vertices: int, counts: Sequence[int]) -> Fill:
    """Return that of a cube or a square, which no other shape exceeds by much."""
    if len(counts) == 4:
        return _widened(counts, 7 * vertices ** (4 / 3), 2.7 * vertices**2)
    return _widened(counts, 3 * vertices * np.log2(vertices), 8 * vertices**1.5)


def _widened(counts: Sequence[int], entries: float, work: float) -> Fill:
    width = sum(a * b for a, b in zip(_IN_A_CUT[len(counts) - 1], counts, strict=False))
    return Fill(entries * width**2, work * width**3)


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
