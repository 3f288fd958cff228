"""The choice between iterating and factorising."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from basix_tn_elements.solvers.krylov import Options
from basix_tn_elements.support.threads import serial_blas

Result = TypeVar("Result")

# By dimension, the unknowns up to which SuperLU is the faster.
DIRECT_SIZES = {2: 20_000, 3: 6000}


def prefers_direct(options: Options, size: int, dim: int) -> bool:
    """Tell whether to start with the direct solver."""
    small = size <= DIRECT_SIZES.get(dim, size)
    return options.solver == "direct" or (options.solver == "auto" and small)


def choose(
    options: Options,
    size: int,
    dim: int,
    direct: Callable[[], Result],
    iterative: Callable[[], Result],
) -> Result:
    """Run the solver that the caller wants. "auto" goes on to the direct one if the other fails."""
    if prefers_direct(options, size, dim):
        return direct()
    try:
        with serial_blas():
            return iterative()
    except np.linalg.LinAlgError as error:
        if options.solver != "auto":
            raise
        failure = str(error)
    try:
        return direct()
    except MemoryError as error:
        raise np.linalg.LinAlgError(f"{failure}. A direct solve is no way out: {error}") from None
