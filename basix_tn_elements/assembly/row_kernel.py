"""The kernel that computes matrix rows.

With ``D(φ a) = Σ_p B_p a ∂_p φ`` on an affine cell, the entry for test function ``φ_α a`` and trial
function ``φ_β b`` is

    |T| (m[α, β] aᵀ C b  +  Σ_pq S[α, p, q, β] (B_p a)ᵀ K (B_q b)),

with C and K the coefficients and m and S the scalar tables. For one row, all that stands beside
the tables and before ``b`` folds into a few weights. The loop over β then runs on vectors, and adds
straight into the CSR row, which stays in the cache until all its cells have visited it.
"""

from typing import Any

from basix_tn_elements.assembly.pattern import CELL, COUNT, FIRST, ROW, START
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.jit import kernel
from basix_tn_elements.support.simd import (
    WIDTH,
    at,
    load,
    load_some,
    padded,
    pin,
    prefetch,
    scatter_add,
    scratch,
    store,
    zeros,
)


def axes(
    dim: int, value_size: int, operator_size: int, npoints: int
) -> tuple[tuple[int, ...], ...]:
    """Encode sizes as lengths of tuples, which Numba compiles in as constants.

    The last is how many vectors of β go together, and so share each weight that is read.
    """
    tile = 3 if padded(npoints) % (3 * WIDTH) == 0 else 1
    sizes = (dim, value_size, operator_size, padded(value_size) // WIDTH, tile)
    return tuple((0,) * size for size in sizes)


@kernel
def add_rows(
    data: Array,
    schedule: Array,
    first: int,
    last: int,
    pattern: Any,
    duals: Array,
    gradients: Array,
    volumes: Array,
    tensor: Array,
    mass: Array,
    stiffness: Array,
    mass_tables: Array,
    stiffness_tables: Array,
    shape: Any,
) -> None:
    """Make the visits from ``first`` to ``last``.

    Args:
        data: The CSR values.
        schedule: If empty, visits go in the pattern's order, and overwrite their rows. Otherwise
            it lists (visit, table) pairs, which are added to the rows.
        first: Where to start in the pattern or the schedule.
        last: Where to stop.
        pattern: The arrays of a `Pattern`.
        duals: The space's dual frames, (ncells, v, v, npoints).
        gradients: (ncells, dim + 1, dim).
        volumes: (ncells,).
        tensor: The operator tensor, with its last axis padded to whole vectors.
        mass: C, (ncells or 1, s, s), with s either 1 or v; empty to skip the term.
        stiffness: K, likewise.
        mass_tables: m, (ntables, npoints, padded npoints).
        stiffness_tables: S, (ntables, npoints × dim, dim × padded npoints).
        shape: From `axes`.
    """
    indptr, visits, local_rows, offsets = pattern
    dims, components, rows, vectors, tile = shape
    d, v, r, wide = len(dims), len(components), len(rows), len(vectors) * WIDTH
    n, npad = duals.shape[3], offsets.shape[2]
    B = scratch((rows, dims, vectors))
    KB = scratch((rows, dims, vectors))
    W = scratch((components, dims, dims, vectors))
    C = scratch((components, vectors))
    weights = scratch((dims, dims, vectors))
    mass_weights = scratch((vectors,))
    sums = scratch((components, tile))
    span = len(tile) * WIDTH
    has_mass, has_stiffness, overwrite = len(mass) > 0, len(stiffness) > 0, len(schedule) == 0
    # With a scalar K, curl(φ a) · curl(ψ b) = (∇φ · ∇ψ)(a · b) − (∇φ · b)(∇ψ · a) needs no W.
    plain_curl = (
        has_stiffness and r > 1 and v == d and 2 * r == d * (d - 1) and stiffness.shape[1] == 1
    )
    for i in range(0, v * wide, WIDTH):
        store(C, i, zeros())

    warm = 0
    for step in range(first, last):
        visit, table = step, 0
        if not overwrite:
            visit, table = at(schedule, 2 * step), at(schedule, 2 * step + 1)
        elif step + 3 < last:
            # Rows come in order, so cells come at random.
            ahead = at(visits, 5 * (step + 3) + CELL) + 0
            for i in range(0, min(v * v * n + 7, 104), 8):
                prefetch(duals, ahead * v * v * n + i)
            prefetch(gradients, (ahead * (d + 1) + 1) * d)
            prefetch(gradients, (ahead + 1) * (d + 1) * d - 1)
            prefetch(local_rows, ahead * v * n)
            prefetch(volumes, ahead)
            prefetch(mass, ahead * mass.shape[1] ** 2 * (len(mass) > 1))
            prefetch(stiffness, ahead * stiffness.shape[1] ** 2 * (len(stiffness) > 1))
        cell = at(visits, 5 * visit + CELL) + 0
        volume, frames = at(volumes, cell), cell * v * v * n

        if has_mass:
            side = mass.shape[1]
            base = cell * side * side if len(mass) > 1 else 0
            for x in range(v):
                if side == 1:
                    C[x * wide + x] = volume * at(mass, base)
                else:
                    for y in range(v):
                        C[x * wide + y] = volume * at(mass, base + x * v + y)
        if plain_curl:
            # B holds the gradients g_p, KB the same times −|T| K, and W all |T| K g_p · g_q.
            scale = volume * at(stiffness, cell if len(stiffness) > 1 else 0)
            for p in range(d):
                for x in range(d):
                    B[p * wide + x] = at(gradients, (cell * (d + 1) + p + 1) * d + x)
                    KB[p * wide + x] = -scale * B[p * wide + x]
                for q in range(p + 1):
                    product = 0.0
                    for x in range(d):
                        product -= KB[p * wide + x] * B[q * wide + x]
                    W[p * d + q] = W[q * d + p] = product
        elif has_stiffness:
            side = stiffness.shape[1]
            base = cell * side * side if len(stiffness) > 1 else 0
            for s in range(r):
                for p in range(d):
                    for y in range(0, wide, WIDTH):
                        total = zeros()
                        for x in range(d):
                            gradient = at(gradients, (cell * (d + 1) + p + 1) * d + x)
                            total = total + gradient * load(tensor, (s * d + x) * wide + y)
                        store(B, (s * d + p) * wide + y, total)
            for s in range(r):
                for i in range(0, d * wide, WIDTH):
                    if side == 1:
                        total = at(stiffness, base) * load(B, s * d * wide + i)
                    else:
                        total = zeros()
                        for t in range(r):
                            entry = at(stiffness, base + s * r + t)
                            total = total + entry * load(B, t * d * wide + i)
                    store(KB, s * d * wide + i, volume * total)
            # W[x, p, q, y] = |T| (B_pᵀ K B_q)[x, y]
            for x in range(v if r > 1 else 0):
                for p in range(d):
                    for i in range(0, d * wide, WIDTH):
                        total = zeros()
                        for s in range(r):
                            total = total + B[(s * d + p) * wide + x] * load(KB, s * d * wide + i)
                        store(W, (x * d + p) * d * wide + i, total)

        row, listed = at(visits, 5 * visit + ROW), cell * v * n + at(visits, 5 * visit + START)
        for k in range(at(visits, 5 * visit + COUNT)):
            slot, alpha = 0, at(local_rows, listed + k) + 0
            for _ in range(v - 1):
                slot, alpha = slot + (alpha >= n), alpha - n * (alpha >= n)
            own = frames + slot * v * n + alpha
            for i in range(0, wide, WIDTH):
                total = zeros()
                for x in range(v):
                    total = total + at(duals, own + x * n) * load(C, x * wide + i)
                store(mass_weights, i, total)
            if plain_curl or (has_stiffness and r == 1):
                # For one row of B, W has rank one, and is applied as its two factors.
                for p in range(d):
                    product = 0.0
                    for x in range(v):
                        product += at(duals, own + x * n) * B[p * wide + x]
                    weights[p] = product
            elif has_stiffness:
                for i in range(0, d * d * wide, WIDTH):
                    total = zeros()
                    for x in range(v):
                        total = total + at(duals, own + x * n) * load(W, x * d * d * wide + i)
                    store(weights, i, total)

            start, stop = at(indptr, row + k), at(indptr, row + k + 1)
            if overwrite and at(visits, 5 * visit + FIRST):
                for i in range(start, stop - WIDTH + 1, WIDTH):
                    store(data, i, zeros())
                for i in range(max(start, stop - WIDTH), stop):
                    data[i] = 0
            # Memory is fetched while this row is computed: what follows it, up to 64 kB ahead.
            warm = min(max(warm, stop), stop + 8192) if overwrite else stop
            scalar_row = (table * n + alpha) * npad
            for beta in range(0, npad, span):
                pin(weights)
                for i in range(0, span, WIDTH):
                    prefetch(data, warm)
                    prefetch(data, warm + 8)
                    warm += 16
                    column = load(mass_tables, scalar_row + beta + i) if has_mass else zeros()
                    for y in range(v):
                        store(sums, y * span + i, mass_weights[y] * column)
                tables = d * d * scalar_row + beta
                if plain_curl:
                    pin(W)
                    pin(KB)
                    for i in range(0, span, WIDTH):
                        trace = zeros()
                        for p in range(d):
                            total = zeros()
                            for q in range(d):
                                column = load(stiffness_tables, tables + (p * d + q) * npad + i)
                                trace = trace + W[p * d + q] * column
                                total = total + weights[q] * column
                            for y in range(v):
                                place = y * span + i
                                store(sums, place, load(sums, place) + KB[p * wide + y] * total)
                        for y in range(v):
                            place = y * span + i
                            store(sums, place, load(sums, place) + at(duals, own + y * n) * trace)
                elif has_stiffness and r == 1:
                    for q in range(d):
                        for i in range(0, span, WIDTH):
                            total = zeros()
                            for p in range(d):
                                column = load(stiffness_tables, tables + (p * d + q) * npad + i)
                                total = total + weights[p] * column
                            for y in range(v):
                                store(
                                    sums,
                                    y * span + i,
                                    load(sums, y * span + i) + KB[q * wide + y] * total,
                                )
                elif has_stiffness:
                    for pq in range(d * d):
                        for i in range(0, span, WIDTH):
                            column = load(stiffness_tables, tables + pq * npad + i)
                            for y in range(v):
                                total = load(sums, y * span + i) + weights[pq * wide + y] * column
                                store(sums, y * span + i, total)
                # Lanes past the last point hold zeros, and add them to the row's first entry.
                for q in range(v):
                    for i in range(0, span, WIDTH):
                        total = zeros()
                        for y in range(v):
                            place = frames + (q * v + y) * n + beta + i
                            if i + WIDTH < span:
                                dual = load(duals, place)
                            else:
                                dual = load_some(duals, place, n - beta - i)
                            total = total + load(sums, y * span + i) * dual
                        scatter_add(data, start, offsets, (visit * v + q) * npad + beta + i, total)
