"""Fields as VTU files for ParaView."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from basix_tn_elements.core.lagrange import LagrangeBasis
from basix_tn_elements.meshes.kuhn import lattice_cells
from basix_tn_elements.meshes.mesh import Mesh, same_mesh
from basix_tn_elements.spaces.records import SCALAR_FAMILIES
from basix_tn_elements.spaces.space import Space, as_space
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.files import atomic_path

_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def broken_grid(mesh: Mesh, degree: int) -> tuple[Array, Array]:
    """Cut each cell along its lattice into linear cells that share no node with its neighbours'."""
    lattice = LagrangeBasis(mesh.dim, degree).nodes
    points = (lattice @ mesh.nodes[mesh.cells]).reshape(-1, mesh.dim)
    pieces = lattice_cells(mesh.dim, degree)
    cells = (len(lattice) * np.arange(len(mesh.cells))[:, None, None] + pieces).reshape(
        -1, mesh.dim + 1
    )
    inverted = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
    cells[inverted, :2] = cells[inverted, 1::-1]
    return points, cells


def on_broken_grid(space: Space, u: Any, degree: int) -> Array:
    """Return a field at the points of `broken_grid`, (npoints, value_size)."""
    table = space.arrays.tables(None, LagrangeBasis(space.mesh.dim, degree).nodes)[0]
    nodal = space.arrays.nodal(space.arrays.coefficients(u), slice(None))
    return (table @ nodal.swapaxes(1, 2)).reshape(-1, space.value_size)


def write_vtu(path: str | os.PathLike[str], fields: Mapping[str, tuple[Space, Any]]) -> None:
    """Write fields of one mesh, exact at each cell's own lattice points, so that jumps show.

    Args:
        path: The file, ending in ".vtu".
        fields: A space and coefficients for each name, as in ``{"E": (V, u)}``. A name is any
            text. A complex field is written as two, with "_real" and "_imag" after its name. The
            cells' tags are written too, as "cell_tags".
    """
    import meshio

    if Path(path).suffix.lower() != ".vtu":
        raise ValueError(f"{path} must end in .vtu, by which ParaView knows the format")
    if not (
        isinstance(fields, Mapping)
        and fields
        and all(isinstance(f, tuple) for f in fields.values())
    ):
        raise ValueError("fields must map names to pairs, as in {'E': (V, u)}")
    spaces = [as_space(space) for space, _ in fields.values()]
    mesh, degree = spaces[0].mesh, max(1, *(space.degree for space in spaces))
    for space in spaces:
        if not same_mesh(mesh, space.mesh):
            raise ValueError("the fields are on different meshes; write one file for each")
        if space.ranks.distributed:
            raise ValueError("this space is spread over MPI ranks; write it with dolfinx.io")
    if mesh.dim > 3:
        raise ValueError("VTU holds three dimensions at most; evaluate the field on a slice")
    data: dict[str, Array] = {}
    for name, (space, u) in fields.items():
        if not isinstance(name, str):
            raise ValueError(f"a field's name must be a string, not {name!r}")
        if not name or _NOT_IN_XML.search(name):
            raise ValueError(
                f"the name {name!r} is empty or holds a control character, which XML cannot"
            )
        values = on_broken_grid(space, u, degree)
        values = values[:, 0] if space.family in SCALAR_FAMILIES else _in_3d(values)
        parts = {f"{name}_real": values.real, f"{name}_imag": values.imag}
        parts = parts if np.iscomplexobj(values) else {name: values}
        if clash := data.keys() & parts.keys():
            raise ValueError(f"two fields would be called {clash.pop()!r}; rename one")
        data |= parts
    points, cells = broken_grid(mesh, degree)
    grid = meshio.Mesh(
        _in_3d(points),
        [(("line", "triangle", "tetra")[mesh.dim - 1], cells)],
        # meshio writes a name as it is, in the locale's encoding.
        point_data={_escaped(name): values for name, values in data.items()},
        cell_data={"cell_tags": [np.repeat(mesh.cell_tags, degree**mesh.dim)]},
    )
    with atomic_path(path) as scratch:
        meshio.vtu.write(scratch, grid)


def _escaped(name: str) -> str:
    return re.sub(r"""[^ -~]|[<>&"']""", lambda found: f"&#{ord(found[0])};", name)


def _in_3d(vectors: Array) -> Array:
    return np.pad(vectors, [(0, 0), (0, 3 - vectors.shape[1])])
