"""Checks on a mesh's input arrays. Each error names the first offender."""

import numpy as np
import numpy.typing as npt

from basix_tn_elements.core.indexing import MAX_DIM
from basix_tn_elements.core.simplex import barycentric_gradients, is_degenerate, may_be_degenerate
from basix_tn_elements.meshes.topology import corners
from basix_tn_elements.support.arrays import Array, as_indices, as_numbers, chunks

# Squares of volumes and gradients have to stay within the range of a double.
_MAX_EXPONENT = 120
# Nodes are at one place if they round alike to this part of the largest coordinate.
_GRID = 2.0**40
_MIXERS = np.array([0x5851F42D4C957F2D, 0x2545F4914F6CDD1D, 0x1E3779B97F4A7C15])


def as_nodes(nodes: npt.ArrayLike) -> Array:
    """Return a private copy of the coordinates, (nnodes, dim)."""
    array = as_numbers(nodes, "nodes", real=True)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not 1 <= array.shape[1] <= MAX_DIM or array.size == 0:
        raise ValueError(
            f"nodes must have shape (nnodes, dim), one node a row and dim at most {MAX_DIM}, "
            f"not {array.shape}; is it transposed?"
        )
    limit = 10.0 ** (_MAX_EXPONENT // array.shape[1])
    if 0 < (size := np.abs(array).max()) < 1 / limit or size > limit:
        raise ValueError(f"coordinates of size {size:g} are out of range; change the length unit")
    return np.array(array, order="C")


def as_cells(cells: npt.ArrayLike, nodes: Array) -> Array:
    """Return a private copy of the vertex numbers, (ncells, dim + 1)."""
    array = as_indices(cells, "cells")
    nnodes, dim = nodes.shape
    if array.size == 0:
        raise ValueError("the mesh has no cells")
    if array.ndim != 2 or array.shape[1] != dim + 1:
        hint = "only simplices are supported; split other cells first"
        if array.ndim != 2:
            hint = "give one cell a row"
        elif 1 < array.shape[1] <= dim:
            hint = (
                f"cell 0 is part of a surface or curve in {dim}D. Drop the unused coordinates of a "
                "flat mesh, as in nodes[:, :2]; for a true surface use tn.element in DOLFINx"
            )
        elif len(array) == dim + 1 and array.shape[1] != 2**dim:
            hint = "pass the transpose"
        if nnodes < dim:
            hint = f"nodes has shape {nodes.shape}, and seems to be transposed"
        raise ValueError(
            f"cells of a {dim}D mesh must have shape (ncells, {dim + 1}), not {array.shape}: {hint}"
        )
    if array.min() < 0 or array.max() >= nnodes:
        cell = int(np.argmax(((array < 0) | (array >= nnodes)).any(axis=1)))
        one_based = array.min() >= 1 and array.max() == nnodes
        raise ValueError(
            f"cell {cell} has vertices {array[cell].tolist()}, out of range for nodes 0 to "
            f"{nnodes - 1}" + ("; the indices look one-based, so subtract 1" if one_based else "")
        )
    return np.array(array, order="C")


def check_volumes(nodes: Array, cells: Array) -> None:
    """Refuse a cell that is flat."""
    found = _doubtful(nodes, cells)
    for doubtful in (found[part] for part in chunks(len(found), nodes.shape[1] ** 2)):
        vertices = corners(nodes, cells[doubtful])
        if (flat := is_degenerate(vertices, barycentric_gradients(vertices)[0])).any():
            cell = int(doubtful[np.argmax(flat)])
            raise ValueError(
                f"cell {cell} with vertices {cells[cell].tolist()} is degenerate: its height "
                "is lost in round-off; remove the cell or move its nodes apart"
            )


def _doubtful(nodes: Array, cells: Array) -> Array:
    """Return the cells that a quick screen does not clear."""
    reach, marks = max(nodes.max(initial=0), -nodes.min(initial=0)), np.empty(len(cells), bool)
    axes = np.ascontiguousarray(nodes.T)
    for part in chunks(len(cells), nodes.shape[1] ** 2):
        vertices = np.take(axes, cells[part].T, axis=1, mode="clip").swapaxes(0, 1)
        marks[part] = may_be_degenerate(vertices, reach)
    return np.flatnonzero(marks)


def seams(x: Array) -> str | None:
    """Describe the nodes that lie on another, which parts that were meshed apart leave."""
    steps = np.round(x * (_GRID / np.abs(x).max())).astype(np.int64)
    keys = steps @ _MIXERS[: x.shape[1]]
    ordered = np.sort(keys)
    if not len(repeated := ordered[1:][ordered[1:] == ordered[:-1]]):
        return None
    return (
        f"{len(repeated)} nodes lie on another, as at "
        f"{x[np.isin(keys, repeated).argmax()].tolist()}, so the cells there are not "
        "joined, and their facets count as boundary. Unless that is a slit, join the parts before "
        "you mesh: in Gmsh, with BooleanFragments or Coherence"
    )


def check_facets(facets: Array, cell2facet: Array, sorted_cells: Array) -> None:
    """Refuse a facet in three cells, and a cell that is listed twice.

    Args:
        facets: The vertices of each facet.
        cell2facet: Each cell's facets, in lexicographic order.
        sorted_cells: Each cell's vertices, ascending.
    """
    counts = np.bincount(cell2facet.ravel())
    if counts.max() > 2:
        crowded = cell2facet.ravel()[np.argmax(counts[cell2facet] > 2)]
        cells = np.flatnonzero((cell2facet == crowded).any(axis=1))
        raise ValueError(
            f"the facet with vertices {facets[crowded].tolist()} lies in {len(cells)} cells, "
            f"{cells.tolist()}, and two is the most; remove duplicate or overlapping cells"
        )
    # Two cells that share two facets share all their vertices.
    numbers = np.arange(len(cell2facet))
    sums = np.bincount(cell2facet.ravel(), np.repeat(numbers, cell2facet.shape[1]))
    across = sums[cell2facet[:, :2]] - numbers[:, None]
    twins = (across[:, 0] == across[:, 1]) & (counts[cell2facet[:, :2]] == 2).all(axis=1)
    if twins.any():
        cell = int(np.argmax(twins))
        raise ValueError(
            f"cells {cell} and {int(across[cell, 0])} both have the vertices "
            f"{sorted_cells[cell].tolist()}; remove the duplicate"
        )
