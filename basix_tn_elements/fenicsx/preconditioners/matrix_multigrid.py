"""The cycle from an assembled matrix, which needs no coefficients and no boundary conditions."""

from functools import cached_property
from typing import Any

import numpy as np

from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.petsc_arrays import Owner
from basix_tn_elements.fenicsx.preconditioners.factors import Factors
from basix_tn_elements.fenicsx.preconditioners.gamg import algebraic_cycle
from basix_tn_elements.fenicsx.preconditioners.local_rows import LocalRows
from basix_tn_elements.fenicsx.spaces.transfers import Numbered
from basix_tn_elements.matrix_free.transfers import Solver
from basix_tn_elements.multigrid.cycle import Level, in_turn
from basix_tn_elements.multigrid.smoothers import FunctionMap, patch_smoother
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.tables import Table, Tabular

# Parts of the stiffness. A potential with less mass than the first is round-off. A pivot below the
# second belongs to a gradient, and is left to the potentials.
_HIDDEN, _PIVOT = 1e-13, 1e-7
# Parts of the diagonal that keep the coarsest matrices regular: anywhere, and where there is no
# mass. The round-off in a residual is divided by the second, and would otherwise stop CG at 1e-8.
_SHIFT, _GAUGE_SHIFT = 1e-14, 1e-9
# By dimension, the DoFs of lowest order that are always factorised.
CHEAP = {2: 400_000, 3: 30_000}
# By dimension, the degree up to which a patch is a star. Above it, it is one entity.
_STARS = {2: 8, 3: 3}


