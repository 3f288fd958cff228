"""Whether two Basix elements are the same element in different bases."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from basix.finite_element import FiniteElement

from basix_tn_elements.elements.conformity import trace_jump
from basix_tn_elements.elements.sampling import as_basix, entity_points, sample
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.tables import Table, Tabular

CHECKS = ("entity_dofs", "values", "derivatives", "traces", "conformity")


@dataclass(frozen=True)
class Comparison(Tabular):
    """The result of `compare`.

    Attributes:
        title: The two elements, in words.
        residuals: The residual of each check. "entity_dofs" counts the entities that differ; the
            others are relative. "conformity" is left out if neither element claims continuity.
        tolerance: The largest residual that passes: the square root of the machine epsilon.
    """

    title: str
    residuals: Mapping[str, float]
    tolerance: float

    @property
    def ok(self) -> bool:
        """Whether every check passed."""
        return all(residual <= self.tolerance for residual in self.residuals.values())

    def _table(self) -> Table:
        rows = [
            [name, f"{residual:.1e}", "ok" if residual <= self.tolerance else "FAIL"]
            for name, residual in self.residuals.items()
        ]
        return Table(self.title, ["check", "residual", "result"], rows)


def compare(a: Any, b: Any) -> Comparison:
    """Check that two elements give the same conforming space on every mesh.

    Args:
        a: A Basix element, its UFL wrapper, or an `ElementDefinition`.
        b: Another.
    """
    pair = [as_basix(a), as_basix(b)]
    title = " against ".join(map(_describe, pair))
    if mismatch := _mismatch(*pair):
        return Comparison(f"{title}: {mismatch}", dict.fromkeys(CHECKS, np.inf), _tolerance(pair))
    counts = [[n for row in element.num_entity_dofs for n in row] for element in pair]
    first, second = _sample_cell(pair, 1)
    fits = [_fit(first, second)[1], _fit(second, first)[1]]
    residuals = {
        "entity_dofs": float(np.count_nonzero(np.diff(counts, axis=0))),
        "values": float(np.max([fit[0] for fit in fits])),
        "derivatives": float(np.max([fit[1:] for fit in fits])),
        "traces": _trace_residual(pair),
    }
    # Basix's discontinuous N2E still calls itself H(curl).
    conforming = [e for e in pair if not e.discontinuous and e.sobolev_space.name != "L2"]
    if conforming:
        residuals["conformity"] = float(np.max([trace_jump(element) for element in conforming]))
    if pair[0].map_type != pair[1].map_type and len(basix.topology(pair[0].cell_type)) > 2:
        residuals["map_type"] = 1.0  # equal on the reference cell, perhaps, but not on a mesh
    return Comparison(title, residuals, _tolerance(pair))


def change_of_basis(a: Any, b: Any) -> Array:
    """Return the matrix, (b.dim, a.dim), that takes coefficients in ``a`` to those in ``b``.

    It acts on the reference cell. On a mesh, DOLFINx's ``interpolate`` does the same job.

    Raises:
        ValueError: If ``b`` cannot represent every function of ``a``.
    """
    pair = [as_basix(a), as_basix(b)]
    if mismatch := _mismatch(*pair):
        raise ValueError(f"there is no change of basis: {mismatch}")
    matrix, residual = _fit(*_sample_cell(pair, 0))
    if not residual[0] <= _tolerance(pair):
        raise ValueError(
            f"{_describe(pair[1])} does not span {_describe(pair[0])} (residual "
            f"{residual[0]:.1e}); to interpolate, use basix.compute_interpolation_operator"
        )
    return matrix


def _describe(element: FiniteElement) -> str:
    return f"{element.family.name}({element.cell_type.name}, {element.degree})"


def _mismatch(a: FiniteElement, b: FiniteElement) -> str:
    if a.cell_type != b.cell_type:
        return "the cells differ"
    return "the value sizes differ" if a.value_size != b.value_size else ""


def _tolerance(pair: list[FiniteElement]) -> float:
    return max(float(np.finfo(element.dtype).eps) for element in pair) ** 0.5


def _sample_cell(pair: list[FiniteElement], n: int) -> list[Array]:
    points = entity_points(pair, len(basix.topology(pair[0].cell_type)) - 1, 0)
    return [
        sample(element, points, n).reshape(element.dim, -1, points.shape[0] * element.value_size)
        for element in pair
    ]


def _fit(source: Array, target: Array) -> tuple[Array, Array]:
    """Fit the values of one basis by another, and return the misfit of every derivative."""
    matrix = np.linalg.lstsq(target[:, 0].T, source[:, 0].T)[0]
    misfit = np.abs(np.tensordot(matrix, target, (0, 0)) - source).max(axis=(0, 2))
    return matrix, misfit / np.maximum(np.abs(source).max(axis=(0, 2)), np.abs(source[:, 0]).max())


def _trace_residual(pair: list[FiniteElement]) -> float:
    """On each entity, the functions that do not belong to its closure must span the same space."""
    residuals = [0.0]
    for dim, entities in enumerate(basix.topology(pair[0].cell_type)[:-1]):
        for number in range(len(entities)):
            points = entity_points(pair, dim, number)
            foreign = []
            for element in pair:
                values = sample(element, points).reshape(element.dim, -1)
                values /= max(np.abs(values).max(), 1.0)
                foreign.append(np.delete(values, element.entity_closure_dofs[dim][number], axis=0))
            for source, target in (foreign, foreign[::-1]):
                _, singular, directions = np.linalg.svd(target, full_matrices=False)
                span = directions[singular > _tolerance(pair)]
                residuals.append(np.abs(source - source @ span.T @ span).max(initial=0))
    return float(np.max(residuals))
