"""Bubble spaces and geometric decompositions (paper, sections 3.1, 4.1, 5.2 and 5.3).

A polynomial of degree k is given by its values at the lattice points, which are its coefficients
in ``LagrangeBasis``. A basis is an array (nfunctions, npoints) or (nfunctions, npoints, dim).
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np
import numpy.typing as npt

from basix_tn_elements.core.indexing import Subsimplex, as_subsimplex, closure, lattice
from basix_tn_elements.core.lagrange import as_degree
from basix_tn_elements.core.simplex import as_simplex
from basix_tn_elements.core.tn_frames import frames
from basix_tn_elements.support.arrays import Array

Pieces = dict[tuple[str, Subsimplex], Array]


class Polynomials:
    """The polynomials of one degree on one simplex, and their subspaces by sub-simplex."""

    def __init__(self, vertices: npt.ArrayLike, degree: int) -> None:
        self.x = as_simplex(vertices)
        self.dim = self.x.shape[1]
        self.degree = as_degree(degree, self.dim)
        self.cell = tuple(range(self.dim + 1))
        self.barycentric = lattice(self.dim, self.degree) / self.degree

    def checked(self, f: npt.ArrayLike | None) -> Subsimplex:
        """Return a caller's sub-simplex in ascending order; None stands for the cell."""
        return self.cell if f is None else tuple(sorted(as_subsimplex(f, self.dim)))

    def entities(self, low: int, high: int) -> list[Subsimplex]:
        """List the sub-simplices with dimensions from ``low`` to ``high``."""
        return [f for f in closure(self.cell) if low < len(f) <= high + 1]

    def bernstein(self, f: Subsimplex, degree: int) -> Array:
        """``P_degree(f)``, extended to the cell in Bernstein form; on a vertex, the constants."""
        if degree < 0:
            return np.empty((0, len(self.barycentric)))
        powers = lattice(len(f) - 1, degree if len(f) > 1 else 0)
        values = np.prod(self.barycentric[:, f] ** powers[:, None], axis=-1)
        return values / values.max(axis=1, keepdims=True)

    def bubbles(self, f: Subsimplex) -> Array:
        """``B_k(f) = b_f P_{k − ℓ − 1}(f)``."""
        values = self.barycentric[:, f].prod(axis=1) * self.bernstein(f, self.degree - len(f))
        return values / values.max(axis=1, keepdims=True)

    def full(self, f: Subsimplex) -> Array:
        """``P_k(f)``, as the sum of the bubbles of all sub-simplices of ``f``."""
        return np.concatenate([self.bubbles(e) for e in closure(f)])

    def tangents(self, f: Subsimplex) -> Array:
        """An orthonormal basis of the tangent plane of ``f``."""
        return frames("N2E", self.x, f, unit=True).vectors[: len(f) - 1]

    def normals(self, family: str, e: Subsimplex) -> dict[Subsimplex, Array]:
        """A basis of the normal plane of ``e`` by owner: ``n_F`` for BDM, ``n_f^e`` for N2E."""
        frame = frames(family, self.x, e, unit=True)
        return dict(zip(frame.owners[len(e) - 1 :], frame.vectors[len(e) - 1 :], strict=True))

    def times(self, scalars: Array, vectors: npt.ArrayLike) -> Array:
        """The tensor product of scalar functions with constant vectors."""
        rows = np.reshape(vectors, (-1, self.dim))
        return np.einsum("fp,vx->fvpx", scalars, rows).reshape(-1, scalars.shape[1], self.dim)

    def vector(self, f: Subsimplex) -> Array:
        """``B_k^n(f) = B_k(f) ⊗ R^n``."""
        return self.times(self.bubbles(f), np.eye(self.dim))

    def tangential(self, f: Subsimplex) -> Array:
        """``B_k^ℓ(f) = B_k(f) ⊗ T^f``."""
        return self.times(self.bubbles(f), self.tangents(f))

    def normal(self, family: str, f: Subsimplex) -> Array:
        """``B_k(f) ⊗ N^f``."""
        return self.times(self.bubbles(f), list(self.normals(family, f).values()))

    def div_bubbles(self, f: Subsimplex) -> Array:
        """``B_k(div_f, f) = ⊕_{e ⊆ f} B_k^ℓ(e)``."""
        return np.concatenate([self.tangential(e) for e in closure(f)])

    def curl_bubbles(self, f: Subsimplex) -> Array:
        """``B_k(curl_f, f) = B_k^ℓ(f) ⊕ ⊕_{e ∈ ∂f} B_k(e) n_f^e``."""
        sides = [e for e in combinations(f, len(f) - 1) if e]
        normal = [self.times(self.bubbles(e), self.normals("N2E", e)[f]) for e in sides]
        return np.concatenate([self.tangential(f), *normal])


