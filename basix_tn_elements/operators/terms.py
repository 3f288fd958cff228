"""The two terms of a bilinear form, ``∫ D v · C D u``, and their coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from basix_tn_elements.core.indexing import lattice, rank
from basix_tn_elements.operators import integration
from basix_tn_elements.operators.reference import Expansion, expansion
from basix_tn_elements.spaces.functions import evaluate, fit
from basix_tn_elements.spaces.space import Space
from basix_tn_elements.support.arrays import Array, as_numbers


@dataclass(frozen=True)
class Term:
    """One term on a space.

    Attributes:
        derivative: D: None for the mass term, else "div", "curl" or "grad".
        size: The number of components of ``D u``.
        values: C, (ncells or 1, s, s) with s either 1 or ``size``; None if C is a function.
        function: C, if it varies inside cells.
    """

    space: Space
    name: str
    derivative: str | None
    size: int
    values: Array | None
    function: Any

    @property
    def expansion(self) -> Expansion:
        """The scalar functions that D needs."""
        return expansion(self.space.basis, self.derivative is not None)

    @property
    def vanishes(self) -> bool:
        """Whether the term is zero throughout."""
        return self.values is not None and not self.values.any()

    def on(self, cells: slice | Array) -> Array:
        """Return a cellwise constant C on some cells, (ncells or 1, s, s)."""
        assert self.values is not None
        return self.values if len(self.values) == 1 else self.values[cells]

    def samples(self, degree: int | None) -> Iterator[tuple[Array, Array, Array]]:
        """Sample a function C on batches of cells, with a rule of degree 2k + 4 by default.

        Yields:
            The cells; the Lagrange basis at the points, (nfunctions, npoints); and C times the
            weights, (s, s, ncells, npoints).
        """
        space, mesh, cells = self.space, self.space.mesh, np.arange(self.space._owned_cells)
        degree = integration.as_quadrature_degree(degree, 2 * space.degree + 4)
        table = space._tables(None, integration.rule(mesh.dim, degree)[0])[0].T
        for group in integration.groups(mesh, cells, degree):
            # Permuting the vertices under the rule permutes the basis.
            basis = table[rank(lattice(mesh.dim, space.degree)[:, group.vertices])]
            for members, x in integration.batches(mesh, cells, group):
                values = self.at(x)
                values = values.reshape(*values.shape[:2], len(members), -1)
                yield members, basis, values * group.weights

    def at(self, x: Array) -> Array:
        """Return a function C at points (gdim, n), as (s, s, n)."""
        values = evaluate(self.function, x, self.name)
        side = 1 if values.shape[:-1] in ((), (1,), (1, 1)) else self.size
        return fit(values, x, (side, side), self.name)


def mass_term(space: Space, coefficient: Any, name: str = "mass") -> Term:
    """Return ``∫ v · C u``."""
    return _term(space, name, None, coefficient)


def stiffness_term(space: Space, coefficient: Any, name: str = "stiffness") -> Term:
    """Return div-div for BDM, curl-curl for N2E, and grad-grad within cells otherwise."""
    derivative = {"BDM": "div", "N2E": "curl"}.get(space.family, "grad")
    return _term(space, name, derivative, coefficient)


def _term(space: Space, name: str, derivative: str | None, coefficient: Any) -> Term:
    size = space._operator(derivative, slice(0)).shape[1]
    coefficient = space._coefficient(coefficient, name)
    if callable(coefficient):
        return Term(space, name, derivative, size, None, coefficient)
    values, ncells = as_numbers(coefficient, name), len(space.mesh.cells)
    cells = [(ncells,), (space._owned_cells,)]
    if values.shape in [(), *cells]:
        side = 1
    elif values.shape[-2:] == (size, size) and values.shape[:-2] in [(), *cells]:
        side = size
    else:
        tensors = f", a tensor {(size, size)}, one tensor a cell {(ncells, size, size)}"
        raise ValueError(
            f"{name} has shape {values.shape}; give a number, one value a cell ({ncells},)"
            f"{tensors if size > 1 else ''}, or a function of position"
        )
    return Term(space, name, derivative, size, values.reshape(-1, side, side), None)
