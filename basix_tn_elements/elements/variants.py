"""Lagrange bases on Basix's GLL nodes, which have no closed form."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import basix
import numpy as np

from basix_tn_elements.core.indexing import rank
from basix_tn_elements.core.lagrange import LagrangeBasis
from basix_tn_elements.elements.arguments import CELL_DIMS
from basix_tn_elements.support.arrays import Array


def lagrange_basis(cell: str, degree: int, variant: str) -> LagrangeBasis:
    """Return the scalar basis of a Lagrange variant, in dictionary order."""
    if variant == "equispaced" or degree == 0:
        return LagrangeBasis(CELL_DIMS[cell], degree)
    return _GllBasis(CELL_DIMS[cell], degree, cell, variant)


@dataclass(frozen=True)
class _GllBasis(LagrangeBasis):
    cell: str
    variant: str

    def __post_init__(self) -> None:
        """The limits on the degree are the elements'; their potentials need one more."""

    @property
    def nodes(self) -> Array:
        element, order = _scalar_element(self.cell, self.degree, self.variant)
        return _barycentric(element.points[order])

    def _fill(self, n: int, x: Array, table: Array) -> None:
        element, order = _scalar_element(self.cell, self.degree, self.variant)
        table[:] = element.tabulate(n, np.ascontiguousarray(x))[:, :, order, 0].swapaxes(1, 2)


@lru_cache(maxsize=32)
def _scalar_element(cell: str, degree: int, variant: str) -> tuple[Any, Array]:
    """Return Basix's Lagrange element, and its DoFs in dictionary order."""
    element, equispaced = (
        basix.create_element(
            basix.ElementFamily.P, basix.CellType[cell], degree, basix.LagrangeVariant[name]
        )
        for name in (variant, "equispaced")
    )
    # All variants list their nodes alike, and the equispaced ones show their multi-indices.
    return element, np.argsort(rank(np.rint(degree * _barycentric(equispaced.points))))


def _barycentric(points: Array) -> Array:
    return np.column_stack([1 - points.sum(axis=1), points])
