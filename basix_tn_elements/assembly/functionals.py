"""Integrals of a caller's function: load vectors, boundary terms and errors."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import numpy.typing as npt

from basix_tn_elements.meshes.topology import facet_vertices
from basix_tn_elements.spaces.boundary import (
    NO_FACET,
    Facets,
    refuse_inner,
    select_facets,
    split_data,
)
from basix_tn_elements.spaces.functions import call
from basix_tn_elements.spaces.integration import as_quadrature_degree, batches, groups
from basix_tn_elements.spaces.records import SCALAR_FAMILIES
from basix_tn_elements.spaces.regions import key_of_cells, points_of
from basix_tn_elements.spaces.space import Space, as_space
from basix_tn_elements.support.arrays import Array, as_numbers, sum_by_index
from basix_tn_elements.support.notices import warn


def load_vector(V: Space, f: Any, *, quadrature_degree: int | None = None) -> Array:
    """Return ``∫ f · φ_i`` for every basis function.

    Args:
        V: The space.
        f: A function of position, a constant, one value a cell, or a dict by cell tag or name.
        quadrature_degree: Defaults to 2k + 8.
    """
    cells = np.arange(as_space(V).arrays.owned)
    field = _field(V, f, V.value_size, "the source")

    def integrand(members: Array, x: Array) -> Array:
        return field(members, x) * V.mesh.cell_volumes[members, None]

    degree = _degree(V, quadrature_degree)
    if quadrature_degree is None and not _varies(f):
        degree = V.degree
    load = _integrate(V, cells, None, integrand, degree)
    if _varies(f) and not V.ranks.distributed and not load.any():
        warn(
            "the source is zero at every quadrature point, so its load is zero. If it is thinner "
            "than the cells, mesh it and give it by tag, or make it a tn.Wire, tn.Sheet or tn.Dipole"
        )
    return load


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
    """Return `boundary_flux` of ``g − offset`` on some boundary facets, of this rank's own cells."""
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
        total = total + _integrate(V, cells, local, integrand, _degree(V, degree))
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
        total = _squared_error(V, u, exact, derivative, _degree(V, quadrature_degree))
    return float(np.sqrt(V.ranks.sum(total)))


def _squared_error(V: Space, u: Any, exact: Any, derivative: str | None, degree: int) -> float:
    coefficients, cells = V.arrays.coefficients(u), np.arange(V.arrays.owned)
    size = V.arrays.operator(derivative, slice(0)).shape[1]
    field, total = _field(V, exact, size, "the exact solution"), 0.0
    for group in groups(V.mesh, cells, degree):
        tables = V.arrays.tables(derivative, group.barycentric).swapaxes(1, 2)
        for members, x in batches(V.mesh, cells, group):
            nodal = V.arrays.nodal(coefficients, members)[:, None]
            mixed = V.arrays.operator(derivative, members) @ nodal
            values = np.tensordot(mixed, tables, axes=2).swapaxes(0, 1)
            squares = (np.abs(values - field(members, x)) ** 2).sum(axis=0)
            total += V.mesh.cell_volumes[members] @ squares @ group.weights
    return total


def _degree(V: Space, degree: int | None) -> int:
    return as_quadrature_degree(degree, 2 * V.degree + 8)


def _varies(f: Any) -> bool:
    return any(map(_varies, f.values())) if isinstance(f, Mapping) else callable(f)


def _field(V: Space, f: Any, size: int, name: str) -> Callable[[Array, Array], Array]:
    """Return a map from cells and their points to values, (size, ncells, npoints or 1)."""
    if isinstance(f, Mapping):
        places = key_of_cells(V.mesh, f, name)
        parts = [_field(V, value, size, f"{name}[{key!r}]") for key, value in f.items()]

        def field(cells: Array, x: Array) -> Array:
            values = np.zeros((size, len(cells), x.shape[1] // len(cells)))
            for place in np.unique(places[cells]):
                chosen = places[cells] == place
                piece = parts[place](cells[chosen], points_of(x, chosen))
                values = values.astype(np.result_type(values, piece), copy=False)
                values[:, chosen] = piece
            return values

        return field
    if not callable(f):
        ncells, values = len(V.mesh.cells), as_numbers(f, name)
        if values.shape == (ncells, size) or (size == 1 and values.shape == (ncells,)):
            return lambda cells, x: values.reshape(ncells, size)[cells].T[..., None]
        if values.shape not in ((), (size,)):
            tail = (size,) if size > 1 else ()
            raise ValueError(
                f"{name} must be a function, a constant of shape {tail}, or one value a cell of "
                f"shape {(ncells, *tail)}, not of shape {values.shape}"
            )
    return lambda cells, x: call(f, x, (size,), name).reshape(size, len(cells), -1)


def _integrate(
    V: Space,
    cells: Array,
    local: Array | None,
    integrand: Callable[[Array, Array], Array],
    degree: int,
) -> Array:
    """Test an integrand, which includes the measure, against the basis on cells or facets."""
    dofs, moments = [np.empty(0, dtype=np.int64)], [np.empty(0)]
    for group in groups(V.mesh, cells, degree, local):
        table = V.arrays.tables(None, group.barycentric)[0] * group.weights[:, None]
        for members, x in batches(V.mesh, cells, group):
            values, at = integrand(members, x), cells[members]
            scalar = np.broadcast_to(values, (*values.shape[:2], len(table))) @ table
            dofs.append(V.cell2dof[at].ravel())
            moments.append(np.einsum("xcp,cqxp->cqp", scalar, V.arrays.duals[at]).ravel())
    return sum_by_index(np.concatenate(dofs), np.concatenate(moments), V.ndofs)
