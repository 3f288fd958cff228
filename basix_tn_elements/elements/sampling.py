"""Any Basix element, sampled at enough points of an entity to determine its functions there."""

from typing import Any

import basix
import numpy as np
from basix.finite_element import FiniteElement

from basix_tn_elements.elements.creation import to_basix
from basix_tn_elements.elements.definition import ElementDefinition
from basix_tn_elements.support.arrays import Array


def as_basix(element: Any) -> FiniteElement:
    """Return the Basix element behind a definition or a UFL element."""
    if isinstance(element, ElementDefinition):
        return to_basix(element)
    if isinstance(element, FiniteElement):
        return element
    if getattr(element, "block_size", None) == 1 and not element.is_mixed:
        try:
            return element.basix_element
        except NotImplementedError:
            pass
    raise ValueError(
        f"expected a Basix element, not {type(element).__name__}; "
        "of a mixed or blocked element, pass one sub-element"
    )


def entity_points(elements: list[FiniteElement], dim: int, number: int) -> Array:
    """Return points inside an entity of the reference cell, (npoints, tdim)."""
    cell = elements[0].cell_type
    corners = basix.geometry(cell)[basix.topology(cell)[dim][number]]
    if dim == 0:
        return corners
    kind = basix.cell.subentity_types(cell)[dim][number]
    degree = 2 * max(element.embedded_superdegree for element in elements) + 2
    points = [
        basix.make_quadrature(kind, degree, basix.QuadratureType.gauss_jacobi, polyset)[0]
        for polyset in dict.fromkeys(element.polyset_type for element in elements)
    ]
    axes = [basix.geometry(kind).tolist().index(unit) for unit in np.eye(dim).tolist()]
    return corners[0] + np.concatenate(points) @ (corners[axes] - corners[0])


def sample(element: FiniteElement, points: Array, n: int = 0) -> Array:
    """Tabulate in double precision as (ndofs, nderivatives, npoints, value_size)."""
    table = element.tabulate(n, np.ascontiguousarray(points, dtype=element.dtype))
    return np.moveaxis(np.asarray(table, dtype=np.float64), 2, 0)
