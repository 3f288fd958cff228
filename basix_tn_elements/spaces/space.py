"""A finite element space as a few arrays, and the operations that need no integration."""

from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt

from basix_tn_elements.core.lagrange import LagrangeBasis, as_degree
from basix_tn_elements.elements.arguments import find_family
from basix_tn_elements.meshes.mesh import Mesh
from basix_tn_elements.spaces import cell_frames
from basix_tn_elements.spaces.boundary import Facets, select_facets
from basix_tn_elements.spaces.functions import call
from basix_tn_elements.spaces.moments import moment_dofs
from basix_tn_elements.spaces.numbering import number_dofs
from basix_tn_elements.spaces.records import SCALAR_FAMILIES, CellArrays, Layout
from basix_tn_elements.support.arrays import (
    Array,
    as_indices,
    as_numbers,
    as_points,
    chunks,
    distinct,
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
                "a file goes to tn.Mesh.read, "
                "a DOLFINx function space to fenicsx.space, and a form to fenicsx.LinearProblem"
            )
        # The package's other layers use layout, ranks and arrays, which are not public.
        layout = family if isinstance(family, Layout) else _layout(mesh, family, degree, frames)
        self.mesh, self.layout, self.ranks = mesh, layout, layout.ranks
        self.family, self.basis, self.degree = layout.family, layout.basis, layout.basis.degree
        self.ndofs, self.cell2dof = layout.numbering.ndofs, layout.numbering.cell2dof
        self.value_size = size = self.cell2dof.shape[1] // self.basis.size
        duals = np.empty((len(self.cell2dof), size, size, self.basis.size))
        for part in self._parts():
            duals[part] = np.moveaxis(layout.frames(part, True), 1, -1)
        self.arrays = CellArrays(
            self.basis,
            self.ndofs,
            mesh.topology.owned,
            self.cell2dof,
            frozen(duals),
            mesh.gradients,
            mesh.cell_volumes,
        )

    def __repr__(self) -> str:
        return f"Space({self.family!r}, degree {self.degree}, {self.ndofs} DoFs, on {self.mesh})"

    @cached_property
    def cell2ipoint(self) -> Array:
        """The `ipoints` of each cell, in dictionary order, (ncells, npoints)."""
        return _number_points(self.mesh, self.degree)

    @cached_property
    def ipoints(self) -> Array:
        """The coordinates of the mesh's lattice points, (nipoints, gdim)."""
        return _place_points(self.mesh, self.basis, self.cell2ipoint)

    @cached_property
    def dof2point(self) -> Array:
        """The point of each DoF, (ndofs, gdim)."""
        return frozen(np.take(self.ipoints, self._dof2ipoint, axis=0))

    @cached_property
    def dof2vector(self) -> Array:
        """The direction of each DoF, (ndofs, value_size)."""
        vectors = np.empty((self.ndofs, self.value_size))
        for part in self._parts():
            dofs = self.arrays.by_frame(self.cell2dof[part]).swapaxes(1, 2)
            put_rows(vectors, dofs, self.layout.frames(part, False))
        return frozen(vectors)

    @cached_property
    def _dof2ipoint(self) -> Array:
        points = np.empty(self.ndofs, dtype=np.int64)
        points[self.arrays.by_frame(self.cell2dof)] = self.cell2ipoint[:, None]
        return points

    def boundary_dofs(self, where: Any = None) -> Array:
        """Return the sorted DoFs that fix the trace on some facets: normal, tangential or whole.

        Args:
            where: None selects the whole boundary. A function from points (gdim, n) to n booleans
                selects the boundary facets whose vertices all pass. A tag or a name selects that
                group of facets, inside the mesh too. A list selects what any of its members does.
        """
        return facet_dofs(self, select_facets(self.mesh, self.ranks, where))

    def interpolate(self, f: Any, *, method: str = "point") -> Array:
        """Return the DoFs of ``f``, which maps points (gdim, n) to (value_size, n), or is constant.

        Args:
            f: The field.
            method: "point" evaluates each lattice point once. Those lie on vertices and edges, so
                it is safe only if ``f`` is continuous. "moment" gives the interpolant of BDM and
                N2E that commutes with div and curl. It is exact for every field of the space,
                however that jumps between cells, and samples no vertex.
        """
        if method == "moment":
            dofs, values = moment_dofs(self, f, "f")
            u = np.zeros(self.ndofs, dtype=values.dtype)
            u[dofs] = values
            return u
        if method != "point":
            raise ValueError(f"method must be 'point' or 'moment', not {method!r}")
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
        values = self.arrays.nodal(self.arrays.coefficients(u), slice(None)).swapaxes(1, 2)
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
        tail = () if self._scalar else (self.value_size,)
        shapes = (*self.cell2ipoint.shape, *tail), (len(self.ipoints), *tail)
        with self.ranks.together():
            if jumps not in ("average", "error"):
                raise ValueError(f"jumps must be 'average' or 'error', not {jumps!r}")
            data = as_numbers(values, "values")
            if (shape := data.shape) not in shapes:
                raise ValueError(f"values must have shape {shapes[0]} or {shapes[1]}, not {shape}")
        data = data if data.shape == shapes[0] else data[self.cell2ipoint]
        data = data.reshape(*self.cell2ipoint.shape, self.value_size)[: self.arrays.owned]
        dofs = self.arrays.by_frame(self.cell2dof[: self.arrays.owned])
        vectors = self.dof2vector[dofs]
        readings = np.einsum("cqpx,cpx->cqp", vectors, data)
        counts = self.ranks.sum_shared(sum_by_index(dofs, np.ones(dofs.shape), self.ndofs))
        u = self.ranks.sum_shared(sum_by_index(dofs, readings, self.ndofs)) / counts
        broken = dofs[:0].ravel()
        if jumps == "error":
            allowed = 1e-10 * np.abs(data).max(initial=0) * np.linalg.norm(vectors, axis=-1)
            broken = dofs[np.abs(readings - u[dofs]) > allowed]
        if self.ranks.sum(len(broken)):
            place = self.dof2point[broken[0]].tolist() if len(broken) else "another rank"
            raise ValueError(f"the data is not conforming at {place}; pass jumps='average'")
        return u

    @property
    def _scalar(self) -> bool:
        return self.family in SCALAR_FAMILIES

    def _parts(self) -> list[slice]:
        return list(chunks(len(self.mesh.cells), self.basis.size * self.value_size, 2**17))

    def _evaluate(self, u: Any, points: Any, cells: Any, derivative: str | None) -> Array:
        coefficients, x = self.arrays.coefficients(u), as_points(points, self.mesh.dim)
        given = np.asarray(points)
        eps = float(np.finfo(np.float32 if given.dtype == np.float32 else np.float64).eps)
        holders = self.mesh.locator.holders(x, cells, eps)
        size = self.arrays.operator(derivative, slice(0)).shape[1]
        values = np.empty((len(x), size), dtype=coefficients.dtype)
        for part in chunks(len(x), self.basis.size * self.value_size):
            at = holders[part]
            tables = self.arrays.tables(derivative, self.mesh.locator.barycentric(x[part], at))
            partials = np.einsum("pca,cya->cpy", tables, self.arrays.nodal(coefficients, at))
            values[part] = np.einsum("crpy,cpy->cr", self.arrays.operator(derivative, at), partials)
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


