"""Periodic and Bloch conditions on a `Space`."""

from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from basix_tn_elements.core.indexing import lattice, rank
from basix_tn_elements.meshes.matching import Boundary, match
from basix_tn_elements.meshes.topology import facet_vertices
from basix_tn_elements.spaces.boundary import Facets
from basix_tn_elements.spaces.periodic_dofs import Ties, Trace, as_shifts, find_ties
from basix_tn_elements.spaces.space import Space, as_dofs, as_space
from basix_tn_elements.support.arrays import Array

# Two vertices match within this part of the shift.
PRECISION = 1e-7
_known: WeakKeyDictionary[Space, dict[bytes, Ties]] = WeakKeyDictionary()


def periodic_constraint(
    V: Space, shifts: Any, phases: Any = None, *, fixed: Any = None
) -> sparse.csr_array:
    """Return P such that ``u = P @ y`` gives the periodic fields; solve with ``Pᴴ A P``.

    Such a field has ``u(x + shifts[i]) = phases[i] u(x)`` in the trace that its family keeps
    continuous. y holds the DoFs that lead, in their order. The faces are matched once for a space
    and its shifts, so a sweep over phases is cheap.

    Args:
        V: A space of any continuous family.
        shifts: One lattice vector a row. Each must carry one face's facets onto another's.
        phases: One factor a shift, real or complex; the default is ones.
        fixed: DoFs that are to be zero, such as those on other walls; P has no column for them.
    """
    if as_space(V).ranks.distributed:
        raise ValueError("this space is spread over MPI ranks; use fenicsx.periodic_constraint")
    if (V.layout.numbering.owners == 2 ** (V.mesh.dim + 1) - 1).all():
        raise ValueError(
            f"this {V.family} space is discontinuous, and has no trace to make periodic"
        )
    ties, held = _ties(V, shifts), as_dofs(V, fixed, "fixed")
    return ties.constraint(phases, held, 0, V.ndofs, V.ndofs)[0]


def unpaired_facets(V: Space, shifts: Any) -> Facets:
    """Return the boundary facets that no shift carries onto another."""
    facets = Facets(*np.nonzero(V.mesh.topology.exterior))
    return facets.take(np.delete(np.arange(len(facets.cells)), _ties(V, shifts).matching.sources))


def _ties(V: Space, shifts: Any) -> Ties:
    vectors, known = as_shifts(shifts, V.mesh.dim), _known.setdefault(V, {})
    if vectors.tobytes() not in known:
        facets = Facets(*np.nonzero(V.mesh.topology.exterior))
        vertices = facets.vertices(V.mesh)
        boundary = Boundary(vertices, V.mesh.nodes[vertices], V.mesh.gradients[facets])
        known[vectors.tobytes()] = find_ties(
            match(boundary, vectors, PRECISION), [partial(_trace, V, facets)]
        )
    return known[vectors.tobytes()]


def _trace(V: Space, boundary: Facets, chosen: Array, orders: Array) -> Trace:
    """The trace is the vector at each lattice point of the facet, of which the DoFs read a part."""
    (cells, opposite), dim, numbering = boundary.take(chosen), V.mesh.dim, V.layout.numbering
    local = np.take_along_axis(facet_vertices(dim)[opposite], orders, axis=1)
    masks = numbering.owners[numbering.classes[cells]]
    columns = np.nonzero((masks >> opposite[:, None]) & 1 == 0)[1].reshape(len(cells), -1)
    masks, (slots, points) = (
        np.take_along_axis(masks, columns, axis=1),
        np.divmod(columns, V.basis.size),
    )
    owners = ((masks[:, :, None] >> local[:, None]) & 1) @ 2 ** np.arange(dim)
    places = rank(np.take_along_axis(lattice(dim, V.degree)[points], local[:, None], axis=2))
    at = np.eye(len(lattice(dim - 1, V.degree)))[places][..., None]
    dofs = V.cell2dof[cells[:, None], columns]
    vectors = V.dof2vector[dofs], V.arrays.duals[cells[:, None], slots, :, points]
    readings, values = ((at * v[:, :, None]).reshape(*dofs.shape, -1) for v in vectors)
    return Trace(dofs, owners, values.swapaxes(1, 2), readings)
