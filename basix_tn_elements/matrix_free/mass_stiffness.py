"""The form ``mass + stiffness`` on sorted cells, at any degree."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from basix_tn_elements.assembly.terms import Term
from basix_tn_elements.matrix_free.cell_forms import CellForm, CellTerm
from basix_tn_elements.matrix_free.coefficients import Coefficient, coefficient_of, is_positive
from basix_tn_elements.matrix_free.sorted_cells import Dofs, SortedCells
from basix_tn_elements.matrix_free.transfers import Complex, Map
from basix_tn_elements.support.ranks import Ranks


@dataclass(frozen=True, eq=False)
class Problem:
    """Two coefficients on some cells. Under MPI, what asks about all ranks is collective.

    Attributes:
        cells: The cells.
        family: "BDM", "N2E" or "Lagrange".
        mass: The coefficient of the mass term, or None.
        stiffness: That of the other, or None.
    """

    cells: SortedCells
    family: str
    mass: Coefficient | None
    stiffness: Coefficient | None

    @property
    def ranks(self) -> Ranks:
        """The processes."""
        return self.cells.ranks[0]

    @property
    def coefficients(self) -> list[Coefficient]:
        """The coefficients that are there."""
        return [c for c in (self.mass, self.stiffness) if c is not None]

    @cached_property
    def is_complex(self) -> bool:
        """Whether a coefficient is complex on any rank."""
        return bool(self.ranks.sum(len(self._parts[1])))

    @cached_property
    def is_definite(self) -> bool:
        """Whether the coefficients are real, symmetric and positive on all ranks."""
        return not self.ranks.sum(not all(c.everywhere(is_positive) for c in self.coefficients))

    def mapped(self, change: Callable[[Coefficient], Coefficient]) -> "Problem":
        """Apply a change to both coefficients."""
        mass, stiffness = (None if c is None else change(c) for c in (self.mass, self.stiffness))
        return Problem(self.cells, self.family, mass, stiffness)

    def forms(self, dofs: Dofs) -> tuple[CellForm, CellForm]:
        """Return the real and the imaginary part."""
        return CellForm(dofs, self._parts[0]), CellForm(dofs, self._parts[1])

    def operator(self, dofs: Dofs) -> Map:
        """Return the action."""
        real, imaginary = self.forms(dofs)
        return Complex(real, imaginary) if self.is_complex else real

    def matrix(self, dofs: Dofs) -> sparse.csr_array:
        """Assemble this rank's part."""
        real, imaginary = self.forms(dofs)
        return real.matrix() + 1j * imaginary.matrix() if self.is_complex else real.matrix()

    @cached_property
    def _parts(self) -> tuple[list[CellTerm], list[CellTerm]]:
        real, imaginary = [], []
        for derivative, given in ((False, self.mass), (True, self.stiffness)):
            if given is not None:
                where = self.cells, self.family, derivative
                real.append(CellTerm(*where, given.mapped(np.real)))
                if np.iscomplexobj(given.means):
                    imaginary.append(CellTerm(*where, given.mapped(np.imag)))
        return real, imaginary


def pose(cells: SortedCells, family: str, degree: int, mass: Term, stiffness: Term) -> Problem:
    """Sample two terms as `assemble` does at this degree, and drop one that is zero throughout."""
    with cells.ranks[0].together():
        both = [coefficient_of(term, cells, degree) for term in (mass, stiffness)]
    zero = [c.everywhere(lambda tensors: tensors == 0) for c in both]
    present = cells.ranks[0].sum(1 - np.array(zero, dtype=int))
    return Problem(cells, family, both[0] if present[0] else None, both[1] if present[1] else None)


def require_positive(problem: Problem) -> None:
    """Refuse what the symmetric positive preconditioner cannot take."""
    with problem.ranks.together():
        for name, given in (("mass", problem.mass), ("stiffness", problem.stiffness)):
            if not (name == "stiffness" if given is None else given.everywhere(is_positive)):
                raise ValueError(
                    f"{name} must be positive in every cell, and a tensor real, symmetric and "
                    "positive definite. For waves and magnetostatics use solve_maxwell, "
                    "solve_magnetostatics or fenicsx.LinearProblem, or pass absolute values"
                )
