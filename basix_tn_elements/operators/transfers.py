"""Linear maps between the solvers' vectors.

A vector is a real array (nparts, size): one row, or a real and an imaginary one.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from basix_tn_elements.elements.piola import PiolaElement, local_map
from basix_tn_elements.operators import programs
from basix_tn_elements.spaces.sorted_cells import BATCH, Dofs
from basix_tn_elements.support.arrays import Array

_NO_TERMS, _NO_WEIGHTS = np.empty((0, 4), dtype=np.int64), np.empty((1, 0, BATCH))
_NO_PROGRAM = programs.compile_chain([], [], 0)


class Map(Protocol):
    """A linear map."""

    def add(self, x: Array, y: Array, scale: float = 1.0) -> None:
        """Add ``scale`` times the image of x to y."""


class Transfer(Map, Protocol):
    """A map from fields to fields, whose transpose takes residuals back."""

    @property
    def shape(self) -> tuple[int, int]:
        """The sizes of the output and of the input."""

    def back(self, y: Array) -> Array:
        """Apply the transpose."""


def split(vector: Array, size: int) -> Array:
    """Return a real or complex vector as rows, filled up with zeros."""
    rows = np.zeros((1 + np.iscomplexobj(vector), size))
    for row, part in zip(rows, (np.real, np.imag), strict=False):
        row[: len(vector)] = part(vector)
    return rows


def join(rows: Array) -> Array:
    """Undo `split`."""
    return rows[0] if len(rows) == 1 else rows[0] + 1j * rows[1]


def image(transfer: Transfer, x: Array) -> Array:
    """Apply a transfer."""
    y = np.zeros((len(x), transfer.shape[0]))
    transfer.add(x, y)
    return y


def work_array(rows: int) -> Array:
    """Return room for a program, aligned to the cache's lines."""
    room = np.empty(rows * BATCH + 8)
    return room[-room.ctypes.data % 64 // 8 :]


class SparseMap:
    """A SciPy matrix as a `Transfer`."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix, self.shape = matrix, matrix.shape

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self.matrix.T

    def add(self, x: Array, y: Array, scale: float = 1.0) -> None:
        for source, target in zip(x, y, strict=True):
            product = self.matrix @ source
            target += product if scale == 1 else scale * product

    def back(self, y: Array) -> Array:
        return np.array([self._transposed @ row for row in y])


class Chain:
    """One `Transfer` after another."""

    def __init__(self, first: Transfer, second: Transfer) -> None:
        self._first, self._second, self.shape = first, second, (second.shape[0], first.shape[1])

    def add(self, x: Array, y: Array, scale: float = 1.0) -> None:
        self._second.add(image(self._first, x), y, scale)

    def back(self, y: Array) -> Array:
        return self._first.back(self._second.back(y))


class LocalMatrix(NamedTuple):
    """One cell's matrix and its transpose, as programs."""

    forth: programs.Program
    back: programs.Program


def local_matrix(matrix: Array) -> LocalMatrix:
    """Compile a cell's matrix."""
    spare = sum(matrix.shape)
    return LocalMatrix(
        *(programs.compile_chain([m], [0, m.shape[1]], spare) for m in (matrix, matrix.T))
    )


class CellTransfer:
    """A `Transfer` that evaluates cell by cell. Each DoF is taken from one of its cells.

    Args:
        shape: The sizes of the output and of the input.
        parts: For each class of cells, its matrix, its output DoFs and its input DoFs.
    """

    def __init__(
        self, shape: tuple[int, int], parts: list[tuple[LocalMatrix, Array, Array]]
    ) -> None:
        self.shape, self._parts = shape, []
        ends = [size - BATCH + np.arange(BATCH, dtype=np.int32) for size in shape]
        latest, taken = np.empty(shape[0], dtype=np.int32), np.zeros(shape[0], dtype=bool)
        for matrix, outputs, inputs in parts:
            writes, reads = map(programs.in_batches, (outputs, inputs), ends)
            numbers = np.arange(writes.size, dtype=np.int32).reshape(writes.shape)
            latest[writes] = numbers
            chosen = latest[writes] == numbers
            if len(parts) > 1:
                chosen &= ~taken[writes]
                taken[writes] = True
            if len(writes):
                self._parts.append((matrix, np.where(chosen, writes, ends[0]), reads))

    def add(self, x: Array, y: Array, scale: float = 1.0) -> None:
        for matrix, writes, reads in self._parts:
            _apply(matrix.forth, x, reads, y, writes, scale)

    def back(self, y: Array) -> Array:
        x = np.zeros((len(y), self.shape[1]))
        for matrix, writes, reads in self._parts:
            _apply(matrix.back, y, writes, x, reads, 1.0)
        return x


def _apply(
    program: programs.Program, x: Array, reads: Array, y: Array, writes: Array, scale: float
) -> None:
    work, steps = work_array(reads.shape[1] + writes.shape[1] + 1), (_NO_TERMS, _NO_WEIGHTS)
    for source, target in zip(x, y, strict=True):
        programs.run(
            source,
            reads,
            tuple(program),
            *steps,
            tuple(_NO_PROGRAM),
            reads.shape[1],
            writes,
            float(scale),
            target,
            work,
        )


def between(source: Dofs, target: Dofs) -> CellTransfer:
    """Return the embedding of a smaller space, or the gradient or curl of a potential."""
    part = _compiled(source.element, target.element), target.table, source.table
    return CellTransfer((target.size, source.size), [part])


@lru_cache(maxsize=32)
def _compiled(source: PiolaElement, target: PiolaElement) -> LocalMatrix:
    return local_matrix(local_map(source, target))


def assembled_transfer(local: Array, source: Dofs, target: Dofs) -> sparse.csr_array:
    """Assemble an evaluation from its cell matrices, (ncells or 1, ntarget, nsource)."""
    size = source.size
    table, latest = target.table, np.empty(target.size, dtype=np.int64)
    latest[table] = np.arange(table.size).reshape(table.shape)
    cells, rows = np.divmod(latest[:-BATCH], table.shape[1])
    values, columns = local[0 if len(local) == 1 else cells, rows], source.table[cells]
    kept = (np.abs(values) > 1e-14 * np.abs(values).max(axis=1, keepdims=True)) & (
        columns < size - BATCH
    )
    entries = values[kept], (np.nonzero(kept)[0], columns[kept])
    return sparse.coo_array(entries, (target.size, size)).tocsr()
