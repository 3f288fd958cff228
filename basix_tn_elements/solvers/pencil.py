"""The eigenproblem ``K x = λ M x`` in units of its own, and its modes within a subspace."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from basix_tn_elements.solvers.residual_check import EPS, Function
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.memory import require_memory
from basix_tn_elements.support.ranks import Ranks


class Modes(NamedTuple):
    """Eigenvalues, and one vector a row."""

    values: Array
    vectors: Array

    def take(self, chosen: Any) -> "Modes":
        """Return some of them."""
        return Modes(self.values[chosen], self.vectors[chosen])


class Pencil:
    """Scales M to a unit diagonal, and the lowest eigenvalues to about one. All is collective.

    Args:
        products: Those of K and of M, on this rank's entries.
        sizes: Of their diagonals. M's is zero for an entry that is fixed.
        dtype: Of the vectors.
        dim: That of the mesh.
        count: How many modes are wanted.
        ranks: The processes.
        seed: Must differ between them.
        is_mixed: Whether there are several fields, so that M may be singular or indefinite.

    Attributes:
        weights: A vector here, times these, is the caller's.
        unit: An eigenvalue here, times this, is the caller's.
        size: The number of free entries.
        top: About the largest eigenvalue.
        ratios: K's diagonal here.
        is_mixed: As given.
    """

    def __init__(
        self,
        products: Sequence[Function],
        sizes: tuple[Array, Array],
        dtype: Any,
        dim: int,
        count: int,
        ranks: Ranks,
        seed: int = 0,
        is_mixed: bool = False,
    ) -> None:
        self.is_mixed = is_mixed
        self._products, self.dtype, self.ranks = products, np.dtype(dtype), ranks
        free = sizes[1] > 0
        self.weights = np.divide(1, np.sqrt(sizes[1]), out=np.zeros(len(free)), where=free)
        self.size, ratios = int(ranks.sum(free.sum())), sizes[0][free] / sizes[1][free]
        top = ranks.max(ratios.max(initial=0)) or 1.0
        # A ratio goes as 1 / (ε μ h²), so this is Weyl's law for the number of modes.
        volume = ranks.sum(((ratios[ratios > EPS * top] / top) ** (-dim / 2)).sum())
        self.unit = top * (count / (volume or 1)) ** (2 / dim)
        self.top, self.ratios = top / self.unit, sizes[0] * self.weights**2 / self.unit
        self._rng = np.random.default_rng(seed)

    def stiffness(self, x: Array) -> Array:
        """Apply K."""
        return self.weights * self._products[0](self.weights * x) / self.unit

    def mass(self, x: Array) -> Array:
        """Apply M."""
        return self.weights * self._products[1](self.weights * x)

    def inverse(self, solve: Function) -> Function:
        """Scale a solver of ``K − σ M``."""
        return lambda b: self.unit * self.inward(solve(self.inward(b)))

    def inward(self, x: Array) -> Array:
        """Scale a vector of the caller's."""
        return np.divide(x, self.weights, out=np.zeros_like(x), where=self.weights > 0)

    def random(self, count: int) -> Array:
        """Return seeded vectors."""
        noise = self._rng.standard_normal((count, len(self.weights)))
        return (noise * (self.weights > 0)).astype(self.dtype)

    def gram(self, left: Array, right: Array) -> Array:
        """Return the inner products of two sets of vectors."""
        return self.ranks.sum(left.conj() @ right.T)

    def dots(self, left: Array, right: Array) -> Array:
        """Return the real part of each pair's inner product."""
        return self.ranks.sum(np.einsum("ij,ij->i", left.conj(), right).real)

    def norms(self, vectors: Array) -> Array:
        """Return each one's 2-norm."""
        return np.sqrt(self.ranks.sum(np.linalg.norm(vectors, axis=1) ** 2))

    def deflated(self, x: Array, basis: Array) -> Array:
        """Return a vector less its part in the span of an orthonormal set."""
        for _ in range(2 if len(basis) else 0):
            x = x - self.gram(basis, x[None])[:, 0] @ basis
        return x

    def orthonormal(self, vectors: Array, against: Array) -> Array:
        """Return a basis of what some vectors add to an orthonormal set."""
        vectors = vectors / self.norms(vectors)[:, None]
        for _ in range(2):
            vectors = vectors - self.gram(against, vectors).T @ against
            squares, axes = np.linalg.eigh(self.gram(vectors, vectors))
            kept = squares > 1e-10
            vectors = (axes[:, kept] / np.sqrt(squares[kept])).T @ vectors
        return vectors

    @cached_property
    def is_hermitian(self) -> bool:
        """Whether both matrices are, and M seems positive."""
        if self.is_mixed:
            return False
        x = self.random(1)
        return self._mirrors(np.conj) and self.gram(x, applied(self.mass, x)).real.item() > 0

    def phase(self) -> complex:
        """Return that of a typical eigenvalue."""
        x = self.random(1)
        K, M = (self.gram(x, applied(f, x)).item() for f in (self.stiffness, self.mass))
        return K / M / abs(K / M) if K else 1.0

    def _mirrors(self, flip: Any) -> bool:
        x = self.random(2)
        for product in (self.stiffness, self.mass):
            pairs = self.gram(x, y := applied(product, x))
            if abs(pairs[0, 1] - flip(pairs[1, 0])) > 1e-11 * self.norms(y).max():
                return False
        return True

    def within(self, basis: Array) -> Modes:
        """Return the modes in the span of some vectors, by Rayleigh and Ritz's method."""
        K, M = (self.gram(basis, applied(f, basis)) for f in (self.stiffness, self.mass))
        if self.is_hermitian and np.linalg.eigvalsh(M).min(initial=1) > 0:
            values, mixes = linalg.eigh(K, M)
        else:
            values, mixes = linalg.eig(K, M)
            if not values.imag.any():
                values = values.real
        return Modes(values, mixes.T @ basis)

    def krylov(self, operator: Function, steps: int) -> Array:
        """Return an orthonormal basis of an operator's Krylov space, from a random vector."""
        basis, x = self.random(0), self.random(1)
        while len(basis) < steps and len(x := self.orthonormal(applied(operator, x), basis)):
            basis = np.vstack([basis, x])
        return basis

    def spanning(self, vectors: Array) -> Array:
        """Return an orthonormal basis of some vectors, or in a real problem of their two parts."""
        if self.dtype.kind != "c" and np.iscomplexobj(vectors):
            vectors = np.vstack([vectors.real, vectors.imag])
            vectors = vectors[self.norms(vectors) > 0]
        return self.orthonormal(vectors, vectors[:0])

    def whole_space(self) -> Array:
        """Return an orthonormal basis of all free entries, if dense matrices of that size fit."""
        require_memory(10 * self.dtype.itemsize * self.size**2, "so many modes", "lower count")
        return self.spanning(self.random(self.size + 10))

    def residuals(self, modes: Modes) -> Array:
        """Return each one's, as a change of its eigenvalue, less what round-off explains."""
        masses = applied(self.mass, modes.vectors)
        left = applied(self.stiffness, modes.vectors) - modes.values[:, None] * masses
        return self.norms(left) / self.norms(masses) - 1e3 * EPS * self.top

    def outward(self, modes: Modes, is_orthogonal: bool = True) -> Modes:
        """Return the caller's modes, in rising order and orthonormal in the mass.

        With loss, that holds for the product without a conjugate, and only if M is symmetric.
        If M is Hermitian and indefinite, a mode's product with itself is 1 or −1.
        ``is_orthogonal`` says that the modes come from `within`.
        """
        values, vectors = modes.take(np.argsort(modes.values.real, kind="stable"))
        masses = applied(self.mass, vectors)
        if self.is_hermitian and is_orthogonal:
            vectors = vectors / np.sqrt(np.abs(self.dots(vectors, masses)))[:, None]
        elif not np.iscomplexobj(values) and self._mirrors(np.conj):
            products = self.gram(vectors, masses)
            scales, signs = np.abs(np.diag(products)) ** -0.5, np.sign(np.diag(products).real)
            root = linalg.sqrtm((signs * scales)[:, None] * products * scales)
            root = root.astype(complex) if self.dtype.kind == "c" else root.real
            vectors = np.linalg.solve(root.T, scales[:, None] * vectors)
        elif self.dtype.kind == "c" and self._mirrors(lambda z: z):
            products = self.gram(vectors.conj(), masses)
            # Only the copies of one eigenvalue are mixed. The scaling keeps off the root's cut.
            scales = np.diag(products) ** -0.5
            root = linalg.sqrtm(scales[:, None] * products * scales).astype(complex)
            vectors = np.linalg.solve(root, scales[:, None] * vectors)
        else:
            vectors = vectors / np.sqrt(np.abs(np.diag(self.gram(vectors, masses))))[:, None]
        return Modes(self.unit * values, self.weights * vectors)


def applied(function: Function, vectors: Array) -> Array:
    """Apply a function to each row."""
    images = np.empty_like(vectors)
    for image, vector in zip(images, vectors, strict=True):
        image[:] = function(np.ascontiguousarray(vector))
    return images
