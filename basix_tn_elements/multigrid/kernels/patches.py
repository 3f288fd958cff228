"""The inverses of a sparse matrix's overlapping diagonal blocks.

Blocks of one size lie four abreast, as packed lower triangles. Most of a complex matrix's are real,
so real and imaginary parts are kept apart, and one real kernel applies both.
"""

import numpy as np
from scipy import sparse

from basix_tn_elements.support.arrays import Array, distinct
from basix_tn_elements.support.jit import kernel
from basix_tn_elements.support.simd import WIDTH, at, load, padded, store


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
        rows = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)
        kept = np.isfinite(floors[members])
        starts, members = np.append(0, np.cumsum(kept))[starts], members[kept].astype(np.uint32)
        lossy = np.zeros(len(floors), dtype=bool)
        if np.iscomplexobj(matrix):
            lossy = np.diff(np.searchsorted(np.flatnonzero(matrix.data.imag), rows[0])) > 0
        kinds = 2 * np.diff(starts) + (np.diff(np.append(0, np.cumsum(lossy[members]))[starts]) > 0)
        places = np.full(len(floors), -1)
        # The real parts, and the imaginary ones: each a list of DoFs and entries.
        self._parts: tuple[list[tuple[Array, Array]], ...] = [], []
        for kind in distinct(kinds[kinds > 1]).tolist():
            (size, is_complex), first = divmod(kind, 2), starts[:-1][kinds == kind]
            dofs = members[np.resize(first, padded(len(first)))[:, None] + np.arange(size)]
            values = matrix.data if is_complex else matrix.data.real
            entries = np.zeros((len(dofs) // WIDTH, size * (size + 1) // 2, WIDTH), values.dtype)
            work = (
                np.empty(entries.shape[1], values.dtype),
                np.empty(size, values.dtype),
                np.empty(size),
            )
            _invert(*rows, values, dofs[: len(first)], floors, entries, places, *work)
            dofs = np.ascontiguousarray(dofs.reshape(-1, WIDTH, size).swapaxes(1, 2))
            for part, take in zip(self._parts[: 1 + is_complex], (np.real, np.imag), strict=False):
                part.append((dofs, np.ascontiguousarray(take(entries))))

    def __call__(self, x: Array) -> Array:
        y, parts = np.zeros_like(x), (0,) * (x.itemsize // 8)
        for listed, factor in zip(self._parts, (1, 1j), strict=True):
            given = factor * x if listed and factor != 1 else x
            for dofs, entries in listed:
                work = np.empty((2, dofs[0].size * len(parts)))
                _apply(entries, dofs, parts, given.view(float), y.view(float), *work)
        return y


@kernel
def _invert(
    indptr: Array,
    indices: Array,
    values: Array,
    dofs: Array,
    floors: Array,
    out: Array,
    places: Array,
    block: Array,
    column: Array,
    scales: Array,
) -> None:
    size = dofs.shape[1]
    for patch in range(len(dofs)):
        for i in range(len(block)):
            block[i] = 0
        for i in range(size):
            places[dofs[patch, i]], scales[i] = i, 1 / floors[dofs[patch, i]]
        for i in range(size):
            for entry in range(
                np.uint64(indptr[dofs[patch, i]]), np.uint64(indptr[dofs[patch, i] + 1])
            ):
                j = places[np.uint32(indices[entry])]
                if j >= 0:
                    block[_packed(i, j)] += values[entry] * (1.0 if i == j else 0.5)
        _sweep(block, scales, column)
        for i in range(size):
            places[dofs[patch, i]] = -1
            for j in range(i + 1):
                if scales[i] < 0 and scales[j] < 0:
                    out[patch // WIDTH, _packed(i, j), patch % WIDTH] = -block[_packed(i, j)]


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
            factor, row = column[i] * inverse, np.uint64(i * (i + 1) // 2)
            for j in range(np.uint64(i + 1)):
                block[row + j] -= factor * column[j]
        for i in range(size):
            block[_packed(i, pivot)] = column[i] * inverse
        block[_packed(pivot, pivot)] = -inverse


@kernel
def _packed(i: int, j: int) -> np.uint64:
    return np.uint64(i * (i + 1) // 2 + j if i >= j else j * (j + 1) // 2 + i)


@kernel
def _apply(
    entries: Array,
    dofs: Array,
    parts: tuple[int, ...],
    x: Array,
    y: Array,
    given: Array,
    sums: Array,
) -> None:
    """``y[dofs] += block @ x[dofs]``, on vectors with as many real numbers a DoF as ``parts``."""
    size, count, step = dofs.shape[1], len(parts), len(parts) * WIDTH
    for batch in range(len(dofs)):
        for i in range(size):
            for lane in range(WIDTH):
                dof = at(dofs, (batch * size + i) * WIDTH + lane)
                for part in range(count):
                    given[np.uint64(i * step + part * WIDTH + lane)] = at(x, dof * count + part)
        row = batch * entries.shape[1] * WIDTH
        for i in range(size):
            first, last = load(given, i * step), load(given, i * step + step - WIDTH)
            diagonal = load(entries, row + i * WIDTH)
            one, other = diagonal * first, diagonal * last
            for j in range(i):
                entry, place = load(entries, row + j * WIDTH), j * step
                one = one + entry * load(given, place)
                store(sums, place, load(sums, place) + entry * first)
                if count == 2:
                    other = other + entry * load(given, place + WIDTH)
                    store(sums, place + WIDTH, load(sums, place + WIDTH) + entry * last)
            store(sums, i * step + step - WIDTH, other)
            store(sums, i * step, one)
            row += (i + 1) * WIDTH
        for i in range(size):
            for lane in range(WIDTH):
                dof = at(dofs, (batch * size + i) * WIDTH + lane)
                for part in range(count):
                    y[np.uint64(dof * count + part)] += at(sums, i * step + part * WIDTH + lane)