class SpaceHierarchy(Owner):
    """The spaces of the cycle and the maps between them, which outlast the matrices.

    Args:
        space: The finest.
    """

    def __init__(self, space: Numbered) -> None:
        super().__init__(space.ranks.comm)
        self.space, self.dim = space, space.space.mesh.topology.dim

    @cached_property
    def below(self) -> "SpaceHierarchy":
        """The next level's."""
        return self.keep(SpaceHierarchy(self.space.first_kind(max(1, self.space.degree // 2))))

    @cached_property
    def embedding(self) -> Any:
        """From the next level."""
        return self.keep(self.space.map_from(self.below.space))

    @cached_property
    def derivative(self) -> Any:
        """From the potentials."""
        return self.keep(self.space.map_from(self.space.potentials))

    @cached_property
    def patches(self) -> list[tuple[Array, Array]]:
        """Those of the space and of its potentials: stars, until they grow too large."""
        first = 1 if self.space.family == "N2E" else self.dim - 1
        return [
            space.patches(dim if space.degree <= _STARS[self.dim] else None)
            for space, dim in ((self.space, first), (self.space.potentials, first - 1))
        ]

    @cached_property
    def components(self) -> list[Any]:
        """Each axis times P1, interpolated in N1curl 1: half an edge's vector at either end."""
        scalars, mesh, prolongations = self.space.potentials.space, self.space.space.mesh, []
        gradient = self.function(self.derivative.mult, self.derivative)
        positions = scalars.tabulate_dof_coordinates()[: self.space.potentials.sizes[0]]
        starts, columns, values = self.derivative.getValuesCSR()
        for axis in range(self.dim):
            entries = np.abs(values) * np.repeat(gradient(positions[:, axis]), np.diff(starts)) / 2
            sizes, csr = self.derivative.getSizes(), (starts, columns, entries)
            prolongations.append(
                self.keep(load("petsc4py.PETSc").Mat().createAIJ(sizes, csr=csr, comm=mesh.comm))
            )
        return prolongations


class MatrixMultigrid(Tabular, Owner):
    """One cycle, symmetric and positive where the matrix is. Building is collective.

    Each coarser matrix is ``Pᵀ A P``, and the potentials' is ``Gᵀ A G``.

    Args:
        spaces: The spaces.
        matrix: That of the finest.

    Attributes:
        product: The matrix's action, by our kernel where that is the faster.
        is_gauged: Whether some gradients have no mass, so that the matrix is singular.
        is_definite: Whether the matrix seems real, symmetric and definite, so that CG serves.
        is_wave: Whether a gradient has a negative mass.
    """

    description, speed = "multigrid on the assembled matrix", 1.0

    def __init__(self, spaces: SpaceHierarchy, matrix: Any) -> None:
        super().__init__(spaces.comm)
        self._source, self._check = (
            matrix.handle,
            (check := self.check(matrix, groups=spaces.space.entities)),
        )
        matrix, self._rows = self.with_entries(matrix), list[list[str]]()
        self._fixed, self._diagonal = check.dirichlet, self.diagonal(matrix)
        symmetric = self.equals_transpose(matrix, check)
        self.is_gauged = self.is_wave = False
        self.product = check.product
        self.is_definite = symmetric and not self.ranks.sum(
            check.probe.imag.any() or (self._diagonal.real < 0).any()
        )
        self._solve = self._level(spaces, matrix, ~self._fixed, check.sizes)
        self.is_definite &= not (self.is_wave or self.is_gauged)

    def is_for(self, matrix: Any) -> bool:
        """Tell whether a matrix still has the entries that the cycle was built on."""
        return matrix.handle == self._source and self._check.is_current()

    def __call__(self, residual: Array) -> Array:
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
        self.is_gauged |= bool(self.ranks.sum((inner & ~seen).any()))
        self.is_wave |= bool(self.ranks.sum((masses.real < -0.01 * np.abs(masses))[seen].any()))
        if space.is_lowest and (
            space.family != "N2E" or count <= CHEAP[spaces.dim] or self.is_wave
        ):
            hidden = (inner & ~seen) * np.random.default_rng(0).uniform(1, 2, len(seen))
            shifts = np.where(self.function(G.mult, G)(hidden) == 0, _SHIFT, _GAUGE_SHIFT) * sizes
            regular = self.regular(A, free & (sizes > 0), shifts)
            return Factors(self, regular, self.check(regular), "tn_coarse_lu_", {}).solve
        rows, floors = LocalRows(self, A), np.maximum(_HIDDEN * noise, 1e-11 * np.abs(masses))
        field = rows.patches(*spaces.patches[0], np.where(free, _PIVOT * sizes, np.inf))
        product = rows.product()
        del rows
        if len(self._rows) == 1:
            self.product = product
        potential = LocalRows(self, B).patches(*spaces.patches[1], np.where(seen, floors, np.inf))
        weights = np.divide(free, np.sqrt(sizes), out=np.zeros(len(free)), where=sizes > 0)
        relax = patch_smoother(product, field, self._through(G, potential), weights, self.ranks)
        steps = 3 if space.is_lowest else 2 if space.degree <= _STARS[spaces.dim] else space.degree
        row[2] = f"{steps} + {steps} Chebyshev steps on patches"
        if not space.is_lowest:
            P, coarse, kept, _ = self._galerkin(A, spaces.embedding, free, sizes)
            B.destroy()
            below = self._level(spaces.below, coarse, kept, np.abs(self.diagonal(coarse)))
            return Level(FunctionMap(product), relax, steps, self._through(P, below))
        row[2] += ", and AMG on the potentials and on vector P1"
        solvers = []
        for prolongation in spaces.components:
            P, coarse, kept, bound = self._galerkin(A, prolongation, free, sizes, inner)
            kept &= np.abs(self.diagonal(coarse)) > _HIDDEN * bound
            solvers.append(self._through(P, self._amg(coarse, kept, _GAUGE_SHIFT * bound)))
        kernel = [
            self._through(G, self._amg(B, seen, _HIDDEN * noise + _GAUGE_SHIFT * np.abs(masses)))
        ] * bool(self.ranks.sum(seen.any()))
        turns = in_turn(FunctionMap(product), [*kernel, *solvers, *solvers[-2::-1], *kernel])
        return Level(FunctionMap(product), relax, steps, turns)

    def _galerkin(
        self, A: Any, prolongation: Any, free: Array, sizes: Array, kept: Array | None = None
    ) -> tuple[Any, Any, Array, Array]:
        """Return a map P less the columns that reach a fixed DoF, ``Pᵀ A P``, and the columns kept.

        The last result is what the diagonal would be if nothing in it cancelled.
        """
        starts, columns, values = prolongation.getValuesCSR()
        squares = load("petsc4py.PETSc").Mat()
        squares.createAIJ(prolongation.getSizes(), csr=(starts, columns, values**2), comm=self.comm)
        spread = self.function(squares.multTranspose, squares, transposed=True)
        kept, bound = spread(~free) == 0 if kept is None else kept.copy(), spread(sizes).real
        squares.destroy()
        self.scale(P := self.keep(prolongation.copy()), None, kept)
        return P, self.keep(A.ptap(P)), kept, bound

    def _through(self, P: Any, solver: Solver) -> Solver:
        up, down = self.function(P.mult, P), self.function(P.multTranspose, P, transposed=True)
        return lambda residual: up(solver(down(residual)))

    def _amg(self, A: Any, kept: Array, shifts: Array) -> Solver:
        return algebraic_cycle(self, self.regular(A, kept, shifts), kept)
