"""The geometry of simplices.

Arrays here put any batch axes last, so that NumPy's inner loops run over cells and not over
the two or three coordinates.
"""

from itertools import combinations

import numpy as np
import numpy.typing as npt

from basix_tn_elements.core.indexing import MAX_DIM
from basix_tn_elements.support.arrays import Array, as_integer, as_numbers

FLATTEST = 1e-12


def reference_simplex(dim: int) -> Array:
    """Return the origin and the unit vectors, (dim + 1, dim): Basix's reference cell."""
    dim = as_integer(dim, "dim", 1, MAX_DIM)
    return np.eye(dim + 1, dim, -1)


def barycentric_gradients(vertices: Array) -> tuple[Array, Array]:
    """Return every ``∇λ_i``, (dim + 1, dim, ...), and the signed Jacobian determinant, (...).

    Givens rotations are as stable as LAPACK's inverse, and unlike it they vectorise over cells.
    A flat simplex gives infinite or undefined gradients, with no warning.

    Args:
        vertices: Coordinates, (dim + 1, dim, ...).
    """
    dim = vertices.shape[1]
    system = np.zeros((dim, 2 * dim, *vertices.shape[2:]))  # [J | I], to become [I | J⁻¹]
    system[:, :dim] = np.swapaxes(vertices[1:] - vertices[0], 0, 1)
    system[range(dim), range(dim, 2 * dim)] = 1
    with np.errstate(all="ignore"):
        for i, j in combinations(range(dim), 2):
            a, b = system[i, i], system[j, i]
            radius = np.sqrt(a * a + b * b)
            idle = radius == 0
            cos, sin = (a + idle) / (radius + idle), b / (radius + idle)
            system[i], system[j] = (
                cos * system[i] + sin * system[j],
                cos * system[j] - sin * system[i],
            )
        determinant = np.prod(system[range(dim), range(dim)], axis=0)
        gradients = np.empty(vertices.shape)
        for i in reversed(range(dim)):
            known = sum(system[i, j] * gradients[j + 1] for j in range(i + 1, dim))
            gradients[i + 1] = (system[i, dim:] - known) / system[i, i]
        gradients[0] = -gradients[1:].sum(axis=0)
    return gradients, determinant


def is_degenerate(vertices: Array, gradients: Array) -> Array:
    """Tell whether the least height is lost against the size, or in the coordinates' round-off."""
    size = np.abs(vertices[1:] - vertices[0]).max(axis=(0, 1))
    noise = 4 * np.finfo(float).eps * np.abs(vertices).max(axis=0)
    with np.errstate(all="ignore"):
        blur = (np.abs(gradients) * (FLATTEST * size + noise)).sum(axis=1).max(axis=0)
    return ~(blur < 1)


def may_be_degenerate(vertices: Array, reach: float) -> Array:
    """Tell which simplices need `is_degenerate`, at a small part of its cost.

    Args:
        vertices: Coordinates, (dim + 1, dim, ncells).
        reach: No coordinate is larger.
    """
    edges, dim = vertices[1:] - vertices[0], vertices.shape[1]
    if dim not in (2, 3):
        return np.ones(vertices.shape[2], dtype=bool)
    a, b, c = edges[0], edges[1], edges[-1]
    determinant = a[0] * b[1] - a[1] * b[0]
    if dim == 3:
        determinant *= c[2]
        determinant += (a[1] * b[2] - a[2] * b[1]) * c[0]
        determinant += (a[2] * b[0] - a[0] * b[2]) * c[1]
    # A gradient's entries add up to at most 18 size^(dim - 1) over the determinant.
    size = max(edges.max(), -edges.min())
    blur = FLATTEST * size + 4 * np.finfo(float).eps * reach
    return np.abs(determinant) <= 32 * size ** (dim - 1) * blur


def as_simplex(vertices: npt.ArrayLike) -> Array:
    """Check a caller's simplex, (dim + 1, dim)."""
    x = as_numbers(vertices, "vertices", real=True)
    if x.ndim != 2 or len(x) != x.shape[1] + 1 or not 1 <= x.shape[1] <= MAX_DIM:
        raise ValueError(
            f"vertices must have shape (dim + 1, dim), with dim from 1 to {MAX_DIM}, not {x.shape}"
        )
    if is_degenerate(x, barycentric_gradients(x)[0]):
        raise ValueError("the simplex is degenerate: its vertices lie in one hyperplane")
    return x


def norm(vectors: Array) -> Array:
    """Return the lengths of vectors, (dim, ...)."""
    return np.sqrt((vectors * vectors).sum(axis=0))


def reject(vector: Array, orthonormal: list[Array]) -> Array:
    """Remove from ``vector``, (dim, ...), its part in the span of orthonormal vectors."""
    # The second pass restores the orthogonality that cancellation costs in a thin cell.
    for direction in 2 * orthonormal:
        vector = vector - (vector * direction).sum(axis=0) * direction
    return vector
