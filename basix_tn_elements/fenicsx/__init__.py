"""Our spaces and operators on DOLFINx's function spaces, in serial and under MPI.

DOLFINx is imported on first use. Every function here is collective.
"""

from basix_tn_elements.fenicsx.adapter import space
from basix_tn_elements.fenicsx.matrices import assemble_matrix
from basix_tn_elements.fenicsx.point_blocks import lumped_mass, mass_preconditioner

__all__ = ["assemble_matrix", "lumped_mass", "mass_preconditioner", "space"]
