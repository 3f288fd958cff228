"""Load vectors of dipoles and wires, and of ordinary sources beside them."""

from collections.abc import Mapping
from typing import Any

import basix.ufl
import numpy as np
import ufl

from basix_tn_elements.assembly.thin_sources import point_loads
from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.ranks import DolfinxRanks, together
from basix_tn_elements.fenicsx.spaces.meshes import rank_mesh
from basix_tn_elements.fenicsx.spaces.recognition import piola_family
from basix_tn_elements.fenicsx.spaces.transfers import Numbered
from basix_tn_elements.meshes.mesh import Mesh
from basix_tn_elements.spaces.functions import call
from basix_tn_elements.spaces.integration import classes_of
from basix_tn_elements.spaces.sources import THIN, Dipole, Sheet, Wire, summands
from basix_tn_elements.support.arrays import Array, chunks, sum_by_index


def load_vector(V: Any, source: Any) -> Any:
    """Return the load of a source as a ``PETSc.Vec``, added up over the ranks, with its ghosts set.

    Args:
        V: N1curl, N2curl, RT or BDM, Basix's or ours, or scalar Lagrange or DG. For ``W.sub(i)``
            the vector is W's.
        source: A `Dipole` or a `Wire`, the same on all ranks, in cells that are not curved; a
            constant, a function of position or a UFL expression; or a list of those, which add.
            In a scalar space a dipole's moment is a number, which makes a well.
    """
    versions.require_release()
    values, index_map = local_load(V, summands(source)), V.dofmap.index_map
    PETSc, sizes = load("petsc4py.PETSc"), (index_map.size_local, index_map.size_global)
    vector = PETSc.Vec().createGhost(
        index_map.ghosts.astype(PETSc.IntType), sizes, comm=V.mesh.comm
    )
    with vector.localForm() as local:
        local.array_w[:] = values
    return vector


def local_load(V: Any, parts: list[Any]) -> Array:
    """Return the entries that this rank has of the sum of the sources' loads, ghosts last."""
    check_parts(V, parts)
    dtype = np.dtype(load("petsc4py.PETSc").ScalarType)
    index_map, space = V.dofmap.index_map, Numbered(V)
    size = index_map.size_local + index_map.num_ghosts
    total, mesh = (
        np.zeros(size),
        rank_mesh(V.mesh) if any(isinstance(p, THIN) for p in parts) else None,
    )
    for part in parts:
        if isinstance(part, Dipole | Wire):
            assert mesh is not None
            total = total + _thin_load(V, space, mesh, part, size)
        else:
            values = _spread_load(space.space, part, dtype)
            total = total.astype(np.result_type(total, values))
            places = np.empty(len(values), dtype=np.int64)
            places[space.space.dofmap.list] = V.dofmap.list
            total[places] += values
    total = DolfinxRanks(V.mesh.comm, index_map).sum_shared(total)
    with together(V.mesh.comm):
        return _as_scalars(total, dtype)


def check_parts(V: Any, parts: list[Any]) -> None:
    """Refuse a space that takes no sources, and any of the sources that it does not take."""
    if not isinstance(V, load("dolfinx.fem").FunctionSpace):
        raise TypeError(f"expected a dolfinx.fem.FunctionSpace, not {type(V).__name__}")
    scalar, dim = _is_lagrange(V.ufl_element()), V.mesh.topology.dim
    if not (scalar or piola_family(V.ufl_element())) or V.mesh.geometry.dim != dim:
        raise ValueError(
            "a source needs N1curl, N2curl, RT, BDM, or scalar Lagrange or DG, on triangles in 2D "
            "or on tetrahedra; of a mixed space, pass W.sub(i)"
        )
    if V.dofmap.index_map_bs != 1:
        raise ValueError(
            "a source cannot drive one component of a vector-valued Lagrange or DG space; make "
            "the components the parts of a mixed element"
        )
    for part in parts:
        if scalar and isinstance(part, Wire | Sheet):
            raise ValueError(
                f"a {type(part).__name__} carries a vector, and this space is scalar; a well is a "
                "Dipole with a number for its moment"
            )
        if scalar and isinstance(part, Dipole) and part.moment.size != 1:
            raise ValueError(
                f"a Dipole's moment must be a number in a scalar space, not {part.moment.tolist()}"
            )
        if getattr(part, "ufl_shape", shape := _value_shape(V)) != shape:
            raise ValueError(f"a source must have the shape {shape} here, not {part.ufl_shape}")
        if isinstance(part, Sheet):
            raise ValueError(
                "in DOLFINx a Sheet is already a term of L: write inner(current, v('+')) * dS(tag) "
                "with a tangential current, or the same with ds on the boundary"
            )
        if isinstance(part, Mapping):
            raise ValueError("in DOLFINx a source by tag is a term of L: write it with dx(tag)")


