"""The commuting interpolant of BDM and N2E, from moments on edges, faces and cells.

Each moment sees only the component that its entity keeps continuous, at points inside that entity.
So data may jump between cells, and be singular at vertices.
"""

from functools import lru_cache
from itertools import combinations
from typing import Any, Protocol

import basix
import numpy as np

from basix_tn_elements.core.indexing import closure, lattice, rank
from basix_tn_elements.core.lagrange import LagrangeBasis
from basix_tn_elements.core.layout import owned_dofs
from basix_tn_elements.elements.arguments import CELL_DIMS
from basix_tn_elements.meshes.mesh import Mesh
from basix_tn_elements.meshes.topology import facet_vertices
from basix_tn_elements.spaces.boundary import Facets
from basix_tn_elements.spaces.functions import call
from basix_tn_elements.spaces.integration import by_position, classes_of, rule
from basix_tn_elements.spaces.records import CellArrays, Layout
from basix_tn_elements.support.arrays import Array, chunks

# The rules are exact for data of this many degrees more than the space has.
_SURPLUS = 6


class Framed(Protocol):
    """What the interpolant reads of a `Space`."""

    mesh: Mesh
    layout: Layout
    arrays: CellArrays

    @property
    def dof2vector(self) -> Array: ...


def moment_dofs(V: Framed, f: Any, name: str, facets: Facets | None = None) -> tuple[Array, Array]:
    """Return DoFs, with repeats, and the interpolant's values: in all cells, or on some facets."""
    mesh, dim, numbering = V.mesh, V.mesh.dim, V.layout.numbering
    family, basis = V.layout.family, V.layout.basis
    if family not in ("BDM", "N2E"):
        raise ValueError(f"{family} has no moment interpolant; use method='point'")
    # On DOLFINx's spaces we take Basix's rules, so that the result is the built-in's for all data.
    builtin = V.layout.source is not None
    if facets is None:
        cells, orders = (
            np.arange(len(mesh.cells)),
            np.tile(np.arange(dim + 1), (len(mesh.cells), 1)),
        )
        orders = orders if builtin else by_position(mesh, cells, orders)
    else:
        cells = facets.cells
        local = by_position(mesh, cells, facet_vertices(dim)[facets.opposite])
        orders = np.column_stack([local, facets.opposite])
    broken = dim > 1 and bool((numbering.owners == 2 ** (dim + 1) - 1).all())
    points, matrix = _interpolant(family, basis, facets is not None, builtin, broken)
    dofs, values = [np.empty(0, dtype=np.int64)], [np.empty(0)]
    for order, members in classes_of(orders):
        renamed = rank(lattice(dim, basis.degree)[:, order])
        for part in chunks(len(members), len(points), 2**15):
            at = cells[members[part]]
            vertices = mesh.nodes[mesh.cells[at][:, order]]
            x = _place(points, vertices)
            samples = call(f, x.reshape(-1, dim).T, (dim,), name).T.reshape(x.shape)
            edges, gradients = vertices[:, 1:] - vertices[:, :1], mesh.gradients[at][:, order[1:]]
            back, forth = (edges, gradients) if family == "N2E" else (gradients, edges)
            pulled = (samples @ back.swapaxes(1, 2)).reshape(len(at), -1)
            nodal = (pulled @ matrix).reshape(len(at), -1, dim)[:, renamed] @ forth
            local = V.arrays.by_frame(numbering.cell2dof[at])
            readings = np.einsum("cqpx,cpx->cqp", V.dof2vector[local], nodal)
            kept = np.ones(local.shape, dtype=bool)
            if facets is not None:
                kept = (
                    V.arrays.by_frame(numbering.owners[numbering.classes[at]] >> order[-1]) & 1 == 0
                )
            dofs.append(local[kept])
            values.append(readings[kept])
    return np.concatenate(dofs), np.concatenate(values)


def _place(points: Array, vertices: Array) -> Array:
    """Return barycentric points in cells, (ncells, npoints, dim).

    Each starts from a vertex of its entity, so that a coordinate which they all share stays exact.
    """
    origins = np.argmax(points > 0, axis=1)
    x = np.empty((len(vertices), len(points), vertices.shape[2]))
    for origin in np.unique(origins):
        start = vertices[:, origin, None]
        x[:, origins == origin] = start + points[origins == origin] @ (vertices - start)
    return x


