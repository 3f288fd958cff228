"""Tabulation of the basis ``φ_α ê`` from scalar Lagrange functions and dual vectors."""

from functools import lru_cache

import numpy as np

from basix_tn_elements.core.indexing import lattice
from basix_tn_elements.core.lagrange import LagrangeBasis
from basix_tn_elements.elements.variants import lagrange_basis
from basix_tn_elements.support.arrays import Array, chunks
from basix_tn_elements.support.jit import kernel
from basix_tn_elements.support.simd import WIDTH, at, load, padded, store


def tabulate(
    cell: str, degree: int, variant: str, nodes: Array, duals: Array, n: int, x: Array
) -> Array:
    """Return the derivatives of ``φ_nodes[i] duals[i]``, (nderivatives, npoints, ndofs, tdim).

    A derivative of order r lies in ``P_{k − r}``. So it is the Lagrange basis of that degree,
    which is cheap to evaluate, times the derivative's values at that basis's nodes.
    """
    count = lagrange_basis(cell, degree, variant).count_derivatives(n, len(x) * duals.size)
    table = np.empty((count, len(x), *duals.shape))
    nodes, vectors = np.array(nodes), np.array(duals, dtype=np.float64)
    barycentric = np.zeros((x.shape[1] + 1, padded(len(x))))
    barycentric[1:, : len(x)] = x.T
    barycentric[0] = 1 - barycentric[1:].sum(axis=0)
    done = 0
    for order in range(min(n, degree) + 1):
        lower, derivatives = _nodal_derivatives(cell, degree, variant, order)
        if variant == "equispaced":
            values = np.empty((lower.size, barycentric.shape[1]))
            _lagrange(barycentric, lattice(lower.dim, lower.degree).copy(), values)
            values = values.T
        else:
            values = lower.tabulate(0, x)[0]
        for nodal in derivatives:
            for part in chunks(len(x), len(nodal.T)):
                scalars = values[part] @ nodal if order else np.ascontiguousarray(values[part])
                _spread(scalars, nodes, vectors, table[done, part])
            done += 1
    table[done:] = 0
    return table.astype(duals.dtype, copy=False)


@kernel
def _lagrange(barycentric: Array, alpha: Array, out: Array) -> None:
    """``out[a, p] = Π_i Π_{j < alpha[a, i]} (k λ_ip − j) / (j + 1)``, a vector of points at a time.

    At low degree, NumPy's many short passes would cost as much as the rest of the table.
    """
    (size, count), npoints, degree = alpha.shape, out.shape[1], alpha[0].sum()
    factors, inverses = np.ones((count, degree + 1, WIDTH)), 1 / np.arange(1, degree + 1)
    for p in range(0, npoints, WIDTH):
        for i in range(count):
            scaled, row = float(degree) * load(barycentric, i * npoints + p), i * (degree + 1)
            for j in range(degree):
                step = at(inverses, j) * (float(-j) + scaled)
                store(factors, (row + j + 1) * WIDTH, step * load(factors, (row + j) * WIDTH))
        for a in range(size):
            product = load(factors, at(alpha, a * count) * WIDTH)
            for i in range(1, count):
                place = i * (degree + 1) + at(alpha, a * count + i)
                product = product * load(factors, place * WIDTH)
            store(out, a * npoints + p, product)


@kernel
def _spread(scalars: Array, nodes: Array, duals: Array, out: Array) -> None:
    """``out[p, i] = scalars[p, nodes[i]] duals[i]``, in one pass where NumPy needs two."""
    ndofs, dim = duals.shape
    # A vector store spills into the next DoFs, which then overwrite it; the last ones go singly.
    whole = max(0, ndofs - (WIDTH - 1) // dim)
    for p in range(len(out)):
        for i in range(whole):
            scalar = at(scalars, p * scalars.shape[1] + at(nodes, i))
            store(out, (p * ndofs + i) * dim, scalar * load(duals, i * dim))
        for i in range(whole, ndofs):
            for x in range(dim):
                out[p, i, x] = scalars[p, nodes[i]] * duals[i, x]


@lru_cache(maxsize=32)
def _nodal_derivatives(
    cell: str, degree: int, variant: str, order: int
) -> tuple[LagrangeBasis, Array]:
    """Return the basis of degree ``k − order``, and all derivatives of that order at its nodes."""
    basis = lagrange_basis(cell, degree, variant)
    if order == 0:
        return basis, np.eye(basis.size)[None]
    lower = lagrange_basis(cell, degree - order, variant)
    skipped = basis.count_derivatives(order - 1, 0)
    return lower, basis.tabulate(order, lower.nodes[:, 1:])[skipped:].copy()
