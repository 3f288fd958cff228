"""Quadrature on a simplex of any dimension."""

from functools import lru_cache

import numpy as np

from basix_tn_elements.support.arrays import Array, frozen

MAX_POINTS = 2_000_000


@lru_cache(maxsize=64)
def conical_rule(dim: int, degree: int) -> tuple[Array, Array]:
    """Return a collapsed Gauss-Jacobi rule that is exact to the given degree.

    Returns:
        Barycentric points, (npoints, dim + 1), and positive weights that sum to one.
    """
    count = degree // 2 + 1
    if count**dim > MAX_POINTS:
        raise ValueError(
            f"a rule of degree {degree} in dimension {dim} has {count**dim} points, over the "
            f"limit of {MAX_POINTS}; lower quadrature_degree"
        )
    points, weights = np.ones((1, 1)), np.ones(1)
    for power in range(dim):
        # The next simplex is a cone over this one, whose section at t has measure ∝ t^power.
        t, w = _gauss_jacobi(count, power)
        base = (t[:, None, None] * points).reshape(-1, power + 1)
        points = np.column_stack([base, np.repeat(1 - t, len(weights))])
        weights = np.outer(w, weights).ravel()
    return frozen(points), frozen(weights)


def _gauss_jacobi(count: int, power: int) -> tuple[Array, Array]:
    """Golub and Welsch's rule for the weight ``t^power`` on [0, 1], scaled to sum to one."""
    n = np.arange(1, count)
    s = 2 * n + power
    diagonal = np.append(power / (power + 2), power**2 / (s * (s + 2)))
    beside = 2 * n * (n + power) / (s * np.sqrt(s * s - 1))
    roots, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
    return (roots + 1) / 2, vectors[0] ** 2
