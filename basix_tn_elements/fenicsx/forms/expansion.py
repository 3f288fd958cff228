"""An integrand as a sum of products: a number, scalar factors, a test atom and a trial atom.

Only what holds an argument is multiplied out. The rest stays as UFL wrote it, so equal
coefficients are equal keys, and a curl shows as the same coefficient with two signs.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from basix_tn_elements.fenicsx.forms.c_types import Kind, Typer, selected


class Atom(NamedTuple):
    """One component of an argument, or of its derivative along some axes."""

    component: int
    axes: tuple[int, ...] = ()


# A monomial lists the numbers of its factors. An atom is None where the argument has not come yet.
Monomial = tuple[int, ...]
Sum = dict[tuple[Monomial, Any, Any], complex]


INTEGERS = "FFCx computes part of it in integers; write 2.0 for 2 to avoid that"
TOO_LONG = "FFCx compiles so long a form faster"
_MOST_TERMS = 5000


class UnsupportedError(Exception):
    """The form is left to FFCx, for the reason given."""


class Expander:
    """Expands one integrand after UFL's lowering of algebra and derivatives.

    Attributes:
        terms: The result.
        divides_by_integer: Whether FFCx might cut the quotient of some term to an integer.
    """

    def __init__(self, integrand: Any, is_complex: bool) -> None:
        self._divisors: list[Any] = []
        self._typed: list[Any] = []
        self._typer = Typer(is_complex)
        self._factors: dict[Any, int] = {}
        self._known: dict[Any, Sum] = {}
        self._with_arguments: set[Any] = set()
        for node in unique_post_traversal(integrand):
            if isinstance(node, classes.Argument) or not self._with_arguments.isdisjoint(
                node.ufl_operands
            ):
                self._with_arguments.add(node)
        self.terms = self._expand(integrand, (), {})
        self.divides_by_integer = any(self._typer(d)[1] == Kind.INTEGER for d in self._divisors)
        if self._typer.truncates:
            raise UnsupportedError(INTEGERS)

    def expression(self, polynomial: Iterable[tuple[Monomial, complex]]) -> Any:
        """Return a sum of monomials with their numbers as a UFL scalar."""
        factors, total = self._typed, ufl.as_ufl(0)
        for monomial, number in polynomial:
            product = ufl.as_ufl(number if number.imag else float(number.real))
            for factor in monomial:
                product = product * factors[factor]
            total = total + product
        return total

    def _expand(self, node: Any, component: tuple[int, ...], indices: dict[int, int]) -> Sum:
        key = node, component, tuple(indices[i] for i in node.ufl_free_indices)
        if key not in self._known:
            self._known[key] = self._visit(node, component, indices)
            if len(self._known[key]) > _MOST_TERMS:
                raise UnsupportedError(TOO_LONG)
        return self._known[key]

    def _visit(self, node: Any, component: tuple[int, ...], indices: dict[int, int]) -> Sum:
        operands = node.ufl_operands

        def part(i: int = 0) -> Sum:
            return self._expand(operands[i], component, indices)

        if found := selected(node, component, indices):
            return self._expand(*found)
        match node:
            case classes.Zero():
                return {}
            case classes.ScalarValue():
                return {((), None, None): node.value()}
            case classes.Identity():
                return {((), None, None): 1} if component[0] == component[1] else {}
            case _ if node not in self._with_arguments:
                return {
                    (
                        (self._factor(node[component] if component else node, indices),),
                        None,
                        None,
                    ): 1
                }
            case classes.Sum():
                return _add([part(0), part(1)])
            case classes.IndexSum():
                count, values = node.index().count(), range(node.dimension())
                return _add(
                    self._expand(operands[0], component, indices | {count: i}) for i in values
                )
            case classes.Product():
                return _multiply(part(0), part(1))
            case classes.Division() if operands[1] not in self._with_arguments:
                self._divisors.append(_scalar(operands[1], indices))
                return _multiply(part(0), self._expand(1.0 / operands[1], (), indices))
            case classes.Conj():
                return {
                    (
                        self._wrapped(monomial, ufl.conj) if monomial else (),
                        test,
                        trial,
                    ): number.conjugate()
                    for (monomial, test, trial), number in part().items()
                }
            case classes.Conditional() if operands[0] not in self._with_arguments:
                # Each factor goes inside, since it may be infinite where its branch is not taken.
                choices = (
                    lambda x: ufl.conditional(operands[0], x, 0),
                    lambda x: ufl.conditional(operands[0], 0, x),
                )
                return _add(
                    {(self._wrapped(monomial, choice), test, trial): number}
                    for branch, choice in enumerate(choices, 1)
                    for (monomial, test, trial), number in part(branch).items()
                )
        order = 0
        while isinstance(node, classes.Grad):
            node, order = node.ufl_operands[0], order + 1
        if not isinstance(node, classes.Argument):
            raise UnsupportedError(f"an argument stands inside {type(node).__name__}")
        rank = len(component) - order
        flat = int(np.ravel_multi_index(component[:rank], node.ufl_shape)) if rank else 0
        atom = Atom(flat, component[rank:])
        return {((), None, atom) if node.number() else ((), atom, None): 1}

    def _factor(self, scalar: Any, indices: dict[int, int], typed: bool = True) -> int:
        if (scalar := _scalar(scalar, indices)) not in self._factors:
            self._factors[scalar] = len(self._factors)
            self._typed.append(self._typer(scalar)[0] if typed else scalar)
        return self._factors[scalar]

    def _wrapped(self, monomial: Monomial, function: Any) -> Monomial:
        return (self._factor(function(self.expression([(monomial, 1)])), {}, False),)


def _scalar(node: Any, indices: dict[int, int]) -> Any:
    if free := node.ufl_free_indices:
        return ufl.as_tensor(node, tuple(map(classes.Index, free)))[tuple(indices[i] for i in free)]
    return node


def _add(sums: Iterable[Sum]) -> Sum:
    total: Sum = {}
    for terms in sums:
        for key, number in terms.items():
            total[key] = total.get(key, 0) + number
    return {key: number for key, number in total.items() if number}


def _multiply(left: Sum, right: Sum) -> Sum:
    return _add(
        {(tuple(sorted(a[0] + b[0])), a[1] or b[1], a[2] or b[2]): x * y}
        for a, x in left.items()
        for b, y in right.items()
    )
