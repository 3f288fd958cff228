"""Axes, colours and arrows that the pictures share."""

from itertools import combinations
from typing import Any

import numpy as np

from basix_tn_elements.core.indexing import lattice
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.optional import require

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vPX"


def axes(ax: Any, dim: int) -> Any:
    """Return axes that can show ``dim`` dimensions."""
    if ax is None:
        size = (7, 7) if dim == 3 else None
        figure = require("matplotlib.pyplot").figure(figsize=size, layout="constrained")
        return figure.add_subplot(projection="3d" if dim == 3 else None)
    if (ax.name == "3d") != (dim == 3):
        needed = "axes made with projection='3d'" if dim == 3 else "2D axes"
        raise ValueError(f"this picture needs {needed}; or leave ax out")
    return ax


def in_plane(points: Array) -> Array:
    """Give points on a line a second coordinate."""
    return np.pad(points, [(0, 0), (0, max(0, 2 - points.shape[1]))])


def outline(ax: Any, vertices: Array, margin: float, tips: Array | None = None) -> None:
    """Draw a simplex to scale, with no axis decorations. In 3D the view keeps ``tips`` apart."""
    corners = in_plane(vertices)
    if corners.shape[1] == 3:
        _solid(ax, corners, lattice(3, 3) @ corners / 3 if tips is None else tips)
    else:
        for edge in combinations(corners, 2):
            ax.plot(*np.transpose(edge), color="0.7", linewidth=1, zorder=1)
    low, high = corners.min(axis=0) - margin, corners.max(axis=0) + margin
    ax.set(**{f"{name}lim": (a, b) for name, a, b in zip("xyz", low, high, strict=False)})
    if len(low) == 3:
        ax.set_box_aspect(high - low, zoom=1.35)
        ax.set_proj_type("ortho")
    else:
        ax.set_aspect("equal")
        ax.set_ylim(top=max(high[1], 0.45))  # room for a legend above an interval
    ax.set_axis_off()


def _solid(ax: Any, vertices: Array, points: Array) -> None:
    """Draw a tetrahedron like glass, seen from where some points are furthest apart."""
    gaps = np.array([a - b for a, b in combinations(points, 2)])
    views = np.mgrid[10:21, -180:180:2].reshape(2, -1)
    up, around = np.radians(views)
    sights = np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
    best = np.argmax(((gaps**2).sum(axis=1)[:, None] - (gaps @ sights) ** 2).min(axis=0).round(9))
    ax.view_init(*views[:, best])
    inward = np.linalg.inv(np.c_[vertices, np.ones(4)])[:3].T  # of the face opposite each vertex
    facing = inward @ sights[:, best] < 0
    for edge in map(list, combinations(range(4), 2)):
        style = "-" if np.delete(facing, edge).any() else "--"
        ax.plot(*vertices[edge].T, style, color="0.5", linewidth=1, zorder=1)
    faces = [np.delete(vertices, i, axis=0) for i in np.flatnonzero(facing)]
    polygons = require("mpl_toolkits.mplot3d.art3d").Poly3DCollection
    ax.add_collection3d(polygons(faces, facecolors=["0.3", "0.7", "0.5"][: len(faces)], alpha=0.15))


def arrows(ax: Any, points: Array, vectors: Array, colour: str, label: str | None = None) -> None:
    """Draw vectors at their true length."""
    data = (*in_plane(points).T, *in_plane(vectors).T)
    if ax.name == "3d":
        ax.quiver(*data, color=colour, label=label, linewidth=1.6, arrow_length_ratio=0.3)
    else:
        style = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.007, "headwidth": 3.5}
        rim = {"edgecolor": "black", "linewidth": 0.4} if colour == "white" else {}
        ax.quiver(*data, color=colour, label=label, zorder=3, **style, **rim)
