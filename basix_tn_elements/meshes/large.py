"""Means for large meshes, which cost more than they save on small ones."""

import mmap
from contextlib import suppress
from pathlib import Path
from typing import Any

from basix_tn_elements.support.arrays import Array

LARGE = 200_000  # cells


def kernels_for(cells: Array) -> Any:
    """Return the module of kernels if these are many tetrahedra, or else None."""
    if cells.shape[1:] != (4,) or cells.dtype != "int64" or not LARGE <= len(cells) < 2**31:
        return None
    import numba

    from basix_tn_elements.meshes import kernels

    return None if numba.config.DISABLE_JIT else kernels


def file_content(file: Path) -> bytes | mmap.mmap:
    """Return a file's bytes. A large one is mapped, if its file system allows."""
    with file.open("rb") as stream:
        if file.stat().st_size >= 40 * LARGE:
            with suppress(OSError):
                return mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
        return stream.read()
