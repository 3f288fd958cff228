"""A mesh in a few lines, for people."""

import numpy as np

from basix_tn_elements.meshes.mesh import Mesh
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.tables import Table


def facet_measures(mesh: Mesh) -> Array:
    """Return the area of each facet; in 2D its length, and in 1D one."""
    measures = np.empty(len(mesh.faces))
    measures[mesh.cell2face] = (
        mesh.dim * mesh.cell_volumes[:, None] * np.linalg.norm(mesh.gradients, axis=2)
    )
    return measures


def describe(mesh: Mesh) -> str:
    """Return the counts, the groups with their names and measures, and the worst cell."""
    outer, areas = np.zeros(len(mesh.faces), dtype=bool), facet_measures(mesh)
    outer[mesh.cell2face[mesh.topology.exterior]] = True
    rows = []
    for kind, groups, names, measures, expected in (
        (
            "cells",
            mesh.cell_groups,
            mesh.cell_names,
            mesh.cell_volumes,
            np.ones(len(mesh.cells), dtype=bool),
        ),
        ("facets", mesh.facet_groups, mesh.facet_names, areas, outer.copy()),
    ):
        for tag, held in groups.items():
            label = ", ".join(name for name, named in names.items() if named == tag) or "-"
            inside = np.count_nonzero(~outer[held]) if kind == "facets" else 0
            rows.append(
                [
                    kind,
                    str(tag),
                    label,
                    str(len(held)),
                    f"{measures[held].sum():.6g}",
                    f"{inside} inside the mesh" * bool(inside),
                ]
            )
            expected[held] = False
        if groups and expected.any():
            rows.append(
                [
                    kind,
                    "-",
                    "-",
                    str(expected.sum()),
                    f"{measures[expected].sum():.6g}",
                    "in no group",
                ]
            )
    corners, dim = mesh.nodes[mesh.cells], mesh.dim
    longest = np.max(
        [
            np.linalg.norm(corners[:, i] - corners[:, j], axis=1)
            for i in range(dim + 1)
            for j in range(i)
        ],
        axis=0,
    )
    # The inradius against the longest edge, as a part of the regular simplex's.
    quality = (2 * dim * (dim + 1)) ** 0.5 / (
        np.linalg.norm(mesh.gradients, axis=2).sum(axis=1) * longest
    )
    worst, measure = int(np.argmin(quality)), ("length", "area", "volume")[min(dim, 3) - 1]
    counts = (
        f"{dim}D: {len(mesh.nodes)} nodes, {len(mesh.cells)} cells, {len(mesh.faces)} facets, "
        f"{outer.sum()} of them on the boundary; {measure} {mesh.cell_volumes.sum():.6g}"
    )
    table = (
        Table(counts, ["group", "tag", "name", "count", "measure", ""], rows)
        if rows
        else f"{counts}\nno groups"
    )
    centre = ", ".join(f"{x:.4g}" for x in corners[worst].mean(axis=0))
    return (
        f"{table}\nworst cell: {worst} at ({centre}), of quality {quality[worst]:.3g}, where "
        "a regular one has 1"
    )