def as_dofs(V: Space, dofs: Any, name: str) -> Array:
    """Check a caller's list of DoFs, and return it sorted; None is the empty list."""
    if isinstance(dofs, str):
        raise ValueError(f"{name} must list DoFs; pass V.boundary_dofs({dofs!r})")
    listed = distinct(as_indices([] if dofs is None else dofs, name))
    if len(listed) and not 0 <= listed[0] <= listed[-1] < V.ndofs:
        raise ValueError(f"{name} must list DoFs from 0 to {V.ndofs - 1}, as boundary_dofs does")
    return listed


def facet_dofs(V: Space, facets: Facets) -> Array:
    """Return the sorted DoFs that fix the trace on some facets, on whichever rank those are."""
    numbering = V.layout.numbering
    owners = numbering.owners[numbering.classes[facets.cells]]
    marks = np.zeros(V.ndofs)
    marks[V.cell2dof[facets.cells][(owners >> facets.opposite[:, None]) & 1 == 0]] = 1
    return np.flatnonzero(V.ranks.sum_shared(marks))


def _layout(mesh: Mesh, family: Any, degree: int, frames: Any) -> Layout:
    """Check the arguments of `Space`, and lay the space out as the paper does."""
    name = find_family(family) or _OTHER_FAMILIES.get(str(family).lower())
    if name is None:
        raise ValueError(
            f"unknown family {family!r}; "
            "choose from 'BDM', 'N2E', 'Lagrange', 'DG' and 'vector Lagrange'"
        )
    if frames is not None and name != "vector Lagrange":
        raise ValueError(f"{name} has frames of its own; frames is for 'vector Lagrange'")
    basis = LagrangeBasis(mesh.dim, as_degree(degree, mesh.dim, int(name != "DG")))
    size = 1 if name in SCALAR_FAMILIES else mesh.dim
    nbytes = 8 * len(mesh.cells) * basis.size * size * (size + 1)
    require_memory(nbytes, "the space", "use fewer cells or a lower degree")
    source: cell_frames.FrameSource
    if name in ("BDM", "N2E"):
        source = cell_frames.PaperFrames(mesh, name, basis.degree)
    elif frames is None:
        source = cell_frames.CartesianFrames(basis.size, size)
    else:
        cell2ipoint = _number_points(mesh, basis.degree)
        source = cell_frames.GivenFrames(
            frames, _place_points(mesh, basis, cell2ipoint), cell2ipoint
        )
    return Layout(name, basis, number_dofs(mesh, name, basis.degree), source)


def _number_points(mesh: Mesh, degree: int) -> Array:
    return number_dofs(mesh, "Lagrange" if degree else "DG", degree).cell2dof


def _place_points(mesh: Mesh, basis: LagrangeBasis, cell2ipoint: Array) -> Array:
    points = np.empty((cell2ipoint.max(initial=-1) + 1, mesh.dim))
    for part in chunks(len(mesh.cells), basis.size * mesh.dim, 2**17):
        vertices = np.take(mesh.nodes, mesh.cells[part].T, axis=0)
        put_rows(points, cell2ipoint[part].T, np.tensordot(basis.nodes, vertices, 1))
    return frozen(points)
