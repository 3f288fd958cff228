"""A picture of a mesh's groups."""

from typing import Any

import numpy as np

from basix_tn_elements.meshes.groups import Groups
from basix_tn_elements.meshes.mesh import Mesh, cell_groups, facet_groups
from basix_tn_elements.plot import canvas
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.optional import require

_LEGEND = 14


def draw_groups(mesh: Mesh, figure: Any) -> None:
    """Draw the groups of cells beside those of facets. In 3D, surfaces are seen through."""
    boundary = mesh.faces[mesh.cell2face[mesh.topology.exterior]]
    for place, groups in enumerate((cell_groups(mesh), facet_groups(mesh)), 1):
        ax = figure.add_subplot(1, 2, place, projection="3d" if mesh.dim == 3 else None)
        layers = [(tag, _shapes(mesh, groups, held)) for tag, held in groups.members.items()]
        palette = (
            canvas.COLOURS[:-1]
            if len(layers) < 7
            else require("matplotlib").colormaps["tab20"].colors
        )
        colours = [palette[i % len(palette)] for i in range(len(layers))]
        if groups.kind == "facet":
            _draw(ax, mesh, [(boundary, "0.8")], 0.06, 0.8)
        _draw(
            ax,
            mesh,
            [(shapes, c) for (_, shapes), c in zip(layers, colours, strict=True)],
            0.4,
            3.0,
        )
        labels = [
            groups.label(tag) if tag or groups.kind == "facet" else "no group" for tag, _ in layers
        ]
        patch = require("matplotlib.patches").Patch
        handles = [
            patch(color=c, label=label.replace("$", r"\$"))
            for c, label in zip(colours, labels, strict=True)
        ]
        if handles:
            more = f"the first {_LEGEND} of {len(handles)}" if len(handles) > _LEGEND else None
            ax.legend(
                handles=handles[:_LEGEND],
                title=more,
                loc="upper center",
                bbox_to_anchor=(0.5, -0.08),
                ncols=3,
                frameon=False,
            )
        ax.set_title(f"groups of {groups.kind}s" if layers else f"no groups of {groups.kind}s")
        nodes = canvas.in_plane(mesh.nodes)
        margin = 0.03 * np.ptp(nodes, axis=0).max()
        for axis, low, high in zip("xyz", nodes.min(axis=0), nodes.max(axis=0), strict=False):
            ax.set(**{f"{axis}lim": (low - margin, high + margin), f"{axis}label": axis})
        ax.set_aspect("equal")
        ax.locator_params(nbins=4)


def _shapes(mesh: Mesh, groups: Groups, held: Array) -> Array:
    """Return the vertices of what shows a group: its members, or the surface of a solid."""
    if groups.kind == "facet":
        return mesh.faces[held]
    if mesh.dim < 3:
        return mesh.cells[held]
    return mesh.faces[np.flatnonzero(np.bincount(mesh.cell2face[held].ravel()) == 1)]


def _draw(ax: Any, mesh: Mesh, layers: list[tuple[Array, Any]], alpha: float, width: float) -> None:
    if not layers:
        return
    corners = canvas.in_plane(mesh.nodes)[np.concatenate([shapes for shapes, _ in layers])]
    colours = require("matplotlib.colors").to_rgba_array([colour for _, colour in layers])
    colours = np.repeat(colours, [len(shapes) for shapes, _ in layers], axis=0)
    collections, edges = (
        require("matplotlib.collections"),
        {"edgecolors": "white", "linewidths": 0.3 * (len(corners) < 5000)},
    )
    if mesh.dim == 3:  # one collection, so that it is sorted by depth as a whole
        polygons = require("mpl_toolkits.mplot3d.art3d").Poly3DCollection
        ax.add_collection3d(polygons(corners, facecolors=colours, alpha=alpha, **edges))
    elif corners.shape[1] == 3:
        ax.add_collection(collections.PolyCollection(corners, facecolors=colours, **edges))
    elif corners.shape[1] == 2:
        ax.add_collection(collections.LineCollection(corners, colors=colours, linewidths=width))
    else:
        ax.scatter(*corners[:, 0].T, c=colours)
