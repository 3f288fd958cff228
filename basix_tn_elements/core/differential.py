"""First-order differential operators as constant tensors, so that one code serves them all."""

from functools import cache
from itertools import combinations

import numpy as np

from basix_tn_elements.support.arrays import Array, frozen

DERIVATIVES = {"BDM": "div", "N2E": "curl", "Lagrange": "grad"}


@cache
def operator_tensor(name: str, dim: int, components: int) -> Array:
    """Return ``E``, (size, dim, components), with ``(D u)_r = Σ E[r, x, y] ∂u_y/∂x_x``.

    The curl is the usual vector in 3D. Elsewhere it lists ``∂_i u_j − ∂_j u_i`` for ``i < j``.
    The gradient lists ``∂u_y/∂x_x`` with ``x`` running fastest.
    """
    if name == "grad":
        tensor = np.eye(components * dim).reshape(-1, components, dim).swapaxes(1, 2)
        return frozen(tensor.copy())
    if name not in ("div", "curl"):
        raise ValueError(f"the derivative must be 'div', 'curl' or 'grad', not {name!r}")
    if components != dim:
        raise ValueError(f"a scalar field has no {name}; use grad")
    if name == "div":
        return frozen(np.eye(dim)[None])
    pairs = [(1, 2), (2, 0), (0, 1)] if dim == 3 else list(combinations(range(dim), 2))
    tensor = np.zeros((max(len(pairs), 1), dim, dim))  # on a line, the curl is zero
    for r, (i, j) in enumerate(pairs):
        tensor[r, i, j], tensor[r, j, i] = 1, -1
    return frozen(tensor)
