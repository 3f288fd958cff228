"""The closed-form Lagrange basis on the reference simplex (paper, section 3.2)."""

from dataclasses import dataclass
from itertools import product
from math import comb, prod
from operator import sub

import numpy as np
import numpy.typing as npt

from basix_tn_elements.core.indexing import MAX_DIM, MAX_LATTICE_DEGREE, lattice
from basix_tn_elements.support.arrays import Array, as_integer, as_points, chunks
from basix_tn_elements.support.memory import require_memory

# Past these, equispaced nodes keep too few digits or a cell's matrix is too large to be useful.
MAX_DEGREE = {1: 20, 2: 20, 3: 15, 4: 10, 5: 7, 6: 5, 7: 4, 8: 4}


def as_degree(degree: int, dim: int, low: int = 1) -> int:
    """Check a polynomial degree against the limit for its dimension."""
    return as_integer(degree, f"the degree in dimension {dim}", low, MAX_DEGREE[dim])


@dataclass(frozen=True)
class LagrangeBasis:
    """The basis ``φ_α = (1 / α!) Π_i Π_{j < α_i} (k λ_i − j)``, in dictionary order.

    The reference simplex has the origin and the unit vectors as its vertices, as in Basix.
    """

    dim: int
    degree: int

    def __post_init__(self) -> None:
        as_degree(self.degree, as_integer(self.dim, "dim", 1, MAX_DIM), low=0)

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return comb(self.dim + self.degree, self.dim)

    @property
    def nodes(self) -> Array:
        """The barycentric coordinates of the nodes, (size, dim + 1); the centroid at degree 0."""
        if self.degree == 0:
            return np.full((1, self.dim + 1), 1 / (self.dim + 1))
        return lattice(self.dim, self.degree) / self.degree

    def tabulate(self, n: int, points: npt.ArrayLike) -> Array:
        """Evaluate the basis and all its derivatives up to order ``n``.

        Args:
            n: The highest order of derivative.
            points: Reference coordinates, (npoints, dim).

        Returns:
            Values, (nderivatives, npoints, size), with derivatives in the order of ``basix.index``.
        """
        x = as_points(points, self.dim)
        table = np.empty((self.count_derivatives(n, len(x) * self.size), self.size, len(x)))
        for part in chunks(len(x), self.size, 2**15):
            self._fill(n, x[part], table[:, :, part])
        return table.swapaxes(1, 2)

    def count_derivatives(self, n: int, entries: int) -> int:
        """Count the derivatives up to order ``n``, if ``entries`` values of each fit in memory."""
        count = comb(as_integer(n, "n", 0, MAX_LATTICE_DEGREE) + self.dim, self.dim)
        require_memory(8 * count * entries, "the table", "tabulate fewer points at a time")
        return count

    def _fill(self, n: int, x: Array, table: Array) -> None:
        """Write the derivatives at ``x`` into ``table``, (nderivatives, size, npoints)."""
        top = min(n, self.degree)
        coordinates = np.ascontiguousarray(x.T)
        factors = _factors(self.degree, top, np.vstack([1 - coordinates.sum(axis=0), coordinates]))
        alpha = lattice(self.dim, self.degree)
        # ∂^orders φ, with λ_0, λ_1, ... taken as independent; partial products are shared.
        partials: dict[tuple[int, ...], Array]
        partials = {(r,): factors[r, alpha[:, 0], 0] for r in range(top + 1)}
        for i in range(1, self.dim + 1):
            factor = factors[:, alpha[:, i], i]
            partials = {
                (*orders, r): partial * factor[r]
                for orders, partial in partials.items()
                for r in range(top + 1 - sum(orders))
            }
        for values, beta in zip(table, lattice(self.dim, n)[:, 1:].tolist(), strict=True):
            total = partials.get((0, *beta), 0)
            # Expand Π_j (∂/∂λ_j − ∂/∂λ_0)^β_j, where γ counts the derivatives that fall on λ_0.
            for gamma in product(*(range(b + 1) for b in beta if sum(beta) <= top)):
                if any(gamma):
                    weight = (-1) ** sum(gamma) * prod(map(comb, beta, gamma))
                    total = total + weight * partials[sum(gamma), *map(sub, beta, gamma)]
            values[:] = total


def _factors(degree: int, order: int, barycentric: Array) -> Array:
    """Return ``[r, m] = (d/dλ)^r Π_{j < m} (k λ − j) / (j + 1)`` for every given λ."""
    factors = np.zeros((order + 1, degree + 1, *barycentric.shape))
    factors[0, 0] = 1
    for m in range(degree):
        factors[:, m + 1] = factors[:, m] * ((degree * barycentric - m) / (m + 1))
        for r in range(1, order + 1):
            factors[r, m + 1] += factors[r - 1, m] * (r * degree / (m + 1))
    return factors
