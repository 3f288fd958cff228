"""The many spellings of an element's arguments, reduced to one each."""

from enum import Enum
from typing import Any

import basix
import numpy as np

CELL_DIMS = {"interval": 1, "triangle": 2, "tetrahedron": 3}
VARIANTS = ("equispaced", "gll_warped", "gll_isaac", "gll_centroid")
PREFIX = "tn-"

_FAMILY_NAMES = {
    "BDM": ("bdm", "brezzi-douglas-marini", "n2f", "n2div", "nedelec 2nd kind h(div)"),
    "N2E": ("n2e", "n2curl", "nedelec 2nd kind h(curl)"),
}
_FIRST_KIND = (
    *("n1e", "n1curl", "nedelec 1st kind h(curl)"),
    *("rt", "raviart-thomas", "n1f", "n1div", "nedelec 1st kind h(div)"),
)


def find_family(family: Any) -> str | None:
    """Return "BDM" or "N2E" for any of their names, and None for anything else."""
    name = _name(family, basix.ElementFamily).removeprefix(PREFIX)
    return next((ours for ours, names in _FAMILY_NAMES.items() if name in names), None)


def as_family(family: Any) -> str:
    """Return "BDM" or "N2E"."""
    if _name(family, basix.ElementFamily) in _FIRST_KIND:
        raise ValueError(
            f"{family!r} has no t-n basis, as it is not all of P_k; keep Basix's element, which "
            "fenicsx.form, fenicsx.LinearProblem and 'basix-tn run' speed up as it is"
        )
    if (name := find_family(family)) is None:
        raise ValueError(
            f"unknown family {family!r}; use 'BDM' (or 'N2div') for H(div) "
            "and 'N2E' (or 'N2curl') for H(curl)"
        )
    return name


def cell_name(cell: Any) -> str:
    """Return the name of a cell given as text, as an enum of Basix or DOLFINx, or as a UFL cell."""
    name = getattr(cell, "cellname", cell)
    # cellname is a method in older UFL releases and a property in newer ones.
    return _name(name() if callable(name) else name, Enum)


def as_cell(cell: Any, family: str) -> str:
    """Return the name of a cell on which the family exists."""
    if (name := cell_name(cell)) not in CELL_DIMS:
        raise ValueError(
            f"unsupported cell {cell!r}; use 'triangle', 'tetrahedron' or, for BDM, 'interval'. "
            "Other cells need Basix's built-in elements"
        )
    if (family, name) == ("N2E", "interval"):
        raise ValueError("N2E does not exist on an interval; use 'BDM' there, or DG")
    return name


def as_variant(variant: Any) -> str:
    """Return the name of a Lagrange variant that has nodes on the cell's boundary."""
    name = _name(variant, basix.LagrangeVariant)
    if name == "unset":
        return "equispaced"
    if name not in VARIANTS:
        known = name in basix.LagrangeVariant.__members__
        cause = (
            "has no nodes on the boundary, where conformity needs them" if known else "is unknown"
        )
        raise ValueError(
            f"lagrange_variant {name or variant!r} {cause}; choose from {', '.join(VARIANTS)}"
        )
    return name


def as_interpolation(interpolation: Any) -> str:
    """Return "point" or "moment"."""
    if not isinstance(interpolation, str) or interpolation.lower() not in ("point", "moment"):
        raise ValueError(f"interpolation must be 'point' or 'moment', not {interpolation!r}")
    return interpolation.lower()


def as_dtype(dtype: Any) -> np.dtype[Any]:
    """Return float32 or float64."""
    try:
        if (result := np.dtype(dtype)) in (np.float32, np.float64):
            return result
    except TypeError:
        pass
    raise ValueError(
        f"dtype must be float32 or float64, not {dtype!r}; "
        "it is the mesh's real type, also in a complex problem"
    )


def _name(value: Any, enum: type) -> str:
    name = getattr(value, "name", "") if isinstance(value, enum) else value
    return name.lower() if isinstance(name, str) else ""
