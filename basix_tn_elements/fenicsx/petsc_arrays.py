"""PETSc's objects as functions of NumPy arrays, which hold the entries that a rank owns."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any, Self, TypeVar

import numpy as np

from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.ranks import DolfinxRanks
from basix_tn_elements.solvers.residual_check import Function, ResidualCheck
from basix_tn_elements.support.arrays import Array

Object = TypeVar("Object")


def read(vector: Any) -> Array:
    """Return a copy of a vector's entries, nested or not."""
    with vector.getBuffer(readonly=True) as entries:
        return np.array(entries)


def write(vector: Any, values: Array) -> None:
    """Set a vector's entries."""
    with vector.getBuffer() as entries:
        entries[:] = values


def attached(owner: Any, key: str, create: Callable[[], Object]) -> Object:
    """Return the record that a PETSc object keeps under a key, which is made at first use."""
    if (found := owner.getAttr(key)) is None:
        owner.setAttr(key, found := create())
    return found


def prefixed_options(prefix: str | None) -> dict[str, Any]:
    """Return the options in PETSc's database that have a prefix, without it."""
    options, prefix = load("petsc4py.PETSc").Options().getAll(), prefix or ""
    return {k.removeprefix(prefix): v or None for k, v in options.items() if k.startswith(prefix)}


def is_reused(pc: Any) -> bool:
    """Tell whether a PC is to outlive changes of its matrix. petsc4py lacks this getter."""
    _library().PCGetReusePreconditioner(
        ctypes.c_void_p(pc.handle), ctypes.byref(flag := ctypes.c_int())
    )
    return bool(flag.value)


@cache
def _library() -> ctypes.CDLL:
    return ctypes.CDLL(load("petsc4py.PETSc").__file__)


class Owner:
    """Makes and holds PETSc's objects, to free them on all ranks at once.

    PETSc would never free one that is dropped while it collects another.
    """

    def __init__(self, comm: Any) -> None:
        self.comm, self.ranks = comm, DolfinxRanks(comm, None)
        self._made: list[Any] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.destroy()

    def keep(self, made: Object) -> Object:
        """Hold anything that has ``destroy``."""
        self._made.append(made)
        return made

    def destroy(self) -> None:
        """Free all."""
        while self._made:
            self._made.pop().destroy()

    def function(
        self, method: Callable[[Any, Any], None], matrix: Any, transposed: bool = False
    ) -> Function:
        """Wrap a method such as ``mult``, whose vectors are those of a matrix or its transpose."""
        x, y = map(self.keep, matrix.createVecs()[:: -1 if transposed else 1])

        def apply(values: Array) -> Array:
            write(x, values)
            method(x, y)
            return read(y)

        return apply

    def diagonal(self, matrix: Any) -> Array:
        """Return a matrix's diagonal."""
        vector = matrix.createVecLeft()
        matrix.getDiagonal(vector)
        values = read(vector)
        vector.destroy()
        return values

    def scale(self, matrix: Any, left: Array | None, right: Array | None) -> None:
        """Multiply a matrix's rows and columns, in place."""
        vectors = matrix.createVecs()[::-1]
        for vector, values in zip(vectors, (left, right), strict=True):
            write(vector, np.ones(1) if values is None else values)
        matrix.diagonalScale(*vectors)
        for vector in vectors:
            vector.destroy()

    def set_diagonal(self, matrix: Any, values: Array) -> None:
        """Change a matrix's diagonal in place."""
        write(vector := self.keep(matrix.createVecLeft()), values)
        matrix.setDiagonal(vector)

    def add_diagonal(self, matrix: Any, values: Array) -> None:
        """Add to a matrix's diagonal in place, also where its pattern has no such entry."""
        PETSc, diagonal = load("petsc4py.PETSc"), self.diagonal(matrix)
        if not self.ranks.sum((diagonal == 0).any()):
            return self.set_diagonal(matrix, diagonal + values)
        rows = np.arange(len(values) + 1, dtype=PETSc.IntType)
        csr = rows, rows[:-1] + matrix.getOwnershipRange()[0], values.astype(PETSc.ScalarType)
        extra = PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=self.comm)
        matrix.axpy(1, extra, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        extra.destroy()

    def regular(self, matrix: Any, kept: Array, shifts: Array) -> Any:
        """Return a copy with a larger diagonal, and the identity on what is not kept."""
        diagonal, copy = self.diagonal(matrix), self.keep(matrix.copy())
        self.scale(copy, kept, kept)
        self.add_diagonal(copy, np.where(kept, shifts * np.sign(diagonal), 1))
        return copy

    def squares(self, matrix: Any) -> Function:
        """Return the product with the transpose of a matrix whose entries are squared."""
        starts, columns, values = matrix.getValuesCSR()
        squares = self.keep(load("petsc4py.PETSc").Mat())
        squares.createAIJ(matrix.getSizes(), csr=(starts, columns, values**2), comm=self.comm)
        product = self.function(squares.multTranspose, squares, transposed=True)
        return lambda x: product(x).real

    def residual_check(self, matrix: Any, **layout: Any) -> ResidualCheck:
        """Return the residual check of a matrix."""
        product = self.function(matrix.mult, matrix)
        return ResidualCheck(product, self.diagonal(matrix), self.ranks, **layout)


class Shell:
    """The context of a matrix or a preconditioner of type "python" that applies a function."""

    def __init__(self, function: Function) -> None:
        self.function = function

    def apply(self, _: Any, x: Any, y: Any) -> None:
        write(y, self.function(read(x)))

    mult = apply


class GuardedShell(Shell):
    """A `Shell` that keeps an error for `reraise`, as one raised through PETSc locks vectors."""

    error: BaseException | None = None

    def apply(self, _: Any, x: Any, y: Any) -> None:
        try:
            super().apply(_, x, y)
        except BaseException as error:
            self.error = error
            y.set(np.nan)

    mult = apply

    def reraise(self) -> None:
        """Raise the error that has been kept, if there is one."""
        error, self.error = self.error, None
        if error:
            raise error
