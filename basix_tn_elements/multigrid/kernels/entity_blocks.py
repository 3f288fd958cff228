"""The inverse of a form's diagonal blocks, one for the DoFs of each vertex, edge, face and cell."""

import numpy as np

from basix_tn_elements.matrix_free.cell_forms import CellForm
from basix_tn_elements.matrix_free.sorted_cells import BATCH, Dofs
from basix_tn_elements.matrix_free.sorted_elements import local_map
from basix_tn_elements.support import threads
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.jit import kernel
from basix_tn_elements.support.simd import WIDTH, at, load, store, zeros

# The DoFs that are worth a thread.
_THREAD = 30_000


def entity_blocks(form: CellForm, dofs: Dofs) -> list[Array]:
    """Return the blocks' lower triangles by dimension, (nentities, nentries), over all ranks.

    Args:
        form: A symmetric form.
        dofs: Its DoFs, or those of its potentials.
    """
    cells, blocks, first = dofs.cells, [], 0
    change = None
    if dofs.element != form.dofs.element:
        change = local_map(dofs.element, form.dofs.element)
        form = CellForm(form.dofs, [term for term in form.terms if not term.derivative])
    for dim, count in enumerate(dofs.element.counts):
        (rows, columns), places = np.tril_indices(count), cells.places[dim]
        blocks.append(np.zeros((len(cells.free[dim]), len(rows))))
        for entities in places.T if count else ():
            for part, entries in form.cell_entries(first + rows, first + columns, change):
                add_at(
                    blocks[-1], np.ascontiguousarray(entities[part]), np.ascontiguousarray(entries)
                )
            first += count
        if count:
            cells.add_up(dim, blocks[-1])
    return blocks


class BlockInverse:
    """The inverses of the diagonal blocks, as a map from residuals to fields.

    Args:
        dofs: The DoFs.
        blocks: From `entity_blocks`.
        shift: The diagonal grows by this part, which makes singular blocks safe.

    Attributes:
        diagonal: That of the blocks, as a vector.
    """

    def __init__(self, dofs: Dofs, blocks: list[Array], shift: float) -> None:
        self.dofs, count = dofs, min(dofs.cells.threads, 1 + dofs.size // _THREAD)
        # Each thread has an equal share of the blocks of each dimension.
        self._shares: list[list[tuple[Array, int, slice]]] = [[] for _ in range(count)]
        for dim, (size, triangles) in enumerate(zip(dofs.element.counts, blocks, strict=True)):
            if triangles.size:
                factors = np.empty((-(-len(triangles) // WIDTH), triangles.shape[1], WIDTH))
                _factorise(triangles, size, shift, factors)
                spans = threads.shares(range(len(factors) + 1), count)
                for share, (first, last) in zip(self._shares, spans, strict=False):
                    start, stop = (
                        dofs.starts[dim] + size * min(WIDTH * i, len(triangles))
                        for i in (first, last)
                    )
                    share.append((factors[first:last], size, slice(start, stop)))
        diagonals = [
            b[:, np.cumsum(range(1, n + 1), dtype=int) - 1]
            for n, b in zip(dofs.element.counts, blocks, strict=True)
        ]
        self.diagonal = np.concatenate([*(d.ravel() for d in diagonals), np.zeros(BATCH)])

    def add(self, residual: Array, field: Array, scale: float) -> None:
        """Add to one real row, given a residual whose parts are added up over the ranks."""

        def work(share: list[tuple[Array, int, slice]]) -> None:
            for factors, size, span in share:
                _solve(factors, size, residual[span], float(scale), field[span])

        threads.run(work, self._shares, len(self._shares))


@kernel
def add_at(target: Array, rows: Array, values: Array) -> None:
    """``target[rows[i]] += values[i]``, unless the row is negative."""
    for i in range(len(rows)):
        if rows[i] >= 0:
            for j in range(target.shape[1]):
                target[rows[i], j] += values[i, j]


@kernel
def _factorise(triangles: Array, size: int, shift: float, out: Array) -> None:
    """``L D Lᵀ`` of four blocks at a time, with ``1 / D`` on the diagonal."""
    nentries = triangles.shape[1]
    scaled = np.empty((size + 1, WIDTH))  # the current row of L D
    for batch in range(len(out)):
        base = batch * nentries * WIDTH
        for lane in range(WIDTH):
            for entry in range(nentries):
                out[batch, entry, lane] = triangles[
                    min(batch * WIDTH + lane, len(triangles) - 1), entry
                ]
        for i in range(size):
            row, lost = base + i * (i + 1) // 2 * WIDTH, zeros()
            for j in range(i):
                other, total = base + j * (j + 1) // 2 * WIDTH, zeros()
                for k in range(0, j * WIDTH, WIDTH):
                    total = total + load(scaled, k) * load(out, other + k)
                total = load(out, row + j * WIDTH) + -1.0 * total
                store(scaled, j * WIDTH, total)
                store(out, row + j * WIDTH, total * load(out, other + j * WIDTH))
                lost = lost + total * load(out, row + j * WIDTH)
            store(scaled, size * WIDTH, lost)
            for lane in range(WIDTH):
                diagonal = out[batch, i * (i + 3) // 2, lane]
                pivot = max(diagonal * (1 + shift) - scaled[size, lane], diagonal * shift)
                out[batch, i * (i + 3) // 2, lane] = 1 / pivot if pivot > 0 else 0


@kernel
def _solve(factors: Array, size: int, x: Array, scale: float, y: Array) -> None:
    """``y[b] += scale × (L D Lᵀ)⁻¹ x[b]`` for each block of ``size`` entries."""
    count, nentries = len(x) // size, factors.shape[1]
    work = np.zeros((size, WIDTH))
    for batch in range(len(factors)):
        base, lanes = batch * nentries * WIDTH, min(WIDTH, count - batch * WIDTH)
        for lane in range(lanes):
            for i in range(size):
                work[i, lane] = at(x, (batch * WIDTH + lane) * size + i)
        row = base
        for i in range(0, size * WIDTH, WIDTH):
            total = zeros()
            for k in range(0, i, WIDTH):
                total = total + load(factors, row + k) * load(work, k)
            store(work, i, load(work, i) + -1.0 * total)
            row += i + WIDTH
        row = base
        for i in range(0, size * WIDTH, WIDTH):
            store(work, i, load(work, i) * load(factors, row + i))
            row += i + WIDTH
        for i in range((size - 1) * WIDTH, 0, -WIDTH):
            row -= i + WIDTH
            known = -1.0 * load(work, i)
            for k in range(0, i, WIDTH):
                store(work, k, load(work, k) + load(factors, row + k) * known)
        for lane in range(lanes):
            for i in range(size):
                y[np.uint64((batch * WIDTH + lane) * size + i)] += scale * work[i, lane]
