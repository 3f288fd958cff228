"""The sparsity pattern, found on blocks of DoFs and with no search for single entries.

A *block* is a run of consecutive DoFs that lie in the same cells, such as those of one entity. Its
rows have the same columns. A *visit* is one cell's contribution to the rows of one block.
"""

from typing import NamedTuple

import numpy as np

from basix_tn_elements.support.arrays import Array, frozen
from basix_tn_elements.support.jit import kernel
from basix_tn_elements.support.memory import require_memory
from basix_tn_elements.support.simd import padded, prefetch

HINT = "use tn.operator, which stores no matrix, or spread the mesh over MPI ranks in DOLFINx"
MAX_INT32 = 2**31 - 1
_AHEAD = 8

# The columns of Pattern.visits. FIRST is 1 for the first visit to a block.
CELL, ROW, START, COUNT, FIRST = range(5)


class Pattern(NamedTuple):
    """Where every entry of every cell's matrix goes.

    Attributes:
        indptr: The CSR row pointers, as int64.
        visits: By block, then by cell, (nvisits, 5). The visit adds the cell's local rows
            ``local_rows[CELL, START : START + COUNT]`` to the rows from ROW on.
        local_rows: Each cell's local DoFs, grouped by block.
        offsets: The place in the row of each local column, (nvisits, value_size, padded npoints).
    """

    indptr: Array
    visits: Array
    local_rows: Array
    offsets: Array

    @property
    def nnz(self) -> int:
        """The number of stored entries."""
        return int(self.indptr[-1])

    @property
    def index_type(self) -> np.dtype:
        """The narrowest type that SciPy takes for these indices."""
        return np.dtype(np.int32 if max(self.nnz, len(self.indptr)) <= MAX_INT32 else np.int64)

    def indices(self, cell2dof: Array, value_size: int) -> Array:
        """Return new CSR column indices, sorted in each row."""
        indices = np.empty(self.nnz, dtype=self.index_type)
        _write_indices(self.visits, self.offsets, self.indptr, cell2dof, value_size, indices)
        return indices


def find_pattern(cell2dof: Array, ndofs: int, value_size: int) -> Pattern:
    """Couple all DoFs that share a cell."""
    if max(ndofs, len(cell2dof)) > MAX_INT32:
        raise MemoryError(f"one process can assemble at most {MAX_INT32} rows; {HINT}")
    dof2block, block_starts, block_visits = _find_blocks(cell2dof, ndofs)
    npoints, nvisits = cell2dof.shape[1] // value_size, int(block_visits[-1])
    shape = (nvisits, value_size, padded(npoints))
    require_memory(nvisits * (32 + 4 * shape[1] * shape[2]), "the sparsity pattern", HINT)
    visits, local_rows, cell_blocks = _list_visits(cell2dof, dof2block, block_starts, block_visits)
    longest = int(np.diff(block_visits).max(initial=0)) * cell2dof.shape[1]
    offsets = np.zeros(shape, dtype=np.uint16 if longest < 2**16 else np.uint32)
    indptr = _place_columns(
        visits, local_rows, cell_blocks, block_starts, block_visits, npoints, longest, offsets
    )
    return Pattern(*map(frozen, (indptr, visits, local_rows, offsets)))


@kernel
def fingerprint(indices: Array, first: int) -> np.uint64:
    """Sum the indices with odd weights that depend on their places, counted from ``first``."""
    total = np.uint64(0)
    for i in range(len(indices)):
        weight = np.uint32(np.uint32(first + i) * np.uint32(0x3C6EF372) + np.uint32(1))
        total += np.uint64(np.uint32(indices[i])) * np.uint64(weight)
    return total


@kernel
def _find_blocks(cell2dof: Array, ndofs: int) -> tuple[Array, Array, Array]:
    """Return each DoF's block, and each block's first DoF and first visit."""
    # For each DoF: the latest cell it was in, its cells, and those that hold the next DoF too.
    tally = np.zeros((ndofs + 1, 3), dtype=np.int32)
    for cell in range(len(cell2dof)):
        for j in range(cell2dof.shape[1] if cell + 4 < len(cell2dof) else 0):
            prefetch(tally, 3 * cell2dof[cell + 4, j])
        for j in range(cell2dof.shape[1]):
            tally[cell2dof[cell, j], 0] = cell + 1
        for j in range(cell2dof.shape[1]):
            dof = cell2dof[cell, j]
            tally[dof, 1] += 1
            tally[dof, 2] += tally[dof + 1, 0] == cell + 1
    dof2block = np.empty(ndofs, dtype=np.int32)
    starts, visits = np.empty(ndofs + 1, dtype=np.int32), np.zeros(ndofs + 1, dtype=np.int64)
    count = 0
    for dof in range(ndofs):
        if dof == 0 or not tally[dof - 1, 1] == tally[dof - 1, 2] == tally[dof, 1]:
            starts[count] = dof
            visits[count + 1] = visits[count] + tally[dof, 1]
            count += 1
        dof2block[dof] = count - 1
    starts[count] = ndofs
    return dof2block, starts[: count + 1], visits[: count + 1]