def lagrange_bubbles(vertices: npt.ArrayLike, degree: int, f: npt.ArrayLike | None = None) -> Array:
    """Return a basis, (nfunctions, npoints), of ``B_k(f)``; ``f`` defaults to the cell."""
    space = Polynomials(vertices, degree)
    return space.bubbles(space.checked(f))


def div_bubbles(vertices: npt.ArrayLike, degree: int, f: npt.ArrayLike | None = None) -> Array:
    """Return a basis, (nfunctions, npoints, dim), of ``B_k(div_f, f)``.

    These fields are tangent to ``f``, and their normal trace on its boundary is zero.
    """
    space = Polynomials(vertices, degree)
    return space.div_bubbles(space.checked(f))


def curl_bubbles(vertices: npt.ArrayLike, degree: int, f: npt.ArrayLike | None = None) -> Array:
    """Return a basis, (nfunctions, npoints, dim), of ``B_k(curl_f, f)``.

    These fields are tangent to ``f``, and their tangential trace on its boundary is zero. On an
    edge that is no constraint, and the result spans ``P_k(e) t_e``.
    """
    space = Polynomials(vertices, degree)
    return space.curl_bubbles(space.checked(f))


def decompose(name: str, vertices: npt.ArrayLike, degree: int) -> Pieces:
    """Return the summands of one of the paper's decompositions of ``P_k`` or ``P_k^n``.

    Args:
        name: Which one. "lagrange": ``⊕ b_f P(f)``. "lagrange-linear": ``P_1`` and bubbles.
            "vector": ``P_1^n`` and vector bubbles. "div-normal": ``P_1^n``, normal bubbles and
            the div bubble. "div": ``⊕ P_k(F) n_F`` and the div bubble. "curl-normal": ``P_1^n``,
            tangential and normal bubbles. "curl": ``⊕ P_k(e) t_e`` and curl bubbles.
            "curl-trace": the part on which the trace is one-to-one, and the cell's curl bubble.
        vertices: The simplex, (dim + 1, dim).
        degree: The polynomial degree k.

    Returns:
        A basis of each summand that is not empty, keyed by its kind and its sub-simplex.
    """
    p = Polynomials(vertices, degree)
    n, cell = p.dim, p.cell

    def each(kind: str, low: int, high: int, basis: Callable[[Subsimplex], Array]) -> Pieces:
        return {(kind, f): basis(f) for f in p.entities(low, high)}

    def facet(f: Subsimplex) -> Array:
        return p.times(p.full(f), p.normals("BDM", f)[f])

    linear = {("linear", cell): p.times(p.barycentric.T, np.eye(n))}
    recipes: dict[str, Callable[[], Pieces]] = {
        "lagrange": lambda: each("bubble", 0, n, p.bubbles),
        "lagrange-linear": lambda: (
            {("linear", cell): p.barycentric.T} | each("bubble", 1, n, p.bubbles)
        ),
        "vector": lambda: linear | each("bubble", 1, n, p.vector),
        "div-normal": lambda: (
            linear
            | each("normal", 1, n - 1, lambda f: p.normal("BDM", f))
            | each("div bubble", n, n, p.div_bubbles)
        ),
        "div": lambda: (
            each("normal", n - 1, n - 1, facet) | each("div bubble", n, n, p.div_bubbles)
        ),
        "curl-normal": lambda: (
            linear
            | each("tangential", 1, n, p.tangential)
            | each("normal", 1, n - 1, lambda f: p.normal("N2E", f))
        ),
        "curl": lambda: (
            each("tangential", 1, 1, p.curl_bubbles) | each("curl bubble", 2, n, p.curl_bubbles)
        ),
        "curl-trace": lambda: (
            (linear if n > 1 else {})
            | each("bubble", 1, n - 2, p.vector)
            | each("tangential", n - 1, n - 1, p.tangential)
            | each("curl bubble", n, n, p.curl_bubbles)
        ),
    }
    if name not in recipes:
        raise ValueError(f"unknown decomposition {name!r}; choose from {', '.join(recipes)}")
    return {key: basis for key, basis in recipes[name]().items() if len(basis)}
