"""Which DoFs each sub-simplex owns, and in which order.

This order is a data format: stored coefficient vectors depend on it.
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from basix_tn_elements.core.indexing import Subsimplex, closure, supports
from basix_tn_elements.core.tn_frames import FAMILIES, owners
from basix_tn_elements.support.arrays import Array, frozen


@lru_cache(maxsize=64)
def owned_dofs(family: str, dim: int, degree: int) -> Mapping[Subsimplex, Array]:
    """Map each sub-simplex to its DoFs, as rows of (lattice point, vector of the frame).

    Points come in the cell's dictionary order, which on a sub-simplex is that sub-simplex's own.

    Args:
        family: "BDM", "N2E", "Lagrange" or "vector Lagrange".
        dim: The dimension of the cell.
        degree: The polynomial degree, at least 1.
    """
    owned: dict[Subsimplex, list[tuple[int, int]]] = {f: [] for f in closure((*range(dim + 1),))}
    components = 1 if family == "Lagrange" else dim
    for point, e in enumerate(supports(dim, degree)):
        for slot, f in enumerate(
            owners(family, e, dim) if family in FAMILIES else [e] * components
        ):
            owned[f].append((point, slot))
    return {f: frozen(np.array(dofs, dtype=np.int64).reshape(-1, 2)) for f, dofs in owned.items()}
