"""The time-harmonic Maxwell problem (paper, section 7.2)."""

from typing import Any, NamedTuple

from basix_tn_elements.assembly.terms import mass_term, stiffness_term
from basix_tn_elements.meshes.mesh import Mesh
from basix_tn_elements.problems import materials
from basix_tn_elements.problems.maxwell.system import System
from basix_tn_elements.problems.maxwell.walls import wall_values
from basix_tn_elements.solvers.choice import Options
from basix_tn_elements.spaces.space import Space
from basix_tn_elements.support.arrays import Array, as_numbers


class MaxwellSolution(NamedTuple):
    """The N2E space, and the coefficients of the electric field."""

    V: Space
    E: Array


def solve_maxwell(
    mesh: Mesh,
    degree: int,
    source: Any = 0.0,
    *,
    mu: Any = 1.0,
    epsilon: Any = 1.0,
    omega: complex = 1.0,
    boundary: Any = 0.0,
    where: Any = None,
    solver: str = "auto",
    rtol: float = 1e-10,
    progress: bool = False,
) -> MaxwellSolution:
    """Solve ``curl (μ⁻¹ curl E) − ω² ε E = J`` with ``n × E = n × boundary``.

    Args:
        mesh: The mesh.
        degree: The degree of the N2E space.
        source: J: a function of position, a constant, one vector a cell, or a dict of those by
            cell tag or name; a `Dipole`, a `Wire` or a `Sheet`; or a list of any of these.
        mu: The permeability, in any form that `assemble` takes. In 2D it is a scalar.
        epsilon: The permittivity, likewise; complex in a lossy medium.
        omega: The angular frequency.
        boundary: A function, a constant, or a dict of those by facet tag or name. Its
            tangential part is taken by its moments, so it may jump and be singular at vertices.
        where: Selects the facets that get this condition, as in `Space.boundary_dofs`. False
            selects none. On the others, ``n × μ⁻¹ curl E = 0``.
        solver: "direct" is SuperLU, and "iterative" is CG or GMRES with multigrid. "auto" takes
            the faster, and goes on to the direct one if the other stalls.
        rtol: For the true residual of an iterative solve, relative to the right-hand side. Each
            row is weighed by its diagonal.
        progress: Show a bar with the residual of an iterative solve.

    Raises:
        numpy.linalg.LinAlgError: If ω² is an eigenvalue of the cavity, as zero is, if the
            iteration does not converge, or if round-off leaves fewer than three digits.
    """
    options, V = Options(solver, rtol, progress), Space(mesh, "N2E", degree)
    if (frequency := as_numbers(omega, "omega")).ndim:
        raise ValueError("omega must be one number; call the solver once for each frequency")
    fixed, values = wall_values(V, boundary, where)
    mass = mass_term(V, epsilon, "epsilon").mapped(lambda c: -(frequency**2) * c)
    terms = mass, materials.inverse(stiffness_term(V, mu, "mu"))
    return MaxwellSolution(V, System(V, terms, source, fixed, values, options).solve())
