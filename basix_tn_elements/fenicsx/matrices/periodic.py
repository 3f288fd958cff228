"""Periodic and Bloch conditions on a DOLFINx space. Every rank gets the whole boundary."""

import weakref
from collections.abc import Iterable, Iterator
from functools import lru_cache, partial
from typing import Any

import basix
import numpy as np

from basix_tn_elements.core.indexing import closure, lattice
from basix_tn_elements.elements.arguments import CELL_DIMS, cell_name
from basix_tn_elements.elements.definition import basix_entities
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.matrices.assembly import fixed_dofs, petsc_arrays, require_scalars
from basix_tn_elements.fenicsx.ranks import global_numbers, together
from basix_tn_elements.fenicsx.spaces.adapter import function_space
from basix_tn_elements.fenicsx.spaces.meshes import cell_entities, rank_mesh
from basix_tn_elements.meshes.matching import Boundary, match
from basix_tn_elements.meshes.topology import facet_vertices
from basix_tn_elements.spaces.boundary import Facets
from basix_tn_elements.spaces.integration import classes_of
from basix_tn_elements.spaces.periodic import PRECISION
from basix_tn_elements.spaces.periodic_dofs import Ties, Trace, as_shifts, find_ties
from basix_tn_elements.support.arrays import Array

_MAPS = (basix.MapType.identity, basix.MapType.covariantPiola, basix.MapType.contravariantPiola)
_known: dict[int, dict[Any, Ties]] = {}


def periodic_constraint(V: Any, shifts: Any, phases: Any = None, *, bcs: Iterable[Any] = ()) -> Any:
    """Return ``tn.periodic_constraint`` as a distributed ``PETSc.Mat``.

    Args:
        V: A DOLFINx space on simplices: t-n elements, Basix's Lagrange, Nédélec, RT or BDM, or a
            mix of those and discontinuous ones.
        shifts: As for ``tn.periodic_constraint``.
        phases: Likewise; complex ones need a complex PETSc.
        bcs: Dirichlet conditions, whose DoFs are to be zero; P has no column for them.
    """
    V = function_space(V)
    comm, index_map, bs = V.mesh.comm, V.dofmap.index_map, V.dofmap.index_map_bs
    with together(comm):
        vectors = as_shifts(shifts, V.mesh.geometry.dim)
    if len(set(comm.allgather(repr((vectors.tolist(), np.asarray(phases).tolist()))))) > 1:
        raise ValueError("shifts and phases differ between the ranks; give the same on all")
    if id(V) not in _known:
        weakref.finalize(V, _known.pop, id(V))
    known, key = (
        _known.setdefault(id(V), {}),
        (vectors.tobytes(), hash(V.mesh.geometry.x.tobytes())),
    )
    if not all(comm.allgather(key in known)):
        known[key] = _ties(V, vectors)
    start, stop = (bs * end for end in index_map.local_range)
    fixed = np.concatenate(
        comm.allgather(start + np.flatnonzero(fixed_dofs(V, bcs)[: stop - start]))
    )
    with together(comm):
        rows, count = known[key].constraint(phases, fixed, start, stop, bs * index_map.size_global)
        require_scalars(rows, "a phase")
    sizes = (stop - start, bs * index_map.size_global), (count, rows.shape[1])
    return load("petsc4py.PETSc").Mat().createAIJ(sizes, csr=petsc_arrays(rows), comm=comm)


