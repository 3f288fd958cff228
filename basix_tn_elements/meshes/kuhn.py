"""Kuhn's triangulation of a cube, and of the lattice inside a simplex."""

from itertools import permutations

import numpy as np

from basix_tn_elements.core.indexing import rank
from basix_tn_elements.support.arrays import Array


def cube_grid(n: int, dim: int) -> tuple[Array, Array]:
    """Return integer nodes of ``[0, n]^dim``, and dim! simplices around each cube's diagonal."""
    nodes = np.indices((n + 1,) * dim).reshape(dim, -1).T
    strides = (n + 1) ** np.arange(dim)[::-1]
    paths = np.array([np.cumsum([0, *steps]) for steps in permutations(strides)])
    corners = np.flatnonzero((nodes < n).all(axis=1))
    return nodes, (corners[:, None, None] + paths).reshape(-1, dim + 1)


def lattice_cells(dim: int, degree: int) -> Array:
    """Cut a simplex into ``degree^dim`` simplices whose vertices are lattice points, by rank."""
    nodes, cells = cube_grid(degree, dim)
    # The simplex is the part of the cube with falling coordinates, and α is their differences.
    alpha = -np.diff(nodes, axis=1, prepend=degree, append=0)[cells]
    return rank(alpha[(alpha >= 0).all(axis=(1, 2))])
