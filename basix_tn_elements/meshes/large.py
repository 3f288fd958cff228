"""When a mesh is worth compiled code. Loading Numba costs more than it saves on a small one."""

from typing import Any

from basix_tn_elements.support.arrays import Array

LARGE = 200_000


def kernels_for(cells: Array, total: int | None = None) -> Any:
    """Return the module of kernels for these tetrahedra, of ``total`` in their mesh, or None."""
    count = len(cells) if total is None else total
    if cells.shape[1:] != (4,) or cells.dtype != "int64" or not LARGE <= count < 2**31:
        return None
    import numba

    from basix_tn_elements.meshes import kernels

    return None if numba.config.DISABLE_JIT else kernels
