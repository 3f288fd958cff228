"""How hard a problem is, and so how much to smooth and where to stop coarsening.

Every function is collective, and gives the same answer on all ranks.
"""

from math import factorial

import numpy as np

from basix_tn_elements.matrix_free.mass_stiffness import Problem
from basix_tn_elements.support.arrays import Array

# Coefficients that differ by more than this factor count as jumping.
_JUMP = 30.0
# The phase, in radians, by which a wave on the coarsest level may lag across the domain.
_PHASE_ERROR = 3.0


def contrast(positive: Problem) -> float:
    """Return the largest ratio between two cells' values of one positive coefficient."""
    ratios = [
        _largest(positive, c.traces) * _largest(positive, 1 / c.traces)
        for c in positive.coefficients
    ]
    return max(ratios)


def has_jumps(positive: Problem) -> bool:
    """Tell whether the materials differ enough to slow the auxiliary spaces down."""
    return contrast(positive) > _JUMP


def jumps_everywhere(positive: Problem) -> bool:
    """Tell whether materials meet at most vertices, which defeats the auxiliary spaces."""
    vertices, ranks = positive.cells.entities[0], positive.ranks
    count = len(positive.cells.fixed[0])
    mixed = np.zeros(len(vertices), dtype=bool)

    def spread(values: Array) -> Array:
        return ranks.sum_shared(
            np.bincount(vertices.ravel(), np.repeat(values, vertices.shape[1]), count)
        )

    valences = spread(np.ones(len(vertices)))[vertices]
    for given in positive.coefficients:
        ratios = (spread(given.traces) * spread(1 / given.traces))[vertices] / valences**2
        mixed |= (ratios > _JUMP).all(axis=1)
    return _mean(positive, mixed) > 0.4


def effort(positive: Problem) -> float:
    """Return by how much to lengthen the smoother, for flat cells and for jumps.

    A Chebyshev smoother of twice the length halves the Krylov steps at about the same total cost.
    """
    cells = positive.cells
    edges = cells.vertices[:, 1:] - cells.vertices[:, :1]
    slopes = cells.mesh.gradients[cells.cells]
    aspects = np.sqrt((edges**2).sum(axis=2).max(axis=1) * (slopes**2).sum(axis=2).max(axis=1))
    for given in positive.coefficients:
        if given.means.shape[1] > 1:
            values = np.linalg.eigvalsh(given.means)
            aspects = np.maximum(aspects, 2 * np.sqrt(values[:, -1] / values[:, 0]))
    flatness = _mean(positive, np.clip(aspects / 4, 1, 5 if cells.mesh.dim == 3 else 12))
    traces = [
        np.einsum("cqii->cq", part.values) for c in positive.coefficients for part in c.samples
    ]
    ratios = np.array([1.0, *((t.max(axis=1) / t.min(axis=1)).max() for t in traces if t.all())])
    inside_cells = min(8.0, _largest(positive, ratios) ** 0.25)
    return max(flatness, inside_cells, 1.4 if has_jumps(positive) else 1.0)


def smoothing_steps(degree: int, factor: float) -> int:
    """Return the Chebyshev steps of a level; the blocks weaken as the degree rises."""
    return round(factor * (2 if degree <= 1 else max(3, degree - 1)))


def diameter(problem: Problem) -> float:
    """Return the longest side of the box around the mesh."""
    x = problem.cells.vertices.reshape(-1, problem.cells.mesh.dim).T
    return max(_largest(problem, row) + _largest(problem, -row) for row in x)


def waves(problem: Problem) -> tuple[float, int]:
    """Return the radians across the domain, and the least degree that resolves them.

    At degree p a wave of number k lags by ``(p! / (2p)!)² (kh)^2p / (4p + 2)`` a radian
    (Ainsworth's dispersion relation). Degree 0 stands for the lowest order, which lags as 1 does.
    """
    if problem.mass is None or problem.stiffness is None:
        return 0.0, 0
    dim, volumes = problem.cells.mesh.dim, problem.cells.volumes
    stiffness = problem.stiffness.traces
    numbers = np.sqrt(0j - problem.mass.traces / np.where(stiffness == 0, np.inf, stiffness))
    sizes = (factorial(dim) * volumes) ** (1 / dim)

    def average(values: Array) -> float:
        return float(problem.ranks.sum(volumes @ values) / problem.ranks.sum(volumes.sum()))

    # A lossy wave dies out before it has crossed the domain.
    length = 1 / (1 / diameter(problem) + average(np.abs(numbers.imag)) / 3)
    radians = length * average(numbers.real)
    for p in range(1, 21):
        lag = (factorial(p) / factorial(2 * p)) ** 2 / (4 * p + 2)
        if length * lag * average(numbers.real * (numbers.real * sizes) ** (2 * p)) < _PHASE_ERROR:
            break
    return radians, p if p > 1 else 0


def _mean(problem: Problem, values: Array) -> float:
    return float(problem.ranks.sum(values.sum()) / problem.ranks.sum(len(values)))


def _largest(problem: Problem, values: Array) -> float:
    return float(problem.ranks.max(values.max(initial=-np.inf)))
