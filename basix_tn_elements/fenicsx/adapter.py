"""A DOLFINx function space as a `Space`."""

from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np

from basix_tn_elements.fenicsx.recognition import recognise, transformed_frames
from basix_tn_elements.fenicsx.runtime import load, together
from basix_tn_elements.spaces.mesh import Mesh
from basix_tn_elements.spaces.numbering import Numbering
from basix_tn_elements.spaces.space import Space
from basix_tn_elements.support.arrays import Array, as_numbers, frozen


class _RankMesh(Mesh):
    """The cells that one rank holds, ghosts last. There may be none."""

    def __init__(self, mesh: Any) -> None:
        geometry = mesh.geometry
        nodes = np.array(geometry.x[:, : geometry.dim], dtype=np.float64, order="C")
        self._build(as_numbers(nodes, "the mesh's geometry"), geometry.dofmaps[0].astype(np.int64))
        self._topology = mesh.topology

    @cached_property
    def _exterior(self) -> Array:
        """Facets between ranks are not on the boundary. Each of the others is on one rank."""
        topology = self._topology
        topology.create_connectivity(self.dim - 1, self.dim)
        exterior = load("dolfinx.mesh").exterior_facet_indices(topology)
        facets = topology.connectivity(self.dim, self.dim - 1).array.reshape(self.cells.shape)
        # Basix's facet i is opposite vertex i, except on an interval, where it is vertex i.
        return np.isin(facets[:, ::-1] if self.dim == 1 else facets, exterior)


class DolfinxSpace(Space):
    """A `Space` in DOLFINx's local numbering, with Piola-mapped, DOF-transformed frames."""

    def __init__(self, V: Any) -> None:
        _check(V)
        definition, mesh = recognise(V.ufl_element()), V.mesh
        mesh.topology.create_entity_permutations()
        self._source, self._comm, self._index_map = V, mesh.comm, V.dofmap.index_map
        with self._together():
            self._describe(_RankMesh(mesh), definition.family, definition._basis)
        self._owned_cells = mesh.topology.index_map(definition.tdim).size_local
        self._distributed = mesh.comm.size > 1

        infos = mesh.topology.get_cell_permutation_info()[: len(self.mesh.cells)]
        kinds, classes = np.unique(infos, return_inverse=True)
        folded = [transformed_frames(definition, info) for info in kinds.tolist() or [0]]
        local = np.array([dofs.ravel() for dofs, _ in folded])
        duals = np.array([vectors for _, vectors in folded])
        self._reference_frames = np.linalg.inv(duals).swapaxes(2, 3), duals
        cell2dof = np.take_along_axis(V.dofmap.list, local[classes], axis=1).astype(np.int64)
        masks = np.array([sum(2**vertex for vertex in f) for f in definition._owners])
        if definition.discontinuous:
            masks[:] = 2 ** (definition.tdim + 1) - 1
        ndofs = self._index_map.size_local + self._index_map.num_ghosts
        self._fill(Numbering(ndofs, frozen(cell2dof), masks[local], classes), self._mapped_frames)

    def _mapped_frames(self, part: slice, dual: bool) -> Array:
        """Basis vectors take the family's Piola map, and DoF vectors its inverse transpose."""
        mesh = self.mesh
        if dual == (self.family == "N2E"):
            piola = mesh.gradients[part, 1:]
        else:
            vertices = mesh.nodes[mesh.cells[part]]
            piola = vertices[:, 1:] - vertices[:, :1]
        if self.family == "BDM":
            piola = piola * mesh._determinants[part, None, None] ** (-1 if dual else 1)
        frames = self._reference_frames[dual][self._numbering.classes[part]]
        return (frames.reshape(len(frames), -1, mesh.dim) @ piola).reshape(frames.shape)

    def _together(self) -> AbstractContextManager[None]:
        return together(self._comm)

    def _sum_shared(self, values: Array) -> Array:
        if not self._distributed:
            return values
        la = load("dolfinx.la")
        is_complex = self._sum_ranks(np.iscomplexobj(values))
        vector = la.vector(self._index_map, dtype=np.complex128 if is_complex else np.float64)
        vector.array[:] = values
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return vector.array.copy()

    def _sum_ranks(self, value: float) -> float:
        return self._comm.allreduce(value)

    def _coefficient(self, coefficient: Any, name: str) -> Any:
        fem = load("dolfinx.fem")
        if isinstance(coefficient, fem.Constant):
            return coefficient.value
        if isinstance(coefficient, fem.Function):
            Q = coefficient.function_space
            if Q.mesh._cpp_object is not self._source.mesh._cpp_object:
                raise ValueError(f"{name} is on another mesh; interpolate it to DG0 on this one")
            if Q.ufl_element().embedded_superdegree == 0 and not Q.ufl_element().is_mixed:
                return _cell_values(coefficient)
        if isinstance(coefficient, load("ufl").core.expr.Expr):
            raise ValueError(
                f"{name} must be a Constant or a DG0 Function, not another UFL expression; "
                "interpolate it to DG0, pass a Python function of position, or use FFCx"
            )
        return coefficient


def space(V: Any) -> Space:
    """Return a DOLFINx space with a t-n element as a `Space` that works on ``Function.x.array``.

    The numbering is DOLFINx's local one, ghosts included. The geometry is copied, so call this
    again after moving the mesh. Under MPI, matrices and load vectors hold the part of this rank's
    own cells, as those of ``dolfinx.fem`` do before they are accumulated.
    """
    return adapt(V)


def adapt(V: Any) -> DolfinxSpace:
    """As `space`, with the type that this package needs."""
    return V if isinstance(V, DolfinxSpace) else DolfinxSpace(V)


def _check(V: Any) -> None:
    if not isinstance(V, load("dolfinx.fem").FunctionSpace):
        raise TypeError(f"expected a dolfinx.fem.FunctionSpace, not {type(V).__name__}")
    if len(V.component()):
        raise ValueError("this is a view into a mixed space; pass W.sub(i).collapse()[0]")
    advice = "assemble with UFL and FFCx, which handle our elements there"
    if V.mesh.geometry.dim != V.mesh.topology.dim:
        raise ValueError(f"the mesh is a surface or a curve in a higher dimension; {advice}")
    if V.mesh.geometry.cmaps[0].degree != 1:
        raise ValueError(f"the mesh has curved cells (geometry of degree above 1); {advice}")


def _cell_values(function: Any) -> Array:
    """Return a DG0 function as one value or tensor a cell."""
    Q = function.function_space
    values = function.x.array.reshape(-1, Q.dofmap.bs)[Q.dofmap.list[:, 0]]
    if Q.ufl_element().is_symmetric:
        # Only the lower triangle is stored, row by row.
        high, low = (pick(*np.indices(function.ufl_shape)) for pick in (np.maximum, np.minimum))
        return values[:, high * (high + 1) // 2 + low]
    return values.reshape(len(values), *function.ufl_shape)
