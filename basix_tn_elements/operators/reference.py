"""Integrals of the scalar Lagrange basis on the reference cell, of measure one."""

from functools import lru_cache
from math import comb
from typing import NamedTuple

import numpy as np

from basix_tn_elements.core.lagrange import LagrangeBasis
from basix_tn_elements.core.quadrature import conical_rule
from basix_tn_elements.support.arrays import Array, frozen
from basix_tn_elements.support.simd import padded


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
