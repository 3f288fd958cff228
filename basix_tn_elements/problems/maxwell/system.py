"""Solving ``mass + stiffness`` on N2E: directly, by multigrid, or with Gauss's law apart."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from basix_tn_elements.assembly.assembler import assemble
from basix_tn_elements.assembly.loads import load_vector
from basix_tn_elements.assembly.terms import Term
from basix_tn_elements.matrix_free.action import operator
from basix_tn_elements.matrix_free.coefficients import is_invertible
from basix_tn_elements.matrix_free.mass_stiffness import Problem, pose
from basix_tn_elements.matrix_free.space_link import Bridge, bridge, embedding, why_no_multigrid
from basix_tn_elements.matrix_free.transfers import as_function, join, on_vectors, split
from basix_tn_elements.multigrid.coarsest import SciPyBackend
from basix_tn_elements.multigrid.levels import Hierarchy
from basix_tn_elements.problems.maxwell.gauge import Gauge
from basix_tn_elements.solvers.choice import Options, StalledError, choose
from basix_tn_elements.solvers.costs import estimate_fill, superlu_budget
from basix_tn_elements.solvers.direct import Factors
from basix_tn_elements.solvers.krylov import Iteration
from basix_tn_elements.solvers.residual_check import EPS, SolveResult, singular
from basix_tn_elements.spaces.space import Space
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.threads import beside, thread_count

# Where a cell's mass is below this part of its stiffness, round-off costs the gradients ten digits.
_WEAK = 1e-9
# Beyond this contrast in ε, Gauss's law loses a floating conductor's potential in the same way.
_CONTRAST = 1e10
# Entries of cell matrices.
_SMALL = 2_000_000
# A round on a nearly singular system has to stop well above the round-off in its kernel.
ROUND = 1e-8
_HINT = "omega is zero (see solve_magnetostatics), or a resonance, or the frequency is too low"
_TOO_LOW = (
    "the frequency is too low for this mesh: round-off leaves an error of about {:.0e} of the "
    "field. Give the insulators a conductivity of 1e-8 times the conductors', or use "
    "solve_magnetostatics for the magnetic field; at a resonance, move omega or add some loss"
)


class System:
    """``A u = load`` on the free DoFs.

    Args:
        V: The space.
        terms: The mass and the stiffness.
        source: Of the right-hand side, as for `load_vector`.
        fixed: The DoFs that are given.
        values: Their values.
        options: The caller's.
    """

    def __init__(
        self,
        V: Space,
        terms: tuple[Term, Term],
        source: Any,
        fixed: Array,
        values: Array,
        options: Options,
    ) -> None:
        self._V, self._terms, self._fixed, self._options = (
            V,
            terms,
            fixed,
            options,
        )
        self._given = np.zeros(V.ndofs, dtype=values.dtype)
        self._given[fixed] = values
        count = thread_count() if V.ndofs > 30_000 and not why_no_multigrid(V) else 1
        self._load = beside(
            lambda: load_vector(V, source), lambda: count > 1 and self._link, count
        )[0]

    def solve(self) -> Array:
        """Return u with three digits or more, or raise ``LinAlgError``."""
        V, options, result = self._V, self._options, None
        where = options, V.ndofs - len(self._fixed), V.mesh.dim
        if reason := why_no_multigrid(V):
            if options.solver == "iterative":
                raise ValueError(f"{reason}; use solver='direct'")
        elif self._boosts is not None:
            with suppress(np.linalg.LinAlgError):
                result = choose(*where, lambda: self._slowly(True), lambda: self._slowly(False))
        result = result or choose(*where, self._directly, self._by_multigrid)
        if result.is_rough(0.0 if result.at_floor else options.rtol):
            raise np.linalg.LinAlgError(_TOO_LOW.format(result.error))
        return result.x

    @cached_property
    def _link(self) -> Bridge:
        return bridge(self._V, self._fixed)

    @cached_property
    def _problem(self) -> Problem:
        return pose(self._link.dofs.cells, "N2E", self._V.degree, *self._terms)

    @cached_property
    def _boosts(self) -> Array | None:
        """What lifts each cell's mass out of round-off, if any needs it and Gauss's law helps."""
        problem = self._problem
        if problem.mass is None or problem.stiffness is None:
            return None
        mass, stiffness = (np.abs(c.means).max(axis=(1, 2)) for c in problem.coefficients)
        slopes = (self._V.mesh.gradients**2).sum(axis=2).max(axis=1)[problem.cells.cells]
        if mass.min() * _CONTRAST < mass.max() or (mass >= _WEAK * stiffness * slopes).all():
            return None
        return np.maximum(1, _WEAK * stiffness * slopes / mass)

    def _directly(self) -> SolveResult:
        free = np.delete(np.arange(self._V.ndofs), self._fixed)
        rows = self._matrix()[free]
        rhs, factors = self._load[free] - rows @ self._given, Factors(rows[:, free], _HINT)
        del rows
        result = factors.checked(rhs)
        u = self._given.astype(np.result_type(self._given, result.x))
        u[free] = result.x
        return replace(result, x=u)

    def _matrix(self) -> Any:
        """NumPy assembles a small one sooner than the row kernel loads, let alone compiles."""
        V = self._V
        if why_no_multigrid(V) or V.cell2dof.size * V.cell2dof.shape[1] > _SMALL:
            return assemble(V, *self._terms)
        dofs, inward = embedding(V)
        matrix = pose(dofs.cells, "N2E", V.degree, *self._terms).matrix(dofs)
        return (inward.matrix.T @ matrix @ inward.matrix).tocsr()

    def _by_multigrid(self) -> SolveResult:
        problem, options = self._problem, self._options
        if problem.mass is None or not problem.mass.everywhere(is_invertible):
            raise singular(_HINT)
        hierarchy = Hierarchy(problem, self._link.dofs, SciPyBackend())
        advice = "use solver='direct'"
        if not problem.is_definite:
            advice += f", a finer mesh or some loss; or the system is singular: {_HINT}"
        iteration = self._iteration(hierarchy, options)
        rhs = self._moments(self._load) - self._lift(*self._terms)
        result = iteration.solve(rhs, advice, iteration.estimate)
        if hierarchy.may_resonate:
            # The load may miss a resonant mode; a random one has a part 1/√n along it, which stays.
            probe = np.random.default_rng(0).standard_normal(len(rhs)) * hierarchy.diagonal**0.5
            loose = replace(options, rtol=1e-3 / np.sqrt(len(rhs)), progress=False)
            try:
                self._iteration(hierarchy, loose).solve(probe, advice)
            except StalledError as error:
                raise singular(f"{_HINT}. For a random load, {error}") from None
        return replace(result, x=self._field(result.x))

    def _slowly(self, direct: bool) -> SolveResult:
        """Take the part with no curl from Gauss's law, which has no stiffness in it."""
        problem, dofs, (mass, stiffness) = self._problem, self._link.dofs, self._terms
        assert problem.mass is not None and self._boosts is not None
        # Without loss, this makes the weight positive.
        unit = problem.mass.traces[np.argmax(np.abs(problem.mass.traces))] or 1.0
        gauge = Gauge(dofs, direct, problem.mass.mapped(lambda tensors: tensors / unit))
        rhs = self._moments(self._load) - self._lift(mass, 0.0)
        signs = np.random.default_rng(0).choice([-EPS, EPS], len(rhs))
        noise, gradient = gauge.project(signs * rhs, 1e-3) / unit, 0 * rhs
        for rtol in (1e-11, 1e-6):
            part = gauge.project(rhs, rtol)
            rhs, gradient = rhs - gauge.mass(part), gradient + part / unit
        boosted = replace(problem, mass=problem.mass.scaled(self._boosts))
        hierarchy = Hierarchy(boosted, dofs, SciPyBackend(), direct)
        iteration = self._iteration(hierarchy, self._options)

        def correct(residual: Array, tolerance: float) -> tuple[Array, bool]:
            step, stalled = iteration.correct(residual, max(tolerance, ROUND))
            return step - gauge.project(gauge.mass(step), 1e-11), stalled

        result = iteration.solve(rhs - self._lift(0.0, stiffness), _HINT, None, correct)
        x = result.x + gradient
        return replace(result, x=self._field(x), error=iteration.check.error(noise, x))

    def _iteration(self, hierarchy: Hierarchy, options: Options) -> Iteration:
        problem, dofs = self._problem, self._link.dofs

        def budget() -> float:
            fill = estimate_fill(self._V.mesh.edges, dofs.element.counts)
            return superlu_budget(fill, self._V.cell2dof.size, problem.is_complex)

        maps = as_function(problem.operator(dofs)), hierarchy.solve
        action, cycle = (on_vectors(f, problem.is_complex) for f in maps)
        return Iteration(options, action, cycle, problem.is_definite, hierarchy.diagonal, budget)

    def _moments(self, residual: Array) -> Array:
        moments = join(self._link.residual(residual))
        return moments.astype(complex) if self._problem.is_complex else moments

    def _lift(self, mass: Any, stiffness: Any) -> Array | float:
        if not self._given.any():
            return 0.0
        return self._moments(operator(self._V, mass, stiffness) @ self._given)

    def _field(self, x: Array) -> Array:
        return self._given + self._link.field(split(x, len(x)))
