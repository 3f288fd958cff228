"""The terms that we take, on the reference cell: what FFCx has to evaluate, and the tables."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from basix_tn_elements.fenicsx.forms.analysis import Integral, Slot, is_worthwhile
from basix_tn_elements.support.arrays import Array

ROWS, COLUMNS = 4, 12


@dataclass(frozen=True, eq=False)
class Block:
    """The terms of one integral between two elements that either all vary in a cell, or none does.

    Attributes:
        integral: The integral.
        tests: The test slots.
        trials: The trial slots.
        values: The distinct entries of C, the Piola maps and the measure included, as a UFL vector.
        places: The entry between each test and each trial component, or −1.
        constant: Whether C is the same at all points of a cell.
    """

    integral: Integral
    tests: list[Slot]
    trials: list[Slot]
    values: Any
    places: Array
    constant: bool

    @property
    def points(self) -> Array:
        """Where C is needed."""
        return self.integral.points[: 1 if self.constant else None]

    @property
    def symmetric(self) -> bool:
        """Whether the block is."""
        same = [(s.part.element, s.derivative) for s in self.tests] == [
            (s.part.element, s.derivative) for s in self.trials
        ]
        return same and np.array_equal(self.places, self.places.T)

    def tables(self) -> tuple[Array | None, Array | None, Array | None]:
        """Return the kernel's ``tensors``, ``tests`` and ``trials``."""
        tests = _basis(self.tests, self.integral.points, ROWS) * self.integral.weights[:, None]
        trials = _basis(self.trials, self.integral.points, COLUMNS)
        if not self.constant:
            panels = ((tests, ROWS), (trials, COLUMNS))
            packed = [np.moveaxis(t.reshape(*t.shape[:2], -1, size), 2, 0) for t, size in panels]
            return None, packed[0], packed[1]
        tensors = np.zeros((self.places.max() + 1, tests.shape[2], trials.shape[2]))
        for a, b in np.argwhere(self.places >= 0):
            tensors[self.places[a, b]] += tests[a].T @ trials[b]
        tiles = tensors.reshape(len(tensors), -1, ROWS, trials.shape[2] // COLUMNS, COLUMNS)
        return tiles.transpose(3, 1, 0, 2, 4), None, None


def is_constant(expression: Any) -> bool:
    """Tell whether a UFL expression has one value in each cell."""
    for leaf in traverse_unique_terminals(expression):
        if isinstance(leaf, ufl.Coefficient):
            element = leaf.ufl_element()
            if element.is_mixed or element.has_custom_quadrature or element.embedded_superdegree:
                return False
            if element.pullback != ufl.identity_pullback:
                return False
        elif (
            not isinstance(leaf, ufl.classes.MultiIndex | ufl.classes.Label)
            and not leaf.is_cellwise_constant()
        ):
            return False
    return True


def is_uniform(integral: Integral, slots: tuple[Slot, Slot]) -> bool:
    """Tell whether a term's coefficient and geometry are the same at all points of a cell."""
    straight = integral.source.ufl_domain().is_piecewise_linear_simplex_domain()
    return straight and all(is_constant(c) for row in integral.tensors[slots] for c in row)


def blocks_of(integral: Integral) -> list[Block]:
    """Pull an integral's terms back to the reference cell."""
    groups: dict[Any, dict[Any, Any]] = defaultdict(dict)
    for slots, tensor in integral.tensors.items():
        if is_worthwhile(slots):
            groups[slots[0].part, slots[1].part, is_uniform(integral, slots)][slots] = tensor
    return [_block(integral, tensors, key[2]) for key, tensors in groups.items()]


def _block(
    integral: Integral, tensors: dict[tuple[Slot, Slot], list[list[Any]]], constant: bool
) -> Block:
    domain = integral.source.ufl_domain()
    tests, trials = (
        sorted({slots[i] for slots in tensors}, key=lambda s: s.derivative) for i in (0, 1)
    )
    rows, columns = (
        [(slot, i) for slot in slots for i in range(slot.size)] for slots in (tests, trials)
    )
    measure = abs(ufl.JacobianDeterminant(domain))
    piolas = {slot: _piola(slot, domain) for slot in (*tests, *trials)}
    values: list[Any] = []
    places, known = np.full((len(rows), len(columns)), -1), {}
    for (a, (test, i)), (b, (trial, j)) in product(enumerate(rows), enumerate(columns)):
        if (tensor := tensors.get((test, trial))) is None:
            continue
        left, right = piolas[test], piolas[trial]
        # Equal sets of products are one value, which is how symmetry shows.
        geometry = defaultdict(list)
        for r, s in np.ndindex(test.size, trial.size):
            if tensor[r][s] != 0:
                geometry[tensor[r][s]].append(left[r][i] * right[s][j])
        key = frozenset((c, frozenset(Counter(maps).items())) for c, maps in geometry.items())
        if key not in known:
            known[key] = len(values)
            values.append(sum(c * (measure * sum(maps)) for c, maps in geometry.items()))
        places[a, b] = known[key]
    return Block(integral, tests, trials, ufl.as_vector(values), places, constant)


def _piola(slot: Slot, domain: Any) -> list[list[Any]]:
    """Return the matrix from a slot's reference components to its physical ones."""
    axes, determinant = range(slot.size), ufl.JacobianDeterminant(domain)
    if slot.size == 1:
        return [[1 / determinant]]
    if slot.part.family == "N2E" and not slot.derivative:
        return [[ufl.JacobianInverse(domain)[p, x] for p in axes] for x in axes]
    return [[ufl.Jacobian(domain)[x, p] / determinant for p in axes] for x in axes]


def _basis(slots: list[Slot], points: Array, panel: int) -> Array:
    """Return the slots' components, (ncomponents, npoints, ndofs), padded to whole panels."""
    table = slots[0].part.element.basix_element.tabulate(1, points)
    parts = [
        np.einsum("rxy,xqiy->rqi", slot.tensor, table[1:])
        if slot.derivative
        else table[0].transpose(2, 0, 1)
        for slot in slots
    ]
    return np.pad(np.concatenate(parts), [(0, 0), (0, 0), (0, -table.shape[2] % panel)])


def numbers_of(expression: Any) -> Any:
    """Evaluate an expression that has no mesh, as DOLFINx cannot; pass on any other."""
    if ufl.domain.extract_domains(expression):
        return expression
    indices, shape = np.ndindex(expression.ufl_shape), expression.ufl_shape
    return np.reshape([(expression[i] if i else expression)(()) for i in indices], shape)
