"""Material laws, which enter the forms through their inverses."""

import numpy as np

from basix_tn_elements.operators.terms import Term
from basix_tn_elements.support.arrays import Array


def inverse(term: Term) -> Term:
    """Return the term with the inverse of its coefficient."""

    def invert(tensors: Array) -> Array:
        scalar = tensors.shape[1] == 1
        singular = tensors[:, 0, 0] == 0 if scalar else ~(np.linalg.cond(tensors, 1).real < 1e15)
        if singular.any():
            place = "at some point" if term.values is None else f"in cell {np.argmax(singular)}"
            raise np.linalg.LinAlgError(f"{term.name} is singular {place}; it must be invertible")
        return 1 / tensors if scalar else np.linalg.inv(tensors)

    return term.mapped(invert)
