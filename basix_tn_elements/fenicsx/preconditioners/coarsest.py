"""The coarsest solves of the cycle by PETSc, on all ranks."""

from typing import Any

import numpy as np
from scipy import sparse

from basix_tn_elements.fenicsx.libraries import factor_package, load
from basix_tn_elements.matrix_free.sorted_cells import Dofs
from basix_tn_elements.matrix_free.transfers import Solver, join, split
from basix_tn_elements.solvers.costs import COARSE_MUMPS
from basix_tn_elements.support.arrays import Array


class PetscBackend:
    """MUMPS and GAMG."""

    def __init__(self, comm: Any) -> None:
        self._comm = comm
        self._made: list[Any] = []

    def destroy(self) -> None:
        """Free the solvers, on all ranks at once."""
        while self._made:
            self._made.pop().destroy()

    def cheap_size(self, dim: int) -> int:
        return COARSE_MUMPS[dim]

    def direct(self, matrix: sparse.csr_array, dofs: Dofs) -> Solver:
        return self._solver(matrix, dofs, "lu")

    def amg(self, matrix: sparse.csr_array, dofs: Dofs) -> Solver:
        return self._solver(matrix, dofs, "gamg")

    def _solver(self, local: sparse.csr_array, dofs: Dofs, kind: str) -> Solver:
        PETSc = load("petsc4py.PETSc")
        numbers, unused, sizes = self._numbers(dofs)
        entries = local[: dofs.unpadded, : dofs.unpadded].tocoo()
        matrix = PETSc.Mat().create(self._comm)
        matrix.setSizes((sizes, sizes))
        matrix.setType("aij")
        rows, columns = (np.append(numbers[i], unused) for i in (entries.row, entries.col))
        matrix.setPreallocationCOO(rows, columns)
        matrix.setValuesCOO(np.append(entries.data, np.ones(len(unused))).astype(PETSc.ScalarType))
        if kind == "gamg":
            matrix.setOption(PETSc.Mat.Option.SPD, True)
        pc = PETSc.PC().create(self._comm)
        pc.setOptionsPrefix(f"tn_coarse_{kind}_")
        pc.setOperators(matrix)
        pc.setType(kind)
        if kind == "lu":
            pc.setFactorSolverType(factor_package())
            if factor_package() == "mumps":
                pc.getFactorMatrix().setMumpsIcntl(14, 100)  # room for the pivots that waves delay
        pc.setFromOptions()
        pc.setUp()
        if self._comm.allreduce(bool(pc.getFailedReason())):
            raise np.linalg.LinAlgError(
                "the coarsest level is singular or does not fit in memory; use a direct solver"
            )
        x, b = matrix.createVecs()
        mine = PETSc.Vec().createSeq(len(numbers), comm=PETSc.COMM_SELF)
        scatter = PETSc.Scatter().create(
            mine, None, b, PETSc.IS().createGeneral(numbers, PETSc.COMM_SELF)
        )
        self._made += [matrix, pc, x, b, scatter]

        def apply(residual: Array) -> Array:
            mine.array_w[:] = residual[: dofs.unpadded]
            b.zeroEntries()
            scatter.scatter(mine, b, PETSc.InsertMode.ADD_VALUES)
            pc.apply(b, x)
            scatter.scatter(x, mine, PETSc.InsertMode.INSERT_VALUES, PETSc.ScatterMode.REVERSE)
            return split(mine.array_r, dofs.size)

        def solve(rows: Array) -> Array:
            if np.dtype(PETSc.ScalarType).kind == "c":
                return apply(join(rows))[: len(rows)]
            return np.vstack([apply(row) for row in rows])

        return solve

    def _numbers(self, dofs: Dofs) -> tuple[Array, Array, tuple[int, int]]:
        """Number all entities' DoFs by their owners in DOLFINx.

        Returns:
            The numbers of this rank's free DoFs, those of the fixed ones that it owns, and sizes.
        """
        cells, counts = dofs.cells, dofs.element.counts
        ranks: Any = cells.ranks
        owned = [
            count * part.index_map.size_local for count, part in zip(counts, ranks, strict=True)
        ]
        totals = self._comm.allgather(sum(owned))
        first, numbers, unused = sum(totals[: self._comm.rank]), [], []
        for dim in np.flatnonzero(counts).tolist():
            mine, free = ranks[dim].index_map.size_local, cells.free[dim]
            marks = np.zeros((len(cells.fixed[dim]), 2))
            marks[:mine, 0], marks[free, 1] = first + counts[dim] * np.arange(mine), 1
            starts, holders = ranks[dim].sum_shared(marks).T
            numbers.append((starts[free, None] + np.arange(counts[dim])).ravel())
            unused.append(
                (starts[:mine][holders[:mine] == 0, None] + np.arange(counts[dim])).ravel()
            )
            first += owned[dim]
        index_type = load("petsc4py.PETSc").IntType
        free, fixed = (np.concatenate(part).astype(index_type) for part in (numbers, unused))
        return free, fixed, (sum(owned), sum(totals))
