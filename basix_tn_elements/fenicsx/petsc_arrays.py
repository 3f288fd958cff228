"""PETSc's objects as functions of NumPy arrays, which hold the entries that a rank owns."""

from collections.abc import Callable
from typing import Any, TypeVar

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


class Owner:
    """Makes and holds PETSc's objects, to free them on all ranks at once.

    PETSc would never free one that is dropped while it collects another.
    """

    def __init__(self, comm: Any) -> None:
        self.comm, self.ranks = comm, DolfinxRanks(comm, None)
        self._made: list[Any] = []

    def __enter__(self) -> "Owner":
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
        """Change it in place."""
        write(vector := self.keep(matrix.createVecLeft()), values)
        matrix.setDiagonal(vector)

    def regular(self, matrix: Any, kept: Array, shifts: Array) -> Any:
        """Return a copy with a larger diagonal, and the identity on what is not kept."""
        diagonal, copy = self.diagonal(matrix), self.keep(matrix.copy())
        self.scale(copy, kept, kept)
        self.set_diagonal(copy, np.where(kept, diagonal + shifts * np.sign(diagonal), 1))
        return copy

    def with_entries(self, matrix: Any) -> Any:
        """Return a matrix in AIJ format, as a copy if it has another."""
        if matrix.getType() in ("seqaij", "mpiaij"):
            return matrix
        return self.keep(matrix.convert("aij", load("petsc4py.PETSc").Mat()))

    def check(self, matrix: Any, *, transposed: bool = False, **layout: Any) -> ResidualCheck:
        """Return the residual check of a matrix, or of its transpose."""
        product = self.function(matrix.multTranspose if transposed else matrix.mult, matrix)
        return ResidualCheck(product, self.diagonal(matrix), self.ranks, **layout)

    def equals_transpose(self, matrix: Any, check: ResidualCheck) -> bool:
        """Tell whether a matrix is symmetric."""
        return check.agrees(self.function(matrix.multTranspose, matrix)(check.noise))


class Shell:
    """The context of a matrix or a preconditioner of type "python" that applies a function."""

    def __init__(self, function: Function) -> None:
        self.function = function

    def apply(self, _: Any, x: Any, y: Any) -> None:
        write(y, self.function(read(x)))

    mult = apply
