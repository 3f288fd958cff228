"""A sparse direct solve that refuses a singular system."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from basix_tn_elements.support.arrays import Array

MAX_CONDITION = 1e14
_BACKWARD_ERROR = 1e-13


def solve(matrix: sparse.csr_array, rhs: Array, mend: str) -> Array:
    """Solve a system with a symmetric pattern.

    Args:
        matrix: The matrix.
        rhs: The right-hand side.
        mend: What the caller should change if the system is singular.
    """
    if len(rhs) == 0:
        return rhs
    singular = np.linalg.LinAlgError(f"the system is singular to working precision; {mend}")
    sizes = abs(matrix).max(axis=1).toarray().ravel()
    if not sizes.all():
        raise singular
    # Scaling makes the pivots and the condition number independent of units and cell sizes.
    scales = sizes**-0.5
    scaled = sparse.csc_array(
        matrix * scales * scales[:, None], dtype=np.result_type(matrix.dtype, rhs)
    )
    # A random right-hand side goes along: it grows by about the norm of the inverse.
    probe = np.random.default_rng(0).standard_normal(len(rhs))
    b = np.column_stack([scales * rhs, probe])
    # Diagonal pivots keep the fill low and nearly always suffice; partial pivoting is the fallback.
    for ordering, threshold in (("MMD_AT_PLUS_A", 0.0), ("COLAMD", 1.0)):
        try:
            factors = splu(scaled, ordering, threshold, options={"SymmetricMode": threshold == 0})
        except RuntimeError:
            continue
        with np.errstate(all="ignore"):
            x = factors.solve(b)
            x += factors.solve(b - scaled @ x)
            stable = np.abs(b - scaled @ x).max(axis=0) <= _BACKWARD_ERROR * np.abs(x).max(axis=0)
            growth = np.linalg.norm(factors.solve(x[:, 1] / np.linalg.norm(x[:, 1])))
        if stable.all():
            if not growth < MAX_CONDITION:
                break
            return scales * x[:, 0]
    raise singular
