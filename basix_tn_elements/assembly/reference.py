"""Integrals of the scalar Lagrange basis on the reference cell, of measure one."""

from collections.abc import Callable
from functools import lru_cache
from math import comb
from typing import NamedTuple

import numpy as np

from basix_tn_elements.core.lagrange import LagrangeBasis
from basix_tn_elements.core.quadrature import conical_rule
from basix_tn_elements.support.arrays import Array, frozen
from basix_tn_elements.support.jit import kernel
from basix_tn_elements.support.simd import WIDTH, at, load, padded, scratch, store, zeros


class Expansion(NamedTuple):
    """The basis or its gradient in orthonormal polynomials: ``∂_p φ_α = Σ_m factor[α, p, m] ψ_m``.

    Attributes:
        factor: (npoints, P, nmodes). P is 1 for values, and dim for the gradient, which needs
            only the modes of ``P_{k − 1}``.
        modes: ``ψ`` in the Lagrange basis, (nmodes, npoints).
        left: The factor as a matrix, (npoints × P, nmodes).
        right: Its transpose with p before α, and α padded to whole vectors with zeros.
        table: ``∫ ∂_p φ_α ∂_q φ_β`` as ``left @ right``, laid out [α, p, q, β].
    """

    factor: Array
    modes: Array
    left: Array
    right: Array
    table: Array


@lru_cache(maxsize=16)
def expansion(basis: LagrangeBasis, derivative: bool) -> Expansion:
    """Expand the basis functions or their first derivatives."""
    points, weights = conical_rule(basis.dim, 2 * basis.degree)
    samples = np.sqrt(weights)[:, None] * basis.tabulate(0, points[:, 1:])[0]
    lower = np.linalg.qr(samples, mode="r").T  # the mass matrix is lower @ lower.T
    factor, modes = lower[:, None], np.linalg.inv(lower)
    if derivative:
        gradients = basis.tabulate(1, basis.nodes[:, 1:])[1:].transpose(2, 0, 1) @ lower
        count = max(1, comb(basis.dim + basis.degree - 1, basis.dim))
        span = np.linalg.svd(gradients.reshape(-1, basis.size), full_matrices=False)[2][:count]
        factor, modes = gradients @ span.T, span @ modes
    left = np.ascontiguousarray(factor).reshape(-1, len(modes))
    right: Array = np.zeros((len(modes), factor.shape[1], padded(basis.size)))
    right[..., : basis.size] = factor.T
    right = right.reshape(len(modes), -1)
    return Expansion(*map(frozen, (factor, modes, left, right, left @ right)))


def weighted_tables(
    expansion: Expansion, basis: Array, weights: Array, out: Array
) -> Callable[[slice], None]:
    """Return a function that writes ``∫ c ∂_p φ_α ∂_q φ_β`` for a slice of cells into ``out``.

    Args:
        expansion: Of the basis or of its gradient.
        basis: The basis at the quadrature points, (nfunctions, npoints).
        weights: The coefficient c times the quadrature weights, (ncells, npoints).
        out: Room for the tables of the longest slice, laid out as ``expansion.table``.
    """
    # The gradient goes through the modes of P_{k − 1}, which are far fewer than its components.
    direct = len(expansion.modes) == len(basis) > 1
    functions = basis if direct else expansion.modes @ basis
    count, weights = len(functions), np.ascontiguousarray(weights)
    samples = np.zeros((basis.shape[1], padded(count)))
    samples[:, :count] = functions.T
    grams = out if direct else np.empty((len(out), count, padded(count)))

    def weigh(cells: slice) -> None:
        size = cells.stop - cells.start
        _gram(samples, weights[cells], grams)
        if not direct:
            half = grams.reshape(-1, padded(count))[: size * count, :count] @ expansion.right
            np.matmul(expansion.left, half.reshape(size, count, -1), out=out[:size])

    return weigh


@kernel
def _gram(samples: Array, weights: Array, out: Array) -> None:
    """``out[c, i, j] = Σ_q weights[c, q] samples[q, i] samples[q, j]``, by tiles of one half."""
    npoints, width = samples.shape
    count = out.shape[1]
    tile = scratch(((0, 0, 0, 0), (0, 0)))
    for cell in range(len(weights)):
        for i in range(0, width, WIDTH):
            for j in range(0, i + 1, 2 * WIDTH):
                second = min(j + WIDTH, i)
                for k in range(2 * WIDTH):
                    store(tile, k * WIDTH, zeros())
                for q in range(npoints):
                    weight = at(weights, cell * npoints + q)
                    left = weight * load(samples, q * width + j)
                    right = weight * load(samples, q * width + second)
                    for k in range(WIDTH):
                        factor, place = at(samples, q * width + i + k), 2 * k * WIDTH
                        store(tile, place, load(tile, place) + factor * left)
                        store(tile, place + WIDTH, load(tile, place + WIDTH) + factor * right)
                for k in range(WIDTH):
                    if i + k < count:
                        row = (cell * count + i + k) * width
                        store(out, row + j, load(tile, 2 * k * WIDTH))
                        store(out, row + second, load(tile, (2 * k + 1) * WIDTH))
        for i in range(count):
            for j in range(i + 1, width):
                out[cell, i, j] = out[cell, j, i] if j < count else 0
