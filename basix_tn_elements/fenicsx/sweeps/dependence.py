"""How forms depend on a parameter, and which of its values stand for all the others.

A form is *affine* if it is a sum of fixed forms times expressions in ``Constant``s. If those
expressions span q functions of the parameter, the form at any value is a combination of the form at
q chosen ones. So no new form has to be compiled, and boundary conditions need no special care.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import ufl
from scipy import linalg
from ufl import classes
from ufl.utils.stacks import StackDict

from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.support.arrays import Array, as_numbers

# The most fixed forms that are kept.
_MOST_TERMS = 16
# The span of such a node's values is that of its operands' values.
_LINEAR = (
    classes.Sum,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Restricted,
    classes.Variable,
)


class Parameter:
    """A caller's parameter with its values.

    Args:
        parameter: A scalar ``Constant``, or a function that takes one value.
        values: One or more finite numbers.
    """

    def __init__(self, parameter: Any, values: Any) -> None:
        self.values = np.array(as_numbers(values, "values"))
        if self.values.ndim != 1 or not len(self.values):
            raise ValueError(f"values must list one or more numbers, not shape {self.values.shape}")
        self._given, self._is_constant = (
            parameter,
            isinstance(parameter, load("dolfinx.fem").Constant),
        )
        if self._is_constant:
            if parameter.ufl_shape:
                raise ValueError("parameter has several components; pass a function that sets it")
            if self.values.imag.any() and parameter.value.dtype.kind != "c":
                raise ValueError("values are complex, and so need a complex build of DOLFINx")
        elif not callable(parameter) or isinstance(parameter, classes.Expr):
            raise TypeError(
                "parameter must be a dolfinx.fem.Constant, or a function of one value that sets "
                f"Constants and Functions, not {type(parameter).__name__}"
            )

    def set(self, index: int) -> None:
        """Give it one of its values."""
        value = self.values[index].item()
        if self._is_constant:
            self._given.value = value if value.imag else value.real
        else:
            self._given(value)

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Give a ``Constant`` back what it held."""
        before = self._given.value.copy() if self._is_constant else None
        try:
            yield
        finally:
            if self._is_constant:
                self._given.value = before


class Interpolation(NamedTuple):
    """The form at value i is the sum of ``weights[i, j]`` times the form at ``points[j]``."""

    points: Array
    weights: Array


def interpolation(
    forms: Sequence[Any], parameter: Parameter, more_data: Callable[[], Array] | None = None
) -> Interpolation | None:
    """Return one that serves all the forms, or None if they are not affine. This is collective.

    Args:
        forms: UFL forms.
        parameter: It is taken through its values.
        more_data: Returns boundary values, which must not change. The problem then has a fixed
            term too: its Dirichlet rows.
    """
    meshes = [domain.ufl_cargo() for form in forms for domain in versions.domains_of(form)]
    functions = {f for form in forms for f in form.coefficients()}
    constants: dict[Any, list[Array]] = {c: [] for form in forms for c in form.constants()}
    comm, first = forms[0].ufl_domain().ufl_cargo().comm, None
    for i in range(len(parameter.values)):
        parameter.set(i)
        data = [*(f.x.array for f in functions), *(mesh.geometry.x for mesh in meshes)]
        data += [more_data()] if more_data else []
        first = first or [array.copy() for array in data]
        if comm.allreduce(not all(map(np.array_equal, first, data))):
            return None
        for constant, history in constants.items():
            history.append(np.array(constant.value))
    try:
        samples = _samples(forms, constants, len(parameter.values))
    except (ArithmeticError, TypeError, ValueError):
        samples = None
    # Ranks may have different terms.
    parts = comm.allgather(samples)
    if any(part is None for part in parts):
        return None
    samples = _independent(
        np.hstack([np.ones((len(parameter.values), int(bool(more_data)))), *parts])
    )
    if samples.shape[1] > _MOST_TERMS:
        return None
    rows = samples / np.abs(samples).max(axis=1, keepdims=True, initial=1e-300)
    points = linalg.qr(np.linalg.qr(rows)[0].T, mode="r", pivoting=True)[1][: samples.shape[1]]
    weights = np.linalg.solve(samples[points].T, samples.T).T
    # Over many decades, a factor's small values may be lost in the round-off of its large ones.
    noise = np.abs(weights @ samples[points] - samples) + 1e-16 * np.abs(weights) @ np.abs(
        samples[points]
    )
    is_exact = ((noise <= 1e-9 * np.abs(samples)) | (np.abs(samples) < 1e-300)).all()
    return comm.bcast(Interpolation(points, weights) if is_exact else None)


