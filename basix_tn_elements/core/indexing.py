"""The simplicial lattice, its dictionary order and its sub-simplices (paper, section 2)."""

from functools import lru_cache
from itertools import combinations, combinations_with_replacement
from math import comb
from typing import Any

import numpy as np
import numpy.typing as npt

from basix_tn_elements.support.arrays import Array, as_indices, as_integer, frozen

MAX_DIM = 8
MAX_LATTICE_DEGREE = 100
MAX_LATTICE_POINTS = 2_000_000

Subsimplex = tuple[int, ...]

_BINOMIALS = np.array(
    [[comb(tail + j, j + 1) for tail in range(MAX_LATTICE_DEGREE + 1)] for j in range(MAX_DIM)]
)


def lattice(dim: int, degree: int) -> Array:
    """Return all multi-indices α with ``|α| = degree`` in dictionary order, (npoints, dim + 1)."""
    dim = as_integer(dim, "dim", 0, MAX_DIM)
    degree = as_integer(degree, "degree", 0, MAX_LATTICE_DEGREE)
    if (size := comb(dim + degree, dim)) > MAX_LATTICE_POINTS:
        raise ValueError(
            f"the lattice of degree {degree} in dimension {dim} has {size} points, "
            f"over the limit of {MAX_LATTICE_POINTS}; lower the degree"
        )
    return _lattice(dim, degree)


@lru_cache(maxsize=128)
def _lattice(dim: int, degree: int) -> Array:
    # The partial sums α_0, α_0 + α_1, ... never fall, and dictionary order runs down through them.
    sums = np.array(list(combinations_with_replacement(range(degree + 1), dim)), dtype=np.int64)
    return frozen(np.diff(sums[::-1], axis=1, prepend=0, append=degree))


def rank(alpha: npt.ArrayLike) -> Array:
    """Return the dictionary rank ``R_n(α) = Σ_i C(α_i + ... + α_n + n − i, n + 1 − i)``.

    Args:
        alpha: Multi-indices, (..., dim + 1).
    """
    indices = _as_multi_indices(alpha)
    tails = np.cumsum(indices[..., :0:-1], axis=-1)
    ranks = np.zeros(indices.shape[:-1], dtype=np.int64)
    for j in range(tails.shape[-1]):
        ranks += _BINOMIALS[j, tails[..., j]]
    return ranks[()]


def unrank(index: npt.ArrayLike, dim: int, degree: int) -> Array:
    """Return the multi-indices, (..., dim + 1), that have the given dictionary ranks."""
    points, ranks = lattice(dim, degree), as_indices(index, "index")
    if ((ranks < 0) | (ranks >= len(points))).any():
        raise ValueError(f"index must be from 0 to {len(points) - 1} on this lattice")
    return points[ranks].copy()


def subsimplices(dim: int, subdim: int) -> list[Subsimplex]:
    """List the sub-simplices of one dimension as ascending vertex tuples, lexicographically."""
    dim = as_integer(dim, "dim", 0, MAX_DIM)
    return list(combinations(range(dim + 1), as_integer(subdim, "subdim", 0, dim) + 1))


def closure(f: Subsimplex) -> list[Subsimplex]:
    """List every sub-simplex of ``f``, itself included, by rising dimension."""
    return [e for size in range(1, len(f) + 1) for e in combinations(f, size)]


def extend(alpha: npt.ArrayLike, f: npt.ArrayLike, dim: int) -> Array:
    """Apply the extension operator: ``E(α)[f[i]] = α[i]``, and zero off ``f``.

    Args:
        alpha: Multi-indices on the sub-simplex, (..., len(f)).
        f: The vertices of the sub-simplex.
        dim: The dimension of the whole simplex.
    """
    indices, vertices = _as_multi_indices(alpha), as_subsimplex(f, dim)
    if indices.shape[-1] != len(vertices):
        raise ValueError(f"alpha needs one entry for each vertex of {vertices}")
    extended = np.zeros((*indices.shape[:-1], dim + 1), dtype=np.int64)
    extended[..., vertices] = indices
    return extended


def supports(dim: int, degree: int) -> list[Subsimplex]:
    """List, for each lattice point, the sub-simplex that has the point in its interior."""
    return [tuple(np.flatnonzero(alpha).tolist()) for alpha in lattice(dim, degree)]


def as_subsimplex(f: Any, dim: int) -> Subsimplex:
    """Check that ``f`` names distinct vertices of a simplex; their order is kept."""
    dim = as_integer(dim, "dim", 0, MAX_DIM)
    vertices = tuple(as_indices(f, "the sub-simplex").ravel().tolist())
    if not vertices or len(set(vertices) & set(range(dim + 1))) != len(vertices):
        raise ValueError(f"a sub-simplex lists distinct vertices from 0 to {dim}, not {vertices}")
    return vertices


def _as_multi_indices(alpha: npt.ArrayLike) -> Array:
    indices = as_indices(alpha, "alpha")
    if indices.ndim == 0 or not 1 <= indices.shape[-1] <= MAX_DIM + 1:
        raise ValueError(f"alpha must have shape (..., dim + 1), with dim at most {MAX_DIM}")
    if (indices < 0).any() or (indices.sum(axis=-1) > MAX_LATTICE_DEGREE).any():
        raise ValueError(f"alpha must be non-negative and sum to at most {MAX_LATTICE_DEGREE}")
    return indices
