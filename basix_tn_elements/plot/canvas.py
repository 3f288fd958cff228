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


def outline(ax: Any, vertices: Array, margin: float) -> None:
    """Draw a simplex to scale, with no axis decorations."""
    corners = in_plane(vertices)
    for edge in combinations(corners, 2):
        ax.plot(*np.transpose(edge), color="0.7", linewidth=1, zorder=1)
    low, high = corners.min(axis=0) - margin, corners.max(axis=0) + margin
    ax.set(**{f"{name}lim": (a, b) for name, a, b in zip("xyz", low, high, strict=False)})
    if len(low) == 3:
        ax.set_box_aspect(high - low, zoom=1.35)
        ax.set_proj_type("ortho")
        ax.view_init(*_clearest_view(corners))
    else:
        ax.set_aspect("equal")
        ax.set_ylim(top=max(high[1], 0.45))  # room for a legend above an interval
    ax.set_axis_off()


def _clearest_view(vertices: Array) -> tuple[float, float]:
    """Return the elevation and azimuth that keep the lattice points of degree 3 furthest apart."""
    points = lattice(3, 3) @ vertices
    gaps = np.array([a - b for a, b in combinations(points, 2)])
    views = np.mgrid[10:36, -180:180:2].reshape(2, -1)
    up, around = np.radians(views)
    sight = np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
    seen = (gaps**2).sum(axis=1)[:, None] - (gaps @ sight) ** 2
    elevation, azimuth = views[:, np.argmax(seen.min(axis=0).round(9))]
    return elevation, azimuth


def arrows(ax: Any, points: Array, vectors: Array, colour: str, label: str | None = None) -> None:
    """Draw vectors at their true length."""
    data = (*in_plane(points).T, *in_plane(vectors).T)
    if ax.name == "3d":
        ax.quiver(*data, color=colour, label=label, linewidth=1.6, arrow_length_ratio=0.3)
    else:
        style = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.007, "headwidth": 3.5}
        rim = {"edgecolor": "black", "linewidth": 0.4} if colour == "white" else {}
        ax.quiver(*data, color=colour, label=label, zorder=3, **style, **rim)
