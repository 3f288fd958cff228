"""What every search for modes shares: the request, the thresholds and the refusals."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from basix_tn_elements.solvers.pencil import Modes, Pencil
from basix_tn_elements.solvers.residual_check import Function
from basix_tn_elements.support.arrays import Array, as_integer, as_numbers

MAX_COUNT = 1000
# Up to this many DoFs, or for more than this part of them, all modes are found at once.
_DENSE, _DENSE_PART = 150, 1 / 8
# The least eigenvalue that is not static, as a part of the highest one sought.
STATIC = 1e-8
# The part of the mesh's largest eigenvalue that round-off may give a static field.
ROUND_OFF = 1e-13
# The tolerance of the search for a mode that has been missed.
LOOSE = 1e-3
# A target of so many times the mesh's largest eigenvalue is in the wrong units.
ABSURD = 1e4

# Takes σ, whether it is far below the modes, and whether the last solver is still needed. It
# returns (K − σ M)⁻¹.
Factorise = Callable[[complex, bool, bool], Function]


class Eigensolvers(Protocol):
    """A library's two. Both raise ``LinAlgError`` if they do not converge."""

    def largest(
        self, operator: Function, start: Array, count: int, rtol: float, rightmost: bool
    ) -> Modes:
        """Return eigenvalues of largest size, or real part, and a basis of their eigenvectors."""

    def lowest(
        self, A: Function, M: Function, inverse: Function, start: Array, count: int, atol: float
    ) -> Modes:
        """Return a larger block's values and at least its first modes, by LOBPCG."""


def as_request(count: Any, near: Any) -> tuple[int, complex | None]:
    """Check a caller's arguments of these names."""
    if near is not None and (near := as_numbers(near, "near")).ndim:
        raise ValueError("near must be one number; call the solver once for each")
    return as_integer(count, "count", 1, MAX_COUNT), None if near is None else near.item()


def is_small(size: int, count: int) -> bool:
    """Tell whether a problem is solved as a dense one."""
    return size <= _DENSE or count > _DENSE_PART * size


def arnoldi(
    pencil: Pencil,
    solvers: Eigensolvers,
    operator: Function,
    start: Array,
    count: int,
    rtol: float,
    rightmost: bool,
) -> Modes:
    """Run Arnoldi's method, and if it stalls inside a cluster, run it again for more modes."""
    try:
        return solvers.largest(operator, start, count, rtol, rightmost)
    except np.linalg.LinAlgError:
        if 2 * count + 20 > pencil.size / 4:
            raise
        return solvers.largest(operator, start, 2 * count + 20, rtol, rightmost)


def require_real(values: Array, slack: Array) -> None:
    """Refuse the complex modes of real forms."""
    if (np.abs(values.imag) > slack).any():
        raise ValueError("these real forms have complex modes; use a complex build of DOLFINx")


def require_converged(error: float, rtol: float) -> None:
    """Refuse modes with so large a residual."""
    if not error <= 3 * rtol**0.5:
        raise np.linalg.LinAlgError(
            f"the modes did not converge: their residual is {error:.1e}; look for materials or "
            "cells that differ too much, or, if you gave it, move near"
        )


def too_few(count: int, held: int | str) -> ValueError:
    """Return the error for a space that holds fewer modes than are asked for."""
    return ValueError(
        f"count asks for {count} modes that are not static, and the space holds {held}; lower it, "
        "refine the mesh or raise the degree"
    )
