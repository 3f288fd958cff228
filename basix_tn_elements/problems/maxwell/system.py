"""Solving ``mass + stiffness`` on a space, directly or by multigrid."""

from dataclasses import replace

import numpy as np

from basix_tn_elements.assembly.assembler import assemble
from basix_tn_elements.assembly.nodal_action import operator
from basix_tn_elements.assembly.terms import Term
from basix_tn_elements.matrix_free.coefficients import is_invertible
from basix_tn_elements.matrix_free.mass_stiffness import pose
from basix_tn_elements.matrix_free.space_link import bridge, why_no_multigrid
from basix_tn_elements.matrix_free.transfers import as_function, join, on_vectors, split
from basix_tn_elements.multigrid.coarsest import SciPyBackend
from basix_tn_elements.multigrid.levels import Hierarchy
from basix_tn_elements.solvers.choice import choose
from basix_tn_elements.solvers.direct import Factors, singular
from basix_tn_elements.solvers.krylov import Iteration, Options, StalledError
from basix_tn_elements.spaces.space import Space
from basix_tn_elements.support.arrays import Array


def solve_form(
    V: Space,
    terms: tuple[Term, Term],
    load: Array,
    fixed: Array,
    values: Array,
    options: Options,
    mend: str,
) -> Array:
    """Return u with ``A u = load`` on the free DoFs.

    Args:
        V: The space.
        terms: The mass and the stiffness.
        load: The right-hand side.
        fixed: The DoFs that are given.
        values: Their values.
        options: The caller's.
        mend: What the caller should change if the system is singular.
    """
    if (reason := why_no_multigrid(V)) and options.solver == "iterative":
        raise ValueError(f"{reason}; use solver='direct'")
    given = np.zeros(V.ndofs, dtype=values.dtype)
    given[fixed] = values

    def direct() -> Array:
        free = np.delete(np.arange(V.ndofs), fixed)
        rows = assemble(V, *terms)[free]
        rhs, factors = load[free] - rows @ given, Factors(rows[:, free], mend)
        del rows
        inner = factors.solve(rhs)
        u = given.astype(np.result_type(given, inner))
        u[free] = inner
        return u

    def iterative() -> Array:
        return given + _multigrid(V, terms, load, fixed, given, options, mend)

    return choose(options, V.ndofs - len(fixed), V.mesh.dim, direct, iterative)


def _multigrid(
    V: Space,
    terms: tuple[Term, Term],
    load: Array,
    fixed: Array,
    given: Array,
    options: Options,
    mend: str,
) -> Array:
    link = bridge(V, fixed)
    problem = pose(link.dofs.cells, V.family, V.degree, *terms)
    if problem.mass is None or not problem.mass.everywhere(is_invertible):
        raise singular(mend)
    hierarchy = Hierarchy(problem, link.dofs, SciPyBackend())
    inner = on_vectors(as_function(problem.operator(link.dofs)))
    steps = inner, on_vectors(hierarchy.solve), problem.is_definite
    iteration = Iteration(options, *steps)
    # The space's own operator judges the result, and shares no code with the cycle.
    action = operator(V, *terms)

    def product(u: Array) -> Array:
        result = action @ u
        result[fixed] = 0
        return result

    def correction(residual: Array, tolerance: float) -> Array:
        field = iteration.correct(join(link.residual(residual)), tolerance)
        return link.field(split(field, len(field)))

    rhs = (load - product(given) if given.any() else load).astype(
        np.result_type(load, given, action.dtype)
    )
    rhs[fixed] = 0
    if problem.is_definite:
        return iteration.solve(rhs, "use solver='direct'", product, correction)
    advice = f"use solver='direct', a finer mesh or some loss; or the system is singular: {mend}"
    u = iteration.solve(rhs, advice, product, correction)
    if hierarchy.may_resonate:
        # The load may miss a resonant mode; a random one has a part 1/√n along it, which stays.
        probe = link.residual(np.random.default_rng(0).standard_normal(V.ndofs).astype(rhs.dtype))
        loose = replace(options, rtol=1e-3 / np.sqrt(V.ndofs), progress=False)
        try:
            Iteration(loose, *steps).solve(join(probe), advice)
        except StalledError as error:
            raise singular(f"{mend}. For a random load, {error}") from None
    return u
