"""Quadrature points on cells and facets, for integrals of callers' functions."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import basix
import numpy as np

from basix_tn_elements.core.quadrature import conical_rule
from basix_tn_elements.meshes.mesh import Mesh
from basix_tn_elements.support.arrays import Array, as_integer, chunks, frozen, unique_rows

MAX_QUADRATURE_DEGREE = 80
_XIAO_GIMBUTAS = {2: ("triangle", 30), 3: ("tetrahedron", 15)}


class Group(NamedTuple):
    """Cells that share one set of points.

    Attributes:
        members: Their positions in the list given to `groups`.
        vertices: The local vertex that each barycentric coordinate of the rule stands for.
        barycentric: The points, (npoints, dim + 1).
        weights: Positive weights that sum to one.
    """

    members: Array
    vertices: Array
    barycentric: Array
    weights: Array


def as_quadrature_degree(degree: int | None, default: int) -> int:
    """Check a caller's quadrature degree."""
    if degree is None:
        return default
    return as_integer(degree, "quadrature_degree", 0, MAX_QUADRATURE_DEGREE)


@lru_cache(maxsize=64)
def rule(dim: int, degree: int) -> tuple[Array, Array]:
    """Return barycentric points and weights: Basix's smaller rules where it has them."""
    cell, highest = _XIAO_GIMBUTAS.get(dim, ("", 0))
    if not 1 <= degree <= highest:
        return conical_rule(dim, degree)
    points, weights = basix.make_quadrature(
        basix.CellType[cell], degree, basix.QuadratureType.xiao_gimbutas
    )
    barycentric = np.column_stack([1 - points.sum(axis=1), points])
    return frozen(barycentric), frozen(weights / weights.sum())


def groups(mesh: Mesh, cells: Array, degree: int, local: Array | None = None) -> Iterator[Group]:
    """Lay a rule on cells or, given their ``local`` vertices, on one sub-simplex of each.

    The rules are not symmetric. Each is laid out from the vertices sorted by position, so that
    even the quadrature error does not depend on how a mesh is numbered.
    """
    if local is None:
        local = np.broadcast_to(np.arange(mesh.dim + 1), (len(cells), mesh.dim + 1))
    points, weights = rule(local.shape[1] - 1, degree)
    for vertices, chosen in classes_of(by_position(mesh, cells, local)):
        barycentric = np.zeros((len(points), mesh.dim + 1))
        barycentric[:, vertices] = points
        yield Group(chosen, vertices, barycentric, weights)


def by_position(mesh: Mesh, cells: Array, local: Array) -> Array:
    """Sort some local vertices of each cell by their coordinates."""
    places = np.argsort(np.lexsort(mesh.nodes.T))
    order = np.argsort(places[mesh.cells[cells[:, None], local]], axis=1)
    return np.take_along_axis(local, order, axis=1)


def classes_of(rows: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each distinct row, and the places where it stands."""
    first, kinds = unique_rows(rows)
    members = np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds)))
    return zip(rows[first], members, strict=False)


def batches(mesh: Mesh, cells: Array, group: Group) -> Iterator[tuple[Array, Array]]:
    """Yield some members of a group and their physical points, (gdim, nmembers × npoints)."""
    for part in chunks(len(group.members), len(group.weights), 2**15):
        members = group.members[part]
        vertices = np.moveaxis(mesh.nodes[mesh.cells[cells[members]]], 2, 0)
        # From a vertex of the facet, so that a coordinate which all of it shares stays exact.
        start = vertices[:, :, group.vertices[:1]]
        points = (vertices - start) @ group.barycentric.T
        points += start
        yield members, points.reshape(mesh.dim, -1)
