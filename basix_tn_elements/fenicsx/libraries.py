"""Loading DOLFINx and PETSc."""

from functools import cache
from typing import Any

from basix_tn_elements.support.notices import warn
from basix_tn_elements.support.optional import require


def load(module: str) -> Any:
    """Import a module of DOLFINx or PETSc, after MPI as they need."""
    require("mpi4py.MPI")
    return require(module)


def has_package(name: str) -> bool:
    """Tell whether PETSc was built with an external package."""
    return bool(load("petsc4py.PETSc").Sys.hasExternalPackage(name))


@cache
def factor_package() -> str:
    """Return the best direct solver that this PETSc has, with one warning if that is not MUMPS."""
    best = next(filter(has_package, ("mumps", "superlu_dist")), "petsc")
    if best != "mumps":
        warn(
            f"this PETSc has no MUMPS, so '{best}' factorises, which is slower and may fail on "
            "mixed forms or on several ranks; conda-forge's petsc has MUMPS"
        )
    return best


def is_complex_build() -> bool:
    """Tell whether PETSc's scalars are complex."""
    return isinstance(load("petsc4py.PETSc").ScalarType(0).item(), complex)
