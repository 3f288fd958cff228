"""The lowest modes of a definite curl-curl on sorted cells, from one degree to the next."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from basix_tn_elements.matrix_free.mass_stiffness import Problem
from basix_tn_elements.matrix_free.sorted_cells import Dofs
from basix_tn_elements.matrix_free.sorted_elements import piola_element
from basix_tn_elements.matrix_free.transfers import Solver, as_function, between, image, on_vectors
from basix_tn_elements.multigrid.coarsest import Backend
from basix_tn_elements.multigrid.cycle import through
from basix_tn_elements.multigrid.levels import Hierarchy
from basix_tn_elements.solvers.lobpcg import Cycles, by_cycle
from basix_tn_elements.solvers.mode_search import Eigensolvers, is_small
from basix_tn_elements.solvers.pencil import Modes, Pencil
from basix_tn_elements.support.arrays import Array


@dataclass(frozen=True, eq=False)
class ModeLevels:
    """The cycles are collective. `lowest` and `start` need all cells on one rank.

    Attributes:
        problem: The mass and the stiffness, both positive.
        pins: Vertices that fix the potentials where no wall does.
        backend: For the coarsest solves.
    """

    problem: Problem
    pins: Array
    backend: Backend

    @property
    def parts(self) -> tuple[Problem, Problem]:
        """The stiffness alone, and the mass alone."""
        return replace(self.problem, mass=None), replace(self.problem, stiffness=None)

    def guess(self, count: int) -> float:
        """Estimate an eigenvalue from its number, by Weyl's law."""
        cells, (mass, stiffness) = self.problem.cells, self.problem.coefficients
        dim = cells.mesh.dim
        volume = self.problem.ranks.sum(
            cells.volumes @ (mass.traces / stiffness.traces) ** (dim / 2)
        )
        return float((count * (4 * np.pi if dim == 2 else 3 * np.pi**2) / volume) ** (2 / dim))

    def shifted(self, dofs: Dofs, shift: float) -> Solver:
        """Return a cycle for ``K + shift × M`` that leaves the gradients to `gradient`."""
        mass = self.problem.coefficients[0].mapped(lambda tensors: shift * tensors)
        return Hierarchy(replace(self.problem, mass=mass), dofs, self.backend, gauged=True).solve

    def gradient(self, dofs: Dofs, degree: int) -> Solver:
        """Return ``G B Gᵀ``, with a cycle B for the potentials of this degree."""
        pinned = dofs.cells.fixed[0].copy()
        pinned[self.pins] = True
        cells = replace(dofs.cells, fixed=[pinned, *dofs.cells.fixed[1:]])
        scalars = Dofs(cells, piola_element("Lagrange", cells.mesh.dim, degree))
        laplacian = Problem(cells, "Lagrange", None, self.problem.mass)
        return through(between(scalars, dofs), Hierarchy(laplacian, scalars, self.backend).solve)

    def lowest(self, dofs: Dofs, count: int, solvers: Eigensolvers, rtol: float | None) -> Modes:
        """Return what `by_cycle` does."""
        K, M = (part.forms(dofs)[0] for part in self.parts)
        products, sizes = [on_vectors(as_function(A)) for A in (K, M)], (K.diagonal(), M.diagonal())
        pencil = Pencil(products, sizes, float, dofs.cells.mesh.dim, count, self.problem.ranks)
        start, degree = self.start(dofs, count, solvers), dofs.element.degree + 1
        cycles = Cycles(
            lambda shift: on_vectors(self.shifted(dofs, shift)),
            on_vectors(self.gradient(dofs, degree)),
            self.guess(count),
        )
        return by_cycle(pencil, count, cycles, start, solvers, rtol)

    def start(self, dofs: Dofs, count: int, solvers: Eigensolvers) -> Modes | None:
        """Return rough modes of half the degree in this space, if that degree resolves them."""
        if (half := dofs.element.degree // 2) == 0:
            return None
        coarse = Dofs(dofs.cells, piola_element("N2E", dofs.cells.mesh.dim, half))
        if not is_small(coarse.size, 3 * count):
            with suppress(np.linalg.LinAlgError):
                values, vectors = self.lowest(coarse, count + 2, solvers, None)
                return Modes(values, image(between(coarse, dofs), np.ascontiguousarray(vectors)))
        return None
