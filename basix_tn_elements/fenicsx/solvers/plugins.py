"""The functions that put our solvers into a caller's PETSc preconditioner."""

from collections.abc import Sequence
from typing import Any

from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.preconditioners.fields import Fields
from basix_tn_elements.fenicsx.solvers.automatic import AutomaticSolver
from basix_tn_elements.fenicsx.solvers.context import Context
from basix_tn_elements.fenicsx.solvers.one_cycle import OneCycle
from basix_tn_elements.fenicsx.spaces.recognition import why_no_cycle
from basix_tn_elements.solvers import costs


def set_solver(pc: Any, V: Any) -> None:
    """Make a ``PETSc.PC`` stand in for LU, with multigrid or factors, whichever is the faster.

    One application solves to 1e-10, so the KSP may be "preonly". It serves any KSP, as that of a
    SNES, of SLEPc's spectral transformation or of a block of a fieldsplit. A matrix that changes a
    little keeps its preconditioner. ``ksp.view()`` says what was chosen, and why. If it cannot
    solve, it warns and fails as PETSc's LU does, with a negative reason in the KSP.

    Args:
        pc: The preconditioner.
        V: The matrix's space, which may be mixed or be ``W.sub(i)`` as for `set_multigrid`; or a
            list with the space of each block.
    """
    spaces = list(V) if isinstance(V, Sequence) else [V]
    solver = AutomaticSolver(_fields(pc, spaces))
    if (pc.getOptionsPrefix() or "").endswith("st_"):  # the prefix that SLEPc gives its solver
        solver.expected_loads = costs.EIGENSOLVER_LOADS
    Context.install(pc, solver)


def set_multigrid(pc: Any, V: Any) -> None:
    """Make a ``PETSc.PC`` our multigrid cycle, which sets itself up whenever the matrix changes.

    It is symmetric and positive where the matrix is, so CG works, also with zero conductivity in
    the air if the load is in the matrix's range. ``ksp.view()`` prints its levels.

    Args:
        pc: The preconditioner, of a KSP or of one block of a fieldsplit.
        V: The matrix's space: N1curl, N2curl, RT or BDM, Basix's or ours. For a block of a mixed
            space, pass ``W.sub(i)`` if the block's rows are in rising order, and the collapsed
            space if they are in that one's.
    """
    fields = _fields(pc, [V])
    if reason := why_no_cycle(V):
        raise ValueError(f"{reason}; of a mixed space pass W.sub(i), for one block of a fieldsplit")
    Context.install(pc, OneCycle(AutomaticSolver(fields)))


def _fields(pc: Any, spaces: list[Any]) -> Fields:
    versions.require_release()
    if not isinstance(pc, load("petsc4py.PETSc").PC):
        raise TypeError(f"expected a PETSc.PC, as from ksp.getPC(), not {type(pc).__name__}")
    for V in spaces or [spaces]:
        if not isinstance(V, load("dolfinx.fem").FunctionSpace):
            raise TypeError(f"expected a dolfinx.fem.FunctionSpace, not {type(V).__name__}")
    return Fields(spaces[0].mesh.comm, spaces)
