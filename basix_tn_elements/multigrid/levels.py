"""The levels of the cycle for ``mass + stiffness`` in H(curl), H(div) or H¹."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from basix_tn_elements.matrix_free.cell_forms import CellForm
from basix_tn_elements.matrix_free.coefficients import Coefficient, magnitude
from basix_tn_elements.matrix_free.mass_stiffness import Problem
from basix_tn_elements.matrix_free.sorted_cells import Dofs
from basix_tn_elements.matrix_free.sorted_elements import local_map, piola_element, potentials
from basix_tn_elements.matrix_free.transfers import (
    Map,
    Solver,
    SparseMap,
    assembled_transfer,
    between,
)
from basix_tn_elements.multigrid import tuning
from basix_tn_elements.multigrid.coarsest import Backend
from basix_tn_elements.multigrid.cycle import Level, in_turn, through, turned
from basix_tn_elements.multigrid.kernels.entity_blocks import BlockInverse, entity_blocks
from basix_tn_elements.multigrid.smoothers import Part, phases, smoother
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.tables import Table
from basix_tn_elements.support.threads import beside

# Parts of the diagonal that are added to blocks. Those of vector potentials are singular. For waves
# a larger part keeps the blocks off the gradients, where their sign would be wrong.
_SHIFT, _POTENTIAL_SHIFT, _WAVE_SHIFT = 1e-8, 1e-6, 1e-2
# Up to this many radians across the domain, auxiliary spaces serve a wave nearly as well.
_SHORT = 6.0
# Below this many, only a resonant circuit could make the system singular.
_QUASISTATIC = 1.5
# From this many DoFs, a level's blocks are made while the levels below it are.
_THREADED = 30_000


class Hierarchy:
    """One cycle: the degree halves down to the lowest order, on one mesh. Building is collective.

    Args:
        problem: The form. If it is not definite, the smoothers come from `magnitudes`.
        dofs: The finest space.
        backend: For the coarsest solves.
        direct: Factorise the finest level, so that the cycle is a direct solver.
        gauged: Leave out the potentials, for a caller who solves for those apart.

    Attributes:
        solve: Maps a residual to a field.
        diagonal: That of `magnitudes` on the finest level, or one of like size.
        magnitudes: The form with each coefficient replaced by its size, which is definite.
        may_resonate: Whether the form is that of a wave in a cavity without loss.
    """

    def __init__(
        self,
        problem: Problem,
        dofs: Dofs,
        backend: Backend,
        direct: bool = False,
        gauged: bool = False,
    ) -> None:
        self._definite, self._backend, self._gauged = problem.is_definite, backend, gauged
        self._problem = self.magnitudes = (
            problem if direct else problem.mapped(Coefficient.smoothed)
        )
        if not self._definite:
            self.magnitudes = self._problem.mapped(lambda given: given.mapped(magnitude))
        self._radians, self._resolving = (0.0, 0) if self._definite else tuning.waves(self._problem)
        self.may_resonate = self._radians > _QUASISTATIC and not problem.is_complex
        self._rows: list[list[str]] = []
        self._effort = tuning.effort(self.magnitudes)
        self._direct_degree = dofs.element.basis.degree if direct else self._choose_direct_degree()
        self.solve = self._level(dofs)

    def table(self) -> Table:
        """Describe the levels."""
        rows = [[str(i), *row] for i, row in enumerate(self._rows)]
        return Table("Multigrid cycle", ["level", "space", "free DoFs", "method"], rows)

    def _choose_direct_degree(self) -> int:
        """Return the degree to factorise: 0 for the lowest order, and −1 for none."""
        positive, dim = self.magnitudes, self.magnitudes.cells.mesh.dim
        limit = self._backend.cheap_size(dim)
        if positive.family == "Lagrange":
            return 1 if len(positive.cells.free[0]) <= 6 * limit else -1
        size = Dofs(positive.cells, piola_element(positive.family, dim, 0)).count()
        if not self._definite:
            if self._radians > _SHORT or self._resolving:
                return self._resolving
            limit *= 4
        if tuning.has_jumps(positive):
            limit = self._backend.cheap_size(dim) * (
                60 if tuning.jumps_everywhere(positive) else 12
            )
        return 0 if size <= limit else -1

    def _level(self, dofs: Dofs) -> Solver:
        """Each level sets `diagonal` after those below it, so the finest one's stays."""
        element, problem = dofs.element, self._problem
        scalar = element.family == "Lagrange"
        degree = element.degree
        if degree <= self._direct_degree:
            self._describe(dofs, "factorised")
            self.diagonal = np.abs((matrix := problem.matrix(dofs)).diagonal())
            return self._backend.direct(matrix, dofs)
        if degree == scalar:
            solve = self._auxiliary(dofs, matrix := self.magnitudes.matrix(dofs), not self._gauged)
            self.diagonal = matrix.diagonal()
            # Where materials jump, the auxiliary spaces are the weak link.
            repeats = (
                3 if self._definite and not scalar and tuning.has_jumps(self.magnitudes) else 1
            )
            return in_turn(SparseMap(matrix), [solve] * repeats)
        steps = tuning.smoothing_steps(degree, self._effort if self._definite else 1)
        self._describe(dofs, f"{steps} + {steps} Chebyshev steps, matrix-free")
        operator, form = problem.operator(dofs), self.magnitudes.forms(dofs)[0]
        # Under N2E of degree 2, the level of degree 1 pays only on a hard problem.
        skip = str(element) == "N2E 2" and len(self._rows) == 1 and self._effort < 1.1
        lower = max(0 if skip and self._definite else degree // 2, self._direct_degree)
        coarse = Dofs(dofs.cells, piola_element(element.family, element.basis.dim, lower))
        # MPI's calls keep to one thread and to one order.
        count = 1 if problem.ranks.distributed or dofs.size < _THREADED else dofs.cells.threads
        correction, parts = beside(
            lambda: through(between(coarse, dofs), self._level(coarse)),
            lambda: self._blocks(form, dofs),
            count,
        )
        self.diagonal = parts[0][0].diagonal
        return Level(
            operator, smoother(operator if self._definite else form, parts), steps, correction
        )

    def _blocks(self, form: CellForm, dofs: Dofs) -> list[Part]:
        """Return the smoother's blocks for the space, and those for its potentials."""
        problem, shift = self._problem, _SHIFT if self._definite else _WAVE_SHIFT
        leading = problem.mass if problem.stiffness is None else problem.stiffness
        blocks = BlockInverse(dofs, entity_blocks(form, dofs), shift)
        parts: list[Part] = [(blocks, None, self._phases(leading, dofs))]
        if not self._gauged and (potential := potentials(dofs.element)) is not None:
            inner = Dofs(dofs.cells, potential)
            blocks = BlockInverse(inner, entity_blocks(form, inner), _POTENTIAL_SHIFT)
            parts.append((blocks, between(inner, dofs), self._phases(problem.mass, inner)))
        return parts

    def _auxiliary(self, dofs: Dofs, matrix: sparse.csr_array, with_potentials: bool) -> Solver:
        """Hiptmair and Xu's method: AMG on each component of vector P1, and on the potentials.

        The potentials of H(div) are in H(curl), and need no potentials of their own.
        """
        element, cells, dim = dofs.element, dofs.cells, dofs.cells.mesh.dim
        if element.family == "Lagrange":
            self._describe(dofs, "AMG")
            return self._amg(matrix, dofs)
        self._describe(dofs, "Jacobi, and AMG on each component of vector P1")
        vertices, solvers = Dofs(cells, piola_element("Lagrange", dim, 1)), []
        for axis in np.linalg.inv(cells.piola(element.family)).transpose(2, 0, 1):
            local = np.tensordot(axis, element.readings, (1, 1))
            prolongation = assembled_transfer(local, vertices, dofs)
            solvers.append(
                through(
                    SparseMap(prolongation),
                    self._amg(prolongation.T @ matrix @ prolongation, vertices),
                )
            )
        solvers += solvers[-2::-1]
        parts: list = [(_jacobi(matrix, dofs), None, None)]
        operator: Map = SparseMap(matrix)
        positive = operator
        if with_potentials and (potential := potentials(element)) is not None:
            inner = Dofs(cells, potential)
            prolongation = assembled_transfer(local_map(potential, element)[None], inner, dofs)
            laplacian = replace(self.magnitudes, stiffness=None).forms(dofs)[0].matrix(inner)
            turns, solve = (
                self._phases(self._problem.mass, inner),
                self._auxiliary(inner, laplacian, False),
            )
            parts.append((_jacobi(laplacian, inner), SparseMap(prolongation), turns))
            kernel = through(
                SparseMap(prolongation), lambda residual: solve(turned(residual, turns))
            )
            solvers = [kernel, *solvers, kernel]
            if not self._definite:
                operator = self._problem.operator(dofs)
        return Level(operator, smoother(positive, parts), 2, in_turn(operator, solvers))

    def _amg(self, matrix: sparse.csr_array, dofs: Dofs) -> Solver:
        """Without walls the matrix is singular, and a vertex between walls has an empty row."""
        diagonal = matrix.diagonal()
        shift = 1e-11 * diagonal + (dofs.gathered(diagonal) == 0)
        return self._backend.amg(sparse.csr_array(matrix + sparse.diags_array(shift)), dofs)

    def _phases(self, coefficient: Coefficient | None, dofs: Dofs) -> Array | None:
        if self._definite or coefficient is None:
            return None
        return phases(coefficient, dofs, self._problem.is_complex)

    def _describe(self, dofs: Dofs, method: str) -> None:
        self._rows.append([str(dofs.element), str(dofs.count()), method])


def _jacobi(matrix: sparse.csr_array, dofs: Dofs) -> BlockInverse:
    diagonal, dims = dofs.gathered(matrix.diagonal()), range(dofs.cells.mesh.dim + 1)
    return BlockInverse(dofs, [dofs.by_entity(diagonal, dim) for dim in dims], 0.0)
