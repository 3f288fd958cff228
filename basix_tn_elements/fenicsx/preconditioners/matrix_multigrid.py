"""The cycle from an assembled matrix, which needs no coefficients and no boundary conditions."""

from typing import Any

import numpy as np

from basix_tn_elements.fenicsx.petsc_arrays import Owner
from basix_tn_elements.fenicsx.preconditioners.factors import Factors
from basix_tn_elements.fenicsx.preconditioners.gamg import algebraic_cycle
from basix_tn_elements.fenicsx.preconditioners.hierarchy import STARS, SpaceHierarchy
from basix_tn_elements.fenicsx.preconditioners.local_rows import LocalRows
from basix_tn_elements.fenicsx.preconditioners.operator import Operator
from basix_tn_elements.matrix_free.transfers import Solver
from basix_tn_elements.multigrid.cycle import Level, in_turn
from basix_tn_elements.multigrid.smoothers import FunctionMap, patch_smoother
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.tables import Table, Tabular

# Parts of the stiffness. A potential with less mass than the first is round-off. A pivot below the
# second belongs to a gradient, and is left to the potentials.
_HIDDEN, _PIVOT = 1e-13, 1e-7
# Parts of the diagonal that keep the coarsest matrices regular: any, and an auxiliary space's.
_SHIFT, _AUXILIARY_SHIFT = 1e-14, 1e-9


