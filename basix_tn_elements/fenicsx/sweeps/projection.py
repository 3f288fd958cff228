"""The reduced systems of an affine problem, whose cost does not depend on the mesh."""

import numpy as np

from basix_tn_elements.solvers.span import Span, widened
from basix_tn_elements.support.arrays import Array, chunks


class AffineProjection:
    """The terms of an affine problem in a basis, and their residuals in a span of their own.

    Every method is collective.

    Args:
        span: The basis, which grows.
        weights: The weight of each row in a residual.
        tests: The factors that turn a vector of the basis into a test vector for such a residual.
        loads: The right-hand sides, by term and load.
        factors: The factor of each term, by value.
    """

    def __init__(
        self, span: Span, weights: Array, tests: Array, loads: Array, factors: Array
    ) -> None:
        self._span, self._weights, self._tests = span, weights, tests
        self._factors, (terms, count, size) = factors, loads.shape
        self._residuals = Span(span.ranks, size, loads.dtype)
        self._loads = self._residuals.add(self._weights * loads.reshape(terms * count, size))
        self._loads = self._loads.reshape(terms, count, self._loads.shape[1])
        self._images = np.zeros((terms, 0, 0), loads.dtype)
        self._tested = np.zeros((0, 0), loads.dtype)

    def extend(self, images: list[Array]) -> None:
        """Take in each term's products with the new vectors of the basis."""
        residuals, (terms, old, _) = self._residuals, self._images.shape
        if not (count := len(images[0])):
            return
        rows = residuals.add(self._weights * np.vstack(images)).reshape(
            terms, count, len(residuals)
        )
        self._images = np.concatenate([widened(self._images, len(residuals)), rows], axis=1)
        self._loads = widened(self._loads, len(residuals))
        # The products of the basis with the residuals' span give every reduced matrix and load.
        known = self._tested.shape[1]
        self._tested = np.pad(self._tested, [(0, count), (0, len(residuals) - known)])
        self._tested[:, known:] = residuals.ranks.sum(
            real_times(self._span.basis, (self._tests * residuals.basis[known:]).T)
        )
        self._tested[old:, :known] = residuals.ranks.sum(
            (self._span.basis[old:] * self._tests) @ residuals.basis[:known].T
        )

    @np.errstate(invalid="ignore", over="ignore")
    def solve(self, places: Array) -> tuple[Array, Array]:
        """Return the coordinates at some values, by value and load, and each value's residual.

        The residual is infinite where the small system is singular.
        """
        (_, size, width), count = self._images.shape, self._loads.shape[1]
        found, residuals = (
            np.zeros((len(places), count, size), self._loads.dtype),
            np.zeros(len(places)),
        )
        if size:
            matrices, rhs = (terms @ self._tested.T for terms in (self._images, self._loads))
        for part in chunks(len(places), max(1, size * size + count * width), 2**20):
            factors = self._factors[places[part]]
            loads = left = np.tensordot(factors, self._loads, 1)
            if size:
                given = (
                    np.tensordot(factors, terms, 1).swapaxes(1, 2) for terms in (matrices, rhs)
                )
                found[part] = small_solve(*given).swapaxes(1, 2)
                mixes = factors[:, None, :, None] * found[part][:, :, None]
                left = loads - mixes.reshape(len(factors), count, -1) @ self._images.reshape(
                    -1, width
                )
            peaks = np.abs(loads).max(axis=2, keepdims=True, initial=1e-300)
            residuals[part] = relative(
                *(np.linalg.norm(r / peaks, axis=2) for r in (left, loads))
            ).max(axis=1)
        # All ranks must choose the same value.
        return found, self._span.ranks.sum(
            np.nan_to_num(residuals, nan=np.inf) / self._span.ranks.sum(1)
        )


def small_solve(matrices: Array, loads: Array) -> Array:
    """Solve small systems. The shift guards against a basis that holds a null vector."""
    peaks = np.abs(matrices).max(axis=(1, 2), keepdims=True, initial=1e-300)
    with np.errstate(all="ignore"):
        return np.linalg.solve(matrices / peaks + 1e-16 * np.eye(matrices.shape[1]), loads / peaks)


def real_times(real: Array, other: Array) -> Array:
    """Multiply two matrices without a complex copy of the real one."""
    return real @ other.real + 1j * (real @ other.imag) if np.iscomplexobj(other) else real @ other


def relative(above: Array, below: Array) -> Array:
    """Divide sizes, where nothing over nothing is zero."""
    return np.divide(above, below, out=np.where(above > 0, np.inf, 0.0), where=below > 0)
