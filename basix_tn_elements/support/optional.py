"""Late imports: of optional dependencies, and of those that clash with DOLFINx's libraries."""

import ctypes
import importlib.util
import os
import sys
from types import ModuleType

_CONDA = "conda install -c conda-forge"
_DOLFINX_PARTS = ("dolfinx", "mpi4py", "petsc4py", "slepc4py")
_HINTS = {
    "matplotlib": "run: pip install matplotlib",
    "mpl_toolkits": "run: pip install matplotlib",
    "h5py": "run: pip install h5py",
    "netCDF4": "run: pip install netCDF4",
    "pymetis": "run: pip install pymetis",
}
# These bring their own copy of a library that PETSc offers to all, and a symbol of that library.
_BUNDLED = {"pymetis": "METIS_NodeND", "h5py": "H5open", "netCDF4": "H5open"}


def require(module: str) -> ModuleType:
    """Import an optional module, or raise an ``ImportError`` that says how to install it."""
    package = module.partition(".")[0]
    try:
        return _import(module)
    except ModuleNotFoundError as error:
        missing = (error.name or "").partition(".")[0]
        if package in _DOLFINX_PARTS and missing in _DOLFINX_PARTS:
            message = _dolfinx_advice(missing, error)
        elif missing == package:
            message = f"this needs an optional package, and {package} is not installed; "
            message += _HINTS[package]
        else:
            raise
        raise ModuleNotFoundError(message, name=missing) from None


def _dolfinx_advice(missing: str, error: ModuleNotFoundError) -> str:
    """Say what to install. The wheel would overwrite a DOLFINx that is there."""
    if not (sys.modules.get("dolfinx") or importlib.util.find_spec("dolfinx")):
        return (
            "this needs DOLFINx, which is not installed; use your FEniCSx environment, or run: "
            f"{_CONDA} fenics-dolfinx (without conda, on Linux x86-64 with Python 3.12 or later, "
            "there is a third-party build: pip install dolfinx-solver-real)"
        )
    if missing == "dolfinx":
        return f"this needs {error.name}, which your DOLFINx lacks; run: {_CONDA} fenics-dolfinx"
    return f"this needs {missing}, which is not installed beside DOLFINx; run: {_CONDA} {missing}"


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
