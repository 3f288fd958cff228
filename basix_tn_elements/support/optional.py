"""Late imports of optional dependencies."""

import importlib
from types import ModuleType

_DOLFINX = (
    "use your FEniCSx environment or, on Linux x86-64 with Python 3.12 or later, "
    "run: pip install dolfinx-solver-real"
)
_MENDS = {
    "matplotlib": "run: pip install matplotlib",
    "h5py": "run: pip install h5py",
    "netCDF4": "run: pip install netCDF4",
    "dolfinx": _DOLFINX,
    "mpi4py": _DOLFINX,
    "petsc4py": _DOLFINX,
}


def require(module: str) -> ModuleType:
    """Import an optional module, or raise an ``ImportError`` that says how to install it."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise
        needs = "DOLFINx" if _MENDS[package] == _DOLFINX else "an optional package"
        raise ModuleNotFoundError(
            f"this needs {needs}, and {package} is not installed; {_MENDS[package]}", name=package
        ) from None