def _is_lagrange(element: Any) -> bool:
    """Tell whether this is scalar Lagrange or DG, on triangles or tetrahedra."""
    return (
        not (element.is_mixed or element.is_quadrature)
        and element.reference_value_shape == ()
        and element.element_family == basix.ElementFamily.P
        and element.cell_type.name in ("triangle", "tetrahedron")
    )


def _value_shape(V: Any) -> tuple[int, ...]:
    return tuple(V.ufl_element().reference_value_shape)


def _thin_load(V: Any, space: Numbered, mesh: Mesh, source: Dipole | Wire, size: int) -> Array:
    eps = float(np.finfo(V.mesh.geometry.x.dtype).eps)
    loads = point_loads(mesh, space.ranks, source, space.degree, space.element.value_size, eps)
    V.mesh.topology.create_entity_permutations()
    infos, total = V.mesh.topology.get_cell_permutation_info(), np.zeros(size)
    with space.ranks.together():
        _require_straight(V.mesh, mesh, loads.cells, loads.points, source, eps)
    for part in chunks(len(loads.cells), space.element.dim * mesh.dim, 2**22):
        cells, x, vectors = (array[part] for array in loads)
        maps = _push_forwards(space.family, mesh, cells)
        points = mesh.locator.barycentric(x, cells)[:, 1:].astype(space.element.dtype, order="C")
        moments = np.einsum(
            "pir,prx,px->pi", space.element.tabulate(0, points)[0], maps, vectors, optimize=True
        )
        for (info,), chosen in classes_of(infos[cells, None].astype(np.int64)):
            moments[chosen] = moments[chosen] @ space.turn(int(info)).T
        total = total + sum_by_index(V.dofmap.list[cells], moments, size)
    return total


def _push_forwards(family: str, mesh: Mesh, cells: Array) -> Array:
    """Return the maps from reference values to physical ones, [cell, reference, physical]."""
    if family == "Lagrange":
        return np.ones((len(cells), 1, 1))
    covariant = mesh.gradients[cells, 1:]
    if family == "N2E":
        return covariant
    return np.linalg.inv(covariant).swapaxes(1, 2) / mesh.determinants[cells, None, None]


def _require_straight(
    domain: Any, mesh: Mesh, cells: Array, x: Array, source: Any, eps: float
) -> None:
    """A curved cell's nodes are not where those of the straight one would be."""
    if versions.geometry_degree(domain) > 1:
        reference = domain.ufl_domain().ufl_coordinate_element().basix_element.points
        nodes = domain.geometry.x[versions.geometry_dofmap(domain)[cells], : mesh.dim]
        edges = nodes[:, 1 : mesh.dim + 1] - nodes[:, :1]
        bends = np.abs(nodes - nodes[:, :1] - reference @ edges).max(axis=(1, 2))
        if (
            curved := bends
            > 1e-9 * np.abs(edges).max(axis=(1, 2)) + 16 * eps * np.abs(x).max(axis=1)
        ).any():
            raise ValueError(
                f"the {type(source).__name__} lies in a curved cell, at {x[curved][0].tolist()}; "
                "move it away from the curved walls, or use a mesh of first order"
            )


def _spread_load(V: Any, source: Any, dtype: np.dtype) -> Array:
    fem, shape, measure = load("dolfinx.fem"), _value_shape(V), ufl.dx(V.mesh)
    if not hasattr(source, "ufl_shape"):
        degree = 2 * V.ufl_element().embedded_superdegree + 4 * callable(source)
        samples = basix.ufl.quadrature_element(V.mesh.basix_cell(), shape, degree=degree)
        given, source = source, fem.Function(fem.functionspace(V.mesh, samples), dtype=dtype)
        x = source.function_space.tabulate_dof_coordinates()
        with together(V.mesh.comm):
            values = call(given, x.T, shape, "the source") if len(x) else np.empty(0)
            source.x.array[:] = _as_scalars(values.T.ravel(), dtype)
        measure = measure(degree=degree)
    return fem.assemble_vector(
        fem.form(ufl.inner(source, ufl.TestFunction(V)) * measure)
    ).array.copy()


def _as_scalars(values: Array, dtype: np.dtype) -> Array:
    if dtype.kind != "c" and values.imag.any():
        raise ValueError("the source is complex, and so needs a complex build of DOLFINx")
    return (values if dtype.kind == "c" else values.real).astype(dtype)
