"""A PETSc matrix's products and patches, by our kernels on each rank's part of it."""

from typing import Any

import numpy as np
from scipy import sparse

from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.petsc_arrays import Owner, read, write
from basix_tn_elements.multigrid.kernels.complex_products import ComplexProduct
from basix_tn_elements.multigrid.kernels.patches import PatchInverses
from basix_tn_elements.solvers.residual_check import Function
from basix_tn_elements.support.arrays import Array, distinct


class LocalRows:
    """Works on a copy of the entries, which what it returns does not hold. All is collective.

    Args:
        owner: Keeps PETSc's objects.
        matrix: In AIJ format.
    """

    def __init__(self, owner: Owner, matrix: Any) -> None:
        self._owner, self._matrix, self._rows = owner, matrix, _csr(matrix)

    def product(self) -> Function:
        """Return the matrix's action."""
        rows = self._rows
        if not np.iscomplexobj(rows):
            return self._owner.function(self._matrix.mult, self._matrix)
        if self._owner.comm.size == 1:
            return ComplexProduct(rows)
        halo = _Halo(self._owner, self._matrix, rows.indices)
        shape = rows.shape[0], len(halo.needed)
        local = ComplexProduct(
            sparse.csr_array((rows.data, halo.places(rows.indices), rows.indptr), shape)
        )
        return lambda x: local(halo.gather(x))

    def patches(self, starts: Array, members: Array, floors: Array) -> Function:
        """Return `PatchInverses`. Its owner inverts a patch whole, so the ranks change nothing."""
        if self._owner.comm.size == 1:
            return PatchInverses(self._rows, starts, members, floors)
        halo = _Halo(self._owner, self._matrix, members)
        (part,) = self._matrix.createSubMatrices(halo.chosen)
        rows = _csr(part)
        part.destroy()
        local = PatchInverses(rows, starts, halo.places(members), halo.gather(floors).real.copy())
        return lambda x: halo.add_back(local(halo.gather(x)))


class _Halo:
    """The entries of a vector that a rank needs, wherever they lie."""

    def __init__(self, owner: Owner, matrix: Any, numbers: Array) -> None:
        self._PETSc = PETSc = load("petsc4py.PETSc")
        self._range = first, last = matrix.getOwnershipRange()
        foreign = distinct(numbers[(numbers < first) | (numbers >= last)])
        self.needed = np.sort(np.append(foreign, np.arange(first, last))).astype(PETSc.IntType)
        self.chosen = owner.keep(PETSc.IS().createGeneral(self.needed, PETSc.COMM_SELF))
        self._whole = owner.keep(matrix.createVecRight())
        self._mine = owner.keep(PETSc.Vec().createSeq(len(self.needed), comm=PETSc.COMM_SELF))
        self._scatter = owner.keep(
            PETSc.Scatter().create(self._whole, self.chosen, self._mine, None)
        )

    def places(self, numbers: Array) -> Array:
        first, last = self._range
        places = (numbers - first + np.searchsorted(self.needed, first)).astype(np.int32)
        foreign = (numbers < first) | (numbers >= last)
        places[foreign] = np.searchsorted(self.needed, numbers[foreign])
        return places

    def gather(self, values: Array) -> Array:
        write(self._whole, values)
        self._scatter.scatter(self._whole, self._mine)
        return read(self._mine)

    def add_back(self, values: Array) -> Array:
        write(self._mine, values)
        self._whole.zeroEntries()
        modes = self._PETSc.InsertMode.ADD_VALUES, self._PETSc.ScatterMode.REVERSE
        self._scatter.scatter(self._mine, self._whole, *modes)
        return read(self._whole)


def _csr(matrix: Any) -> sparse.csr_array:
    return sparse.csr_array(
        matrix.getValuesCSR()[::-1], (matrix.getLocalSize()[0], matrix.getSize()[1])
    )
