"""Pictures of fields and of convergence studies."""

from typing import TYPE_CHECKING, Any

import numpy as np

from basix_tn_elements.plot import canvas
from basix_tn_elements.spaces.records import SCALAR_FAMILIES
from basix_tn_elements.spaces.space import Space, as_space
from basix_tn_elements.spaces.vtu import broken_grid, on_broken_grid
from basix_tn_elements.support.arrays import Array, as_integer

if TYPE_CHECKING:
    from basix_tn_elements.problems.studies.convergence import Study

_PIXELS = 160


def field(
    V: Space, u: Any, *, z: float | None = None, arrows: int = 18, label: str = "", ax: Any = None
) -> Any:
    """Draw a real field: a scalar by colour, and a vector by its length and by arrows.

    Args:
        V: A space in one to three dimensions.
        u: Coefficients.
        z: In 3D, the height of the slice that is drawn; the default is halfway.
        arrows: The number of arrows across the picture.
        label: For the colour bar.
        ax: 2D axes.
    """
    dim, arrows = as_space(V).mesh.dim, as_integer(arrows, "arrows", 0, 1000)
    if np.iscomplexobj(V.arrays.coefficients(u)):
        raise ValueError("the field is complex; draw u.real or u.imag")
    if dim > 3 or (z is not None and dim != 3):
        raise ValueError("fields are drawn in up to three dimensions, and z is for a slice in 3D")
    ax, degree = canvas.axes(ax, 2), max(1, 2 * V.degree)
    if dim == 1:
        x, values = broken_grid(V.mesh, degree)[0], on_broken_grid(V, u, degree)
        ax.plot(*(a.reshape(-1, degree + 1).T for a in (x, values)), color=canvas.COLOURS[0])
        ax.set(xlabel="x", ylabel=label)
        return ax

    def shade(values: Array) -> Array:
        return values[..., 0] if V.family in SCALAR_FAMILIES else np.linalg.norm(values, axis=-1)

    style = {"cmap": "viridis", "rasterized": True}
    if dim == 2:
        points, cells = broken_grid(V.mesh, degree)
        values = shade(on_broken_grid(V, u, degree))
        colours = ax.tripcolor(*points.T, cells, values, shading="gouraud", **style)
    else:
        grid, values, _ = _sample(V, u, _PIXELS, z)
        if np.isnan(values).all():
            raise ValueError(f"the slice at z = {z} misses the mesh; choose another z")
        colours = ax.pcolormesh(grid[..., 0], grid[..., 1], shade(values), **style)
        ax.set_title(f"slice at z = {grid[0, 0, 2]:.3g}")
    ax.figure.colorbar(colours, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)
    if arrows and V.family not in SCALAR_FAMILIES:
        grid, values, spacing = _sample(V, u, arrows, z)
        planar = np.nan_to_num(values[..., :2])
        if longest := np.linalg.norm(planar, axis=-1).max():
            seen = ~np.isnan(values[..., 0])
            canvas.arrows(ax, grid[seen][:, :2], 0.95 * spacing * planar[seen] / longest, "white")
    ax.set(xlabel="x", ylabel="y", aspect="equal")
    ax.margins(0)
    return ax


def _sample(V: Space, u: Any, count: int, z: float | None) -> tuple[Array, Array, float]:
    """Return a grid over the mesh, the field there (NaN outside the mesh), and the spacing."""
    low, high = V.mesh.nodes.min(axis=0), V.mesh.nodes.max(axis=0)
    spacing = (high - low)[:2].max() / count
    sizes = np.maximum(1, np.rint((high - low)[:2] / spacing)).astype(int)
    lines = [
        low[i] + (np.arange(size) + 0.5) * (high - low)[i] / size for i, size in enumerate(sizes)
    ]
    if V.mesh.dim == 3:
        lines.append(np.array([(low[2] + high[2]) / 2 if z is None else z]))
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, V.mesh.dim)
    cells = V.mesh.locator.find(points, float(np.finfo(float).eps))
    values, inside = np.full((len(points), V.value_size), np.nan), cells >= 0
    values[inside] = V.evaluate(u, points[inside], cells[inside]).reshape(-1, V.value_size)
    return points.reshape(*sizes, -1), values.reshape(*sizes, -1), spacing


def convergence(study: "Study", field: str | None = None, *, ax: Any = None) -> Any:
    """Draw one field's error against the mesh size, with a mark for each expected slope.

    Args:
        study: From ``tn.convergence_study``.
        field: One of its fields; the default is the first.
        ax: 2D axes.
    """
    from basix_tn_elements.problems.studies.convergence import EXTRA_ORDER

    fields = list(study.records[0]["errors"])
    field = fields[0] if field is None else field
    if field not in fields:
        raise ValueError(f"this study has the fields {' and '.join(fields)}, not {field!r}")
    ax = canvas.axes(ax, 2)
    for i, degree in enumerate(sorted({record["degree"] for record in study.records})):
        runs = [(1 / r["n"], r["errors"][field]) for r in study.records if r["degree"] == degree]
        colour, marker = (cycle[i % len(cycle)] for cycle in (canvas.COLOURS, canvas.MARKERS))
        ax.loglog(*np.transpose(runs), marker=marker, color=colour, label=f"degree {degree}")
        if len(runs) > 1:
            slope, (h, error) = degree + EXTRA_ORDER[field], runs[-1]
            wide = (runs[-2][0] / h) ** 0.4
            xs, ys = (
                h * np.array([1, wide, wide, 1]),
                0.7 * error * np.array([1, 1, wide**slope, 1]),
            )
            ax.plot(xs, ys, color=colour, linewidth=0.8)
            ax.text(xs[1], ys[0] * wide ** (slope / 2), f" {slope}", color=colour, va="center")
    ns = sorted({record["n"] for record in study.records})
    ax.set_xticks([1 / n for n in ns], [f"1/{n}" if n > 1 else "1" for n in ns])
    ax.set_xticks([], minor=True)
    ax.set(xlabel="h", ylabel=f"L2 error of {field.replace('_', ' ')}", title=study.problem)
    ax.legend(frameon=False, loc="lower right")
    return ax