def _samples(forms: Sequence[Any], constants: dict[Any, list[Array]], count: int) -> Array:
    """Return functions of the parameter, one a column, that span the forms' factors.

    Raises:
        ValueError: If a form is not affine.
    """
    one = np.ones((count, 1))
    varying = {c for c, history in constants.items() if (np.array(history) != history[0]).any()}
    # With Python's own numbers, UFL refuses what it would otherwise cut to a real part.
    states = [
        {c: history[i].astype(object)[()] for c, history in constants.items()} for i in range(count)
    ]

    @cache
    def traits(node: Any) -> tuple[bool, bool]:
        """Tell whether a node varies with the parameter, and whether it holds any field."""
        if isinstance(node, classes.Terminal):
            plain = classes.Constant | classes.ConstantValue | classes.MultiIndex | classes.Label
            return node in varying, not isinstance(node, plain)
        varies, has_field = zip(*map(traits, node.ufl_operands), strict=True)
        return any(varies), any(has_field)

    @cache
    def span(node: Any) -> Array:
        varies, has_field = traits(node)
        if not varies:
            return one
        if not (has_field or node.ufl_free_indices or isinstance(node, classes.Condition)):
            components = list(np.ndindex(node.ufl_shape))
            values = [[node.evaluate((), s, c, StackDict()) for c in components] for s in states]
            return _independent(np.array(values))
        operands = node.ufl_operands
        if isinstance(node, classes.Conditional) and not traits(operands[0])[0]:
            return _independent(np.hstack([span(operands[1]), span(operands[2])]))
        first, last = span(operands[0]), span(operands[-1])
        if isinstance(node, _LINEAR):
            parts = [
                span(o) for o in operands if not isinstance(o, classes.MultiIndex | classes.Label)
            ]
            return _independent(np.hstack(parts))
        if isinstance(node, classes.Conj):
            return first.conj()
        if isinstance(node, classes.Real | classes.Imag):
            return _independent(np.hstack([first, first.conj()]))
        if isinstance(node, classes.Product):
            return _products(first, last)
        if isinstance(node, classes.Division) and last.shape[1] == 1:
            return _products(first, 1 / last)
        if isinstance(node, classes.Power) and operands[1] in (2, 3, 4):
            power = first
            for _ in range(int(operands[1]) - 1):
                power = _products(power, first)
            return power
        raise ValueError("the form is not affine")

    integrals = [i for form in forms for i in ufl.algorithms.expand_derivatives(form).integrals()]
    with np.errstate(all="ignore"):
        return _independent(np.hstack([span(i.integrand()) for i in integrals]))


def _products(left: Array, right: Array) -> Array:
    if left.shape[1] * right.shape[1] > _MOST_TERMS**2:
        raise ValueError("the form has too many terms")
    return _independent((left[:, :, None] * right[:, None]).reshape(len(left), -1))


def _independent(columns: Array) -> Array:
    """Return those of some columns that span all, each scaled to a largest entry of one."""
    if not np.isfinite(columns).all():
        raise ValueError("a factor is not finite")
    peaks = np.abs(columns).max(axis=0)
    if not (columns := columns[:, peaks > 0] / peaks[peaks > 0]).size:
        return np.ones((len(columns), 1))
    triangle, order = linalg.qr(columns, mode="r", pivoting=True)
    sizes = np.abs(np.diag(triangle))
    return columns[:, np.sort(order[: np.count_nonzero(sizes > 1e-12 * sizes[0])])]
