"""Galerkin's projection on a few full solutions, which the residual chooses.

The basis is real. So the projection keeps a matrix symmetric or Hermitian, and one complex solution
gives two vectors.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from basix_tn_elements.fenicsx.libraries import is_complex_build
from basix_tn_elements.fenicsx.sweeps.dependence import Interpolation
from basix_tn_elements.fenicsx.sweeps.full_model import FullModel
from basix_tn_elements.fenicsx.sweeps.projection import (
    AffineProjection,
    real_times,
    relative,
    small_solve,
)
from basix_tn_elements.solvers import costs
from basix_tn_elements.solvers.residual_check import EPS, Function
from basix_tn_elements.solvers.span import Span
from basix_tn_elements.support.arrays import Array

# The part of rtol that a residual must reach, and a full solve; and the least that either is asked.
_MARGIN, _FULL, _TIGHTEST = 0.3, 1e-4, 1e-11
# The part of a plain loop's time that the projections may take, before all the rest is solved.
_OVERHEAD = 0.15


@dataclass
class SweptFields:
    """The fields at all values. A field is a vector of a span, scaled, plus its boundary data.

    Attributes:
        span: The basis.
        boundary: The basis of the boundary data.
        scales: One for each DoF that this rank owns.
        coordinates: By value, one row in the basis for each load.
        boundary_coordinates: By value, one row in the basis of the boundary data.
        whole: By value, the fields that were solved in full, and that the basis does not hold.
        solved: The places of the values that were solved in full.
    """

    span: Span
    boundary: Span
    scales: Array
    coordinates: dict[int, Array] = field(default_factory=dict)
    boundary_coordinates: dict[int, Array] = field(default_factory=dict)
    whole: dict[int, Array] = field(default_factory=dict)
    solved: list[int] = field(default_factory=list)

    @property
    def count(self) -> int:
        """The number of values that are done."""
        return len(self.coordinates) + len(self.whole)

    def expanded(self, rows: Array) -> Array:
        """Return the vectors that have some coordinates."""
        return self.scales * real_times(self.span.basis[: rows.shape[1]].T, rows.T).T

    def vector(self, i: int, load: int) -> Array:
        """Return this rank's entries of one field."""
        row = self.boundary_coordinates[i]
        inner = (
            self.whole[i][load]
            if i in self.whole
            else self.expanded(self.coordinates[i][[load]])[0]
        )
        return inner + row @ self.boundary.basis[: len(row)]

    def applied(self, functional: Array, places: Iterable[int]) -> Array:
        """Return a vector's products with the fields, by value and load. This is collective."""
        inner, outer = (
            real_times(self.span.basis, self.scales * functional),
            self.boundary.basis @ functional,
        )
        results = []
        for i in places:
            row, rows = self.boundary_coordinates[i], self.coordinates.get(i)
            part = self.whole[i] @ functional if rows is None else rows @ inner[: rows.shape[1]]
            results.append(part + row @ outer[: len(row)])
        return self.span.ranks.sum(np.array(results))


