"""The cycle as a SciPy operator."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from basix_tn_elements.assembly.terms import mass_term, stiffness_term
from basix_tn_elements.matrix_free.mass_stiffness import pose, require_positive
from basix_tn_elements.matrix_free.space_link import Bridge, bridge, why_no_multigrid
from basix_tn_elements.multigrid.coarsest import SciPyBackend
from basix_tn_elements.multigrid.levels import Hierarchy
from basix_tn_elements.spaces.space import Space, as_dofs, as_space
from basix_tn_elements.support.arrays import Array, as_numbers
from basix_tn_elements.support.tables import Table, Tabular
from basix_tn_elements.support.threads import serial_blas


class Preconditioner(Tabular, LinearOperator):
    """One multigrid cycle, which prints its levels. Made by `preconditioner`."""

    def __init__(self, link: Bridge, hierarchy: Hierarchy, fixed: Array) -> None:
        self._link, self._hierarchy, self._fixed = link, hierarchy, fixed
        super().__init__(np.dtype(float), (link.transfer.shape[0],) * 2)

    def _matvec(self, x: Array) -> Array:
        residual = as_numbers(np.asarray(x).ravel(), "the vector")
        with serial_blas():
            field = self._link.apply(self._hierarchy.solve, residual)
        field[self._fixed] = residual[self._fixed]
        return field

    def _adjoint(self) -> "Preconditioner":
        return self

    def _table(self) -> Table:
        return self._hierarchy.table()


def preconditioner(
    V: Space, mass: Any = 1.0, stiffness: Any = 1.0, *, fixed: Any = None
) -> Preconditioner:
    """Return a multigrid cycle for the matrix of `assemble`, as a symmetric positive operator.

    Args:
        V: BDM or N2E on triangles or tetrahedra.
        mass: A positive coefficient, in any form that `assemble` takes.
        stiffness: Likewise, or zero throughout.
        fixed: DoFs whose rows and columns in the matrix are those of the identity, as from
            `Space.boundary_dofs`. The operator is the identity on them.
    """
    if reason := why_no_multigrid(as_space(V)):
        raise ValueError(f"{reason}; use a direct solver, or mass_preconditioner for the mass")
    if V.ranks.distributed:
        raise ValueError("this space is spread over MPI ranks; use fenicsx.preconditioner")
    dofs, terms = as_dofs(V, fixed, "fixed"), (mass_term(V, mass), stiffness_term(V, stiffness))
    with serial_blas():
        link = bridge(V, dofs)
        problem = pose(link.dofs.cells, V.family, V.degree, *terms)
        require_positive(problem)
        return Preconditioner(link, Hierarchy(problem, link.dofs, SciPyBackend()), dofs)
