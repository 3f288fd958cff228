"""Our cycle as a PETSc preconditioner, for whatever matrix its KSP has."""

from typing import Any

from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.petsc_arrays import read, write
from basix_tn_elements.fenicsx.preconditioners.matrix_multigrid import (
    MatrixMultigrid,
    SpaceHierarchy,
)
from basix_tn_elements.fenicsx.spaces.recognition import why_no_cycle
from basix_tn_elements.fenicsx.spaces.transfers import Numbered


def set_multigrid(pc: Any, V: Any) -> None:
    """Make a ``PETSc.PC`` our multigrid cycle, which sets itself up whenever the matrix changes.

    It is symmetric and positive where the matrix is, so CG works, also with no mass in the air if
    the load is in the matrix's range. ``ksp.view()`` prints its levels.

    Args:
        pc: The preconditioner, of a KSP or of one block of a fieldsplit.
        V: The matrix's space: N1curl, N2curl, RT or BDM, Basix's or ours. For a block of a mixed
            space, pass ``W.sub(i)`` if the block's rows are in rising order, and the collapsed
            space if they are in that one's.
    """
    versions.require_release()
    if not isinstance(pc, load("petsc4py.PETSc").PC):
        raise TypeError(f"expected a PETSc.PC, as from ksp.getPC(), not {type(pc).__name__}")
    if not isinstance(V, load("dolfinx.fem").FunctionSpace):
        raise TypeError(f"expected a dolfinx.fem.FunctionSpace, not {type(V).__name__}")
    if reason := why_no_cycle(V):
        raise ValueError(f"{reason}; of a mixed space pass W.sub(i), for one block of a fieldsplit")
    pc.setType("python")
    pc.setPythonContext(_Context(SpaceHierarchy(Numbered(V))))


class _Context:
    def __init__(self, spaces: SpaceHierarchy) -> None:
        self._ladder = spaces
        self._cycle: MatrixMultigrid | None = None

    def _check(self, matrix: Any) -> None:
        space = self._ladder.space
        if matrix.getType() in ("python", "shell"):
            raise ValueError(
                "set_multigrid needs a matrix with entries; give the KSP an assembled one as its "
                "second operator, or use fenicsx.preconditioner"
            )
        if space.ranks.sum(matrix.getSizes() != (space.sizes,) * 2):
            raise ValueError(
                f"the matrix has shape {matrix.getSize()} and V has {space.sizes[1]} DoFs, or the "
                "ranks share them otherwise; pass the space that the matrix was assembled on"
            )

    def setUp(self, pc: Any) -> None:
        self._check(matrix := pc.getOperators()[1])
        if self._cycle is not None and not self._cycle.is_for(matrix):
            self._cycle.destroy()
            self._cycle = None
        if self._cycle is None:
            self._cycle = MatrixMultigrid(self._ladder, matrix)

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        if self._cycle is None:  # PETSc has set the PC up before, as another type
            self.setUp(pc)
        assert self._cycle is not None
        write(y, self._cycle(read(x)))

    applyTranspose = apply

    def view(self, pc: Any, viewer: Any) -> None:
        viewer.printfASCII(f"{self._cycle or 'Multigrid cycle, not yet set up'}\n")

    def destroy(self, pc: Any) -> None:
        for part in filter(None, (self._cycle, self._ladder)):
            part.destroy()
