"""A conforming mesh of simplices in any dimension (paper, section 6.1)."""

import os
from collections.abc import Mapping
from functools import cached_property
from math import factorial

import numpy as np
import numpy.typing as npt

from basix_tn_elements.core.indexing import MAX_DIM, subsimplices
from basix_tn_elements.core.simplex import barycentric_gradients, is_degenerate
from basix_tn_elements.spaces import mesh_checks
from basix_tn_elements.spaces.kuhn import cube_grid
from basix_tn_elements.spaces.locate import CellLocator
from basix_tn_elements.spaces.mesh_files import read_arrays
from basix_tn_elements.support.arrays import (
    Array,
    as_indices,
    as_integer,
    chunks,
    frozen,
    unique_rows,
)
from basix_tn_elements.support.memory import require_memory


class Mesh:
    """Simplices that fill a region of their own dimension. All arrays are read-only copies.

    Args:
        nodes: Coordinates, (nnodes, dim).
        cells: Vertex numbers from zero, (ncells, dim + 1), in any order.
        cell_tags: An integer for each cell.

    Attributes:
        nodes: As given.
        cells: As given.
        dim: The dimension.
        cell_tags: As given, or each cell's first physical group in a file; otherwise zeros.
        cell_volumes: (ncells,).
        gradients: The gradients of the barycentric coordinates, (ncells, dim + 1, dim).
    """

    def __init__(
        self, nodes: npt.ArrayLike, cells: npt.ArrayLike, cell_tags: npt.ArrayLike | None = None
    ) -> None:
        coordinates = mesh_checks.as_nodes(nodes)
        self._build(coordinates, mesh_checks.as_cells(cells, coordinates))
        facets, cell2facet = self._table(self.dim - 1)
        mesh_checks.check_facets(facets, cell2facet, self._sorted_cells)
        if cell_tags is not None:
            self.cell_tags = frozen(as_indices(cell_tags, "cell_tags").copy())
            if self.cell_tags.shape != (len(self.cells),):
                raise ValueError(f"cell_tags needs one tag for each of {len(self.cells)} cells")

    def _build(self, nodes: Array, cells: Array) -> None:
        """Take ownership of well-formed arrays, which may be empty, and compute the geometry."""
        self.nodes, self.cells, self.dim = frozen(nodes), frozen(cells), nodes.shape[1]
        self.cell_tags = frozen(np.zeros(len(cells), dtype=np.int64))
        self._tables: dict[int, tuple[Array, Array]] = {}
        gradients, determinants = np.empty((*cells.shape, self.dim)), np.empty(len(cells))
        for part in chunks(len(cells), self.dim**2):
            vertices = self._coordinates(cells[part])
            local, determinants[part] = barycentric_gradients(vertices)
            if (flat := is_degenerate(vertices, local)).any():
                cell = part.start + int(np.argmax(flat))
                raise ValueError(
                    f"cell {cell} with vertices {cells[cell].tolist()} is degenerate: its height "
                    "is lost in round-off; remove the cell or move its nodes apart"
                )
            gradients[part] = np.moveaxis(local, -1, 0)
        self.gradients, self._determinants = frozen(gradients), determinants
        self.cell_volumes = frozen(np.abs(determinants) / factorial(self.dim))

    @classmethod
    def unit_cube(cls, n: int, dim: int = 3) -> "Mesh":
        """Cut ``[0, 1]^dim`` into ``n^dim`` cubes, and each into dim! cells around its diagonal."""
        n, dim = as_integer(n, "n", 1, 10**9), as_integer(dim, "dim", 1, MAX_DIM)
        ncells = n**dim * factorial(dim)
        require_memory(40 * (dim + 1) ** 2 * ncells, f"a mesh of {ncells} cells", "lower n")
        nodes, cells = cube_grid(n, dim)
        return cls(nodes / n, cells)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Mesh":
        """Read the cells of highest dimension from a Gmsh file, or any other that meshio knows.

        Unused nodes are dropped, and so are coordinates that are zero throughout. A cell that is
        listed once for each of its physical groups is kept once.
        """
        nodes, cells, tags, groups = read_arrays(path)
        try:
            mesh = cls(nodes, cells, tags)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        mesh.cell_groups = {tag: frozen(held) for tag, held in groups.items()}
        return mesh

    def __repr__(self) -> str:
        return f"Mesh(dim={self.dim}, {len(self.nodes)} nodes, {len(self.cells)} cells)"

    @cached_property
    def cell_groups(self) -> Mapping[int, Array]:
        """The cells of each tag but zero. A cell from a file may be in several groups."""
        tags = np.unique(self.cell_tags).tolist()
        return {tag: frozen(np.flatnonzero(self.cell_tags == tag)) for tag in tags if tag}

    def entities(self, dim: int) -> Array:
        """Return the ascending vertices of each sub-simplex, (nentities, dim + 1).

        Entities below the cells are numbered lexicographically.
        """
        return self._table(dim)[0]

    def cell2entity(self, dim: int) -> Array:
        """Return each cell's entities, one column for each of ``core.subsimplices(…, dim)``."""
        local = np.array(subsimplices(self.dim, dim))
        orders, classes = self._orders
        columns = np.empty(2 ** (self.dim + 1), dtype=np.int64)
        columns[(2**local).sum(axis=1)] = np.arange(len(local))
        in_sorted_cell = columns[(2 ** np.argsort(orders)[:, local]).sum(axis=2)]
        return frozen(np.take_along_axis(self._table(dim)[1], in_sorted_cell[classes], axis=1))

    @property
    def edges(self) -> Array:
        """The vertices of each edge, (nedges, 2)."""
        return self.entities(1)

    @property
    def faces(self) -> Array:
        """The vertices of each facet, (nfaces, dim)."""
        return self.entities(self.dim - 1)

    @cached_property
    def cell2edge(self) -> Array:
        """Each cell's edges, in the order (0, 1), (0, 2), ..., (1, 2), ..."""
        return self.cell2entity(1)

    @cached_property
    def cell2face(self) -> Array:
        """Each cell's facets; column ``i`` is opposite the cell's vertex ``i``."""
        return frozen(self.cell2entity(self.dim - 1)[:, ::-1].copy())

    @cached_property
    def _exterior(self) -> Array:
        """Whether the facet opposite each vertex of each cell is on the boundary."""
        return np.bincount(self.cell2face.ravel())[self.cell2face] == 1

    @cached_property
    def _locator(self) -> CellLocator:
        return CellLocator(self.nodes, self.cells, self.gradients)

    @cached_property
    def _orders(self) -> tuple[Array, Array]:
        """The permutations that sort the vertices of some cell, and which one each cell needs."""
        orders = np.argsort(self.cells, axis=1)
        first, classes = unique_rows(orders)
        return orders[first], classes

    @cached_property
    def _sorted_cells(self) -> Array:
        return frozen(np.sort(self.cells, axis=1))

    def _table(self, dim: int) -> tuple[Array, Array]:
        """Return the entities, and those of each cell once its vertices are sorted."""
        local = subsimplices(self.dim, dim)
        if dim not in self._tables:
            if dim == self.dim:
                entities, numbers = self._sorted_cells, np.arange(len(self.cells))
            else:
                rows = np.take(self._sorted_cells, local, axis=1).reshape(-1, dim + 1)
                first, numbers = unique_rows(rows)
                entities = np.take(rows, first, axis=0)
            self._tables[dim] = frozen(entities), numbers.reshape(-1, len(local))
        return self._tables[dim]

    def _same_as(self, other: "Mesh") -> bool:
        return np.array_equal(self.cells, other.cells) and np.array_equal(self.nodes, other.nodes)

    def _coordinates(self, cells: Array) -> Array:
        """Return the vertices of some cells with the cells last, (dim + 1, dim, ncells)."""
        return np.ascontiguousarray(np.take(self.nodes, cells.T, axis=0).swapaxes(1, 2))
