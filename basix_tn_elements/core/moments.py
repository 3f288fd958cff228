"""The moment DoFs of the Lagrange and Nédélec theorems (paper, sections 3.1 and 5.4)."""

from math import factorial

import numpy as np
import numpy.typing as npt

from basix_tn_elements.core.decompositions import Polynomials
from basix_tn_elements.core.indexing import Subsimplex
from basix_tn_elements.core.lagrange import LagrangeBasis
from basix_tn_elements.core.quadrature import conical_rule
from basix_tn_elements.support.arrays import Array


def lagrange_moments(vertices: npt.ArrayLike, degree: int) -> dict[Subsimplex, Array]:
    """Return the DoFs ``∫_f u p`` for ``p`` in ``P_{k − ℓ − 1}(f)``, by sub-simplex.

    Each is an array (ndofs, npoints) of weights for the values of ``u`` at the lattice points.
    """
    p = Polynomials(vertices, degree)
    return {f: p.bernstein(f, p.degree - len(f)) @ _mass(p, f) for f in p.entities(0, p.dim)}


def nedelec_moments(
    vertices: npt.ArrayLike, degree: int, *, classical: bool = False
) -> dict[Subsimplex, Array]:
    """Return the DoFs ``∫_f u · p`` of the second-kind Nédélec element, by sub-simplex.

    Args:
        vertices: The simplex, (dim + 1, dim).
        degree: The polynomial degree k.
        classical: False takes ``p`` from the curl bubbles of ``f``, as the paper's theorem does.
            True takes Nédélec's ``P_{k − ℓ}^ℓ(f) + x P_{k − ℓ}(f)``. On edges both are ``P_k t``.

    Returns:
        Arrays (ndofs, npoints, dim) of weights for the values of ``u`` at the lattice points.
    """
    p = Polynomials(vertices, degree)
    return {
        f: _mass(p, f) @ (_raviart_thomas(p, f) if classical else p.curl_bubbles(f))
        for f in p.entities(1, p.dim)
    }


def _raviart_thomas(p: Polynomials, f: Subsimplex) -> Array:
    degree = p.degree - len(f) + 1
    fields = p.times(p.bernstein(f, degree), p.tangents(f))
    # Polynomials in λ_f1, λ_f2, ... alone are the homogeneous ones about the vertex f0.
    homogeneous = p.bernstein(f[1:], degree) if len(f) > 2 else p.barycentric[:, f[1:]].T ** degree
    position = p.barycentric @ (p.x - p.x[f[0]])
    return np.concatenate([fields, homogeneous[:, :, None] * position])


def _mass(p: Polynomials, f: Subsimplex) -> Array:
    """``∫_f φ_α φ_β`` for the cell's Lagrange basis; on a vertex, the integral is the value."""
    points, weights = conical_rule(len(f) - 1, 2 * p.degree)
    edges = p.x[list(f[1:])] - p.x[f[0]]
    measure = np.sqrt(np.linalg.det(edges @ edges.T)) / factorial(len(f) - 1)
    reference = points @ np.eye(p.dim + 1)[list(f), 1:]
    values = LagrangeBasis(p.dim, p.degree).tabulate(0, reference)[0]
    return measure * (values.T * weights) @ values
