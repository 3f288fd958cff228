"""Pictures on Matplotlib, which is imported on first use.

Each function draws on ``ax``, or on new axes if that is None, and returns the axes.
"""

from basix_tn_elements.plot.elements import basis_function, frames, lattice
from basix_tn_elements.plot.results import convergence, field

__all__ = ["basis_function", "convergence", "field", "frames", "lattice"]
