"""Matrices that couple only the DoFs at one point: the lumped mass and the mass preconditioner."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from basix_tn_elements.assembly.nodal_action import point_matrices, stages
from basix_tn_elements.assembly.terms import mass_term
from basix_tn_elements.spaces.space import Space, as_space
from basix_tn_elements.support.arrays import Array, chunks

_WORST_CONDITION = 1e15


def lumped_mass(V: Space, mass: Any = 1.0, inverse: bool = False) -> sparse.csr_array:
    """Return the mass matrix under vertex quadrature: block diagonal, one block a mesh vertex.

    Args:
        V: A space of degree 1.
        mass: A coefficient, as for `assemble`. A function is taken at each cell's centroid, which
            keeps the order of the rule, and a jump between cells sharp.
        inverse: Return the inverse, which has the same blocks.
    """
    if as_space(V).degree != 1:
        raise ValueError(
            f"lumping needs degree 1, not {V.degree}: at other degrees quadrature at the lattice "
            "points is not accurate enough. Solve with the mass matrix and mass_preconditioner"
        )
    if inverse:
        _refuse_distributed(V, "lumped_mass")
    term, cells, mesh = mass_term(V, mass), slice(V.arrays.owned), V.mesh
    if term.function is None:
        values = term.on(cells)
    elif cells.stop:
        centroids = mesh.nodes[mesh.cells[cells]].mean(axis=1).T
        values = np.moveaxis(term.at(np.arange(cells.stop), centroids)[..., 0], 2, 0)
    else:
        values = np.empty((0, 1, 1))
    tensors = values * np.eye(V.value_size) if values.shape[1] == 1 else values
    tensors = tensors * (mesh.cell_volumes[cells, None, None] / (mesh.dim + 1))
    duals = np.moveaxis(V.arrays.duals[cells], 3, 1)
    matrix = _sum_blocks(V, duals @ tensors[:, None] @ duals.swapaxes(2, 3))
    return invert_blocks(matrix) if inverse else matrix


def mass_preconditioner(V: Space, mass: Any = 1.0) -> LinearOperator:
    """Return the inverse of the mass matrix's point blocks, for CG at any degree.

    The number of steps grows with the degree, but not as cells shrink or flatten.

    Args:
        V: The space.
        mass: The coefficient of the mass matrix, as for `assemble`.
    """
    _refuse_distributed(as_space(V), "mass_preconditioner")
    return aslinearoperator(invert_blocks(mass_blocks(V, mass)))


def mass_blocks(V: Space, mass: Any) -> sparse.csr_array:
    """Return the entries of the mass matrix between DoFs at the same point."""
    parts = stages(V, mass_term(V, mass), None)
    dtype = np.result_type(float, *{stage.weights.dtype for stage in parts})
    local = np.zeros((V.arrays.owned, V.basis.size, V.value_size, V.value_size), dtype=dtype)
    for stage in parts:
        local[stage.cells] = point_matrices(V, stage)
    return _sum_blocks(V, local)


def invert_blocks(matrix: sparse.csr_array) -> sparse.csr_array:
    """Invert a matrix whose graph falls into small components, all of one size at a time."""
    graph = sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    labels = connected_components(graph, directed=False)[1]
    counts, members = np.bincount(labels), np.argsort(labels, kind="stable")
    firsts = np.cumsum(counts) - counts
    places = np.empty_like(members)
    places[members] = np.arange(len(members)) - firsts[labels[members]]
    indptr = np.append(0, np.cumsum(counts[labels]))
    indices, data = np.empty(indptr[-1], dtype=np.int64), np.empty(indptr[-1], dtype=matrix.dtype)
    for size in np.unique(counts):
        starts = firsts[counts == size]
        for part in chunks(len(starts), size * size, 2**20):
            dofs = members[starts[part, None] + np.arange(size)]
            entries = matrix[dofs.ravel()].tocoo()
            blocks = np.zeros((dofs.size, size), dtype=matrix.dtype)
            blocks[entries.row, places[entries.col]] = entries.data
            targets = indptr[dofs][..., None] + np.arange(size)
            indices[targets] = dofs[:, None]
            data[targets] = _invert(blocks.reshape(-1, size, size), dofs)
    return sparse.csr_array((data, indices, indptr), matrix.shape)


def _invert(blocks: Array, dofs: Array) -> Array:
    # Scaled first, so that a contrast between cells is not taken for a singular block.
    with np.errstate(all="ignore"):
        scales = np.abs(blocks).max(axis=2) ** -0.5
        outer = scales[:, :, None] * scales[:, None]
        scaled = np.nan_to_num(blocks * outer)
    try:
        inverses = np.linalg.inv(scaled)
        singular = ~(np.abs(inverses).sum(axis=2).max(axis=1) < _WORST_CONDITION)
    except np.linalg.LinAlgError:
        singular = np.linalg.slogdet(scaled)[0] == 0
    if singular.any():
        raise np.linalg.LinAlgError(
            f"the mass block at DoF {dofs[np.argmax(singular), 0]} is singular; "
            "the coefficient must be invertible in every cell"
        )
    return inverses * outer


def _sum_blocks(V: Space, local: Array) -> sparse.csr_array:
    """Add up small matrices, (ncells, npoints, v, v), one for each point of each cell."""
    dofs = V.arrays.by_frame(V.cell2dof[: V.arrays.owned]).swapaxes(1, 2)
    rows, columns = np.broadcast_arrays(dofs[..., :, None], dofs[..., None, :])
    # Through COO, since the CSR constructor of SciPy 1.13.0 leaves duplicates unsummed.
    entries = local.ravel(), (rows.ravel(), columns.ravel())
    return sparse.coo_array(entries, (V.ndofs, V.ndofs)).tocsr()


def _refuse_distributed(V: Space, name: str) -> None:
    if V.ranks.distributed:
        raise ValueError(f"some point blocks straddle MPI ranks; use fenicsx.{name}")
