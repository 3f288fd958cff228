"""The trace operators of div and curl (paper, sections 4 and 5.1)."""

import numpy as np
import numpy.typing as npt

from basix_tn_elements.core.decompositions import Polynomials
from basix_tn_elements.core.simplex import barycentric_gradients, norm
from basix_tn_elements.support.arrays import Array, as_integer, as_numbers


def div_trace(vertices: npt.ArrayLike, degree: int, facet: int, fields: npt.ArrayLike) -> Array:
    """Return ``v · n`` at the lattice points of a facet, (..., nfacetpoints), with ``n`` outward.

    Args:
        vertices: The simplex, (dim + 1, dim).
        degree: The degree of the fields.
        facet: The vertex that the facet is opposite to.
        fields: Values at the cell's lattice points, (..., npoints, dim).
    """
    values, normal = _restrict(vertices, degree, facet, fields)
    return values @ normal


def curl_trace(vertices: npt.ArrayLike, degree: int, facet: int, fields: npt.ArrayLike) -> Array:
    """Return ``v nᵀ − n vᵀ``, (..., nfacetpoints, dim, dim). Arguments are as for `div_trace`."""
    values, normal = _restrict(vertices, degree, facet, fields)
    outer = values[..., None] * normal
    return outer - np.swapaxes(outer, -1, -2)


def _restrict(
    vertices: npt.ArrayLike, degree: int, facet: int, fields: npt.ArrayLike
) -> tuple[Array, Array]:
    space = Polynomials(vertices, degree)
    facet = as_integer(facet, "facet", 0, space.dim)
    values, shape = as_numbers(fields, "fields"), (len(space.barycentric), space.dim)
    if values.shape[-2:] != shape:
        raise ValueError(f"the shape of fields must end with {shape}, but is {values.shape}")
    inward = barycentric_gradients(space.x)[0][facet]
    return values[..., space.barycentric[:, facet] == 0, :], -inward / norm(inward)
