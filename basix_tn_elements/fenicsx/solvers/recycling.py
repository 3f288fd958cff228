"""A start for an iteration, from the span of earlier solutions."""

import numpy as np

from basix_tn_elements.solvers.residual_check import ResidualCheck
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.ranks import Ranks

# The most vectors that are kept. The span then shrinks to that of the latest half of the solutions.
_MOST = 20


class EarlierSolutions:
    """Keeps an orthonormal basis of recent solutions. Every method is collective."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks, self._check = ranks, None
        self._basis: list[Array] = []
        self._images: list[Array] = []
        self._coordinates: list[Array] = []

    def add(self, check: ResidualCheck, x: Array) -> None:
        """Take in a solution. The first matrix's scaling is kept, as the inner product."""
        if not self._basis:
            self._scales = np.where(check.weights > 0, check.weights, 1)
        if len(self._basis) == _MOST:
            latest = [np.pad(c, (0, _MOST - len(c))) for c in self._coordinates]
            axes, coordinates = np.linalg.qr(np.transpose(latest))
            self._basis, self._coordinates = list(axes.T @ self._basis), list(coordinates.T)
            self._images = []
        vector = np.where(check.dirichlet, 0, x) / self._scales
        if not 0 < (size := check.norm(vector)) < np.inf:
            return
        coordinates, rest = orthogonalised(vector / size, self._basis, self._ranks)
        if (left := check.norm(rest)) > 1e-12:
            self._basis.append(rest / left)
            self._coordinates = [*self._coordinates[1 - _MOST // 2 :], np.append(coordinates, left)]

    def guess(self, check: ResidualCheck, b: Array) -> Array | None:
        """Return the combination with the least residual, less its Dirichlet values."""
        if not self._basis:
            return None
        if check is not self._check:
            self._check, self._images = check, []  # type: ignore[assignment]
        weights = check.weights * ~check.dirichlet
        for vector in self._basis[len(self._images) :]:
            self._images.append(weights * check.product(self._scales * vector * ~check.dirichlet))
        images, target = np.array(self._images), weights * check.lifted(b)[1]
        gram = self._ranks.sum(images.conj() @ images.T)
        if not np.isfinite(gram).all():
            return None
        sizes = np.sqrt(np.diag(gram).real + 1e-300)
        inverse = np.linalg.pinv(gram / sizes / sizes[:, None], 1e-14) / sizes / sizes[:, None]
        mix = np.zeros(len(images), dtype=images.dtype)
        for _ in range(3):  # the normal equations lose digits, which refinement restores
            mix += inverse @ self._ranks.sum((images @ (target - mix @ images).conj()).conj())
        return self._scales * sum(c * vector for c, vector in zip(mix, self._basis, strict=True))


def orthogonalised(vector: Array, basis: list[Array], ranks: Ranks) -> tuple[Array, Array]:
    """Return a vector's coordinates in an orthonormal basis, and what that leaves of it."""
    coordinates, vector = np.zeros(len(basis), dtype=vector.dtype), vector.copy()
    for _ in range(2 if basis else 0):
        parts = ranks.sum(np.array([np.vdot(other, vector) for other in basis]))
        for part, other in zip(parts, basis, strict=True):
            vector -= part * other
        coordinates += parts
    return coordinates, vector
