"""Material laws, which enter the forms through their inverses."""

import numpy as np

from basix_tn_elements.assembly.terms import Term
from basix_tn_elements.matrix_free.coefficients import is_invertible
from basix_tn_elements.support.arrays import Array


def inverse(term: Term) -> Term:
    """Return the term with the inverse of its coefficient."""

    def invert(tensors: Array) -> Array:
        if (singular := ~is_invertible(tensors)).any():
            place = "at some point" if term.values is None else f"in cell {np.argmax(singular)}"
            raise np.linalg.LinAlgError(f"{term.name} is singular {place}; it must be invertible")
        return 1 / tensors if tensors.shape[1] == 1 else np.linalg.inv(tensors)

    return term.mapped(invert)
