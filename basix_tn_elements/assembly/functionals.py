"""Integrals of a caller's function: boundary terms and errors."""

from typing import Any

import numpy as np
import numpy.typing as npt

from basix_tn_elements.assembly.integrands import cell_field, integrate, rule_degree
from basix_tn_elements.meshes.topology import facet_vertices
from basix_tn_elements.spaces.boundary import (
    NO_FACET,
    Facets,
    refuse_inner,
    select_facets,
    split_data,
)
from basix_tn_elements.spaces.functions import call
from basix_tn_elements.spaces.integration import batches, groups
from basix_tn_elements.spaces.records import SCALAR_FAMILIES
from basix_tn_elements.spaces.space import Space, as_space
from basix_tn_elements.support.arrays import Array


def boundary_flux(
    V: Space, g: Any, where: Any = None, *, quadrature_degree: int | None = None
) -> Array:
    """Return ``∫ g φ_i · n`` over the boundary, with ``n`` the outward normal.

    With ``g = 1``, its product with a coefficient vector is that field's outflow.

    Args:
        V: A vector-valued space.
        g: A scalar function of position, a number, or a dict of those by facet tag or name.
        where: Selects facets, as in `Space.boundary_dofs`.
        quadrature_degree: Defaults to 2k + 8.
    """
    if as_space(V).family in SCALAR_FAMILIES:
        raise ValueError(f"{V.family} is a scalar space, and has no flux; use BDM")
    facets = select_facets(V.mesh, V.ranks, where)
    if V.ranks.sum(len(facets.cells)) == 0 and where is not None:
        raise ValueError(f"where {NO_FACET}")
    with V.ranks.together():
        refuse_inner(V.mesh, facets, "where")
        return facet_flux(V, g, facets, "the boundary value", quadrature_degree)


def facet_flux(
    V: Space, g: Any, facets: Facets, name: str, degree: int | None = None, offset: Any = 0.0
) -> Array:
    """Return `boundary_flux` of ``g − offset`` on some boundary facets of this rank's cells."""
    mesh, total = V.mesh, np.zeros(V.ndofs)
    for (cells, opposite), value in split_data(
        mesh, facets.take(facets.cells < V.arrays.owned), g, name
    ):
        # |F| n = −dim |T| ∇λ
        areas = -mesh.dim * mesh.cell_volumes[cells] * mesh.gradients[cells, opposite].T

        def integrand(members: Array, x: Array, areas: Array = areas, g: Any = value) -> Array:
            return areas[:, members, None] * (call(g, x, (), name) - offset).reshape(
                len(members), -1
            )

        local = facet_vertices(mesh.dim)[opposite]
        total = total + integrate(V, cells, local, integrand, rule_degree(V, degree))
    return total


def l2_error(
    V: Space,
    u: npt.ArrayLike,
    exact: Any = 0.0,
    *,
    derivative: str | None = None,
    quadrature_degree: int | None = None,
) -> float:
    """Return the L2 norm of ``u − exact``, over all MPI ranks.

    Args:
        V: The space.
        u: Coefficients, (ndofs,).
        exact: A function of position, a constant, or one value a cell. Zero gives the norm of u.
        derivative: "div", "curl" or "grad" compares that derivative of u with ``exact``.
        quadrature_degree: Defaults to 2k + 8.
    """
    with as_space(V).ranks.together():
        total = _squared_error(V, u, exact, derivative, rule_degree(V, quadrature_degree))
    return float(np.sqrt(V.ranks.sum(total)))


def _squared_error(V: Space, u: Any, exact: Any, derivative: str | None, degree: int) -> float:
    coefficients, cells = V.arrays.coefficients(u), np.arange(V.arrays.owned)
    size = V.arrays.operator(derivative, slice(0)).shape[1]
    field, total = cell_field(V, exact, size, "the exact solution"), 0.0
    for group in groups(V.mesh, cells, degree):
        tables = V.arrays.tables(derivative, group.barycentric).swapaxes(1, 2)
        for members, x in batches(V.mesh, cells, group):
            nodal = V.arrays.nodal(coefficients, members)[:, None]
            mixed = V.arrays.operator(derivative, members) @ nodal
            values = np.tensordot(mixed, tables, axes=2).swapaxes(0, 1)
            squares = (np.abs(values - field(members, x)) ** 2).sum(axis=0)
            total += V.mesh.cell_volumes[members] @ squares @ group.weights
    return total
