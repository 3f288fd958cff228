"""Loading DOLFINx, and communicating through it."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np

from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.optional import require


def load(module: str) -> Any:
    """Import a module of DOLFINx or PETSc, after MPI as they need."""
    require("mpi4py.MPI")
    return require(module)


def factor_package() -> str:
    """Return the best direct solver that this PETSc has."""
    has = load("petsc4py.PETSc").Sys.hasExternalPackage
    return next((name for name in ("mumps", "superlu_dist") if has(name)), "petsc")


@contextmanager
def together(comm: Any) -> Iterator[None]:
    """Raise an error of one rank on all, where the others would wait for it forever.

    The block itself must not communicate.
    """
    try:
        yield
    except Exception as error:
        comm.allgather((isinstance(error, np.linalg.LinAlgError), f"on rank {comm.rank}: {error}"))
        raise
    for singular, message in filter(None, comm.allgather(None)):
        raise (np.linalg.LinAlgError if singular else ValueError)(message)


class DolfinxRanks:
    """`Ranks` for the items of a DOLFINx index map, ghosts last."""

    def __init__(self, comm: Any, index_map: Any) -> None:
        self.comm, self.index_map, self.distributed = comm, index_map, comm.size > 1
        self._buffers: dict[int, Any] = {}

    def together(self) -> AbstractContextManager[None]:
        return together(self.comm)

    def sum(self, value: Any) -> Any:
        return self.comm.allreduce(value)

    def max(self, value: float) -> float:
        return max(self.comm.allgather(value))

    def sum_shared(self, values: Array) -> Array:
        if not self.distributed:
            return values
        if self.sum(np.iscomplexobj(values)):
            return self.sum_items(values.real) + 1j * self.sum_items(values.imag)
        return self.sum_items(values)

    def sum_items(self, values: Array, items: Array | slice = slice(None)) -> Array:
        if not self.distributed:
            return values
        la, width = load("dolfinx.la"), int(np.prod(values.shape[1:]))
        if width not in self._buffers:
            self._buffers[width] = la.vector(self.index_map, width, dtype=np.float64)
        vector = self._buffers[width]
        rows = vector.array.reshape(-1, *values.shape[1:])
        rows[:] = 0
        rows[items] = values
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return np.array(rows[items])