class ReducedModel:
    """Finds the field at each value. Every method is collective.

    Args:
        full: The problem.
        rtol: The tolerance for each field.
        tick: Takes the number of values that are done.
    """

    def __init__(self, full: FullModel, rtol: float, tick: Callable[[int], Any]) -> None:
        self._full, self._rtol, self._tick, self._count = (
            full,
            rtol,
            tick,
            len(full.parameter.values),
        )
        self._dtype, size = complex if is_complex_build() else float, full.fields.size
        self._span = Span(full.ranks, size, float)
        self._found = SweptFields(self._span, Span(full.ranks, size, self._dtype), np.ones(size))
        self._full_rtol = max(_TIGHTEST, _FULL * rtol)
        # The error of a field over its residual, at the latest full solves that showed it.
        self._ratios: list[float] = []
        self._size = full.fields.total
        loop = self._count * costs.plain_solve(full.fields.fill, self._size, is_complex_build())
        self._time_left = max(0.3, _OVERHEAD * loop)

    def run(self, affine: Interpolation | None) -> SweptFields:
        """Go through all values."""
        found, rising = self._found, np.argsort(self._full.parameter.values.real, kind="stable")
        order = rising[_coarse_to_fine(self._count)].tolist()
        if (
            affine is None
            or len(affine.points) > self._count / 2
            or not self._greedily(affine, order)
        ):
            self._in_turn([i for i in order if i not in found.coordinates and i not in found.whole])
        for i in rising.tolist():
            if i not in found.coordinates and i not in found.whole:
                self._full.assemble(i)
                self._note_boundary([i])
                found.whole[i] = self._full.solve(self._full_rtol, None)
                found.solved.append(i)
                self._tick(found.count)
        return found

    def _passes(self, residuals: Any) -> Any:
        """Tell which residuals are small enough. None is, until one has been held to an error."""
        ratio = max(1.0, *self._ratios[-2:]) if self._ratios else np.inf
        return np.maximum(residuals, EPS) * ratio <= _MARGIN * self._rtol

    def _in_turn(self, order: list[int]) -> None:
        """Assemble at each value, and solve there if the basis so far does not serve."""
        full = self._full
        for i in order:
            if self._time_left < 0:
                return
            full.assemble(i)
            self._note_boundary([i])
            found, residual = None, np.inf
            if len(self._span):
                weights, tests = self._weights() * self._boosts, self._row_weights * self._tests
                images = self._images(full.operator.check.product, 0) / full.operator.balance
                matrix, loads = (
                    full.ranks.sum(real_times(self._span.basis, (tests * rows).T))
                    for rows in (images, full.loads)
                )
                found = small_solve(matrix[None], loads[None])[0].T
                left = self._norms(weights * (full.loads - found @ images))
                residual = relative(left, self._norms(weights * full.loads)).max()
            if found is not None and self._passes(residual):
                self._found.coordinates[i] = found
            else:
                self._solve(i, found, residual, [self._weights()])
                self._time_left -= costs.projection(self._size, len(self._span), len(self._span))
            self._tick(self._found.count)

    def _greedily(self, affine: Interpolation, order: list[int]) -> bool:
        """Solve where the residual is the worst, until none is too large. Tell if that held."""
        full, solved, terms = self._full, self._found.solved, []
        for i in affine.points.tolist():
            full.assemble(i)
            matrix = full.keep(full.operator.source.copy())
            terms.append((full.function(matrix.mult, matrix), full.loads, self._weights()))
        self._note_boundary(order)
        products, loads, weights = zip(*terms, strict=True)
        pending, residuals, projection = np.array(order), np.full(self._count, np.inf), None
        found: dict[int, Array] = {}
        while len(pending) and self._time_left >= 0:
            # The ends of the range come first.
            worst = int(pending[np.argmax(residuals[pending])])
            full.assemble(i := order[len(solved)] if len(solved) < 2 else worst)
            if not self._is_interpolated(affine.weights[i], products, loads):
                return False
            old = len(self._span)
            self._solve(i, found.get(i), residuals[i], weights)
            if projection is None or not old:
                scaling = self._row_weights, self._tests
                projection = AffineProjection(self._span, *scaling, np.array(loads), affine.weights)
            projection.extend([self._images(product, old) for product in products])
            others = np.setdiff1d(order, solved)
            # Those that have passed are left as they are until the end.
            for chosen in (others[~self._passes(residuals[others])], others):
                rows, now = projection.solve(chosen)
                better = (now <= residuals[chosen]) | ~self._passes(residuals[chosen])
                found |= dict(zip(chosen[better].tolist(), rows[better], strict=True))
                residuals[chosen[better]] = now[better]
                if len(pending := others[~self._passes(residuals[others])]):
                    break
            width = len(products) * len(self._span)
            self._time_left -= costs.projection(self._size, width, width - len(products) * old)
            self._time_left -= len(pending) * costs.dense_solve(len(self._span), width)
            self._tick(self._count - len(pending))
        self._found.coordinates |= {i: found[i] for i in np.setdiff1d(others, pending).tolist()}
        return True

    def _is_interpolated(
        self, factors: Array, products: tuple[Function, ...], loads: tuple[Array, ...]
    ) -> bool:
        """Tell whether the matrix and the loads at the latest value are what the terms give."""
        full, check, weights = self._full, self._full.operator.check, self._weights()
        images = [product(check.noise)[None] for product in products]
        for terms, given in (
            (images, check.probe[None] / full.operator.balance),
            (loads, full.loads),
        ):
            misfit = self._norms(weights * (np.tensordot(factors, terms, 1) - given))
            if not (misfit <= self._full_rtol * self._norms(weights * given)).all():
                return False
        return True

    def _solve(
        self, i: int, found: Array | None, residual: float, weights: Sequence[Array]
    ) -> None:
        """Solve in full at the latest value, and take the fields into the basis."""
        full, guesses = self._full, None
        if found is not None and residual < 1:
            guesses = self._found.expanded(found)
        fields = full.solve(self._full_rtol, guesses)

        def error(vectors: Array) -> float:
            """Return the part of the error that the full solve's own does not explain."""
            return max(
                0, max(map(full.operator.check.error, vectors - fields, fields)) - 3 * full.error
            )

        if guesses is not None and residual < 1e-2:
            self._ratios.append(error(guesses) / max(residual, EPS))
        if not len(self._span):
            self._scale(weights, fields)
        scaled = fields / self._found.scales
        parts = np.vstack([scaled.real, scaled.imag] if self._dtype is complex else [scaled])
        # What a real or an imaginary part adds is weighed against the whole field.
        shares = relative(np.resize(self._norms(scaled), len(parts)), self._norms(parts))
        rows = self._span.add(parts, 1e-2 * self._full_rtol * shares.clip(1, 1e12))
        rows = rows[: len(fields)] + 1j * rows[len(fields) :] if self._dtype is complex else rows
        # The scaling may hide a part of a field from the basis, as that of a penalty does.
        if error(self._found.expanded(rows)) <= _MARGIN * self._rtol / 10:
            self._found.coordinates[i] = rows
        else:
            self._found.whole[i] = fields
        self._found.solved.append(i)

    def _weights(self) -> Array:
        """Return the weights of the rows at the latest value, and zero on the Dirichlet DoFs."""
        operator = self._full.operator
        return self._full.free * operator.check.weights * np.abs(operator.balance)

    def _scale(self, weights: Sequence[Array], solutions: Array) -> None:
        """Fix the inner products.

        A row counts as it does at the value where it is the smallest. A field that is far weaker
        than another, but is more than round-off, is raised to the other's size.
        """
        full, largest = self._full, np.max(weights, axis=0)
        scales = np.where(largest > 0, largest / np.abs(full.operator.balance), 1)
        parts = [part.rows for part in full.fields.parts]
        sizes = [self._norms((solutions / scales)[:, rows]).max() for rows in parts]
        self._boosts = np.ones(len(scales))
        for rows, size in zip(parts, sizes, strict=True):
            if 1e-13 * max(sizes) < size < 1e-2 * max(sizes):
                self._boosts[rows] = max(sizes) / size
        self._row_weights, self._found.scales = largest * self._boosts, scales / self._boosts
        self._tests = full.free * np.sign(full.operator.balance)

    def _images(self, product: Function, first: int) -> Array:
        images = np.empty(self._span.basis[first:].shape, self._dtype)
        for image, vector in zip(images, self._span.basis[first:], strict=True):
            image[:] = product(self._found.scales * vector)
        return images

    def _norms(self, rows: Array) -> Array:
        return np.array([self._full.operator.check.norm(row) for row in rows])

    def _note_boundary(self, places: list[int]) -> None:
        (row,) = self._found.boundary.add(self._full.boundary_values()[None])
        self._found.boundary_coordinates |= dict.fromkeys(places, row)


def _coarse_to_fine(count: int) -> list[int]:
    """Return the numbers below a count with the ends first, and then by halving the gaps."""
    order = list(dict.fromkeys([0, count - 1]))
    while len(order) < count:
        order += [(low + high) // 2 for low, high in pairwise(sorted(order)) if high - low > 1]
    return order
