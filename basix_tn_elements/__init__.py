"""Nodal BDM and second-kind Nédélec elements for Basix, from tangential-normal frames.

The method is that of Chen, Chen, Huang and Wei, "Geometric Decomposition and Efficient
Implementation of High Order Face and Edge Elements". docs/api.md lists the public names; all
others may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from basix_tn_elements import core
    from basix_tn_elements.assembly.assembler import Assembler, assemble
    from basix_tn_elements.assembly.divergence import divergence_matrix
    from basix_tn_elements.assembly.functionals import boundary_flux, l2_error
    from basix_tn_elements.assembly.gradient import discrete_gradient
    from basix_tn_elements.assembly.loads import load_vector
    from basix_tn_elements.assembly.point_blocks import lumped_mass, mass_preconditioner
    from basix_tn_elements.elements.comparison import Comparison, change_of_basis, compare
    from basix_tn_elements.elements.creation import create_element, element
    from basix_tn_elements.elements.definition import ElementDefinition, define
    from basix_tn_elements.elements.registration import register, unregister
    from basix_tn_elements.matrix_free.action import operator
    from basix_tn_elements.meshes.mesh import Mesh
    from basix_tn_elements.multigrid.preconditioner import preconditioner
    from basix_tn_elements.problems.darcy.mixed import solve_mixed_poisson
    from basix_tn_elements.problems.darcy.multipoint import solve_multipoint_darcy
    from basix_tn_elements.problems.maxwell.leapfrog import Leapfrog
    from basix_tn_elements.problems.maxwell.magnetostatics import solve_magnetostatics
    from basix_tn_elements.problems.maxwell.modes import solve_modes
    from basix_tn_elements.problems.maxwell.time_harmonic import solve_maxwell
    from basix_tn_elements.problems.studies.convergence import Study, convergence_study
    from basix_tn_elements.spaces.periodic import periodic_constraint
    from basix_tn_elements.spaces.sources import Dipole, Sheet, Wire
    from basix_tn_elements.spaces.space import Space
    from basix_tn_elements.spaces.vtu import write_vtu

__version__ = "0.1.0"

__all__ = [
    "Assembler",
    "Comparison",
    "Dipole",
    "ElementDefinition",
    "Leapfrog",
    "Mesh",
    "Sheet",
    "Space",
    "Study",
    "Wire",
    "assemble",
    "boundary_flux",
    "change_of_basis",
    "compare",
    "convergence_study",
    "core",
    "create_element",
    "define",
    "discrete_gradient",
    "divergence_matrix",
    "element",
    "l2_error",
    "load_vector",
    "lumped_mass",
    "mass_preconditioner",
    "operator",
    "periodic_constraint",
    "preconditioner",
    "register",
    "solve_magnetostatics",
    "solve_maxwell",
    "solve_mixed_poisson",
    "solve_modes",
    "solve_multipoint_darcy",
    "unregister",
    "write_vtu",
]

# Someone who only wants an element should not wait for SciPy and Numba, and a script under
# "basix-tn run" must be the first to import NumPy.
_LATE = {
    "elements.creation": ("create_element", "element"),
    "elements.definition": ("ElementDefinition", "define"),
    "elements.registration": ("register", "unregister"),
    "elements.comparison": ("Comparison", "change_of_basis", "compare"),
    "meshes.mesh": ("Mesh",),
    "spaces.space": ("Space",),
    "spaces.vtu": ("write_vtu",),
    "matrix_free.action": ("operator",),
    "assembly.assembler": ("Assembler", "assemble"),
    "assembly.divergence": ("divergence_matrix",),
    "assembly.functionals": ("boundary_flux", "l2_error"),
    "assembly.gradient": ("discrete_gradient",),
    "assembly.loads": ("load_vector",),
    "spaces.sources": ("Dipole", "Sheet", "Wire"),
    "problems.maxwell.modes": ("solve_modes",),
    "assembly.point_blocks": ("lumped_mass", "mass_preconditioner"),
    "multigrid.preconditioner": ("preconditioner",),
    "problems.maxwell.magnetostatics": ("solve_magnetostatics",),
    "spaces.periodic": ("periodic_constraint",),
    "problems.studies.convergence": ("Study", "convergence_study"),
    "problems.maxwell.leapfrog": ("Leapfrog",),
    "problems.maxwell.time_harmonic": ("solve_maxwell",),
    "problems.darcy.multipoint": ("solve_multipoint_darcy",),
    "problems.darcy.mixed": ("solve_mixed_poisson",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in ("core", "fenicsx", "plot"):
            return importlib.import_module(f"{__name__}.{name}")
        for module, names in _LATE.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
