"""A Nédélec space's tangential traces at the quadrature points of some boundary facets."""

from typing import Any, NamedTuple

import basix
import numpy as np
import ufl

from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.matrices.assembly import require_scalars
from basix_tn_elements.fenicsx.ranks import DolfinxRanks, global_numbers, together
from basix_tn_elements.fenicsx.spaces.meshes import cell_entities
from basix_tn_elements.support.arrays import Array, as_numbers

_TRIANGLE, _TETRAHEDRON = basix.CellType.triangle, basix.CellType.tetrahedron


class Traces(NamedTuple):
    """Arrays with one facet a row. The potentials are those whose gradients are traces.

    Attributes:
        points: The quadrature points, (nfacets, npoints, 3).
        weights: Their weights, (nfacets, npoints).
        epsilon: The permittivity at the points.
        mu: The permeability at the points.
        dofs: The global numbers of the DoFs on each facet's closure, (nfacets, ndofs).
        fixed: Whether each of these DoFs is metal.
        values: Their functions' tangential parts, (nfacets, npoints, 3, ndofs).
        curls: The normal parts of the curls, (nfacets, npoints, 1, ndofs).
        nodes: Each potential's lattice point, as a sorted list of global vertices with repeats,
            (nfacets, nnodes, degree).
        grounded: Whether each potential's point is on metal.
        potentials: The potentials' values, (nfacets, npoints, 1, nnodes).
        gradients: Their surface gradients, (nfacets, npoints, 3, nnodes).
    """

    points: Array
    weights: Array
    epsilon: Array
    mu: Array
    dofs: Array
    fixed: Array
    values: Array
    curls: Array
    nodes: Array
    grounded: Array
    potentials: Array
    gradients: Array


def port_traces(V: Any, facets: Any, fixed: Array, epsilon: Any, mu: Any) -> Traces:
    """Return the traces on the facets that this rank owns. This is collective."""
    mesh, element = V.mesh, V.ufl_element().basix_element
    cells, sides = _cells_and_sides(mesh, facets)
    degree = 2 * (element.embedded_superdegree + versions.geometry_degree(mesh))
    rule, weights = basix.make_quadrature(_TRIANGLE, degree)
    corners = np.array(basix.topology(_TETRAHEDRON)[2])
    origins = basix.geometry(_TETRAHEDRON)[corners[:, 0], None]
    tangents = basix.geometry(_TETRAHEDRON)[corners[:, 1:]] - origins
    X = (origins + rule @ tangents).reshape(-1, 3)

    def tabulate(element: Any) -> Array:
        """Return the values and the two derivatives along each side, as (3, side, point, …)."""
        table = element.tabulate(1, X.astype(element.dtype))
        table = table.reshape(4, 4, len(rule), *table.shape[2:])
        return np.concatenate([table[:1], np.einsum("sak,ks...->as...", tangents, table[1:])])

    shapes = tabulate(mesh.ufl_domain().ufl_coordinate_element().basix_element)[..., 0]
    coordinates = mesh.geometry.x[versions.geometry_dofmap(mesh)[cells]].astype(float)
    points, *columns = shapes[:, sides] @ (coordinates - coordinates[:, :1])
    jacobians = np.stack(columns, axis=-1)
    metrics = jacobians.swapaxes(2, 3) @ jacobians
    areas, piola = np.sqrt(np.linalg.det(metrics)), jacobians @ np.linalg.inv(metrics)

    closures = np.array(element.entity_closure_dofs[2])
    table = np.einsum("dsqik,sak->dsqai", tabulate(element), tangents)
    table = np.stack([table[:, side][..., dofs] for side, dofs in enumerate(closures)], axis=1)
    mixes = _transformations(V, cells, closures[sides])[:, None]
    curls = (table[1, :, :, 1:] - table[2, :, :, :1])[sides] @ mixes / areas[..., None, None]
    dofs = np.take_along_axis(V.dofmap.list[cells], closures[sides], axis=1)

    order = element.embedded_subdegree + 1
    lagrange, lattice = (
        basix.create_element(basix.ElementFamily.P, _TRIANGLE, order, basix.LagrangeVariant[name])
        for name in ("gll_warped", "equispaced")
    )
    counts = np.rint(order * lattice.points).astype(int)
    repeats = np.array([np.repeat(range(3), [order - i - j, i, j]) for i, j in counts])
    vertices = global_numbers(mesh.topology.index_map(0))[cell_entities(mesh, 0)[cells]]
    nodes = np.sort(np.take_along_axis(vertices, corners[sides], axis=1)[:, repeats])
    scalars = lagrange.tabulate(1, rule)[..., 0].swapaxes(0, 1)

    grounded = np.repeat(fixed[dofs].all(axis=1)[:, None], lagrange.dim, axis=1)
    edges = basix.topology(_TETRAHEDRON)[1]
    for ends, on_edge in zip(
        basix.topology(_TRIANGLE)[1], lagrange.entity_closure_dofs[1], strict=True
    ):
        local = np.array([element.entity_dofs[1][edges.index(list(c[ends]))] for c in corners])
        is_metal = fixed[V.dofmap.list[cells[:, None], local[sides]]].all(axis=1)
        grounded[:, on_edge] |= is_metal[:, None]

    epsilon, mu = (
        _sample(mesh, material, name, X, cells).reshape(-1, 4, len(rule))[range(len(cells)), sides]
        for material, name in ((epsilon, "epsilon"), (mu, "mu"))
    )
    return Traces(
        points + coordinates[:, :1],
        weights * areas,
        epsilon,
        mu,
        global_numbers(V.dofmap.index_map)[dofs],
        fixed[dofs],
        piola @ table[0][sides] @ mixes,
        curls,
        nodes,
        grounded,
        np.tile(scalars[:, :1], (len(cells), 1, 1, 1)),
        piola @ scalars[:, 1:],
    )


