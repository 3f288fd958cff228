"""Loading DOLFINx and PETSc."""

from typing import Any

from basix_tn_elements.support.optional import require


def load(module: str) -> Any:
    """Import a module of DOLFINx or PETSc, after MPI as they need."""
    require("mpi4py.MPI")
    return require(module)


def factor_package() -> str:
    """Return the best direct solver that this PETSc has."""
    has = load("petsc4py.PETSc").Sys.hasExternalPackage
    return next((name for name in ("mumps", "superlu_dist") if has(name)), "petsc")
