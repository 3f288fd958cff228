"""Sparse maps between DOLFINx's spaces on one mesh: embeddings, derivatives and stars.

Piola maps commute with grad and curl, so each map is one reference matrix, on curved cells too.
"""

from functools import cached_property
from typing import Any

import basix
import basix.ufl
import numpy as np

from basix_tn_elements.core.differential import operator_tensor
from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.ranks import DolfinxRanks, global_numbers
from basix_tn_elements.fenicsx.spaces.meshes import cell_entities
from basix_tn_elements.fenicsx.spaces.recognition import piola_family
from basix_tn_elements.support.arrays import Array


class Numbered:
    """A space, with the rows that its DoFs have in a matrix. Building is collective.

    Args:
        V: The space. If it is part of a mixed one, its DoFs keep their order there.

    Attributes:
        space: V, collapsed.
        element: Basix's.
        family: "N2E", "BDM" or "Lagrange", for either kind.
        sizes: The DoFs that this rank owns, and those of all.
        numbers: The global row of each local DoF.
    """

    def __init__(self, V: Any) -> None:
        self.space, places = V.collapse() if len(V.component()) else (V, None)
        self.element = self.space.ufl_element().basix_element
        self.family = piola_family(self.space.ufl_element()) or "Lagrange"
        index_map = self.space.dofmap.index_map
        self.ranks = DolfinxRanks(V.mesh.comm, index_map)
        self.sizes = owned, _ = index_map.size_local, index_map.size_global
        self.numbers, self._first = global_numbers(index_map), index_map.local_range[0]
        if places is not None:
            mine = np.zeros(len(self.numbers))
            mine[:owned] = self._first + np.argsort(np.argsort(np.ravel(places)[:owned]))
            self.numbers = self.ranks.sum_shared(mine).astype(np.int64)

    def __str__(self) -> str:
        degree, full = self.degree, self.element.embedded_subdegree == self.degree
        names = {"N2E": ("N1curl", "N2curl"), "BDM": ("RT", "BDM")}
        return f"{names[self.family][full] if self.family in names else self.family} {degree}"

    @property
    def degree(self) -> int:
        """The highest of its polynomials."""
        return int(self.element.embedded_superdegree)

    @property
    def is_lowest(self) -> bool:
        """Whether this is N1curl 1 or RT 1."""
        return bool(self.element.embedded_subdegree == 0)

    def first_kind(self, degree: int, family: str | None = None) -> "Numbered":
        """Return N1curl, RT or Lagrange on the same mesh; by default, this one's family."""
        mesh, family = self.space.mesh, family or self.family
        kind = basix.ElementFamily[{"N2E": "N1E", "BDM": "RT", "Lagrange": "P"}[family]]
        variant = basix.LagrangeVariant["gll_warped" if family == "Lagrange" else "legendre"]
        element = basix.create_element(
            kind, mesh.basix_cell(), degree, variant, dtype=mesh.geometry.x.dtype
        )
        return Numbered(load("dolfinx.fem").functionspace(mesh, basix.ufl.wrap_element(element)))

    @cached_property
    def potentials(self) -> "Numbered":
        """The space whose gradients or curls are the kernel of this one's derivative."""
        curls = (self.family, self.space.mesh.topology.dim) == ("BDM", 3)
        return self.first_kind(self.element.embedded_subdegree + 1, "N2E" if curls else "Lagrange")

    def map_from(self, source: "Numbered") -> Any:
        """Return the embedding of a smaller space, or the derivative of a potential."""
        points, dim = self.element.points, self.space.mesh.topology.dim
        table = source.element.tabulate(1, points)
        fields = table[0].transpose(2, 0, 1)
        if source.family != self.family:
            tensor = operator_tensor("curl" if source.family == "N2E" else "grad", dim, len(fields))
            fields = np.einsum("rxy,xpiy->rpi", tensor, table[1:])
            if (source.family, self.family) == ("Lagrange", "BDM"):
                fields = np.array([fields[1], -fields[0]])
        local = self.element.interpolation_matrix @ fields.reshape(-1, source.element.dim)
        topology = self.space.mesh.topology
        topology.create_entity_permutations()
        infos, classes = np.unique(topology.get_cell_permutation_info(), return_inverse=True)
        turned = [np.linalg.solve(self.turn(i).T, local @ source.turn(i).T) for i in infos.tolist()]
        matrices = np.reshape(turned, (-1, *local.shape))
        matrices[np.abs(matrices) < 1e-12 * np.abs(local).max()] = 0
        cells, rows = self._homes
        columns = source.numbers[source.space.dofmap.list[cells]]
        return self.matrix(matrices[classes[cells], rows], columns, source.sizes)

    def axes_times_linears(self) -> list[Any]:
        """Return for each axis the map from P1 into N1curl 1 or RT 1.

        A DoF is a mean over an edge or a facet, so each vertex there gets an equal share of it.
        """
        mesh, (cells, rows) = self.space.mesh, self._homes
        dim, topology = mesh.topology.dim, basix.topology(self.element.cell_type)
        linears = (
            self.first_kind(1, "Lagrange") if (self.family, dim) == ("BDM", 3) else self.potentials
        )
        vertices = np.array(topology[1 if self.family == "N2E" else dim - 1])[rows]
        columns = linears.numbers[linears.space.dofmap.list[cells[:, None], vertices]]
        corners = mesh.geometry.x[versions.geometry_dofmap(mesh)[:, : dim + 1], :dim][cells]
        # Each axis, pulled back to the reference cell as if the cells were straight.
        pulled = corners[:, 1:] - corners[:, :1]
        if self.family == "BDM":
            pulled = np.linalg.inv(pulled).swapaxes(1, 2) * np.linalg.det(pulled)[:, None, None]
        constants = self.element.interpolation_matrix.reshape(self.element.dim, dim, -1).sum(axis=2)
        mesh.topology.create_entity_permutations()
        infos, classes = np.unique(mesh.topology.get_cell_permutation_info(), return_inverse=True)
        signs = np.reshape([np.diag(self.turn(i)) for i in infos.tolist()], (-1, len(constants)))
        shares = np.einsum("dr,drx,d->xd", constants[rows], pulled, signs[classes[cells], rows])
        return [
            self.matrix(np.broadcast_to(share[:, None], columns.shape), columns, linears.sizes)
            for share in shares / vertices.shape[1]
        ]

    def renumbered(self, matrix: Any) -> Any:
        """Return a matrix that was assembled on `space` with its rows and columns in our order."""
        PETSc, owned = load("petsc4py.PETSc"), self.numbers[: self.sizes[0]]
        if not self.ranks.sum((np.diff(owned) < 0).any()):
            return matrix
        order = (self._first + np.argsort(owned)).astype(PETSc.IntType)
        rows = PETSc.IS().createGeneral(order, comm=self.ranks.comm)
        permuted = matrix.createSubMatrix(rows, rows)
        rows.destroy(), matrix.destroy()
        return permuted

    def patches(self, dim: int | None) -> tuple[Array, Array]:
        """Return where each of this rank's patches begins, and the rows of their DoFs.

        A patch has the DoFs on all that touches one vertex, edge or facet, wherever those lie. For
        None it has those of a single entity, of any dimension.
        """
        if dim is None:
            keys = self.entities
            order = np.argsort(keys, kind="stable")
            return np.flatnonzero(np.diff(keys[order], prepend=-1, append=-1)), self._first + order
        mesh, parts = self.space.mesh, basix.topology(self.element.cell_type)
        touches = np.zeros((self.element.dim, len(parts[dim])))
        for entities, listed in zip(parts, self.element.entity_dofs, strict=True):
            for vertices, dofs in zip(entities, listed, strict=True):
                touches[dofs] = [set(centre) <= set(vertices) for centre in parts[dim]]
        (cells, rows), centres = self._homes, cell_entities(mesh, dim)
        index_map = mesh.topology.index_map(dim)
        sizes = index_map.size_local, index_map.size_global
        stars = self.matrix(touches[rows], global_numbers(index_map)[centres[cells]], sizes)
        starts, members, _ = stars.transpose().getValuesCSR()
        stars.destroy()
        return starts, members

    @cached_property
    def entities(self) -> Array:
        """For each row that this rank owns, a number that only those of the same entity have."""
        firsts = np.empty(self.element.dim, dtype=np.int64)
        for dofs in (dofs for listed in self.element.entity_dofs for dofs in listed if dofs):
            firsts[dofs] = dofs[0]
        cells, rows = self._homes
        on_entity = firsts[rows, None] == firsts
        return np.where(on_entity, self.space.dofmap.list[cells], len(self.numbers)).min(axis=1)

    @cached_property
    def _homes(self) -> tuple[Array, Array]:
        """For each row that this rank owns, a cell and the DoF's place in it."""
        table, slots = self.space.dofmap.list, np.zeros(len(self.numbers), dtype=np.int64)
        slots[table] = np.arange(table.size).reshape(table.shape)
        order = np.argsort(self.numbers[: self.sizes[0]])
        return np.divmod(slots[order], self.element.dim)

    def turn(self, cell_info: int) -> Array:
        """Return a cell's DOF transformation. DOLFINx puts a mere permutation into the dofmap."""
        matrix = np.eye(self.element.dim, dtype=self.element.dtype)
        if self.space.element.needs_dof_transformations:
            self.element.T_apply(matrix.reshape(-1), len(matrix), cell_info)
        return matrix

    def matrix(self, values: Array, columns: Array, sizes: tuple[int, int]) -> Any:
        """Return the matrix with these entries in this rank's rows, given its columns' sizes."""
        PETSc, kept = load("petsc4py.PETSc"), values != 0
        starts = np.append(0, np.cumsum(kept.sum(axis=1)))
        # PETSc sorts each row as it takes it.
        indices = (a.astype(PETSc.IntType) for a in (starts, columns[kept]))
        csr = *indices, values[kept].astype(PETSc.ScalarType)
        return PETSc.Mat().createAIJ((self.sizes, sizes), csr=csr, comm=self.ranks.comm)
