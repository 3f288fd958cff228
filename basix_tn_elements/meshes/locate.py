"""The cell that holds a point, and the cells that a segment crosses."""

from functools import cached_property
from typing import Any

import numpy as np

from basix_tn_elements.support.arrays import Array, as_indices, chunks

# How far outside a cell, in barycentric coordinates, a point still counts as inside.
_SLACK = 1e-9


class CellLocator:
    """Searches a tree of bounding boxes, level by level for all points at once."""

    def __init__(self, nodes: Array, cells: Array, gradients: Array) -> None:
        self.nodes, self.cells, self.gradients = nodes, cells, gradients

    def barycentric(self, points: Array, cells: Array) -> Array:
        """Return the coordinates of each point in its cell, (npoints, dim + 1)."""
        offsets = points - self.nodes[self.cells[cells, 0]]
        coordinates = np.einsum("pix,px->pi", self.gradients[cells], offsets)
        coordinates[:, 0] += 1
        return coordinates

    def holders(self, points: Array, cells: Any, eps: float) -> Array:
        """Find each point's cell, or check the caller's; ``eps`` is the points' precision."""
        if cells is None:
            found = self.find(points, eps)
            outside = found < 0
        else:
            found = as_indices(cells, "cells")
            if found.shape not in ((), (len(points),)):
                raise ValueError(f"cells needs one entry for each of the {len(points)} points")
            found = np.broadcast_to(found, len(points))
            if (unknown := (found < 0) | (found >= len(self.cells))).any():
                raise ValueError(
                    f"cell {found[unknown][0]} is out of range; "
                    f"the mesh has cells 0 to {len(self.cells) - 1}"
                )
            outside = ~self._depth(points, found, eps)[1]
        if outside.any():
            i = int(np.argmax(outside))
            place = "the mesh" if cells is None else f"cell {found[i]}; leave cells out to search"
            raise ValueError(f"point {i}, {points[i].tolist()}, is outside {place}")
        return found

    def _depth(self, points: Array, cells: Array, eps: float) -> tuple[Array, Array]:
        """Return how deep each point is in its cell, and whether it is inside up to round-off."""
        coordinates = self.barycentric(points, cells)
        blur = np.einsum("pix,px->pi", np.abs(self.gradients[cells]), 4 * eps * np.abs(points))
        return coordinates.min(axis=1), (coordinates >= -_SLACK - blur).all(axis=1)

    def find(self, points: Array, eps: float) -> Array:
        """Return the cell that each point is deepest in, or −1."""
        found = np.full(len(points), -1)
        for part in chunks(len(points), 1, 2**12):
            which, cells = self._candidates(points[part], eps)
            depth, inside = self._depth(points[part][which], cells, eps)
            ranked = np.flatnonzero(inside)[np.argsort(-depth[inside], kind="stable")]
            located, best = np.unique(which[ranked], return_index=True)
            found[part.start + located] = cells[ranked[best]]
        return found

    def crossings(self, starts: Array, ends: Array, eps: float) -> tuple[Array, ...]:
        """Find the cells that segments touch, up to round-off. A segment may be one point.

        Returns:
            The segment and the cell of each pair; the parts of the way at which it enters and
            leaves; and those at which it meets the plane of each facet, or NaN.
        """
        found = []
        for part in [*chunks(len(starts), 1, 2**10)] or [slice(0, 0)]:
            which, cells = self._candidates(starts[part], eps, ends[part])
            a, b = starts[part][which], ends[part][which]
            gradients, first = self.gradients[cells], self.barycentric(a, cells)
            slopes = np.einsum("pix,px->pi", gradients, b - a)
            room = np.einsum("pix,px->pi", np.abs(gradients), 4 * eps * (np.abs(a) + np.abs(b)))
            room += first + _SLACK
            with np.errstate(all="ignore"):
                limits, meets = -room / slopes, -first / slopes
            enter = np.where(slopes > 0, limits, 0).max(axis=1, initial=0)
            leave = np.where(slopes < 0, limits, 1).min(axis=1, initial=1)
            kept = (enter <= leave) & ((slopes != 0) | (room >= 0)).all(axis=1)
            found.append([x[kept] for x in (part.start + which, cells, enter, leave, meets)])
        return tuple(np.concatenate(arrays) for arrays in zip(*found, strict=True))

    def _candidates(
        self, points: Array, eps: float, ends: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the pairs of a point, or a segment from it, and a cell whose box that meets."""
        which: Array = np.arange(len(points) if len(self.cells) else 0)
        boxes = np.zeros_like(which)
        if len(which) == 0:
            return which, boxes
        leaves, levels = self._tree
        blur = 4 * eps * (np.abs(points) + (0 if ends is None else np.abs(ends)))
        below, above = points - blur, points + blur
        for depth, (low, high) in enumerate(levels):
            if depth:
                which, boxes = np.repeat(which, 2), (2 * boxes[:, None] + [0, 1]).ravel()
            before, after = low[boxes] - above[which], high[boxes] - below[which]
            if ends is None:
                hit = ((before <= 0) & (after >= 0)).all(axis=1)
            else:
                with np.errstate(all="ignore"):  # 0 / 0 lies on a side, and sets no limit
                    times = np.array([before, after]) / (ends - points)[which]
                enter = np.fmax.reduce(times.min(axis=0), axis=1, initial=0)
                leave = np.fmin.reduce(times.max(axis=0), axis=1, initial=1)
                hit = (enter <= leave) & (before[:, 0] <= after[:, 0])
            which, boxes = which[hit], boxes[hit]
        return which, leaves[boxes]

    @cached_property
    def _tree(self) -> tuple[Array, list[tuple[Array, Array]]]:
        """The cell in each leaf, and the corners of the boxes of each level from the root down."""
        from scipy.spatial import KDTree

        vertices = self.nodes[self.cells.T]
        order = KDTree(vertices.mean(axis=0), leafsize=1).indices
        # Halve the ranges as the k-d tree does, until each holds one cell or none.
        bounds: Array = np.array([0, len(order)])
        while np.diff(bounds).max() > 1:
            bounds = np.sort(np.concatenate([bounds, (bounds[:-1] + bounds[1:]) // 2]))
        leaves = order[bounds[:-1]]
        low, high = vertices.min(axis=0)[leaves], vertices.max(axis=0)[leaves]
        margin = _SLACK * len(vertices) * (high - low)
        margin[np.diff(bounds) == 0] = -np.inf
        levels = [(low - margin, high + margin)]
        while len(levels[0][0]) > 1:
            low, high = levels[0]
            levels.insert(0, (np.minimum(low[::2], low[1::2]), np.maximum(high[::2], high[1::2])))
        return leaves, levels