class MatrixMultigrid(Tabular, Owner):
    """A `Preconditioner`: one cycle, symmetric and positive where the matrix is.

    Each coarser matrix is ``Pᵀ A P``, and the potentials' is ``Gᵀ A G``. Potentials that meet no
    mass are left out.
    """

    description, is_definite = "multigrid on the assembled matrix", False

    def set_operator(self, A: Operator) -> None:
        """Build the levels."""
        self.destroy()
        self._rows, self.product = list[list[str]](), A.check.product
        self._fixed, self._diagonal = A.check.dirichlet, self.diagonal(A.matrix)
        self._is_wave, spaces = False, A.fields.hierarchy
        # The round-off in a residual's null space is divided by the shift where there is no mass.
        # So that is as large as it can be without hiding a smooth field, or a weak conductor's.
        vertices = spaces.space.space.mesh.topology.index_map(0).size_global
        self._smoothest = 0.03 * vertices ** (-2 / spaces.dim)
        most = self._smoothest if A.masses.are_missing else _AUXILIARY_SHIFT
        self._gauge_shift = max(_SHIFT, min(most, 0.1 * A.masses.weakest))
        self._solve = self._level(spaces, A.matrix, ~self._fixed, A.check.sizes)
        self.description = type(self).description
        if self._rows[0][2] == "factorised":
            self.description = "factors of the whole matrix, which has no coarser level"
        unusual = self.ranks.sum(A.check.probe.imag.any() or (A.phases().real < 0).any())
        self.is_definite = not (self._is_wave or unusual or A.is_gauged) and A.is_symmetric

    def apply(self, residual: Array) -> Array:
        """Return the correction for a residual."""
        field = self._solve(np.where(self._fixed, 0, residual))
        field[self._fixed] = residual[self._fixed] / self._diagonal[self._fixed]
        return field

    def _table(self) -> Table:
        rows = [[str(i), *row] for i, row in enumerate(self._rows)]
        return Table("Multigrid cycle", ["level", "space", "free DoFs", "method"], rows)

    def _level(self, spaces: SpaceHierarchy, A: Any, free: Array, sizes: Array) -> Solver:
        space, count = spaces.space, self.ranks.sum(int(free.sum()))
        self._rows.append(row := [str(space), str(count), "factorised"])
        G, B, inner, noise = self._galerkin(A, spaces.derivative, free, sizes)
        masses = self.diagonal(B)
        seen = inner & (np.abs(masses) > _HIDDEN * noise)
        self._is_wave |= bool(self.ranks.sum((masses.real < -0.01 * np.abs(masses))[seen].any()))
        if space.is_lowest and spaces.is_factorised(count, self._is_wave):
            hidden = (inner & ~seen) * np.random.default_rng(0).uniform(1, 2, len(seen))
            shifts = np.where(self.function(G.mult, G)(hidden) == 0, _SHIFT, self._gauge_shift)
            regular = self.regular(A, free & (sizes > 0), shifts * sizes)
            factors = self.keep(Factors(self.comm, prefix="tn_coarse_lu_"))
            factors.set_operator(self.keep(Operator(regular)))
            return factors.apply
        rows, floors = LocalRows(self, A), np.maximum(_HIDDEN * noise, 1e-11 * np.abs(masses))
        field = rows.patches(*spaces.patches[0], np.where(free, _PIVOT * sizes, np.inf))
        product = rows.product()
        del rows
        if len(self._rows) == 1:
            self.product = product
        potential = LocalRows(self, B).patches(*spaces.patches[1], np.where(seen, floors, np.inf))
        weights = np.divide(free, np.sqrt(sizes), out=np.zeros(len(free)), where=sizes > 0)
        relax = patch_smoother(
            product, field, self._through(G, potential), weights, self.ranks, masses.dtype
        )
        steps = 3 if space.is_lowest else 2 if space.degree <= STARS[spaces.dim] else space.degree
        row[2] = f"{steps} + {steps} Chebyshev steps on patches"
        if not space.is_lowest:
            P, coarse, kept, _ = self._galerkin(A, spaces.embedding, free, sizes)
            B.destroy()
            below = self._level(spaces.below, coarse, kept, np.abs(self.diagonal(coarse)))
            return Level(FunctionMap(product), relax, steps, self._through(P, below))
        row[2] += ", and AMG on the potentials and on vector P1"
        solvers, kernel = [], []
        for prolongation in spaces.components:
            P, coarse, kept, bound = self._galerkin(A, prolongation, free, sizes)
            kept &= np.abs(self.diagonal(coarse)) > _HIDDEN * bound
            solvers.append(self._through(P, self._amg(coarse, kept, _AUXILIARY_SHIFT * bound)))
        if self.ranks.sum(seen.any()):
            if space.potentials.family == "Lagrange":
                shifts = _HIDDEN * noise + self._gauge_shift * np.abs(masses)
                kernel = [self._through(G, self._amg(B, seen, shifts))]
            else:  # the potentials of H(div) are a problem in H(curl) with no mass
                curls = self.regular(B, seen, np.zeros(len(seen)))
                self._gauge_shift = self._smoothest
                level = self._level(spaces.of_potentials, curls, seen, np.abs(self.diagonal(curls)))
                kernel = [self._through(G, lambda residual: level(seen * residual))]
        turns = in_turn(FunctionMap(product), [*kernel, *solvers, *solvers[-2::-1], *kernel])
        return Level(FunctionMap(product), relax, steps, turns)

    def _galerkin(
        self, A: Any, prolongation: Any, free: Array, sizes: Array
    ) -> tuple[Any, Any, Array, Array]:
        """Return a map P less the columns that reach a fixed DoF, ``Pᵀ A P``, and the columns kept.

        The last result is what the diagonal would be if nothing in it cancelled.
        """
        with Owner(self.comm) as owner:
            spread = owner.squares(prolongation)
            kept, bound = spread(~free) == 0, spread(sizes)
        self.scale(P := self.keep(prolongation.copy()), None, kept)
        return P, self.keep(A.ptap(P)), kept, bound

    def _through(self, P: Any, solver: Solver) -> Solver:
        up, down = self.function(P.mult, P), self.function(P.multTranspose, P, transposed=True)
        return lambda residual: up(solver(down(residual)))

    def _amg(self, A: Any, kept: Array, shifts: Array) -> Solver:
        return algebraic_cycle(self, self.regular(A, kept, shifts), kept)
