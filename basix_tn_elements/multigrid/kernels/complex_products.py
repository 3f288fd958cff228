"""A complex sparse matrix times a vector, several times as fast as PETSc's scalar loop."""

import numpy as np
from scipy import sparse

from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.jit import kernel
from basix_tn_elements.support.simd import WIDTH, at, load, scratch, store, zeros


class ComplexProduct:
    """Keeps the real and the imaginary part, which is mostly zero, as two real matrices."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        indptr, indices = (
            matrix.indptr.astype(np.int64),
            matrix.indices.astype(np.int32, copy=False),
        )
        lossy = np.flatnonzero(matrix.data.imag)
        self._real = indptr, indices, matrix.data.real.copy()
        self._imaginary = np.searchsorted(lossy, indptr), indices[lossy], matrix.data.imag[lossy]
        self._given = np.zeros(matrix.shape[1] + 1, dtype=complex)  # a load reads past its entry

    def __call__(self, x: Array) -> Array:
        y = np.zeros(len(self._real[0]) - 1, dtype=complex)
        for part, factor in ((self._real, 1), (self._imaginary, 1j)):
            if len(part[2]):
                np.multiply(x, factor, out=self._given[:-1])
                _add(*part, self._given.view(float), y.view(float))
        return y


@kernel
def _add(indptr: Array, indices: Array, values: Array, x: Array, y: Array) -> None:
    """``y += A x`` for a real A. Of the four lanes, the first two count."""
    total = scratch(((0,),))
    for row in range(len(indptr) - 1):
        k, stop, a, b, c, d = (
            at(indptr, row),
            at(indptr, row + 1),
            zeros(),
            zeros(),
            zeros(),
            zeros(),
        )
        while k + WIDTH <= stop:
            a = a + at(values, k) * load(x, 2 * at(indices, k))
            b = b + at(values, k + 1) * load(x, 2 * at(indices, k + 1))
            c = c + at(values, k + 2) * load(x, 2 * at(indices, k + 2))
            d = d + at(values, k + 3) * load(x, 2 * at(indices, k + 3))
            k += WIDTH
        for rest in range(k, stop):
            a = a + at(values, rest) * load(x, 2 * at(indices, rest))
        store(total, 0, (a + b) + (c + d))
        y[np.uint64(2 * row)] += at(total, 0)
        y[np.uint64(2 * row + 1)] += at(total, 1)
