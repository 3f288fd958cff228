"""Our spaces, kernels and solvers on DOLFINx's objects, in serial and under MPI.

DOLFINx is imported on first use. Every function here is collective.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from basix_tn_elements.fenicsx.explanation import explain
    from basix_tn_elements.fenicsx.forms.hook import accelerate, form
    from basix_tn_elements.fenicsx.matrices.assembly import assemble_matrix
    from basix_tn_elements.fenicsx.matrices.loads import load_vector
    from basix_tn_elements.fenicsx.matrices.matrix_free import operator, preconditioner
    from basix_tn_elements.fenicsx.matrices.periodic import periodic_constraint
    from basix_tn_elements.fenicsx.matrices.point_blocks import lumped_mass, mass_preconditioner
    from basix_tn_elements.fenicsx.modes.eigenmodes import eigenmodes
    from basix_tn_elements.fenicsx.modes.ports import port_modes
    from basix_tn_elements.fenicsx.solvers.linear_problem import LinearProblem
    from basix_tn_elements.fenicsx.solvers.plugins import set_multigrid, set_solver
    from basix_tn_elements.fenicsx.spaces.adapter import space
    from basix_tn_elements.fenicsx.sweeps.sweep import sweep

# Most of these load SciPy and Numba, which a program that only compiles forms never needs.
_MODULES = {
    "LinearProblem": "solvers.linear_problem",
    "accelerate": "forms.hook",
    "eigenmodes": "modes.eigenmodes",
    "load_vector": "matrices.loads",
    "explain": "explanation",
    "form": "forms.hook",
    "periodic_constraint": "matrices.periodic",
    "assemble_matrix": "matrices.assembly",
    "lumped_mass": "matrices.point_blocks",
    "mass_preconditioner": "matrices.point_blocks",
    "operator": "matrices.matrix_free",
    "port_modes": "modes.ports",
    "preconditioner": "matrices.matrix_free",
    "set_multigrid": "solvers.plugins",
    "set_solver": "solvers.plugins",
    "space": "spaces.adapter",
    "sweep": "sweeps.sweep",
}

__all__ = [
    "LinearProblem",
    "accelerate",
    "assemble_matrix",
    "eigenmodes",
    "explain",
    "form",
    "load_vector",
    "lumped_mass",
    "mass_preconditioner",
    "operator",
    "periodic_constraint",
    "port_modes",
    "preconditioner",
    "set_multigrid",
    "set_solver",
    "space",
    "sweep",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return list(__all__)
