"""The frames at every lattice point of every cell.

A source of frames maps a slice of cells to their DoF vectors or, if asked, the dual vectors, as
an array (ncells, npoints, vector, component).
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from basix_tn_elements.core.indexing import supports
from basix_tn_elements.core.tn_frames import normal_scales, unit_frames
from basix_tn_elements.meshes.mesh import Mesh
from basix_tn_elements.meshes.topology import corners
from basix_tn_elements.spaces.functions import call
from basix_tn_elements.spaces.numbering import sorted_points
from basix_tn_elements.support.arrays import Array, as_numbers

FrameSource = Callable[[slice, bool], Array]


class PaperFrames:
    """The paper's unit t-n frames. A facet's normal points out of its first cell."""

    def __init__(self, mesh: Mesh, family: str, degree: int) -> None:
        self.mesh, self.family = mesh, family
        inside = supports(mesh.dim, degree)
        self.subsimplices = sorted(set(inside))
        numbers = np.array([self.subsimplices.index(e) for e in inside])
        self.point2subsimplex = numbers[sorted_points(mesh, degree)]
        self.signs = _normal_signs(mesh) if family == "BDM" else np.ones((len(mesh.cells), 0))

    def __call__(self, part: slice, dual: bool) -> Array:
        mesh, count = self.mesh, part.stop - part.start
        orders, classes = mesh.topology.orders[0], mesh.topology.orders[1][part]
        x = corners(mesh.nodes, mesh.topology.sorted_cells[part])
        rows = np.take(orders, classes, axis=0).T + (mesh.dim + 1) * np.arange(count)
        gradients = np.take(mesh.gradients[part].reshape(-1, mesh.dim), rows, axis=0)
        gradients = np.ascontiguousarray(gradients.swapaxes(1, 2))
        frames = np.empty((len(self.subsimplices), count, mesh.dim, mesh.dim))
        for frame, e in zip(frames, self.subsimplices, strict=True):
            pair = unit_frames(self.family, e, x, gradients, self.signs[part].T)
            frame[:] = np.moveaxis(pair[dual], -1, 0)
        rows = np.take(self.point2subsimplex, classes, axis=0) * count + np.arange(count)[:, None]
        return np.take(frames.reshape(-1, mesh.dim, mesh.dim), rows, axis=0)


def _normal_signs(mesh: Mesh) -> Array:
    """Return ±1 for each vertex of each sorted cell: the opposite normal is ±∇λ."""
    orders, classes = mesh.topology.orders
    parities = np.rint(np.linalg.det(np.eye(mesh.dim + 1)[orders]))
    signs = np.sign(normal_scales(mesh.dim, mesh.determinants * parities[classes])).T.ravel()
    faces, cell2face = mesh.topology.table(mesh.dim - 1)
    opposite = cell2face[:, ::-1].ravel()
    first = np.full(len(faces), len(opposite))
    np.minimum.at(first, opposite, np.arange(len(opposite)))
    return (-signs * signs[first][opposite]).reshape(mesh.cells.shape)


class CartesianFrames:
    """The coordinate axes; for a scalar space, the number one."""

    def __init__(self, npoints: int, components: int) -> None:
        self.shape = (npoints, components, components)

    def __call__(self, part: slice, dual: bool) -> Array:
        return np.broadcast_to(np.eye(self.shape[1]), (part.stop - part.start, *self.shape))


class GivenFrames:
    """A caller's frame at each lattice point of the mesh."""

    def __init__(self, frames: Any, ipoints: Array, cell2ipoint: Array) -> None:
        count, dim = ipoints.shape
        if callable(frames):
            frames = np.moveaxis(call(frames, ipoints.T.copy(), (dim, dim), "frames"), -1, 0)
        vectors = as_numbers(frames, "frames", real=True).copy()
        if vectors.shape not in ((count, dim, dim), (dim, dim)):
            raise ValueError(
                f"frames must have shape {(count, dim, dim)}, one frame for each lattice point and "
                f"one vector a row, not {vectors.shape}"
            )
        vectors = np.broadcast_to(vectors, (count, dim, dim))
        lengths = np.linalg.norm(vectors, axis=2)
        flat = np.abs(np.linalg.det(vectors)) <= 1e-12 * lengths.prod(axis=1)
        if flat.any():
            point = int(np.argmax(flat))
            raise ValueError(
                f"the frame at point {point}, {ipoints[point].tolist()}, is singular; "
                "its vectors must be linearly independent"
            )
        self.pair = vectors, np.linalg.inv(vectors).swapaxes(1, 2)
        self.cell2ipoint = cell2ipoint

    def __call__(self, part: slice, dual: bool) -> Array:
        return self.pair[dual][self.cell2ipoint[part]]
