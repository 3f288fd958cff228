"""Which cycle a form gets: the one that stores no matrix where it serves, or the matrix's own."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

from basix_tn_elements.fenicsx.forms.expansion import UnsupportedError
from basix_tn_elements.fenicsx.preconditioners.form_multigrid import FormMultigrid
from basix_tn_elements.fenicsx.preconditioners.form_structure import Structure, structure_of
from basix_tn_elements.fenicsx.preconditioners.matrix_multigrid import (
    MatrixMultigrid,
    SpaceHierarchy,
)
from basix_tn_elements.fenicsx.solvers.planning import Plan
from basix_tn_elements.fenicsx.spaces.transfers import Numbered
from basix_tn_elements.solvers.residual_check import Function


class Cycles:
    """Keeps what the cycles of one form have in common. Every method is collective."""

    def __init__(self, plan: Plan, bcs: Callable[[], Sequence[Any]]) -> None:
        self._plan, self._bcs = plan, bcs
        self._ladder: SpaceHierarchy | None = None

    def from_form(self) -> FormMultigrid | None:
        """Return the matrix-free cycle, not yet built. A mixed problem has no other."""
        if len(self._plan.fields) > 1:
            return FormMultigrid(self._structure, self._bcs())
        if self._plan.leading.ufl_element().embedded_subdegree > 0:
            with suppress(UnsupportedError):
                return FormMultigrid(self._structure, self._bcs())
        return None

    def build(self, matrix: Any, product: Function) -> FormMultigrid | MatrixMultigrid:
        """Return the cycle for the form as it is now, or raise `UnsupportedError`."""
        if cycle := self.from_form():
            cycle.build(product)
            return cycle
        self._ladder = self._ladder or SpaceHierarchy(Numbered(self._plan.leading))
        return MatrixMultigrid(self._ladder, matrix)

    def destroy(self) -> None:
        """Free PETSc's objects."""
        if self._ladder:
            self._ladder.destroy()

    @cached_property
    def _structure(self) -> Structure:
        return structure_of(self._plan)
