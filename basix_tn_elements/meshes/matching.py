"""The boundary facets that lattice vectors carry onto each other, and which copy leads."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.spatial import KDTree

from basix_tn_elements.core.indexing import closure
from basix_tn_elements.support.arrays import Array, unique_rows


class Boundary(NamedTuple):
    """The boundary facets of a whole mesh.

    Attributes:
        vertices: Their numbers, (nfacets, dim).
        points: Their coordinates, (nfacets, dim, dim).
        slopes: The gradient of the opposite vertex's barycentric coordinate, which points inward.
    """

    vertices: Array
    points: Array
    slopes: Array


class Matching(NamedTuple):
    """Pairs of facets, each listed in both directions.

    Attributes:
        sources: A facet.
        targets: Its image.
        orders: Vertex i of the source goes to vertex ``orders[:, i]`` of the target.
        steps: The lattice vector from source to target, in units of the shifts.
        defines: By pair and by bit mask of the source's vertices, whether this pair is the one
            that gives that entity's image its values. One copy of each entity has no such pair.
        loops: Combinations of shifts that lead from a vertex back to itself.
    """

    sources: Array
    targets: Array
    orders: Array
    steps: Array
    defines: Array
    loops: Array


def match(boundary: Boundary, shifts: Array, precision: float) -> Matching:
    """Pair the facets up, or say where the faces differ by more than a part of the shift."""
    points, count = boundary.points, len(boundary.points)
    normals = -boundary.slopes / np.linalg.norm(boundary.slopes, axis=1, keepdims=True)
    centres, pairs = points.mean(axis=1), []
    tree, matched = KDTree(centres), np.zeros(count, dtype=bool)
    for shift, step in zip(shifts, np.eye(len(shifts), dtype=np.int64), strict=True):
        tolerance = precision * float(np.linalg.norm(shift))
        nearest = tree.query(centres + shift, distance_upper_bound=tolerance)[1]
        sources = np.flatnonzero(nearest < count)
        targets = nearest[sources]
        gaps = np.linalg.norm(points[sources, :, None] + shift - points[targets, None], axis=3)
        facing = (normals[sources] * normals[targets]).sum(axis=1) < 0
        good = facing & (gaps.min(axis=2) <= tolerance).all(axis=1)
        sources, targets, orders = sources[good], targets[good], gaps[good].argmin(axis=2)
        if len(sources) == 0:
            raise _mismatch(boundary, int(np.argmin(normals @ shift)), shift, tolerance)
        matched[sources] = matched[targets] = True
        steps = np.tile(step, (len(sources), 1))
        pairs += [(sources, targets, orders, steps), (targets, sources, np.argsort(orders), -steps)]
    for (sources, *_), shift in zip(
        pairs, (sign * s for s in shifts for sign in (1, -1)), strict=True
    ):
        stray = _near_misses(boundary, normals, tree, shift) | _beside(boundary, normals, sources)
        if (stray := stray & ~matched).any():
            raise _mismatch(
                boundary, int(np.argmax(stray)), shift, precision * float(np.linalg.norm(shift))
            )
    sources, targets, orders, steps = (np.concatenate(part) for part in zip(*pairs, strict=True))
    ends = (
        boundary.vertices[sources],
        np.take_along_axis(boundary.vertices[targets], orders, axis=1),
    )
    return Matching(sources, targets, orders, steps, *_lead(*ends, steps))


def _near_misses(boundary: Boundary, normals: Array, tree: KDTree, shift: Array) -> Array:
    """Tell which facets the shift puts close over one that faces the other way."""
    moved = tree.data + shift
    near = tree.query(moved, k=list(range(1, min(8, len(moved)) + 1)))[1]
    corners = boundary.points
    frames = np.linalg.inv(
        np.concatenate([corners[:, 1:] - corners[:, :1], normals[:, None]], axis=1)
    )
    local = np.einsum("fkx,fkxi->fki", moved[:, None] - corners[near, 0], frames[near])
    over = (local[..., :-1] > -0.01).all(axis=2) & (local[..., :-1].sum(axis=2) < 1.01)
    close = np.abs(local[..., -1]) * np.linalg.norm(boundary.slopes[near], axis=2) < 0.25
    return (over & close & (np.einsum("fx,fkx->fk", normals, normals[near]) < -0.9)).any(axis=1)


def _beside(boundary: Boundary, normals: Array, facets: Array) -> Array:
    """Tell which facets touch one of the given ones, in its own plane."""
    vertices = np.unique(boundary.vertices, return_inverse=True)[1].reshape(boundary.vertices.shape)
    indptr = len(vertices.T) * np.arange(len(vertices) + 1)
    incidence = sparse.csr_array((np.ones(vertices.size), vertices.ravel(), indptr))
    touching = (incidence @ incidence[facets].T).tocoo()
    flat = (normals[touching.row] * normals[facets[touching.col]]).sum(axis=1) > 1 - 1e-9
    return np.isin(np.arange(len(vertices)), touching.row[flat])


def _mismatch(boundary: Boundary, facet: int, shift: Array, tolerance: float) -> ValueError:
    corners, kind = boundary.points[facet], "vertex"
    gaps = KDTree(boundary.points.reshape(-1, len(shift))).query(corners + shift)[0]
    if gaps.max() <= tolerance:
        corners, kind = corners.mean(axis=0, keepdims=True), "facet's centre"
        gaps = KDTree(boundary.points.mean(axis=1)).query(corners + shift)[0]
    return ValueError(
        f"the periodic faces do not match: the point {corners[np.argmax(gaps)].round(9).tolist()}, "
        f"shifted by {(shift + 0.0).tolist()}, is at a distance of {gaps.max():.3g} from "
        "the nearest "
        f"{kind} on the boundary; check the shift, and mesh both faces alike, as with "
        "Gmsh's Periodic"
    )


def _lead(sources: Array, targets: Array, steps: Array) -> tuple[Array, Array]:
    """Span each set of copies of an entity by a tree of pairs; return `defines` and `loops`."""
    npairs, dim = sources.shape
    defines = np.zeros((npairs, 2**dim), dtype=bool)
    for size in range(dim, 0, -1):
        local = np.array([f for f in closure((*range(dim),)) if len(f) == size])
        rows = np.sort(np.stack([sources[:, local], targets[:, local]]), axis=3)
        first, numbers = unique_rows(rows.reshape(-1, size))
        (start, end), root = numbers.reshape(2, -1), len(first)
        graph = sparse.coo_array((np.ones(len(start)), (start, end)), (root + 1,) * 2).tocsr()
        leaders = np.unique(connected_components(graph)[1][:root], return_index=True)[1]
        graph += sparse.coo_array(
            (np.ones(len(leaders)), (np.full(len(leaders), root), leaders)), graph.shape
        )
        parents, links = breadth_first_order(graph, root)[1], np.full(root, -1)
        links[end[parents[end] == start]] = np.flatnonzero(parents[end] == start)
        pair, entity = np.divmod(links[links >= 0], len(local))
        defines[pair, (2**local).sum(axis=1)[entity]] = True
    # The last round was that of the vertices. Place each on the lattice, from its leader on.
    places, moves, follows = (
        np.zeros((root, steps.shape[1]), dtype=np.int64),
        np.repeat(steps, dim, axis=0),
        links >= 0,
    )
    while not np.array_equal(
        places[follows], known := places[start[links[follows]]] + moves[links[follows]]
    ):
        places[follows] = known
    loops = places[start] + moves - places[end]
    return defines, np.unique(loops[loops.any(axis=1)], axis=0)
