"""The two terms of a bilinear form, ``∫ D v · C D u``, and their coefficients."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from basix_tn_elements.core.differential import DERIVATIVES, operator_tensor
from basix_tn_elements.core.indexing import lattice, rank
from basix_tn_elements.core.lagrange import LagrangeBasis
from basix_tn_elements.meshes.mesh import Mesh
from basix_tn_elements.spaces import integration
from basix_tn_elements.spaces.functions import evaluate, fit
from basix_tn_elements.spaces.regions import key_of_cells, points_of
from basix_tn_elements.spaces.space import Space
from basix_tn_elements.support.arrays import Array, as_numbers


class Sampled(NamedTuple):
    """A coefficient that is known at one rule's points alone, laid on each cell as it is given.

    Attributes:
        barycentric: The points, (npoints, dim + 1).
        weights: They sum to one.
        values: (s, s, ncells, npoints).
    """

    barycentric: Array
    weights: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Term:
    """One term on a mesh's own cells.

    Attributes:
        derivative: D: None for the mass term, else "div", "curl" or "grad".
        size: The number of components of ``D u``.
        values: C, (ncells or 1, s, s) with s either 1 or ``size``; None if it varies inside cells.
        function: Then C, as a map from cells and their points to (s, s, ncells, npoints).
        rule: The only points at which ``function`` is known, if it is restricted so.
    """

    mesh: Mesh
    name: str
    derivative: str | None
    size: int
    values: Array | None
    function: Callable[[Array, Array], Array] | None = None
    rule: integration.Group | None = None

    @property
    def vanishes(self) -> bool:
        """Whether the term is zero throughout."""
        return self.values is not None and not self.values.any()

    def on(self, cells: slice | Array) -> Array:
        """Return a cellwise constant C on some cells, (ncells or 1, s, s)."""
        assert self.values is not None
        return self.values if len(self.values) == 1 else self.values[cells]

    def at(self, cells: Array, x: Array) -> Array:
        """Return any C at points of some cells, (s, s, ncells, npoints)."""
        if self.function is not None:
            return self.function(cells, x)
        values = np.moveaxis(self.on(cells), 0, 2)[..., None]
        return np.broadcast_to(values, (*values.shape[:2], len(cells), x.shape[1] // len(cells)))

    def mapped(self, change: Callable[[Array], Array]) -> "Term":
        """Return the term with ``change`` applied to its tensors, (n, s, s)."""
        if self.values is not None:
            return replace(self, values=change(self.values))

        def function(cells: Array, x: Array) -> Array:
            values = self.at(cells, x)
            changed = change(np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0))
            return np.moveaxis(changed, 0, 2).reshape(*changed.shape[1:], *values.shape[2:])

        return replace(self, function=function)

    def batches(
        self, space_degree: int, degree: int | None = None
    ) -> Iterator[tuple[Array, integration.Group, Array]]:
        """Yield cells, their rule, and C at its points. The default degree is 2k + 4."""
        mesh, cells = self.mesh, np.arange(self.mesh.topology.owned)
        degree = integration.as_quadrature_degree(degree, 2 * space_degree + 4)
        for group in integration.groups(mesh, cells, degree) if self.rule is None else [self.rule]:
            for members, x in integration.batches(mesh, cells, group):
                yield members, group, self.at(members, x)

    def samples(
        self, basis: LagrangeBasis, degree: int | None
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Yield cells, the basis at their points, (nfunctions, npoints), and the weighted C."""
        table, tables = None, {}
        for cells, group, values in self.batches(basis.degree, degree):
            if table is None:
                table = basis.tabulate(0, group.barycentric[:, group.vertices[1:]])[0].T
            if (key := group.vertices.tobytes()) not in tables:
                # Permuting the vertices under the rule permutes the basis.
                tables[key] = table[rank(lattice(basis.dim, basis.degree)[:, group.vertices])]
            yield cells, tables[key], values * group.weights


def mass_term(V: Space, coefficient: Any, name: str = "mass") -> Term:
    """Return ``∫ v · C u``."""
    return make_term(V.mesh, name, None, V.value_size, _plain(V, coefficient, name))


def stiffness_term(V: Space, coefficient: Any, name: str = "stiffness") -> Term:
    """Return div-div for BDM, curl-curl for N2E, and grad-grad within cells otherwise."""
    derivative = DERIVATIVES.get(V.family, "grad")
    return make_term(V.mesh, name, derivative, V.value_size, _plain(V, coefficient, name))


def _plain(V: Space, coefficient: Any, name: str) -> Any:
    return coefficient if V.layout.plain is None else V.layout.plain(coefficient, name)


def make_term(
    mesh: Mesh, name: str, derivative: str | None, components: int, coefficient: Any
) -> Term:
    """Check a coefficient of a term in fields with this many components."""
    if isinstance(coefficient, Term):
        return coefficient
    size = len(operator_tensor(derivative, mesh.dim, components)) if derivative else components
    blank = Term(mesh, name, derivative, size, None)
    if isinstance(coefficient, Sampled):
        points, weights, samples = coefficient
        rule = integration.Group(
            np.arange(mesh.topology.owned), np.arange(mesh.dim + 1), points, weights
        )
        return replace(blank, function=lambda cells, x: samples[:, :, cells], rule=rule)
    if isinstance(coefficient, Mapping):
        places = key_of_cells(mesh, coefficient, name)
        parts = [
            make_term(mesh, f"{name}[{key!r}]", derivative, components, value)
            for key, value in coefficient.items()
        ]
        return _merge(blank, parts, places)
    if callable(coefficient):

        def function(cells: Array, x: Array) -> Array:
            values = evaluate(coefficient, x, name)
            side = 1 if values.shape[:-1] in ((), (1,), (1, 1)) else size
            return fit(values, x, (side, side), name).reshape(side, side, len(cells), -1)

        return replace(blank, function=function)
    values, ncells = as_numbers(coefficient, name), len(mesh.cells)
    cells = [(ncells,), (mesh.topology.owned,)]
    if values.shape in [(), *cells]:
        side = 1
    elif values.shape[-2:] == (size, size) and values.shape[:-2] in [(), *cells]:
        side = size
    else:
        tensors = f", a tensor {(size, size)}, one tensor a cell {(ncells, size, size)}"
        raise ValueError(
            f"{name} has shape {values.shape}; give a number, one value a cell ({ncells},)"
            f"{tensors if size > 1 else ''}, a function of position, or a dict by cell tag"
        )
    return replace(blank, values=values.reshape(-1, side, side))


def _merge(blank: Term, parts: list[Term], places: Array) -> Term:
    """Give each cell the coefficient of its part."""

    def function(cells: Array, x: Array) -> Array:
        masks = {place: places[cells] == place for place in np.unique(places[cells]).tolist()}
        pieces = [parts[p].at(cells[mask], points_of(x, mask)) for p, mask in masks.items()]
        side = max(map(len, pieces))
        shape = (side, side, len(cells), x.shape[1] // len(cells))
        values = np.zeros(shape, dtype=np.result_type(*pieces))
        for mask, piece in zip(masks.values(), pieces, strict=True):
            values[:, :, mask] = (
                piece if len(piece) == side else piece * np.eye(side)[..., None, None]
            )
        return values

    if any(part.values is None for part in parts):
        return replace(blank, function=function)
    once = function(np.arange(len(places)), np.empty((1, len(places))))
    return replace(blank, values=np.ascontiguousarray(np.moveaxis(once[..., 0], 2, 0)))
