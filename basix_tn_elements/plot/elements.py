"""Pictures of one cell."""

from typing import Any

import numpy as np

from basix_tn_elements import core
from basix_tn_elements.elements.definition import ENTITY_NAMES, ElementDefinition, dof_table
from basix_tn_elements.meshes.kuhn import lattice_cells
from basix_tn_elements.plot import canvas
from basix_tn_elements.support.arrays import Array, as_integer


def frames(
    element: ElementDefinition, *, dual: bool = False, unit: bool = False, ax: Any = None
) -> Any:
    """Draw the direction of each DoF at its point, coloured by the kind of entity that owns it.

    Args:
        element: From ``tn.define``.
        dual: Draw the dual frames, which are the directions of the basis functions.
        unit: Draw the paper's unit frames on a regular simplex, not Basix's reference cell.
        ax: The axes; 3D ones for a tetrahedron.
    """
    dim = _checked(element).tdim
    ax = canvas.axes(ax, dim)
    vertices = _regular_simplex(dim) if unit else core.reference_simplex(dim)
    basis, nodes, slots, _ = dof_table(element)
    points = basis.nodes[nodes] @ vertices
    vectors = element.dual_vectors if dual else element.dof_vectors
    if unit:
        inside = map(np.flatnonzero, core.lattice(dim, element.degree))
        by_point = [core.frames(element.family, vertices, e, unit=True)[dual] for e in inside]
        vectors = np.array(by_point)[nodes, slots]
    length = (0.3 if dim == 3 else 0.4) / max(element.degree, 1.6)
    vectors = length * vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    tips = (points + vectors)[basis.nodes[nodes].max(axis=1) > 1 - 1e-9]
    canvas.outline(ax, vertices, 1.1 * length, np.vstack([vertices, tips]))
    for owner, entities in enumerate(element.entity_dofs):
        if dofs := [dof for owned in entities for dof in owned]:
            name, colour = _kind(owner, dim)
            canvas.arrows(ax, points[dofs], vectors[dofs], colour, name)
    ax.plot(*canvas.in_plane(points).T, "k.", markersize=6, zorder=4)
    ax.legend(title="owner", loc="upper right", frameon=False)
    ax.set_title(
        f"{element.family}, degree {element.degree}: {'dual frames' if dual else 'frames'}"
    )
    return ax


def lattice(dim: int, degree: int, *, ax: Any = None) -> Any:
    """Draw the lattice of a simplex of dimension 1 to 3, with each point's rank and multi-index."""
    basis = core.LagrangeBasis(as_integer(dim, "dim", 1, 3), as_integer(degree, "degree", 1))
    ax, vertices, alphas = canvas.axes(ax, dim), _regular_simplex(dim), core.lattice(dim, degree)
    points = canvas.in_plane(basis.nodes @ vertices)
    canvas.outline(ax, vertices, 0.12)
    inside = np.count_nonzero(alphas, axis=1) - 1
    for kind in np.unique(inside):
        name, colour = _kind(kind, dim)
        ax.plot(*points[inside == kind].T, canvas.MARKERS[kind], color=colour, label=name)
    paper = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5}
    for rank, (point, alpha) in enumerate(zip(points, alphas, strict=True)):
        label = f"({', '.join(map(str, alpha))})\nno. {rank}"
        below = point - 0.03 * np.eye(len(point))[-1]
        ax.text(*below, label, ha="center", va="top", fontsize=9, bbox=paper)
    ax.legend(title="point inside", loc="upper right", frameon=False)
    ax.set_title(f"Lattice of degree {degree}: multi-indices, and their order")
    return ax


def basis_function(element: ElementDefinition, index: int, *, ax: Any = None) -> Any:
    """Draw one basis function on the reference cell, and mark the point of its DoF."""
    dim = _checked(element).tdim
    index, ax = as_integer(index, "index", 0, element.dim - 1), canvas.axes(ax, dim)

    def sampled(count: int) -> tuple[Array, Array]:
        points = core.lattice(dim, count)[:, 1:] / count
        return points, element.tabulate(0, points)[0, :, index]

    spot = element.dof_points[index]
    if dim == 1:
        ax.plot(*sampled(100), color=canvas.COLOURS[0])
        spot = np.append(spot, element.dual_vectors[index])
    else:
        count = 12 if dim == 2 else 6
        canvas.outline(ax, core.reference_simplex(dim), 1 / count)
        if dim == 2:
            points, values = sampled(60)
            size = np.linalg.norm(values, axis=1)
            shades = ax.tripcolor(
                *points.T,
                lattice_cells(2, 60),
                size,
                shading="gouraud",
                cmap="Blues",
                vmax=1.5 * size.max(),
                rasterized=True,
            )
            ax.figure.colorbar(shades, ax=ax, shrink=0.7, label="length").ax.set_ylim(0, size.max())
        points, values = sampled(count)
        canvas.arrows(
            ax, points, values / (1.1 * count * np.linalg.norm(values, axis=1).max()), "black"
        )
    ax.plot(*spot[:, None], "o", color=canvas.COLOURS[1], zorder=4, label="its DoF's point")
    ax.legend(loc="upper right", frameon=False)
    ax.set_title(f"{element.family}, degree {element.degree}: basis function {index}")
    return ax


def _checked(element: Any) -> ElementDefinition:
    if not isinstance(element, ElementDefinition):
        raise TypeError(f"expected a definition from tn.define, not {type(element).__name__}")
    return element


def _kind(dim: int, cell_dim: int) -> tuple[str, str]:
    """Return the name and the colour of entities of one dimension."""
    if dim == cell_dim:
        return "cell", canvas.COLOURS[1]
    return ENTITY_NAMES[dim], canvas.COLOURS[(6, 0, 2)[dim]]


def _regular_simplex(dim: int) -> Array:
    """Unit edges at 60 degrees have this Gram matrix."""
    return np.vstack([np.zeros(dim), np.linalg.cholesky((np.eye(dim) + 1) / 2)])
