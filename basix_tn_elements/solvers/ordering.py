"""Nested dissection by METIS, and the size of the factor that it gives."""

import numpy as np
from scipy import sparse

from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.jit import kernel
from basix_tn_elements.support.optional import require


def dissect(matrix: sparse.csr_array) -> tuple[Array, int]:
    """Return an order of the unknowns, and the entries of one triangular factor in that order.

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
    entries = _factor_size(
        graph.indptr.astype(np.int64), graph.indices.astype(np.int64), sizes[order]
    )
    return np.argsort(np.argsort(order)[kinds], kind="stable"), int(entries)


@kernel
def _factor_size(indptr: Array, indices: Array, sizes: Array) -> int:
    """Row i of the factor holds the paths from its entries up the elimination tree."""
    parents, seen = np.full(len(sizes), -1), np.full(len(sizes), -1)
    total = 0
    for i in range(len(sizes)):
        seen[i], width = i, 0
        for j in indices[indptr[i] : indptr[i + 1]]:
            while j < i and seen[j] != i:
                seen[j] = i
                width += sizes[j]
                if parents[j] < 0:
                    parents[j] = i
                j = parents[j]
        total += sizes[i] * width + sizes[i] * (sizes[i] + 1) // 2
    return total
