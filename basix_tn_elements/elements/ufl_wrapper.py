"""A quick UFL wrapper for custom elements. The only module that uses private names of Basix.

``basix.ufl.wrap_element`` prints every number of a custom element to build its signature, which
takes seconds at high degree. FFCx keys its disk cache on the signature, so ours is a hash of the
same data as bytes. It also holds Basix's ``hash()``, which FFCx compiles in and DOLFINx checks:
that depends on round-off, so two processors that share a cache may need two entries.
"""

import hashlib
from functools import cache
from typing import Any

import basix.ufl
import numpy as np

SIGNATURE = "TN Basix element"


def wrap(element: Any) -> Any:
    """Wrap a custom Basix element for UFL, by the public route if Basix's internals have moved."""
    try:
        return _quick_class()(element)
    except (AttributeError, TypeError):
        return basix.ufl.wrap_element(element)


def _signature(element: Any) -> str:
    digest = hashlib.sha256()
    for array in (element.wcoeffs, *(a for row in (*element.x, *element.M) for a in row)):
        digest.update(repr(array.shape).encode())
        digest.update(np.ascontiguousarray(array).tobytes())
    return (
        f"{SIGNATURE} ({element.cell_type.name}, {element.map_type.name}, {element.degree}, "
        f"{element.sobolev_space.name}, {element.dtype}, {element.hash()}, {digest.hexdigest()})"
    )


@cache
def _quick_class() -> type:
    base: Any = basix.ufl._BasixElement

    class TNElement(base):
        # The family of the built-in that it replaces, by which a script may make more elements.
        replaced: Any = None

        def __init__(self, element: Any) -> None:
            basix.ufl._ElementBase.__init__(
                self,
                _signature(element),
                element.cell_type.name,
                tuple(element.value_shape),
                element.degree,
                basix.ufl._ufl_pullback_from_enum(element.map_type),
            )
            self._element, self._is_custom = element, True
            if self.basix_element is not element or not self.is_custom_element:
                raise AttributeError("Basix no longer reads these attributes")

        @property
        def element_family(self) -> Any:
            return self.basix_element.family if self.replaced is None else self.replaced

        @property
        def family_name(self) -> str:
            return str(self.element_family.name)

        def __eq__(self, other: object) -> bool:
            # Basix's own comparison calls the point and moment interpolants equal.
            if isinstance(other, TNElement):
                return repr(self) == repr(other)
            return bool(super().__eq__(other))

        __hash__ = base.__hash__

    return TNElement
