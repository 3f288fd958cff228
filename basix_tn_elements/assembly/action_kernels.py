"""The steps of the matrix-free action whose matrices are too small for BLAS.

``axes`` and ``components`` are tuples that serve only by their length. That is part of their type,
so the loops over them are unrolled.
"""

import numpy as np

from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.jit import kernel
from basix_tn_elements.support.simd import at


@kernel
def gather(u: Array, cell2dof: Array, duals: Array, axes: tuple[int, ...], out: Array) -> None:
    """``out[c, x, p] = Σ_q u[cell2dof[c, q, p]] duals[c, q, x, p]``."""
    size, npoints = len(axes), out.shape[2]
    for c in range(len(out)):
        for x in range(size):
            for p in range(npoints):
                total = u.dtype.type(0)
                for q in range(size):
                    row = c * size + q
                    value = at(u, at(cell2dof, row * npoints + p))
                    total += value * at(duals, (row * size + x) * npoints + p)
                out[c, x, p] = total


@kernel
def scatter(
    tested: Array, cell2dof: Array, duals: Array, axes: tuple[int, ...], out: Array
) -> None:
    """``out[cell2dof[c, q, p]] += Σ_x duals[c, q, x, p] tested[c, x, p]``."""
    size, npoints = len(axes), tested.shape[2]
    for c in range(len(tested)):
        for q in range(size):
            row = c * size + q
            for p in range(npoints):
                total = out.dtype.type(0)
                for x in range(size):
                    value = at(tested, (c * size + x) * npoints + p)
                    total += value * at(duals, (row * size + x) * npoints + p)
                out[np.uint64(at(cell2dof, row * npoints + p))] += total


@kernel
def weigh(
    operator: Array, weights: Array, components: tuple[int, ...], samples: Array, out: Array
) -> None:
    """``out[c, :, m] += weights[c] operator[c]ᵀ operator[c] samples[c, :, m]``."""
    size, count = len(components), samples.shape[2]
    for c in range(len(samples)):
        for r in range(operator.shape[1]):
            row = (c * operator.shape[1] + r) * size
            for m in range(count):
                field = samples.dtype.type(0)
                for j in range(size):
                    field += at(operator, row + j) * at(samples, (c * size + j) * count + m)
                field *= weights[c]
                for j in range(size):
                    out[c, j, m] += at(operator, row + j) * field
