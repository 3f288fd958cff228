"""A conforming mesh of simplices in any dimension (paper, section 6.1)."""

import os
from collections.abc import Mapping
from functools import cached_property
from math import factorial
from pathlib import Path

import numpy as np
import numpy.typing as npt

from basix_tn_elements.core.indexing import MAX_DIM
from basix_tn_elements.core.simplex import barycentric_gradients
from basix_tn_elements.meshes import checks, groups
from basix_tn_elements.meshes.kuhn import cube_grid
from basix_tn_elements.meshes.locate import CellLocator
from basix_tn_elements.meshes.topology import Topology, corners
from basix_tn_elements.support.arrays import Array, as_indices, as_integer, chunks, distinct, frozen
from basix_tn_elements.support.memory import require_memory
from basix_tn_elements.support.notices import warn


class Mesh:
    """Simplices that fill a region of their own dimension. All arrays are read-only copies.

    Args:
        nodes: Coordinates, (nnodes, dim).
        cells: Vertex numbers from zero, (ncells, dim + 1), in any order.
        cell_tags: An integer for each cell.
        facet_groups: For each tag, the vertices of its facets, (nfacets, dim), in any order.
        cell_groups: For each tag, its cells. Give it if groups overlap; it defaults to the cells
            of each of ``cell_tags`` but zero.
        cell_names: The tag of each name of a group of cells.
        facet_names: Likewise for facets.

    Attributes:
        nodes: As given.
        cells: As given.
        dim: The dimension.
        cell_tags: As given, or each cell's first group; otherwise zeros.
        cell_groups: The cells of each tag.
        facet_groups: The facets of each tag, as rows of ``entities(dim - 1)``.
        cell_names: As given, or from the file.
        facet_names: Likewise.
    """

    def __init__(
        self,
        nodes: npt.ArrayLike,
        cells: npt.ArrayLike | Topology,
        cell_tags: npt.ArrayLike | None = None,
        *,
        facet_groups: Mapping[int, npt.ArrayLike] | None = None,
        cell_groups: Mapping[int, npt.ArrayLike] | None = None,
        cell_names: Mapping[str, int] | None = None,
        facet_names: Mapping[str, int] | None = None,
    ) -> None:
        # A Topology has been checked, by our reader or by DOLFINx, and may be empty.
        if isinstance(cells, Topology):
            coordinates, self.topology = np.array(nodes, dtype=np.float64, order="C"), cells
        else:
            coordinates = checks.as_nodes(nodes)
            self.topology = Topology(checks.as_cells(cells, coordinates))
        self.nodes, self.cells, self.dim = (
            frozen(coordinates),
            self.topology.cells,
            self.topology.dim,
        )
        checks.check_volumes(self.nodes, self.cells)
        if self.topology is not cells and not self.topology.facet_index.is_plain:
            checks.check_facets(*self.topology.table(self.dim - 1), self.topology.sorted_cells)

        ncells = len(self.cells)
        tags = np.zeros(ncells, dtype=np.int64)
        if cell_tags is not None:
            tags = as_indices(cell_tags, "cell_tags").copy()
            if tags.shape != (ncells,):
                raise ValueError(f"cell_tags needs one tag for each of {ncells} cells")
        if cell_groups is None:
            self.cell_groups = {} if cell_tags is None else groups.groups_of_tags(tags)
        else:
            self.cell_groups = groups.as_cell_groups(cell_groups, ncells)
            for tag in reversed(self.cell_groups if cell_tags is None else {}):
                tags[self.cell_groups[tag]] = tag
        self.cell_tags = frozen(tags)
        self.facet_groups = (
            {} if facet_groups is None else groups.as_facet_groups(facet_groups, self.topology)
        )
        self.cell_names = groups.as_names(cell_names, self.cell_groups, "cell")
        self.facet_names = groups.as_names(facet_names, self.facet_groups, "facet")

    @classmethod
    def unit_cube(cls, n: int, dim: int = 3) -> "Mesh":
        """Cut ``[0, 1]^dim`` into ``n^dim`` cubes, and each into dim! cells around its diagonal."""
        n, dim = as_integer(n, "n", 1, 10**9), as_integer(dim, "dim", 1, MAX_DIM)
        ncells = n**dim * factorial(dim)
        require_memory(40 * (dim + 1) ** 2 * ncells, f"a mesh of {ncells} cells", "lower n")
        nodes, cells = cube_grid(n, dim)
        return cls(nodes / n, cells)

    @classmethod
    def read(
        cls, path: str | os.PathLike[str], *, straighten: bool = False, tags: str | None = None
    ) -> "Mesh":
        """Read a file's cells of the highest dimension, with its groups of cells and of facets.

        Unused nodes are dropped, and so is a constant z. A cell that is listed once for each of
        its groups is kept once. What cannot be kept is an error or a warning.

        Args:
            path: In a format of Gmsh, VTK, Abaqus, MED, XDMF, Exodus, TetGen or Netgen, or another
                that meshio knows. Its first bytes tell which, or else its suffix.
            straighten: Keep the vertices of curved cells, which are otherwise refused.
            tags: The name of the array on cells that holds the tags, if a file has several.
        """
        from basix_tn_elements.meshes.io.mesh_arguments import reduce
        from basix_tn_elements.meshes.io.reading import read_contents

        if not Path(path).is_file():
            raise FileNotFoundError(f"there is no mesh file at {path}; check the path")
        try:
            contents = read_contents(Path(path), straighten)
            given = reduce(contents, straighten, tags)
            listed, names = given.pop("facet_groups"), given.pop("facet_names")
            mesh = cls(**given)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error.__cause__
        found = groups.find_facets(listed, mesh.topology)
        for tag, numbers in sorted(found.items()):
            if (numbers >= 0).any():
                mesh.facet_groups[tag] = frozen(distinct(numbers[numbers >= 0]))
        if strays := {t: int((n < 0).sum()) for t, n in found.items() if (n < 0).any()}:
            contents.notes.append(
                f"{sum(strays.values())} elements of the facet groups {list(strays)} lie "
                "on no cell, "
                "and stay unused; the file may be cut short, or saved without some of its volumes"
            )
        mesh.facet_names = {name: tag for name, tag in names.items() if tag in mesh.facet_groups}
        for note in filter(None, [*contents.notes, checks.seams(mesh.nodes)]):
            warn(f"{path}: {note}")
        return mesh

    def __repr__(self) -> str:
        return f"Mesh(dim={self.dim}, {len(self.nodes)} nodes, {len(self.cells)} cells)"

    def entities(self, dim: int) -> Array:
        """Return the ascending vertices of each sub-simplex, (nentities, dim + 1).

        Entities below the cells are numbered lexicographically.
        """
        return self.topology.table(dim)[0]

    def cell2entity(self, dim: int) -> Array:
        """Return each cell's entities, one column for each of ``core.subsimplices(…, dim)``."""
        return self.topology.cell2entity(dim)

    @cached_property
    def gradients(self) -> Array:
        """The gradients of the barycentric coordinates, (ncells, dim + 1, dim)."""
        return self._geometry[0]

    @cached_property
    def determinants(self) -> Array:
        """Those of the maps from the reference cell, with their signs."""
        return self._geometry[1]

    @cached_property
    def cell_volumes(self) -> Array:
        """The measure of each cell."""
        return frozen(np.abs(self.determinants) / factorial(self.dim))

    @cached_property
    def _geometry(self) -> tuple[Array, Array]:
        cells = self.cells
        gradients, determinants = np.empty((*cells.shape, self.dim)), np.empty(len(cells))
        for part in chunks(len(cells), self.dim**2):
            local, determinants[part] = barycentric_gradients(corners(self.nodes, cells[part]))
            gradients[part] = np.moveaxis(local, -1, 0)
        return frozen(gradients), frozen(determinants)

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

    @property
    def cell2face(self) -> Array:
        """Each cell's facets; column ``i`` is opposite the cell's vertex ``i``."""
        return self.topology.cell2facet

    @cached_property
    def locator(self) -> CellLocator:
        """Finds the cells of points, for the other layers."""
        return CellLocator(self.nodes, self.cells, self.gradients)


def cell_groups(mesh: Mesh) -> groups.Groups:
    """Return the groups of cells. Those without one have tag 0."""
    members = dict(mesh.cell_groups)
    if 0 not in members and len(untagged := np.flatnonzero(mesh.cell_tags == 0)):
        members[0] = untagged
    return groups.Groups("cell", members, mesh.cell_names)


def facet_groups(mesh: Mesh) -> groups.Groups:
    """Return the groups of facets."""
    return groups.Groups("facet", mesh.facet_groups, mesh.facet_names)


def same_mesh(a: Mesh, b: Mesh) -> bool:
    """Tell whether two meshes have the same nodes and cells, in the same order."""
    return a is b or (np.array_equal(a.cells, b.cells) and np.array_equal(a.nodes, b.nodes))
