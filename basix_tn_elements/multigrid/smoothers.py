"""Block Jacobi on a space and on its potentials, scaled for Chebyshev's iteration."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from basix_tn_elements.matrix_free.coefficients import Coefficient
from basix_tn_elements.matrix_free.sorted_cells import Dofs
from basix_tn_elements.matrix_free.transfers import Map, Solver, Transfer, image
from basix_tn_elements.multigrid.cycle import largest_eigenvalue, spectral_radius, turned
from basix_tn_elements.multigrid.kernels.entity_blocks import BlockInverse, add_at
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.ranks import Ranks

# Lanczos's estimate lies below the largest eigenvalue. Chebyshev's iteration diverges above it.
_LANCZOS_STEPS, _MARGIN = 8, 1.1
# A complex matrix's eigenvalues leave the axis, where the iteration needs more room.
_PATCH_MARGIN = 1.25


Part = tuple[BlockInverse, Transfer | None, Array | None]


class _Blocks:
    """``Σ weight G D Gᵀ`` as a `Map`."""

    def __init__(self, parts: Sequence[Part], weights: Sequence[float]) -> None:
        self._parts, self._weights = parts, weights

    def add(self, x: Array, y: Array, scale: float = 1.0) -> None:
        for (blocks, G, turns), weight in zip(self._parts, self._weights, strict=True):
            residual = turned(x if G is None else G.back(x), turns)
            field = y if G is None else np.zeros_like(residual)
            for source, target in zip(residual, field, strict=True):
                blocks.add(blocks.dofs.gathered(source), target, scale * weight)
            if G is not None:
                G.add(field, y)


def smoother(positive: Map, parts: Sequence[Part]) -> Map:
    """Return ``Σ G D Gᵀ / a``, with each part scaled to the same largest eigenvalue.

    Args:
        positive: The definite operator that the blocks come from.
        parts: Blocks D, the map G from their space or None, and phases for D or None.
    """
    total = parts[0][0].dofs.cells.ranks[0].sum

    def bound(inverse: Map, field: Array, steps: int) -> float:
        start = np.zeros_like(field)
        positive.add(field, start)
        return largest_eigenvalue(positive, inverse, start, total, steps)

    plain = [(blocks, G, None) for blocks, G, _ in parts]
    fields = [_noise(b) if G is None else image(G, _noise(b)) for b, G, _ in parts]
    weights = [1 / bound(_Blocks([p], [1.0]), x, 3) for p, x in zip(plain, fields, strict=True)]
    scale = 1 / (_MARGIN * bound(_Blocks(plain, weights), np.sum(fields, axis=0), _LANCZOS_STEPS))
    return _Blocks(parts, [scale * weight for weight in weights])


def _noise(blocks: BlockInverse) -> Array:
    """Return a random field with like energy in each DoF, whatever the materials and the cells."""
    dofs, diagonal = blocks.dofs, blocks.diagonal
    forces = dofs.gathered(np.sqrt(diagonal) * np.random.default_rng(0).uniform(-1, 1, dofs.size))
    return np.divide(forces, diagonal, out=np.zeros((1, dofs.size)), where=diagonal > 0)


def phases(coefficient: Coefficient, dofs: Dofs, is_complex: bool) -> Array:
    """Return for each DoF the unit number that makes the coefficient around it positive."""
    cells, turns = dofs.cells, np.ones(dofs.size, dtype=complex)
    values = np.column_stack([coefficient.traces.real, -coefficient.traces.imag])
    for dim, (places, free) in enumerate(zip(cells.places, cells.free, strict=True)):
        if dofs.element.counts[dim]:
            sums = np.zeros((len(free), 2))
            for entities in places.T:
                add_at(sums, np.ascontiguousarray(entities), values)
            cells.add_up(dim, sums)
            angles = np.angle(sums @ [1, 1j])
            dofs.by_entity(turns, dim)[:] = np.exp(1j * angles)[:, None]
    return turns if is_complex else np.sign(turns.real)


class FunctionMap:
    """A linear function as a `Map`."""

    def __init__(self, function: Solver, factor: float = 1.0) -> None:
        self._function, self._factor = function, factor

    def add(self, x: Array, y: Array, scale: float = 1.0) -> None:
        product = self._function(x)
        product *= scale * self._factor
        y += product


def patch_smoother(
    product: Solver, field: Solver, potential: Solver, weights: Array, ranks: Ranks, dtype: Any
) -> Map:
    """Return the sum of two approximate inverses, scaled as by `smoother`.

    The matrix may be complex or indefinite. Its own blocks carry its phases, so the eigenvalues of
    the smoothed matrix still lie near the positive axis.

    Args:
        product: The matrix's action.
        field: The inverse on patches of the space.
        potential: That on patches of the potentials.
        weights: The inverse roots of the diagonal's sizes, and zero for a fixed DoF.
        ranks: The processes.
        dtype: That of the matrix.
    """

    def both(residual: Array) -> Array:
        total = potential(residual)
        total += field(residual)
        return total

    # A random residual, since that of a random field has next to no part along the gradients.
    noise = np.random.default_rng(0).uniform(-1, 1, len(weights))
    start = np.divide(noise, weights, out=np.zeros(len(noise)), where=weights > 0).astype(dtype)
    bound = _PATCH_MARGIN * spectral_radius(
        lambda r: product(both(r)), start, weights, ranks.sum, 5
    )
    return FunctionMap(both, 1 / bound)