@lru_cache(maxsize=16)
def _interpolant(
    family: str, basis: LagrangeBasis, on_facet: bool, builtin: bool, broken: bool
) -> tuple[Array, Array]:
    """Return barycentric points, and the map from a field there to its interpolant at the nodes.

    The map acts from the right on the reference cell. ``on_facet`` keeps only the points of the
    facet opposite the last vertex, which decide the trace there.
    """
    dim, k = basis.dim, basis.degree
    cell, corners = (*range(dim + 1),), np.eye(dim + 1)
    counts = {f: len(dofs) for f, dofs in owned_dofs(family, dim, k).items()}
    entities = [cell] if broken else [f for f in closure(cell) if counts[f]]
    points, moments, rows = [], [], []
    for f in entities:
        d, tangents = len(f) - 1, corners[list(f[1:]), 1:] - corners[f[0], 1:]
        whole = broken or (family == "BDM" and d < dim) or (family == "N2E" and d == 1)
        degree = k if whole else k - d + 1 if family == "N2E" else k - 1
        local, weights = _rule(d, k + degree, builtin)
        if whole:
            # The normal of a facet is the gradient of the barycentric coordinate that it lacks.
            normal = np.vstack([-np.ones(dim), np.eye(dim)])[[i for i in cell if i not in f]]
            directions = normal if family == "BDM" and d < dim else tangents
            tests = _times(_polynomials(local, k), directions)
        else:
            tests = _trimmed(family, local, degree, counts[f]) @ tangents
        points.append(local @ corners[list(f)])
        moments.append(tests * weights[:, None])
        values = basis.tabulate(0, points[-1][:, 1:])[0]
        rows.append((values.T @ moments[-1]).reshape(len(tests), -1))
    inverse = np.linalg.inv(np.concatenate(rows))
    columns = np.split(inverse, np.cumsum([len(row) for row in rows])[:-1], axis=1)
    kept = [i for i, f in enumerate(entities) if not (on_facet and dim in f)] or [0]
    maps = [(columns[i] @ moments[i].reshape(len(moments[i]), -1)).T for i in kept]
    return np.concatenate([points[i] for i in kept]), np.concatenate(maps)


def _rule(dim: int, degree: int, builtin: bool) -> tuple[Array, Array]:
    if not builtin or dim == 0:
        return rule(dim, degree + _SURPLUS * (dim <= 3))
    cell = next(name for name, size in CELL_DIMS.items() if size == dim)
    points, weights = basix.make_quadrature(basix.CellType[cell], degree)
    return np.column_stack([1 - points.sum(axis=1), points]), weights


def _polynomials(barycentric: Array, degree: int) -> Array:
    """Return a well-conditioned basis of ``P_degree`` at some points, (nfunctions, npoints)."""
    if barycentric.shape[1] == 1:
        return np.ones((1, 1))
    values = LagrangeBasis(barycentric.shape[1] - 1, degree).tabulate(0, barycentric[:, 1:])[0]
    return np.linalg.qr(values)[0].T


def _times(scalars: Array, directions: Array) -> Array:
    """Multiply each scalar with each direction, (n, dim), or field, (n, npoints, dim)."""
    fields = directions if directions.ndim == 3 else directions[:, None]
    return (scalars[:, None, :, None] * fields).reshape(-1, scalars.shape[1], fields.shape[2])


def _trimmed(family: str, barycentric: Array, degree: int, count: int) -> Array:
    """Raviart-Thomas fields for N2E, and first-kind Nédélec's for BDM: (count, npoints, dim)."""
    x = barycentric[:, 1:] - 1 / barycentric.shape[1]
    axes, scalars = np.eye(x.shape[1]), _polynomials(barycentric, degree - 1)
    turns = [
        np.outer(x[:, i], axes[j]) - np.outer(x[:, j], axes[i])
        for i, j in combinations(range(len(axes)), 2)
    ]
    extra = np.reshape([x] if family == "N2E" else turns, (-1, *x.shape))
    span = np.concatenate([_times(scalars, axes), _times(scalars, extra)])
    independent = np.linalg.svd(span.reshape(len(span), -1), full_matrices=False)[2][:count]
    return independent.reshape(count, *x.shape)
