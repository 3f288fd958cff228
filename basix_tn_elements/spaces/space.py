"""A finite element space as a few arrays, and the operations that need no integration."""

from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt

from basix_tn_elements.core.differential import operator_tensor
from basix_tn_elements.core.lagrange import LagrangeBasis, as_degree
from basix_tn_elements.elements.arguments import find_family
from basix_tn_elements.spaces import cell_frames
from basix_tn_elements.spaces.boundary import boundary_facets
from basix_tn_elements.spaces.functions import call
from basix_tn_elements.spaces.mesh import Mesh
from basix_tn_elements.spaces.numbering import Numbering, number_dofs
from basix_tn_elements.support.arrays import (
    Array,
    as_numbers,
    as_points,
    chunks,
    frozen,
    put_rows,
    sum_by_index,
)
from basix_tn_elements.support.memory import require_memory

_OTHER_FAMILIES = {
    "lagrange": "Lagrange",
    "p": "Lagrange",
    "dg": "DG",
    "vector lagrange": "vector Lagrange",
}


class Space:
    """Piecewise polynomials whose DoF ``i`` is ``u(dof2point[i]) · dof2vector[i]``.

    Args:
        mesh: The mesh.
        family: "BDM" or "N2E", with the paper's unit frames; "Lagrange"; "DG"; or
            "vector Lagrange".
        degree: At least 1, or 0 for DG.
        frames: For "vector Lagrange" only: the DoF vectors, one a row, in place of the axes.
            Either (len(ipoints), dim, dim), one frame (dim, dim), or a function of position.

    Attributes:
        ndofs: The number of DoFs.
        cell2dof: Global DoFs, (ncells, value_size × npoints). Column ``q × npoints + p`` is vector
            ``q`` of the frame at the cell's lattice point ``p``.
        value_size: 1 for a scalar space, else the dimension.
        basis: The scalar Lagrange basis on the reference cell.
    """

    def __init__(self, mesh: Mesh, family: Any, degree: int, *, frames: Any = None) -> None:
        if not isinstance(mesh, Mesh):
            raise TypeError(
                f"expected a tn.Mesh, not {type(mesh).__name__}; "
                "a DOLFINx function space goes to fenicsx.space"
            )
        name = find_family(family) or _OTHER_FAMILIES.get(str(family).lower())
        if name is None:
            raise ValueError(
                f"unknown family {family!r}; "
                "choose from 'BDM', 'N2E', 'Lagrange', 'DG' and 'vector Lagrange'"
            )
        if frames is not None and name != "vector Lagrange":
            raise ValueError(f"{name} has frames of its own; frames is for 'vector Lagrange'")
        self._describe(
            mesh, name, LagrangeBasis(mesh.dim, as_degree(degree, mesh.dim, int(name != "DG")))
        )
        nbytes = 8 * len(mesh.cells) * self.basis.size * self.value_size * (self.value_size + 1)
        require_memory(nbytes, "the space", "use fewer cells or a lower degree")
        source: cell_frames.FrameSource
        if name in ("BDM", "N2E"):
            source = cell_frames.PaperFrames(mesh, name, self.degree)
        elif frames is None:
            source = cell_frames.CartesianFrames(self.basis.size, self.value_size)
        else:
            source = cell_frames.GivenFrames(frames, self.ipoints, self.cell2ipoint)
        self._fill(number_dofs(mesh, name, self.degree), source)

    def _describe(self, mesh: Mesh, family: str, basis: LagrangeBasis) -> None:
        self.mesh, self.family, self.basis, self.degree = mesh, family, basis, basis.degree
        self.value_size = 1 if family in ("Lagrange", "DG") else mesh.dim
        # Under MPI, integrals leave out the ghost cells, which come last.
        self._owned_cells, self._distributed = len(mesh.cells), False

    def _fill(self, numbering: Numbering, frames: cell_frames.FrameSource) -> None:
        self.ndofs, self.cell2dof = numbering.ndofs, numbering.cell2dof
        self._numbering, self._frames = numbering, frames
        size = self.value_size
        duals = np.empty((len(self.cell2dof), size, size, self.basis.size))
        for part in self._parts():
            duals[part] = np.moveaxis(frames(part, True), 1, -1)
        # [cell, q, component, p]: the lattice points come last, for the kernels' vector loads.
        self._duals = frozen(duals)

    def __repr__(self) -> str:
        return f"Space({self.family!r}, degree {self.degree}, {self.ndofs} DoFs, on {self.mesh})"

    @cached_property
    def cell2ipoint(self) -> Array:
        """The `ipoints` of each cell, in dictionary order, (ncells, npoints)."""
        return number_dofs(self.mesh, "Lagrange" if self.degree else "DG", self.degree).cell2dof

    @cached_property
    def ipoints(self) -> Array:
        """The coordinates of the mesh's lattice points, (nipoints, gdim)."""
        points = np.empty((self.cell2ipoint.max(initial=-1) + 1, self.mesh.dim))
        for part in self._parts():
            vertices = np.take(self.mesh.nodes, self.mesh.cells[part].T, axis=0)
            put_rows(points, self.cell2ipoint[part].T, np.tensordot(self.basis.nodes, vertices, 1))
        return frozen(points)

    @cached_property
    def dof2point(self) -> Array:
        """The point of each DoF, (ndofs, gdim)."""
        return frozen(np.take(self.ipoints, self._dof2ipoint, axis=0))

    @cached_property
    def dof2vector(self) -> Array:
        """The direction of each DoF, (ndofs, value_size)."""
        vectors = np.empty((self.ndofs, self.value_size))
        for part in self._parts():
            dofs = self._by_frame(self.cell2dof[part]).swapaxes(1, 2)
            put_rows(vectors, dofs, self._frames(part, False))
        return frozen(vectors)

    @cached_property
    def _dof2ipoint(self) -> Array:
        points = np.empty(self.ndofs, dtype=np.int64)
        points[self._by_frame(self.cell2dof)] = self.cell2ipoint[:, None]
        return points

    def boundary_dofs(self, where: Any = None) -> Array:
        """Return the sorted DoFs that fix the trace on the boundary: normal, tangential or whole.

        Args:
            where: Maps points (gdim, n) to n booleans, and selects the facets whose vertices all
                pass. None selects the whole boundary.
        """
        cells, opposite = self._boundary_facets(where)
        owners = self._numbering.owners[self._numbering.classes[cells]]
        marks = np.zeros(self.ndofs)
        marks[self.cell2dof[cells][(owners >> opposite[:, None]) & 1 == 0]] = 1
        return np.flatnonzero(self._sum_shared(marks))

    def interpolate(self, f: Any) -> Array:
        """Return the DoFs of ``f``, which maps points (gdim, n) to (value_size, n), or is constant.

        Each lattice point is evaluated once.
        """
        values = call(f, self.ipoints.T, (self.value_size,), "f")
        at_dofs = np.take(values.T, self._dof2ipoint, axis=0)
        return np.einsum("ix,ix->i", at_dofs, self.dof2vector)

    def evaluate(self, u: npt.ArrayLike, points: npt.ArrayLike, cells: Any = None) -> Array:
        """Return the field at points (n, gdim), as (n, gdim) or, for a scalar, (n,).

        Args:
            u: Coefficients, (ndofs,).
            points: Coordinates, (n, gdim), or one point (gdim,), which drops the first axis.
            cells: The cell of each point, or one for all. If None they are found; a point on a
                facet then takes either side.
        """
        return self._evaluate(u, points, cells, None)

    def div(self, u: npt.ArrayLike, points: npt.ArrayLike, cells: Any = None) -> Array:
        """Return the divergence within cells, (n,). Arguments are as for `evaluate`."""
        return self._evaluate(u, points, cells, "div")

    def curl(self, u: npt.ArrayLike, points: npt.ArrayLike, cells: Any = None) -> Array:
        """Return the curl: (n,) in 2D, (n, 3) in 3D, and ``∂_i u_j − ∂_j u_i``, i < j, above."""
        return self._evaluate(u, points, cells, "curl")

    def to_lagrange(self, u: npt.ArrayLike) -> Array:
        """Return the field at each cell's lattice points, (ncells, npoints, gdim), exactly.

        A scalar space drops the last axis.
        """
        values = self._nodal(self._coefficients(u), slice(None)).swapaxes(1, 2)
        return np.ascontiguousarray(values[..., 0] if self._scalar else values)

    def from_lagrange(self, values: npt.ArrayLike, *, jumps: str = "average") -> Array:
        """Return the coefficients of nodal data; the inverse of `to_lagrange`.

        Args:
            values: A vector at each cell's lattice points, (ncells, npoints, gdim), or at each of
                `ipoints`, (nipoints, gdim). A scalar space drops the last axis.
            jumps: What to do where cells disagree on a DoF that they share, so that the data is
                not in the space. "average" takes their plain mean and keeps every other
                component. "error" refuses jumps above 1e-10 of the data's size.
        """
        if jumps not in ("average", "error"):
            raise ValueError(f"jumps must be 'average' or 'error', not {jumps!r}")
        tail = () if self._scalar else (self.value_size,)
        shapes = (*self.cell2ipoint.shape, *tail), (len(self.ipoints), *tail)
        with self._together():
            data = as_numbers(values, "values")
            if (shape := data.shape) not in shapes:
                raise ValueError(f"values must have shape {shapes[0]} or {shapes[1]}, not {shape}")
        data = data if data.shape == shapes[0] else data[self.cell2ipoint]
        data = data.reshape(*self.cell2ipoint.shape, self.value_size)[: self._owned_cells]
        dofs = self._by_frame(self.cell2dof[: self._owned_cells])
        vectors = self.dof2vector[dofs]
        readings = np.einsum("cqpx,cpx->cqp", vectors, data)
        counts = self._sum_shared(sum_by_index(dofs, np.ones(dofs.shape), self.ndofs))
        u = self._sum_shared(sum_by_index(dofs, readings, self.ndofs)) / counts
        if jumps == "error":
            allowed = 1e-10 * np.abs(data).max(initial=0) * np.linalg.norm(vectors, axis=-1)
            broken = dofs[np.abs(readings - u[dofs]) > allowed]
            if self._sum_ranks(len(broken)):
                place = self.dof2point[broken[0]].tolist() if len(broken) else "another rank"
                raise ValueError(f"the data is not conforming at {place}; pass jumps='average'")
        return u

    @property
    def _scalar(self) -> bool:
        return self.family in ("Lagrange", "DG")

    def _broken(self) -> "Space":
        """Return the same basis with no DoF shared, to get cell matrices from the assembler."""
        broken = Space.__new__(Space)
        broken._describe(self.mesh, self.family, self.basis)
        broken.ndofs, broken._duals = self.cell2dof.size, self._duals
        broken.cell2dof = frozen(np.arange(broken.ndofs).reshape(self.cell2dof.shape))
        return broken

    def _together(self) -> AbstractContextManager[None]:
        """Guard local work before a collective call, so that one rank's error reaches all."""
        return nullcontext()

    def _boundary_facets(self, where: Any) -> tuple[Array, Array]:
        _ = self.mesh._exterior  # collective at first, so outside the guard
        with self._together():
            return boundary_facets(self.mesh, where)

    def _sum_shared(self, values: Array) -> Array:
        """Add up each DoF's entries over the ranks that hold it."""
        return values

    def _coefficient(self, coefficient: Any, name: str) -> Any:
        """Turn another library's coefficient into numbers, or pass it on."""
        return coefficient

    def _sum_ranks(self, value: float) -> float:
        return value

    def _parts(self) -> list[slice]:
        return list(chunks(len(self.mesh.cells), self.basis.size * self.value_size, 2**17))

    def _by_frame(self, local: Array) -> Array:
        return local.reshape(len(local), self.value_size, self.basis.size)

    def _coefficients(self, u: npt.ArrayLike) -> Array:
        array = as_numbers(u, "u")
        if array.shape != (self.ndofs,):
            raise ValueError(f"u must have shape ({self.ndofs},) in this space, not {array.shape}")
        return array

    def _interpolate_at(self, f: Any, dofs: Array, name: str) -> Array:
        """Return some DoFs of ``f``, which need only be defined at their points."""
        values = call(f, self.dof2point[dofs].T, (self.value_size,), name)
        return np.einsum("xi,ix->i", values, self.dof2vector[dofs])

    def _nodal(self, u: Array, cells: slice | Array) -> Array:
        """Return the Cartesian components at lattice points, (ncells, value_size, npoints)."""
        return np.einsum(
            "cqp,cqxp->cxp", self._by_frame(u[self.cell2dof[cells]]), self._duals[cells]
        )

    def _operator(self, derivative: str | None, cells: slice | Array) -> Array:
        """Return ``B``, (ncells, size, P, value_size), with ``D(φ a) = Σ B[:, p, y] a_y ∂_p φ``.

        ``∂_p`` runs over the reference derivatives or, with no derivative, is the identity alone.
        """
        gradients = self.mesh.gradients[cells, 1:]
        if derivative is None:
            identity = np.eye(self.value_size)[:, None]
            return np.broadcast_to(identity, (len(gradients), *identity.shape))
        return gradients[:, None] @ operator_tensor(derivative, self.mesh.dim, self.value_size)

    def _tables(self, derivative: str | None, barycentric: Array) -> Array:
        """Return the ``∂_p φ`` of `_operator` at some points, (P, npoints, basis.size)."""
        order = int(derivative is not None)
        return self.basis.tabulate(order, barycentric[:, 1:])[order:]

    def _evaluate(self, u: Any, points: Any, cells: Any, derivative: str | None) -> Array:
        coefficients, x = self._coefficients(u), as_points(points, self.mesh.dim)
        given = np.asarray(points)
        eps = float(np.finfo(np.float32 if given.dtype == np.float32 else np.float64).eps)
        holders = self.mesh._locator.holders(x, cells, eps)
        size = self._operator(derivative, slice(0)).shape[1]
        values = np.empty((len(x), size), dtype=coefficients.dtype)
        for part in chunks(len(x), self.basis.size * self.value_size):
            at = holders[part]
            tables = self._tables(derivative, self.mesh._locator.barycentric(x[part], at))
            partials = np.einsum("pca,cya->cpy", tables, self._nodal(coefficients, at))
            values[part] = np.einsum("crpy,cpy->cr", self._operator(derivative, at), partials)
        values = values[:, 0] if size == 1 and (derivative or self._scalar) else values
        return values[0] if given.shape == (self.mesh.dim,) else values


def as_space(space: Any) -> Space:
    """Check the first argument of an operator."""
    if not isinstance(space, Space):
        raise TypeError(
            f"expected a tn.Space, not {type(space).__name__}; "
            "wrap a DOLFINx function space with fenicsx.space first"
        )
    return space
