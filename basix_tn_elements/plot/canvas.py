"""Axes, colours and arrows that the pictures share."""

from itertools import combinations
from typing import Any

import numpy as np

from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.optional import require

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vPX"


def axes(ax: Any, dim: int) -> Any:
    """Return axes that can show ``dim`` dimensions."""
    if ax is None:
        figure = require("matplotlib.pyplot").figure(layout="constrained")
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
        ax.set_box_aspect(high - low, zoom=1.45)
        ax.set_proj_type("ortho")
        ax.view_init(elev=17, azim=-71)
    else:
        ax.set_aspect("equal")
    ax.set_axis_off()


def arrows(ax: Any, points: Array, vectors: Array, colour: str, label: str | None = None) -> None:
    """Draw vectors at their true length."""
    data = (*in_plane(points).T, *in_plane(vectors).T)
    if ax.name == "3d":
        ax.quiver(*data, color=colour, label=label, linewidth=1.6, arrow_length_ratio=0.3)
    else:
        style = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.007, "headwidth": 3.5}
        ax.quiver(*data, color=colour, label=label, zorder=3, **style)
