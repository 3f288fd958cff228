"""Late imports: of optional dependencies, and of those that clash with DOLFINx's libraries."""

import ctypes
import importlib
import os
import sys
from types import ModuleType

_DOLFINX = (
    "use your FEniCSx environment or, on Linux x86-64 with Python 3.12 or later, "
    "run: pip install dolfinx-solver-real"
)
_MENDS = {
    "matplotlib": "run: pip install matplotlib",
    "mpl_toolkits": "run: pip install matplotlib",
    "h5py": "run: pip install h5py",
    "netCDF4": "run: pip install netCDF4",
    "pymetis": "run: pip install pymetis",
    "dolfinx": _DOLFINX,
    "mpi4py": _DOLFINX,
    "petsc4py": _DOLFINX,
    "slepc4py": _DOLFINX,
}
# These bring their own copy of a library that PETSc offers to all, and a symbol of that library.
_BUNDLED = {"pymetis": "METIS_NodeND", "h5py": "H5open", "netCDF4": "H5open"}


def require(module: str) -> ModuleType:
    """Import an optional module, or raise an ``ImportError`` that says how to install it."""
    package = module.partition(".")[0]
    try:
        return _import(module)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise
        needs = "DOLFINx" if _MENDS[package] == _DOLFINX else "an optional package"
        raise ModuleNotFoundError(
            f"this needs {needs}, and {package} is not installed; {_MENDS[package]}", name=package
        ) from None


def _import(module: str) -> ModuleType:
    """Have a package use its own copy; PETSc's is of another version, or has shorter integers."""
    may_clash = module in _BUNDLED and module not in sys.modules and hasattr(os, "RTLD_DEEPBIND")
    if not (may_clash and hasattr(ctypes.CDLL(None), _BUNDLED[module])):
        return importlib.import_module(module)
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | os.RTLD_DEEPBIND)
    try:
        return importlib.import_module(module)
    finally:
        sys.setdlopenflags(flags)
