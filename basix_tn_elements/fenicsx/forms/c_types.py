"""The C types that FFCx gives a coefficient's parts in a form, kept for its expressions.

In a form, a part is an integer, real or complex as its operands are. In an expression all parts are
complex, which changes the sign of a zero or adds round-off, and so the branch of a root.
"""

from enum import IntEnum
from typing import Any

import ufl
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

_BRANCHED = (classes.MathFunction, classes.BesselFunction, classes.Power, classes.Atan2)


class Kind(IntEnum):
    """A part has the largest of its operands'."""

    CONDITION = 0
    INTEGER = 1
    REAL = 2
    SCALAR = 3


class Typer:
    """Writes scalars out without indices, with ``real`` around each part that is real.

    Attributes:
        truncates: Whether FFCx would cut a quotient or a root to an integer.
    """

    def __init__(self, is_complex: bool) -> None:
        self._is_complex, self.truncates = is_complex, False
        self._known: dict[Any, tuple[Any, Kind]] = {}

    def __call__(self, scalar: Any) -> tuple[Any, Kind]:
        """Return the scalar to compile and its type, which for a plain one is not worked out."""
        nodes = list(unique_pre_traversal(scalar))
        branches = self._is_complex and any(isinstance(node, _BRANCHED) for node in nodes)
        if not (branches or any(isinstance(node, classes.Conditional) for node in nodes)):
            return scalar, Kind.SCALAR
        typed, kind = self._part(scalar, (), {})
        return typed if branches else scalar, kind

    def _part(self, node: Any, component: tuple[int, ...], indices: dict[int, int]) -> Any:
        key = node, component, tuple(indices[i] for i in node.ufl_free_indices)
        if key not in self._known:
            self._known[key] = self._visit(node, component, indices)
        return self._known[key]

    def _visit(self, node: Any, component: tuple[int, ...], indices: dict[int, int]) -> Any:
        if found := selected(node, component, indices):
            return self._part(*found)
        if isinstance(node, classes.Zero):
            return ufl.zero(), Kind.REAL
        if isinstance(node, classes.Terminal | classes.Grad):
            leaf = node[component] if component else node
            while isinstance(node, classes.Grad):
                node = node.ufl_operands[0]
            if isinstance(leaf, classes.IntValue):
                return leaf, Kind.INTEGER
            is_real = isinstance(
                node, classes.GeometricQuantity | classes.RealValue | classes.Identity
            )
            return leaf, Kind.REAL if is_real else Kind.SCALAR
        if isinstance(node, classes.IndexSum):
            summand, count = node.ufl_operands[0], node.index().count()
            parts = [
                self._part(summand, component, indices | {count: i})
                for i in range(node.dimension())
            ]
            total = parts[0]
            for part in parts[1:]:
                total = self._joined(classes.Sum, [total, part])
            return total
        shapes = [component if operand.ufl_shape else () for operand in node.ufl_operands]
        parts = [self._part(*pair, indices) for pair in zip(node.ufl_operands, shapes, strict=True)]
        return self._joined(type(node), parts)

    def _joined(self, operator: Any, parts: list[tuple[Any, Kind]]) -> tuple[Any, Kind]:
        node, kind = operator(*(part for part, _ in parts)), max(kind for _, kind in parts)
        if isinstance(node, classes.Condition):
            return node, Kind.CONDITION
        if isinstance(node, classes.ConstantValue):
            return self._visit(node, (), {})
        if issubclass(operator, classes.Real | classes.Imag):
            return node, Kind.REAL
        self.truncates |= kind == Kind.INTEGER and issubclass(
            operator, (*_BRANCHED, classes.Division)
        )
        return node if kind == Kind.SCALAR else ufl.real(node), kind


def selected(node: Any, component: tuple[int, ...], indices: dict[int, int]) -> Any:
    """If a node only picks from an operand, return that, its component and its indices' values."""
    operands = node.ufl_operands
    match node:
        case classes.Indexed():
            chosen = (
                indices[i.count()] if isinstance(i, classes.Index) else int(i) for i in operands[1]
            )
            return operands[0], tuple(chosen), indices
        case classes.ComponentTensor():
            bound = {i.count(): value for i, value in zip(operands[1], component, strict=True)}
            return operands[0], (), indices | bound
        case classes.ListTensor():
            return operands[component[0]], component[1:], indices
        case classes.Variable():
            return operands[0], component, indices
    return None
