"""Load vectors, of sources in cells, on facets, along wires and at points."""

from collections.abc import Callable
from itertools import starmap
from typing import Any

import numpy as np

from basix_tn_elements.assembly.integrands import Field, cell_field, integrate, rule_degree, varies
from basix_tn_elements.assembly.terms import Term, mass_term
from basix_tn_elements.assembly.thin_sources import PointLoads, point_loads, require_vectors
from basix_tn_elements.meshes.topology import facet_vertices
from basix_tn_elements.spaces.boundary import (
    NO_FACET,
    Facets,
    select_facets,
    split_data,
)
from basix_tn_elements.spaces.functions import call
from basix_tn_elements.spaces.sources import Dipole, Sheet, Wire, summands
from basix_tn_elements.spaces.space import Space, as_space
from basix_tn_elements.support.arrays import Array, chunks, sum_by_index
from basix_tn_elements.support.notices import warn

# Multiplies values at points of some cells by a coefficient.
Weighted = Callable[[Array, Array, Array], Array]


def load_vector(V: Space, f: Any, *, quadrature_degree: int | None = None) -> Array:
    """Return ``∫ f · φ_i`` for every basis function.

    Args:
        V: The space.
        f: A function of position, a constant, one value a cell, or a dict of those by cell tag or
            name; a `Dipole`, a `Wire` or a `Sheet`; or a list of any of these, which add.
        quadrature_degree: Defaults to 2k + 8.
    """
    return term_load(V, f, mass_term(as_space(V), 1.0), "the source", quadrature_degree)


def term_load(V: Space, f: Any, term: Term, name: str, degree: int | None = None) -> Array:
    """Return ``∫ D φ_i · C f`` with the D and the C of a term, for any f of `load_vector`."""
    total = np.zeros(V.ndofs)
    plain = term.values is not None and term.values.size == 1 and term.values.item() == 1

    def weighted(cells: Array, x: Array, values: Array) -> Array:
        if plain:
            return values
        C = term.at(cells, x)
        return C[0] * values if len(C) == 1 else (C * values).sum(axis=1)

    for part in summands(f):
        if isinstance(part, Sheet):
            require_vectors(part, term.size, V.mesh.dim)
            load = _sheet_load(V, part, weighted, term.derivative, rule_degree(V, degree))
        elif isinstance(part, Dipole | Wire):
            loads = point_loads(V.mesh, V.ranks, part, V.degree, term.size)
            load = _at_points(V, loads, weighted, term.derivative)
        else:
            exact = degree is None and not varies(part) and term.function is None
            rule = V.degree if exact else rule_degree(V, degree)
            load = _volume_load(
                V, cell_field(V, part, term.size, name), weighted, term.derivative, rule
            )
            if varies(part) and not (V.ranks.distributed or term.derivative or load.any()):
                warn(
                    f"{name} is zero at every quadrature point, so its load is zero. If it is "
                    "thinner than the cells, make it a tn.Wire, a tn.Sheet or a tn.Dipole, or mesh "
                    "it and give it by tag"
                )
        total = total + load
    return total


def _volume_load(V: Space, field: Field, weighted: Weighted, D: str | None, degree: int) -> Array:
    def integrand(cells: Array, x: Array) -> Array:
        return weighted(cells, x, field(cells, x)) * V.mesh.cell_volumes[cells, None]

    return integrate(V, np.arange(V.arrays.owned), None, integrand, degree, D)


def _sheet_load(V: Space, sheet: Sheet, weighted: Weighted, D: str | None, degree: int) -> Array:
    """An inner facet comes once from each side, and so counts half."""
    mesh, total, name = V.mesh, np.zeros(V.ndofs), "the Sheet's current"
    facets = select_facets(mesh, V.ranks, sheet.where)
    if V.ranks.sum(len(facets.cells)) == 0:
        raise ValueError(
            f"the Sheet's where {NO_FACET}. For facets inside the mesh, give a facet group's tag"
        )

    def part_load(part: Facets, current: Any) -> Array:
        slopes = np.linalg.norm(mesh.gradients[part], axis=1)
        normals = (mesh.gradients[part].T / slopes)[..., None]
        areas = mesh.dim * mesh.cell_volumes[part.cells] * slopes
        areas /= 2 - mesh.topology.exterior[part]

        def integrand(members: Array, x: Array) -> Array:
            J = call(current, x, (mesh.dim,), name).reshape(mesh.dim, len(members), -1)
            J = J - normals[:, members] * (normals[:, members] * J).sum(axis=0)
            return weighted(part.cells[members], x, J) * areas[members, None]

        return integrate(
            V, part.cells, facet_vertices(mesh.dim)[part.opposite], integrand, degree, D
        )

    with V.ranks.together():
        mine = facets.take(facets.cells < V.arrays.owned)
        return sum(starmap(part_load, split_data(mesh, mine, sheet.current, name)), total)


def _at_points(V: Space, loads: PointLoads, weighted: Weighted, D: str | None) -> Array:
    total = np.zeros(V.ndofs)
    for part in chunks(len(loads.cells), V.cell2dof.shape[1], 2**21):
        cells, x, vectors = (array[part] for array in loads)
        tables = V.arrays.tables(D, V.mesh.locator.barycentric(x, cells))
        values = weighted(cells, x.T, vectors.T[..., None])[..., 0]
        scalar = np.einsum("rc,crpx,pca->cxa", values, V.arrays.operator(D, cells), tables)
        moments = np.einsum("cxa,cqxa->cqa", scalar, V.arrays.duals[cells])
        total = total + sum_by_index(V.cell2dof[cells], moments, V.ndofs)
    return total
