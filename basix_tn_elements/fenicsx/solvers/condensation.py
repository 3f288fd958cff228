"""A direct solve of a tiny system, with one round of messages.

Each rank eliminates the DoFs that it alone has. Then all solve for the shared ones.
"""

from typing import Any

import numpy as np
from scipy import sparse

from basix_tn_elements.fenicsx.ranks import together
from basix_tn_elements.matrix_free.transfers import Solver
from basix_tn_elements.multigrid.coarsest import on_rows
from basix_tn_elements.solvers.direct import Factors
from basix_tn_elements.support.arrays import Array, distinct

_MEND = "use a direct solver"


def condensed_solver(comm: Any, local: sparse.csr_array, shared: Array, numbers: Array) -> Solver:
    """Factorise the sum of the ranks' matrices.

    Args:
        comm: The ranks.
        local: This one's part.
        shared: Those of its DoFs that others have too.
        numbers: The global number of each of its DoFs.
    """
    inner = np.setdiff1d(np.arange(len(numbers)), shared, assume_unique=True)
    dtype = complex if comm.allreduce(np.iscomplexobj(local)) else float
    upper, lower = local[inner].astype(dtype), local[shared].astype(dtype)
    with together(comm):
        own, coupling = Factors(upper[:, inner], _MEND), lower[:, inner]
        extension = own.apply(upper[:, shared].toarray())
        part = sparse.coo_array(lower[:, shared].toarray() - coupling @ extension)
    labels = numbers[shared]
    mine = labels, part.data, labels[part.row], labels[part.col]
    listed, values, *indices = map(np.concatenate, zip(*comm.allgather(mine), strict=True))
    known = distinct(listed)
    places, indices = np.searchsorted(known, labels), [np.searchsorted(known, i) for i in indices]
    with together(comm):
        common = Factors(sparse.coo_array((values, indices), (len(known),) * 2).tocsr(), _MEND)
        common.apply(np.zeros((len(known), 1)))  # a singular matrix shows now

    def columns(b: Array) -> Array:
        x, whole = np.zeros_like(b), np.zeros((2, len(known), b.shape[1]), dtype=b.dtype)
        inside = own.apply(b[inner])
        whole[0, places] = b[shared] - coupling @ inside
        comm.Allreduce(*whole)
        x[shared] = between = common.apply(whole[1])[places]
        x[inner] = inside - extension @ between
        return x

    return on_rows(columns, dtype is complex)