@kernel
def _list_visits(
    cell2dof: Array, dof2block: Array, block_starts: Array, block_visits: Array
) -> tuple[Array, Array, Array]:
    """Return the visits, the local rows, and at each block's START in a cell, that block."""
    ncells, nlocal = cell2dof.shape
    visits = np.empty((block_visits[-1], 5), dtype=np.int32)
    local_rows = np.empty((ncells, nlocal), dtype=np.uint16)
    cell_blocks = np.zeros((ncells, nlocal), dtype=np.int32)  # prefetching reads the gaps too
    # For each block, in one cache line: its first row, its rows, its next visit, the latest cell
    # to meet it, and its START in that cell.
    state = np.empty((len(block_starts) - 1, 5), dtype=np.int64)
    for block in range(len(state)):
        state[block, 0] = block_starts[block]
        state[block, 1] = block_starts[block + 1] - block_starts[block]
        state[block, 2], state[block, 3] = block_visits[block], -1
    for cell in range(ncells):
        for j in range(nlocal if cell + 6 < ncells else 0):
            prefetch(dof2block, cell2dof[cell + 6, j])
            prefetch(state, 5 * dof2block[cell2dof[cell + 4, j]] + 2)
            prefetch(visits, 5 * state[dof2block[cell2dof[cell + 2, j]], 2] + 2)
        filled = 0
        for j in range(nlocal):
            block = dof2block[cell2dof[cell, j]]
            row = state[block, 0]
            if state[block, 3] != cell:
                visit = state[block, 2]
                visits[visit, CELL], visits[visit, ROW], visits[visit, START] = cell, row, filled
                visits[visit, COUNT], visits[visit, FIRST] = state[block, 1], state[block, 3] < 0
                state[block, 2], state[block, 3], state[block, 4] = visit + 1, cell, filled
                cell_blocks[cell, filled] = block
                filled += state[block, 1]
            local_rows[cell, state[block, 4] + cell2dof[cell, j] - row] = j
    return visits, local_rows, cell_blocks


@kernel
def _place_columns(
    visits: Array,
    local_rows: Array,
    cell_blocks: Array,
    block_starts: Array,
    block_visits: Array,
    npoints: int,
    longest: int,
    offsets: Array,
) -> Array:
    """Fill ``offsets``, and return the row pointers."""
    nblocks, nlocal = len(block_starts) - 1, local_rows.shape[1]
    indptr = np.zeros(block_starts[nblocks] + 1, dtype=np.int64)
    # For each column block: the latest row block that met it, its size, and its place in that row.
    state = np.zeros((nblocks, 3), dtype=np.int32)
    for block in range(nblocks):
        state[block, 1] = block_starts[block + 1] - block_starts[block]
    lanes = np.empty(nlocal, dtype=np.uint32)
    for j in range(nlocal):
        lanes[j] = j // npoints * offsets.shape[2] + j % npoints
    flat = offsets.reshape(len(offsets), offsets.shape[1] * offsets.shape[2])
    met = np.empty(longest, dtype=np.int32)
    for block in range(nblocks):
        count = 0
        for visit in range(block_visits[block], block_visits[block + 1]):
            if visit + _AHEAD < len(visits):
                _prefetch_row(cell_blocks, visits[visit + _AHEAD, CELL])
                _prefetch_row(local_rows, visits[visit + _AHEAD, CELL])
                for j in range(nlocal):
                    prefetch(state, 3 * cell_blocks[visits[visit + _AHEAD // 2, CELL], j])
            cell, j = visits[visit, CELL], 0
            while j < nlocal:
                other = cell_blocks[cell, j]
                if state[other, 0] != block + 1:
                    state[other, 0], met[count] = block + 1, other
                    count += 1
                j += state[other, 1]
        _sort(met, count)
        length = 0
        for i in range(count):
            state[met[i], 2] = length
            length += state[met[i], 1]
        for row in range(block_starts[block], block_starts[block + 1]):
            indptr[row + 1] = indptr[row] + length
        for visit in range(block_visits[block], block_visits[block + 1]):
            cell, j = visits[visit, CELL], 0
            while j < nlocal:
                other = cell_blocks[cell, j]
                for i in range(state[other, 1]):
                    flat[visit, lanes[local_rows[cell, j + i]]] = state[other, 2] + i
                j += state[other, 1]
    return indptr


@kernel
def _prefetch_row(table: Array, row: int) -> None:
    """Rows of the matrix come in order, so cells come at random; ask for their data early."""
    for j in range(0, table.shape[1], 64 // table.itemsize):
        prefetch(table, row * table.shape[1] + j)
    prefetch(table, (row + 1) * table.shape[1] - 1)


@kernel
def _sort(values: Array, count: int) -> None:
    """Shell's sort of the first values: most lists are short, and Numba's sort allocates."""
    gap = 1
    while 9 * gap < count:
        gap = 3 * gap + 1
    while gap > 0:
        for i in range(gap, count):
            value, j = values[i], i
            while j >= gap and values[j - gap] > value:
                values[j] = values[j - gap]
                j -= gap
            values[j] = value
        gap //= 3


@kernel
def _write_indices(
    visits: Array, offsets: Array, indptr: Array, cell2dof: Array, value_size: int, indices: Array
) -> None:
    npoints = cell2dof.shape[1] // value_size
    for visit in range(len(visits)):
        if visit + _AHEAD < len(visits):
            _prefetch_row(cell2dof, visits[visit + _AHEAD, CELL])
        cell, row = visits[visit, CELL], visits[visit, ROW]
        start, length = np.uint64(indptr[row]), np.uint64(indptr[row + 1] - indptr[row])
        for q in range(value_size):
            for p in range(npoints):
                indices[start + offsets[visit, q, p]] = cell2dof[cell, q * npoints + p]
        if visit + 1 == len(visits) or visits[visit + 1, FIRST]:
            for other in range(row + 1, row + visits[visit, COUNT]):
                target = np.uint64(indptr[other])
                for j in range(length):
                    indices[target + j] = indices[start + j]
