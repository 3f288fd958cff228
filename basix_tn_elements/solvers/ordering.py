"""Nested dissection by METIS, and the size of the factor that it gives."""

import numpy as np
from scipy import sparse

from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.jit import kernel
from basix_tn_elements.support.optional import require


def dissect(matrix: sparse.csr_array) -> tuple[Array, int, float]:
    """Return an order of the unknowns, and the entries and multiplications of one factor in it.

    METIS gets the graph of entities: unknowns with the same neighbours are one vertex.
    """
    pattern = sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    marks = np.random.default_rng(0).integers(2**32, size=matrix.shape[0]).astype(float)
    # The sums are exact, so equal rows get equal marks; a rare clash would only cost some fill.
    _, first, kinds, sizes = np.unique(
        pattern @ marks, return_index=True, return_inverse=True, return_counts=True
    )
    rows = pattern[first].tocoo()
    apart = rows.row != kinds[rows.col]
    ends = rows.row[apart], kinds[rows.col[apart]]
    graph = sparse.coo_array((rows.data[apart], ends), (len(first),) * 2).tocsr()
    graph = graph + graph.T
    order = np.arange(len(first))
    if graph.nnz:
        pymetis = require("pymetis")
        adjacency = pymetis.CSRAdjacency(
            graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
        )
        order = np.asarray(pymetis.nested_dissection(adjacency, vweights=sizes)[0], dtype=np.int64)
    graph = graph[order][:, order]
    columns, unset = np.zeros(len(order), dtype=np.int64), np.full((2, len(order)), -1)
    arrays = graph.indptr.astype(np.int64), graph.indices.astype(np.int64), sizes[order]
    _count_columns(*arrays, *unset, columns)
    widths = sizes[order].astype(float)
    entries, work = widths @ (columns + (widths + 1) / 2), widths @ (columns + widths / 2) ** 2 / 2
    return np.argsort(np.argsort(order)[kinds], kind="stable"), int(entries), float(work)


@kernel
def _count_columns(
    indptr: Array, indices: Array, sizes: Array, parents: Array, seen: Array, heights: Array
) -> None:
    """Row i of the factor holds the paths from its entries up the elimination tree."""
    for i in range(len(sizes)):
        seen[i] = i
        for place in range(indptr[i], indptr[i + 1]):
            j = indices[place]
            while j < i and seen[j] != i:
                seen[j] = i
                heights[j] += sizes[i]
                if parents[j] < 0:
                    parents[j] = i
                j = parents[j]
