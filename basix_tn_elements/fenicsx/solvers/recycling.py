"""A start for an iteration, from the span of earlier solutions."""

import numpy as np

from basix_tn_elements.solvers.residual_check import ResidualCheck
from basix_tn_elements.solvers.span import Span, widened
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.ranks import Ranks

# The most vectors that are kept. The span then shrinks to that of half as many, the latest.
_MOST = 20


class EarlierSolutions:
    """Keeps an orthonormal basis of recent solutions. Every method is collective."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks
        self._span: Span | None = None
        self._check: ResidualCheck | None = None
        self._images: list[Array] = []
        self._latest: list[Array] = []

    def add(self, check: ResidualCheck, x: Array) -> None:
        """Take in a solution. The first matrix's scaling stays, as the inner product."""
        if self._span is None:
            self._scales = np.where(check.weights > 0, check.weights, 1)
            self._span = Span(self._ranks, len(x), x.dtype)
        if len(self._span) == _MOST:
            vectors = np.array([widened(row, _MOST) for row in self._latest]) @ self._span.basis
            self._span, self._images = Span(self._ranks, len(x), x.dtype), []
            self._latest = list(self._span.add(vectors))
        before = len(self._span)
        (row,) = self._span.add(np.where(check.dirichlet, 0, x)[None] / self._scales, 1e-12)
        if len(self._span) > before:
            self._latest = [*self._latest[1 - _MOST // 2 :], row]

    def guess(self, check: ResidualCheck, b: Array) -> Array | None:
        """Return the combination with the least residual, less its Dirichlet values."""
        if not self._span:
            return None
        if check is not self._check:
            self._check, self._images = check, []
        weights, scales = check.weights * ~check.dirichlet, self._scales * ~check.dirichlet
        for vector in self._span.basis[len(self._images) :]:
            self._images.append(weights * check.product(scales * vector))
        images, target = np.array(self._images), weights * check.lifted(b)[1]
        gram = self._ranks.sum(images.conj() @ images.T)
        if not np.isfinite(gram).all():
            return None
        sizes = np.sqrt(np.diag(gram).real + 1e-300)
        inverse = np.linalg.pinv(gram / sizes / sizes[:, None], 1e-14) / sizes / sizes[:, None]
        mix = np.zeros(len(images), dtype=images.dtype)
        for _ in range(3):  # the normal equations lose digits, which refinement restores
            mix += inverse @ self._ranks.sum((images @ (target - mix @ images).conj()).conj())
        return scales * (mix @ self._span.basis)
