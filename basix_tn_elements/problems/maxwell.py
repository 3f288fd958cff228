"""The time-harmonic Maxwell problem (paper, section 7.2)."""

from typing import Any, NamedTuple

import numpy as np

from basix_tn_elements.meshes.mesh import Mesh
from basix_tn_elements.operators.assembler import assemble
from basix_tn_elements.operators.functionals import load_vector
from basix_tn_elements.operators.terms import mass_term, stiffness_term
from basix_tn_elements.problems import linear, materials
from basix_tn_elements.problems.walls import wall_values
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
) -> MaxwellSolution:
    """Solve ``curl (μ⁻¹ curl E) − ω² ε E = J`` with ``n × E = n × boundary``.

    Args:
        mesh: The mesh.
        degree: The degree of the N2E space.
        source: J: a function of position, a constant, or one vector a cell.
        mu: The permeability, in any form that `assemble` takes. In 2D it is a scalar.
        epsilon: The permittivity, likewise; complex in a lossy medium.
        omega: The angular frequency.
        boundary: A function or a constant, whose tangential part is interpolated on the boundary.
        where: Selects the facets that get this condition, as in `Space.boundary_dofs`. False
            selects none. On the others, ``n × μ⁻¹ curl E = 0``.

    Raises:
        numpy.linalg.LinAlgError: If ω² is an eigenvalue of the cavity, as zero is.
    """
    V = Space(mesh, "N2E", degree)
    if (frequency := as_numbers(omega, "omega")).ndim:
        raise ValueError("omega must be one number; call the solver once for each frequency")
    fixed, values = wall_values(V, boundary, where)
    matrix = assemble(
        V,
        mass_term(V, epsilon, "epsilon").mapped(lambda c: -(frequency**2) * c),
        materials.inverse(stiffness_term(V, mu, "mu")),
    )
    free = np.setdiff1d(np.arange(V.ndofs), fixed, assume_unique=True)
    rows = matrix[free]
    rhs = load_vector(V, source)[free] - rows[:, fixed] @ values
    inner = linear.solve(
        rows[:, free], rhs, "omega is zero, too small for the mesh, or a resonance"
    )
    E = np.empty(V.ndofs, dtype=inner.dtype)
    E[fixed], E[free] = values, inner
    return MaxwellSolution(V, E)