def _ties(V: Any, shifts: Array) -> Ties:
    source, comm = V.mesh, V.mesh.comm
    if cell_name(V.ufl_element().cell) not in CELL_DIMS:
        raise ValueError("periodic conditions need a mesh of triangles or tetrahedra")
    leaves = [leaf for leaf in _leaves(V) if _has_trace(leaf.ufl_element())]
    if not leaves:
        raise ValueError("this space is discontinuous, and has no trace to make periodic")
    source.topology.create_entity_permutations()
    mesh = rank_mesh(source)
    facets = Facets(*np.nonzero(mesh.topology.exterior))
    local = facet_vertices(mesh.dim)[facets.opposite]

    def gathered(array: Array) -> Array:
        return np.concatenate(comm.allgather(array))

    vertices = global_numbers(source.topology.index_map(0))[
        cell_entities(source, 0)[facets.cells[:, None], local]
    ]
    boundary = Boundary(
        *map(gathered, (vertices, mesh.nodes[facets.vertices(mesh)], mesh.gradients[facets]))
    )
    matching = match(
        boundary, shifts, max(PRECISION, 16 * float(np.finfo(source.geometry.x.dtype).eps))
    )
    bs, local = V.dofmap.index_map_bs, gathered(local)
    numbers = (bs * global_numbers(V.dofmap.index_map)[:, None] + np.arange(bs)).ravel()
    infos, traces = gathered(source.topology.get_cell_permutation_info()[facets.cells]), []
    for leaf in leaves:
        # Where the transformations are permutations, DOLFINx has put them into the DoF map.
        kinds = infos * leaf.element.needs_dof_transformations
        traces.append(
            partial(
                _trace,
                leaf.ufl_element(),
                gathered(numbers[leaf.dofmap.list[facets.cells]]),
                local,
                kinds,
            )
        )
    return find_ties(matching, traces)


def _leaves(V: Any) -> Iterator[Any]:
    if V.num_sub_spaces == 0:
        yield V
    for i in range(V.num_sub_spaces):
        yield from _leaves(V.sub(i))


def _has_trace(element: Any) -> bool:
    if element.is_quadrature or not any(map(any, element.num_entity_dofs[:-1])):
        return False
    if element.map_type not in _MAPS or element.basix_element.interpolation_nderivs:
        raise ValueError(f"periodic conditions do not know the trace of {element.family_name}")
    return True


def _trace(
    element: Any, dofs: Array, local: Array, infos: Array, chosen: Array, orders: Array
) -> Trace:
    keys = np.column_stack([np.take_along_axis(local[chosen], orders, axis=1), infos[chosen]])
    kinds = np.empty(len(chosen), dtype=np.int64)
    tables: list[tuple[Array, ...]] = []
    for key, members in classes_of(keys):
        kinds[members] = len(tables)
        tables.append(_reference_trace(element, tuple(key[:-1].tolist()), int(key[-1])))
    columns, *others = (np.array(table)[kinds] for table in zip(*tables, strict=True))
    return Trace(dofs[chosen[:, None], columns], *others)


@lru_cache(maxsize=1024)
def _reference_trace(ufl_element: Any, vertices: tuple[int, ...], info: int) -> tuple[Array, ...]:
    """Pulled back to the facet's own coordinates, a trace does not depend on the geometry."""
    element, dim = ufl_element.basix_element, len(vertices)
    entities = basix_entities(cell_name(ufl_element.cell))
    columns: list[int] = []
    owners: list[int] = []
    for f in closure((*range(dim),)):
        own = element.entity_dofs[len(f) - 1][
            entities[len(f) - 1].index(tuple(sorted(vertices[i] for i in f)))
        ]
        columns, owners = columns + own, owners + [sum(2**i for i in f)] * len(own)
    corners, degree = np.eye(dim + 1, dim, -1)[list(vertices)], element.embedded_superdegree + 1
    points = lattice(dim - 1, degree) / degree @ corners
    values = np.ascontiguousarray(
        element.tabulate(0, points.astype(element.dtype))[0].swapaxes(0, 1)
    )
    if info:
        element.T_apply(values.reshape(-1), values[0].size, info)
    edges = corners[1:] - corners[0]
    if element.map_type == basix.MapType.covariantPiola:
        values = values @ edges.T
    elif element.map_type == basix.MapType.contravariantPiola:
        values = values @ [np.linalg.det(np.vstack([axis, edges])) for axis in np.eye(dim)]
    traces = values[columns].reshape(len(columns), -1).T.astype(np.float64)
    return np.array(columns), np.array(owners), traces, np.linalg.pinv(traces)
