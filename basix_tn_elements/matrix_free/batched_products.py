"""Small sparse matrices, applied to a batch of cells at once with one cell in each vector lane.

A *program* lists groups of three rows with the columns that they use, so the kernel is the inner
loop of a dense matrix product, and yet skips the zeros of frames, traces and triangular factors.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from basix_tn_elements.matrix_free.scatter import Scatter
from basix_tn_elements.matrix_free.sorted_cells import BATCH
from basix_tn_elements.support import threads
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.jit import kernel
from basix_tn_elements.support.simd import WIDTH, at, load, prefetch, scratch, store, zeros

_ROWS = 3
assert BATCH == 4 * WIDTH


class Program(NamedTuple):
    """Products that read and write one work array of BATCH numbers a row.

    Attributes:
        targets: Where each group's rows go, (ngroups, 3).
        starts: Where each group's columns begin.
        sources: Where each column is read.
        values: The entries, (ncolumns, 3).
    """

    targets: Array
    starts: Array
    sources: Array
    values: Array


def compile_chain(matrices: Sequence[Array], places: Sequence[int], spare: int) -> Program:
    """Return the program that applies matrix i to the rows from ``places[i]``, into the next place.

    Groups of fewer than three rows write to the row ``spare``.
    """
    targets, sources, values = [], [np.empty(0, dtype=np.int64)], [np.empty((0, _ROWS))]
    for matrix, source, target in zip(matrices, places, places[1:], strict=False):
        used = np.abs(matrix) > 1e-14 * np.abs(matrix).max(axis=1, keepdims=True)
        for rows in _groups(used):
            columns = np.flatnonzero(used[rows].any(axis=0))
            targets.append([target + row for row in rows] + [spare] * (_ROWS - len(rows)))
            sources.append(source + columns)
            values.append(np.zeros((len(columns), _ROWS)))
            values[-1][:, : len(rows)] = (matrix[rows] * used[rows])[:, columns].T
    return Program(
        BATCH * np.array(targets, dtype=np.int32).reshape(-1, _ROWS),
        np.cumsum([len(columns) for columns in sources]),
        BATCH * np.concatenate(sources).astype(np.int32),
        np.concatenate(values),
    )


def _groups(used: Array) -> list[list[int]]:
    """Put rows together that use much the same columns."""
    groups: list[list[int]] = []
    union = used[0]
    for row in np.lexsort(np.packbits(used, axis=1).T[::-1]).tolist():
        if groups and len(groups[-1]) < _ROWS and (union & used[row]).any():
            groups[-1].append(row)
            union = union | used[row]
        else:
            groups.append([row])
            union = used[row]
    return groups


def in_batches(table: Array, filler: Any = 0) -> Array:
    """Lay one row a cell out as (nbatches, ncolumns, BATCH), with ``filler`` for missing cells."""
    count, width = -(-len(table) // BATCH), table.shape[1]
    batches = np.empty((count, width, BATCH), dtype=table.dtype)
    whole = len(table) // BATCH
    batches[:whole] = table[: whole * BATCH].reshape(whole, BATCH, width).swapaxes(1, 2)
    batches[whole:] = filler
    batches[whole:, :, : len(table) % BATCH] = table[whole * BATCH :].T
    return batches


class Product(NamedTuple):
    """For each cell, ``y[writes] += second(weights × first(x[reads]))``.

    Attributes:
        reads: The input's entries for each cell, which go to the first rows of the work array.
        first: A program.
        terms: For each term, the row that it reads, the row that it writes, its components s, and
            its modes. It multiplies each mode's components by the cell's s × s matrix.
        weights: Those matrices, one term after the other.
        second: A program.
        result: The first row that goes into the output.
        rows: How many the programs use.
        writes: Where it goes.
        threads: How many to use.
    """

    reads: Array
    first: Program
    terms: Array
    weights: Array
    second: Program
    result: int
    rows: int
    writes: Scatter
    threads: int

    def add(self, x: Array, y: Array, scale: float) -> None:
        """Add to one real row."""
        starts, slots, targets, cuts = self.writes
        aside = np.empty(len(slots) - starts[1, 0])
        steps = tuple(self.first), self.terms, self.weights, tuple(self.second), self.result

        def work(span: tuple[int, int]) -> None:
            room = np.empty(self.rows * BATCH + 8)
            rows = room[-room.ctypes.data % 64 // 8 :]  # aligned to the cache's lines
            _run(*span, x, self.reads, *steps, starts, slots, targets, float(scale), y, aside, rows)

        # Cores differ in speed, so each of several threads has a few turns.
        threads.run(
            work, threads.shares(cuts, 4 * self.threads - 3 * (self.threads == 1)), self.threads
        )
        if len(aside):
            _add_in_order(y, targets[starts[1, 0] :], aside)


@kernel
def _add_in_order(y: Array, targets: Array, values: Array) -> None:
    for i in range(len(targets)):
        y[targets[i]] += values[i]


@kernel
def _run(
    start: int,
    stop: int,
    x: Array,
    reads: Array,
    first: Any,
    terms: Array,
    weights: Array,
    second: Any,
    result: int,
    starts: Array,
    slots: Array,
    targets: Array,
    scale: float,
    y: Array,
    aside: Array,
    work: Array,
) -> None:
    nreads, nweights = reads.shape[1] * BATCH, weights.shape[1] * BATCH
    for batch in range(start, stop):
        for i in range(nreads):
            work[i] = at(x, at(reads, batch * nreads + i))
        for i in range(0, nweights, 8):
            prefetch(weights, batch * nweights + i)
        _multiply(first, work)
        weight = batch * nweights
        for term in range(len(terms)):
            source, target, size = terms[term, 0] * BATCH, terms[term, 1] * BATCH, terms[term, 2]
            stride = terms[term, 3] * BATCH
            if size == 3:
                _weigh((0, 0, 0), weights, weight, work, source, target, stride)
            elif size == 2:
                _weigh((0, 0), weights, weight, work, source, target, stride)
            else:
                _weigh((0,), weights, weight, work, source, target, stride)
            weight += size * size * BATCH
        _multiply(second, work)
        for i in range(starts[0, batch], starts[0, batch + 1]):
            y[at(targets, i)] += scale * at(work, result * BATCH + at(slots, i))
        for i in range(starts[1, batch], starts[1, batch + 1]):
            aside[i - starts[1, 0]] = scale * at(work, result * BATCH + at(slots, i))


@kernel
def _multiply(program: Any, work: Array) -> None:
    targets, starts, sources, values = program
    sums = scratch(((0, 0, 0), (0, 0, 0, 0)))
    for group in range(len(targets)):
        for i in range(0, _ROWS * BATCH, WIDTH):
            store(sums, i, zeros())
        for column in range(at(starts, group), at(starts, group + 1)):
            source = at(sources, column)
            for lane in range(0, BATCH, WIDTH):
                given = load(work, source + lane)
                for row in range(_ROWS):
                    place = row * BATCH + lane
                    store(sums, place, load(sums, place) + at(values, column * _ROWS + row) * given)
        for row in range(_ROWS):
            target = at(targets, group * _ROWS + row)
            for lane in range(0, BATCH, WIDTH):
                store(work, target + lane, load(sums, row * BATCH + lane))


@kernel
def _weigh(
    axis: Any, weights: Array, first: int, work: Array, source: int, target: int, stride: int
) -> None:
    size = len(axis)
    matrix, given = scratch((axis, axis)), scratch((axis,))
    for lane in range(0, BATCH, WIDTH):
        for i in range(size * size):
            store(matrix, i * WIDTH, load(weights, first + i * BATCH + lane))
        for mode in range(lane, stride, BATCH):
            for j in range(size):
                store(given, j * WIDTH, load(work, source + j * stride + mode))
            for i in range(size):
                total = zeros()
                for j in range(size):
                    total = total + load(matrix, (i * size + j) * WIDTH) * load(given, j * WIDTH)
                store(work, target + i * stride + mode, total)
