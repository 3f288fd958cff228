"""Linear maps between the solvers' vectors.

A vector is a real array (nparts, size): one row, or a real and an imaginary one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from basix_tn_elements.matrix_free import batched_products
from basix_tn_elements.matrix_free.scatter import scatter_of
from basix_tn_elements.matrix_free.sorted_cells import BATCH, Dofs
from basix_tn_elements.matrix_free.sorted_elements import PiolaElement, local_map
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.jit import kernel

Solver = Callable[[Array], Array]

# No terms, no weights, and no second program.
_IDLE = (
    np.empty((0, 4), dtype=np.int64),
    np.empty((1, 0, BATCH)),
    batched_products.compile_chain([], [], 0),
)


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


def as_function(operator: Map) -> Solver:
    """Return a square `Map` as a function."""

    def apply(x: Array) -> Array:
        y = np.zeros_like(x)
        operator.add(x, y)
        return y

    return apply


def on_vectors(function: Solver, is_complex: bool = False) -> Callable[[Array], Array]:
    """Turn a function of rows into one of vectors. A complex function needs two rows."""

    def apply(x: Array) -> Array:
        if is_complex or np.iscomplexobj(x):
            return join(function(np.array([x.real, x.imag])))
        return function(x[None])[0]

    return apply


@dataclass(frozen=True)
class Complex:
    """``real + i imaginary`` as a `Map` of complex vectors."""

    real: Map
    imaginary: Map

    def add(self, x: Array, y: Array, scale: float = 1.0) -> None:
        self.real.add(x, y, scale)
        self.imaginary.add(x[:1], y[1:], scale)
        self.imaginary.add(x[1:], y[:1], -scale)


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

    forth: batched_products.Program
    back: batched_products.Program


def local_matrix(matrix: Array) -> LocalMatrix:
    """Compile a cell's matrix."""
    spare = sum(matrix.shape)
    return LocalMatrix(
        *(batched_products.compile_chain([m], [0, m.shape[1]], spare) for m in (matrix, matrix.T))
    )


class CellTransfer:
    """A `Transfer` that evaluates cell by cell. Each DoF is taken from one of its cells.

    Args:
        shape: The sizes of the output and of the input.
        matrix: That of every cell.
        outputs: Each cell's DoFs of the output.
        inputs: Those of the input.
        threads: How many to use.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        matrix: LocalMatrix,
        outputs: Array,
        inputs: Array,
        threads: int,
    ) -> None:
        self.shape = shape
        ends = [size - BATCH for size in shape]
        writes, reads = map(batched_products.in_batches, (outputs, inputs), ends)
        numbers = np.arange(writes.size, dtype=np.int32).reshape(writes.shape)
        latest = np.empty(shape[0], dtype=np.int32)
        latest[writes] = numbers
        writes = np.where(np.take(latest, writes) == numbers, writes, ends[0])
        rows = reads.shape[1] + writes.shape[1]
        self._forth, self._back = (
            batched_products.Product(
                a, program, *_IDLE, a.shape[1], rows + 1, scatter_of(b, size, rows), threads
            )
            for a, program, b, size in zip(
                (reads, writes), matrix, (writes, reads), shape, strict=True
            )
        )

    def add(self, x: Array, y: Array, scale: float = 1.0) -> None:
        for source, target in zip(x, y, strict=True):
            self._forth.add(source, target, scale)

    def back(self, y: Array) -> Array:
        x = np.zeros((len(y), self.shape[1]))
        for source, target in zip(y, x, strict=True):
            self._back.add(source, target, 1.0)
        return x


class CellCorrection:
    """The identity plus a small matrix in each cell, as a `Transfer`.

    Args:
        size: Of the vectors.
        matrices: One for each class of cells.
        classes: That of each cell.
        outputs: Each cell's DoFs for the matrices' rows.
        inputs: Those for their columns.
    """

    def __init__(
        self, size: int, matrices: Array, classes: Array, outputs: Array, inputs: Array
    ) -> None:
        used = np.abs(matrices).max(axis=0, initial=0) > 1e-13
        rows, columns = np.flatnonzero(used.any(axis=1)), np.flatnonzero(used.any(axis=0))
        self.shape, self._classes = (size, size), classes
        self._matrices = np.ascontiguousarray(matrices[:, rows[:, None], columns])
        self._rows, self._columns = np.take(outputs, rows, axis=1), np.take(inputs, columns, axis=1)

    @cached_property
    def _transposes(self) -> Array:
        return np.ascontiguousarray(self._matrices.swapaxes(1, 2))

    def add(self, x: Array, y: Array, scale: float = 1.0) -> None:
        for source, target in zip(x, y, strict=True):
            tables = self._classes, self._columns, self._rows
            _correct(self._transposes, *tables, float(scale), source, target)

    def back(self, y: Array) -> Array:
        x = np.zeros_like(y)
        for source, target in zip(y, x, strict=True):
            _correct(self._matrices, self._classes, self._rows, self._columns, 1.0, source, target)
        return x


@kernel
def _correct(
    matrices: Array, classes: Array, reads: Array, writes: Array, scale: float, x: Array, y: Array
) -> None:
    """``y += scale × x``, and for each cell ``y[writes] += scale × x[reads] @ matrix``."""
    for i in range(len(x)):
        y[i] += scale * x[i]
    total = np.empty(writes.shape[1])
    for cell in range(len(classes)):
        matrix = matrices[classes[cell]]
        total[:] = 0
        for i in range(reads.shape[1]):
            value = x[reads[cell, i]]
            for j in range(len(total)):
                total[j] += value * matrix[i, j]
        for j in range(len(total)):
            y[writes[cell, j]] += scale * total[j]


def between(source: Dofs, target: Dofs) -> CellTransfer:
    """Return the embedding of a smaller space, or the gradient or curl of a potential."""
    matrix = _compiled(source.element, target.element)
    return CellTransfer(
        (target.size, source.size), matrix, target.table, source.table, target.cells.threads
    )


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
