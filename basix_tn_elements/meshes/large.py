"""Means for large meshes, which cost more than they save on small ones."""

import mmap
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from basix_tn_elements.support.arrays import Array

LARGE = 200_000  # cells


class Survey(NamedTuple):
    """What one pass over the cells leaves in doubt.

    Attributes:
        doubtful: The cells that may be flat.
        is_open: Whether a facet at each vertex may lie in more or fewer cells than two.
        counts: At the other vertices, how many facets have it as their lowest.
        lowest: Each cell's two lowest vertices, one of which is the lowest of each of its facets.
    """

    doubtful: Array
    is_open: Array
    counts: Array
    lowest: Array


def survey(nodes: Array, cells: Array) -> Survey | None:
    """Make that pass if these are many tetrahedra."""
    if not kernels_for(cells) or len(nodes) >= 2**31:
        return None
    from basix_tn_elements.meshes import stars

    return stars.survey(nodes, cells)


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
