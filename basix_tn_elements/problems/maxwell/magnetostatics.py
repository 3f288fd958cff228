"""The vector potential of a steady current."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from basix_tn_elements.assembly.loads import term_load
from basix_tn_elements.assembly.terms import Term, mass_term, stiffness_term
from basix_tn_elements.matrix_free.action import operator
from basix_tn_elements.matrix_free.coefficients import Coefficient
from basix_tn_elements.matrix_free.mass_stiffness import pose
from basix_tn_elements.matrix_free.space_link import bridge, why_no_multigrid
from basix_tn_elements.matrix_free.transfers import as_function, join, on_vectors, split
from basix_tn_elements.meshes.mesh import Mesh
from basix_tn_elements.multigrid import tuning
from basix_tn_elements.multigrid.coarsest import SciPyBackend
from basix_tn_elements.multigrid.levels import Hierarchy
from basix_tn_elements.problems import materials
from basix_tn_elements.problems.maxwell.currents import steady_load
from basix_tn_elements.problems.maxwell.gauge import Gauge
from basix_tn_elements.problems.maxwell.system import ROUND
from basix_tn_elements.problems.maxwell.walls import wall_values
from basix_tn_elements.solvers.choice import Options, choose
from basix_tn_elements.solvers.krylov import Iteration
from basix_tn_elements.spaces.space import Space
from basix_tn_elements.support.arrays import Array


class MagnetostaticSolution(NamedTuple):
    """The N2E space, and the coefficients of the vector potential."""

    V: Space
    A: Array


def solve_magnetostatics(
    mesh: Mesh,
    degree: int,
    current: Any = 0.0,
    *,
    mu: Any = 1.0,
    remanence: Any = 0.0,
    boundary: Any = 0.0,
    where: Any = None,
    solver: str = "auto",
    rtol: float = 1e-10,
    progress: bool = False,
) -> MagnetostaticSolution:
    """Solve ``curl μ⁻¹ (curl A − B_r) = J`` with ``n × A = n × boundary``.

    ``V.curl(A, x)`` is B. Of all solutions, A is the one of least L2 norm: Coulomb's gauge.

    Args:
        mesh: Triangles or tetrahedra.
        degree: The degree of the N2E space.
        current: J, in any form that `load_vector` takes. The part that is not free of divergence,
            which quadrature and faceted coils leave, is projected away.
        mu: The permeability: real and positive, in any form that `assemble` takes.
        remanence: B_r of permanent magnets, in any form that `load_vector` takes. In 2D it is a
            scalar, as B is.
        boundary: As for `solve_maxwell`.
        where: Likewise.
        solver: Likewise. "direct" runs CG on SuperLU's factors of the form plus a small mass.
        rtol: Likewise.
        progress: Likewise.

    Raises:
        ValueError: If a tenth of J or more would be projected away, a `Wire` is open, or a
            net current between separate walls or around a hole has no return path.
    """
    options, V = Options(solver, rtol, progress), Space(mesh, "N2E", degree)
    if why_no_multigrid(V):
        raise ValueError(f"magnetostatics needs a mesh in 2D or 3D, not {mesh.dim}D")
    fixed, values = wall_values(V, boundary, where)
    given = np.zeros(V.ndofs, dtype=values.dtype)
    given[fixed] = values
    reluctance = materials.inverse(stiffness_term(V, mu, "mu"))
    magnets = term_load(V, remanence, reluctance, "remanence")

    def run(direct: bool) -> Array:
        return _solve(V, current, magnets, reluctance, fixed, given, options, direct)

    size = V.ndofs - len(fixed)
    A = choose(options, size, mesh.dim, lambda: run(True), lambda: run(False))
    return MagnetostaticSolution(V, A)


def _solve(
    V: Space,
    current: Any,
    magnets: Array,
    reluctance: Term,
    fixed: Array,
    given: Array,
    options: Options,
    direct: bool,
) -> Array:
    link = bridge(V, fixed)
    dofs, cells = link.dofs, link.dofs.cells
    problem = pose(cells, "N2E", V.degree, mass_term(V, 0.0), reluctance)
    if not problem.is_definite:
        raise ValueError("mu must be real and positive, and a tensor symmetric positive definite")
    gauge = Gauge(dofs, direct)
    rhs = steady_load(V, current, gauge, link)
    if magnets.any():
        rhs = rhs + join(link.residual(magnets))
    if given.any():
        rhs = rhs - join(link.residual(operator(V, 0.0, reluctance) @ given))
    rhs = gauge.compatible(rhs)

    # The preconditioner is that of the form plus a mass too small to matter outside the kernel.
    least = np.linalg.eigvalsh(problem.coefficients[0].means).min()
    mass = Coefficient(
        np.full((len(cells.cells), 1, 1), 0.1 * least / tuning.diameter(problem) ** 2)
    )
    cycle = Hierarchy(replace(problem, mass=mass), dofs, SciPyBackend(), direct)
    action = on_vectors(as_function(problem.operator(dofs)))
    iteration = Iteration(options, action, on_vectors(cycle.solve), True, cycle.diagonal)

    def correction(residual: Array, tolerance: float) -> tuple[Array, bool]:
        if iteration.steps:
            residual = residual - gauge.mass(gauge.project(residual, 1e-6))
        return iteration.correct(residual, max(tolerance, ROUND))

    # In iron, a small residual means a larger error of B.
    aim = max(0.1 / tuning.contrast(problem) ** 0.5, min(1.0, 1e-13 / options.rtol))
    A = iteration.solve(rhs, "use solver='direct'", None, correction, aim).x
    moments = gauge.mass(A) + (join(link.residual(operator(V) @ given)) if given.any() else 0)
    A = A - gauge.project(moments, max(options.rtol, 1e-11))
    return given + link.field(split(A, len(A)))
