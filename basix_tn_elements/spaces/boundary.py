"""Parts of a mesh's boundary."""

from typing import Any

import numpy as np

from basix_tn_elements.spaces.functions import select
from basix_tn_elements.spaces.mesh import Mesh
from basix_tn_elements.support.arrays import Array

NO_FACET = (
    "selects no boundary facet; all of a facet's vertices must pass, so compare with numpy.isclose"
)


def boundary_facets(mesh: Mesh, where: Any = None) -> tuple[Array, Array]:
    """Return the cell and the opposite vertex of each boundary facet that ``where`` selects.

    As in DOLFINx, a facet is selected if all its vertices are.
    """
    cells, opposite = np.nonzero(mesh._exterior)
    if where is None or len(cells) == 0:
        return cells, opposite
    vertices = np.take_along_axis(mesh.cells[cells], facet_vertices(mesh.dim)[opposite], axis=1)
    chosen = select(where, mesh.nodes[vertices.ravel()].T).reshape(vertices.shape).all(axis=1)
    return cells[chosen], opposite[chosen]


def facet_vertices(dim: int) -> Array:
    """Return the vertices of the facet opposite each vertex of a simplex, (dim + 1, dim)."""
    return np.array([np.delete(np.arange(dim + 1), i) for i in range(dim + 1)])
