"""Loading DOLFINx, and failing on all ranks together."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from basix_tn_elements.support.optional import require


def load(module: str) -> Any:
    """Import a module of DOLFINx or PETSc, after MPI as they need."""
    require("mpi4py.MPI")
    return require(module)


@contextmanager
def together(comm: Any) -> Iterator[None]:
    """Raise an error of one rank on all, where the others would wait for it forever.

    The block itself must not communicate.
    """
    try:
        yield
    except Exception as error:
        comm.allgather(f"on rank {comm.rank}: {error}")
        raise
    if messages := [message for message in comm.allgather(None) if message]:
        raise ValueError(messages[0])
