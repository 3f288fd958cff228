"""The inverses of a sparse matrix's overlapping diagonal blocks, as packed lower triangles."""

import numpy as np
from scipy import sparse

from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.jit import kernel


class PatchInverses:
    """``Σ Rᵀ (R A Rᵀ)⁻¹ R`` for the symmetric part of A, which may be complex or indefinite.

    Args:
        matrix: A.
        starts: Where each patch begins in ``members``, and where the last ends.
        members: The patches' DoFs.
        floors: For each DoF, a pivot no larger than this leaves it out of its patch. So a singular
            block gets a generalised inverse, where a shift could cancel a negative mass.
    """

    def __init__(
        self, matrix: sparse.csr_array, starts: Array, members: Array, floors: Array
    ) -> None:
        self._starts, self._members = starts.astype(np.int64), members.astype(np.int32)
        sizes = np.diff(self._starts)
        self._entries = np.zeros((sizes * (sizes + 1) // 2).sum(), dtype=matrix.dtype)
        widest = sizes.max(initial=0)
        work = np.full(len(floors), -1), np.empty(widest, matrix.dtype), np.empty(widest)
        arrays = (
            matrix.indptr.astype(np.int64),
            matrix.indices.astype(np.int32, copy=False),
            matrix.data,
        )
        _invert(*arrays, self._starts, self._members, floors, self._entries, *work)
        self._work = np.empty((2, widest), dtype=matrix.dtype)

    def __call__(self, x: Array) -> Array:
        y = np.zeros_like(x)
        _apply(self._entries, self._starts, self._members, x, y, *self._work)
        return y


@kernel
def _invert(
    indptr: Array,
    indices: Array,
    values: Array,
    starts: Array,
    members: Array,
    floors: Array,
    out: Array,
    places: Array,
    column: Array,
    scales: Array,
) -> None:
    first = 0
    for patch in range(len(starts) - 1):
        dofs = members[starts[patch] : starts[patch + 1]]
        size = len(dofs)
        block = out[first : first + size * (size + 1) // 2]
        first += len(block)
        for i in range(size):
            places[dofs[i]], scales[i] = i, 1 / floors[dofs[i]]
        for i in range(size):
            for entry in range(indptr[dofs[i]], indptr[dofs[i] + 1]):
                j = places[indices[entry]]
                if j >= 0:
                    block[_packed(i, j)] += values[entry] * (1.0 if i == j else 0.5)
        _sweep(block, scales[:size], column)
        for i in range(size):
            places[dofs[i]] = -1
            for j in range(i + 1):
                block[_packed(i, j)] *= -1.0 if scales[i] < 0 and scales[j] < 0 else 0.0


@kernel
def _sweep(block: Array, scales: Array, column: Array) -> None:
    """Gauss and Jordan's sweeps, largest scaled pivot first, which leave minus the inverse.

    The scale of each DoF that was swept becomes negative.
    """
    size = len(scales)
    for _ in range(size):
        pivot, best = -1, 1.0
        for i in range(size):
            entry = block[_packed(i, i)]
            merit = (abs(entry.real) + abs(entry.imag)) * scales[i]
            if merit > best:
                pivot, best = i, merit
        if pivot < 0:
            return
        for i in range(size):
            column[i] = block[_packed(i, pivot)]
        inverse, scales[pivot] = 1 / column[pivot], -1.0
        for i in range(size):
            factor, row = column[i] * inverse, block[i * (i + 1) // 2 :]
            for j in range(i + 1):
                row[j] -= factor * column[j]
        for i in range(size):
            block[_packed(i, pivot)] = column[i] * inverse
        block[_packed(pivot, pivot)] = -inverse


@kernel
def _packed(i: int, j: int) -> int:
    return i * (i + 1) // 2 + j if i >= j else j * (j + 1) // 2 + i


@kernel
def _apply(
    entries: Array, starts: Array, members: Array, x: Array, y: Array, given: Array, sums: Array
) -> None:
    first = 0
    for patch in range(len(starts) - 1):
        dofs = members[starts[patch] : starts[patch + 1]]
        for i in range(len(dofs)):
            given[i] = value = x[np.uint32(dofs[i])]
            row = entries[first:]
            total = row[i] * value
            for j in range(i):
                total += row[j] * given[j]
                sums[j] += row[j] * value
            sums[i] = total
            first += i + 1
        for i in range(len(dofs)):
            y[np.uint32(dofs[i])] += sums[i]
