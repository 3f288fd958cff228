"""From a definition to a Basix element and a UFL element."""

from functools import lru_cache
from typing import Any

import basix
import numpy as np
import numpy.typing as npt
from basix.finite_element import FiniteElement

from basix_tn_elements.elements.definition import ElementDefinition, define

MAP_TYPES = {"BDM": basix.MapType.contravariantPiola, "N2E": basix.MapType.covariantPiola}
_SOBOLEV_SPACES = {"BDM": basix.SobolevSpace.HDiv, "N2E": basix.SobolevSpace.HCurl}


def custom_element_arguments(definition: ElementDefinition) -> dict[str, Any]:
    """Return the arguments of ``basix.create_custom_element``, in its order."""
    conforming = _SOBOLEV_SPACES[definition.family]
    return {
        "cell_type": basix.CellType[definition.cell],
        "value_shape": (definition.tdim,),
        "wcoeffs": definition.wcoeffs,
        "x": definition.x,
        "M": definition.M,
        "interpolation_nderivs": 0,
        "map_type": MAP_TYPES[definition.family],
        "sobolev_space": basix.SobolevSpace.L2 if definition.discontinuous else conforming,
        "discontinuous": definition.discontinuous,
        "embedded_subdegree": definition.degree,
        "embedded_superdegree": definition.degree,
        "poly_type": basix.PolysetType.standard,
        "dtype": definition.dtype,
    }


# Keyed on the definition: Basix's own == and hash cannot tell the two interpolants apart.
@lru_cache(maxsize=16)
def to_basix(definition: ElementDefinition) -> FiniteElement:
    """Hand a definition to Basix."""
    return basix.create_custom_element(**custom_element_arguments(definition))


def create_element(
    family: Any,
    cell: Any,
    degree: int,
    *,
    lagrange_variant: Any = "equispaced",
    interpolation: str = "point",
    discontinuous: bool = False,
    dtype: npt.DTypeLike = np.float64,
) -> FiniteElement:
    """Create the element as a ``basix.finite_element.FiniteElement``. See `define`."""
    return to_basix(
        define(
            family,
            cell,
            degree,
            lagrange_variant=lagrange_variant,
            interpolation=interpolation,
            discontinuous=discontinuous,
            dtype=dtype,
        )
    )


def element(
    family: Any,
    cell: Any,
    degree: int,
    *,
    lagrange_variant: Any = "equispaced",
    interpolation: str = "point",
    discontinuous: bool = False,
    dtype: npt.DTypeLike = np.float64,
) -> Any:
    """Create the element for UFL and DOLFINx, in place of ``basix.ufl.element``. See `define`."""
    from basix_tn_elements.elements.ufl_wrapper import wrap  # UFL is slow to import

    return wrap(
        create_element(
            family,
            cell,
            degree,
            lagrange_variant=lagrange_variant,
            interpolation=interpolation,
            discontinuous=discontinuous,
            dtype=dtype,
        )
    )