def _cells_and_sides(mesh: Any, facets: Any) -> tuple[Array, Array]:
    """Return the cell of each owned facet that any rank lists, and its place in that cell."""
    cell2facet, topology = cell_entities(mesh, 2), mesh.topology
    topology.create_connectivity(2, 3)
    index_map, outer = topology.index_map(2), load("dolfinx.mesh").exterior_facet_indices(topology)
    marks = np.zeros(index_map.size_local + index_map.num_ghosts)
    with together(mesh.comm):
        if (facets := np.asarray(facets)).size:
            if facets.dtype.kind not in "iu" or facets.min() < 0 or facets.max() >= len(marks):
                raise ValueError(
                    "facets must hold the local indices of facets, as tags.find(value) and "
                    "locate_entities_boundary return them"
                )
            marks[facets] = 1
    marks = DolfinxRanks(mesh.comm, index_map).sum_shared(marks)
    owned = np.flatnonzero(marks[: index_map.size_local])
    total, inner = mesh.comm.allreduce(np.array([len(owned), len(np.setdiff1d(owned, outer))]))
    if not total:
        raise ValueError("facets is empty on every rank; check the port's tag or its locator")
    if inner:
        raise ValueError(
            f"{inner} of the port's {total} facets are not on the boundary; end the mesh at the "
            "port, and find its facets with locate_entities_boundary"
        )
    links = topology.connectivity(2, 3)
    cells = links.array[links.offsets[owned]]
    return cells, np.argmax(cell2facet[cells] == owned[:, None], axis=1)


def _transformations(V: Any, cells: Array, closures: Array) -> Array:
    """Return the transpose of each cell's DoF transformation, among some of its DoFs."""
    V.mesh.topology.create_entity_permutations()
    element = V.ufl_element().basix_element
    kinds, places = np.unique(
        V.mesh.topology.get_cell_permutation_info()[cells], return_inverse=True
    )
    matrices = np.tile(np.eye(element.dim, dtype=element.dtype), (len(kinds), 1, 1))
    # DOLFINx folds a mere permutation into its DoF map.
    if V.element.needs_dof_transformations:
        for matrix, kind in zip(matrices, kinds, strict=True):
            element.T_apply(matrix.reshape(-1), element.dim, int(kind))
    return matrices[places[:, None, None], closures[:, None], closures[:, :, None]]


def _sample(mesh: Any, material: Any, name: str, X: Array, cells: Array) -> Array:
    """Return a material's values at some reference points of each cell."""
    is_ufl = isinstance(material, ufl.core.expr.Expr)
    if material.ufl_shape if is_ufl else np.ndim(material):
        raise ValueError(f"{name} must be one number or a scalar UFL expression, such as a DG0 one")
    if is_ufl and (domains := ufl.domain.extract_domains(material)):
        if set(domains) != {mesh.ufl_domain()}:
            raise ValueError(f"{name} is on another mesh; define it on that of V")
        points = X.astype(mesh.geometry.x.dtype)
        expression = load("dolfinx.fem").Expression(material, points, comm=mesh.comm)
        return expression.eval(mesh, cells) if len(cells) else np.empty((0, len(X)))
    number = as_numbers(complex(material) if is_ufl else material, name)
    require_scalars(number := number if number.imag else number.real, name)
    return np.full((len(cells), len(X)), number)
