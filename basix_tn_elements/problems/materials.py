"""Material laws, which enter the forms through their inverses and multiples."""

from collections.abc import Callable
from typing import Any

import numpy as np

from basix_tn_elements.operators.terms import Term
from basix_tn_elements.support.arrays import Array


def mapped(term: Term, change: Callable[[Array], Array]) -> Any:
    """Return a term's coefficient with ``change`` applied to its tensors, (n, s, s)."""
    if term.values is None:
        return lambda x: np.moveaxis(change(np.moveaxis(term.at(x), 2, 0)), 0, 2)
    values = change(term.values)
    values = values[:, 0, 0] if values.shape[1] == 1 else values
    return values[0] if len(values) == 1 else values


def inverse(term: Term) -> Any:
    """Return the inverse of a term's coefficient."""

    def invert(tensors: Array) -> Array:
        singular = ~(np.linalg.cond(tensors, 1).real < 1e15)
        if singular.any():
            place = "at some point" if term.values is None else f"in cell {np.argmax(singular)}"
            raise np.linalg.LinAlgError(f"{term.name} is singular {place}; it must be invertible")
        return np.linalg.inv(tensors)

    return mapped(term, invert)
