"""What factors, cycles and block preconditioners have in common."""

from typing import Protocol

from basix_tn_elements.fenicsx.preconditioners.operator import Operator
from basix_tn_elements.solvers.residual_check import Function
from basix_tn_elements.support.arrays import Array


class Preconditioner(Protocol):
    """An approximate inverse of a matrix. It knows nothing of its caller, and all is collective.

    Attributes:
        description: What it is, in a few words. ``str`` gives the details.
        is_definite: Whether it and its matrix are symmetric and positive, so that CG serves.
        product: The action of its matrix, by the fastest kernel that it has.
    """

    description: str
    is_definite: bool
    product: Function

    def set_operator(self, A: Operator) -> None:
        """Build it for a matrix, which must outlive it.

        Raises:
            UnsupportedError: If it does not suit the matrix.
            numpy.linalg.LinAlgError: If a factorisation fails.
        """

    def apply(self, residual: Array) -> Array:
        """Return the correction for this rank's entries of a residual."""

    def destroy(self) -> None:
        """Free PETSc's objects."""
