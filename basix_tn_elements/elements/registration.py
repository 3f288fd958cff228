"""Our elements under ``basix.ufl.element``, which is where DOLFINx looks up a family name."""

import functools
import inspect
import warnings
from typing import Any

import basix

from basix_tn_elements.core.lagrange import MAX_DEGREE
from basix_tn_elements.elements import arguments
from basix_tn_elements.elements.creation import MAP_TYPES, element
from basix_tn_elements.elements.definition import MAX_FLOAT32_DEGREE

_BROKEN = "Discontinuous "
# The built-in families in H(div) and H(curl) that were asked for, by the caller's names, each with
# whether it was replaced. A dict, for its order.
seen: dict[tuple[str, bool], None] = {}


class _Hook:
    """Stands in for ``basix.ufl.element``, since Basix has no registry."""

    current: "_Hook | None" = None

    def __init__(self, original: Any) -> None:
        functools.update_wrapper(self, original)
        self.original = original
        self.replace = False

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # A reference that outlives unregister(), as from "from basix.ufl import element", is inert.
        if (current := _Hook.current) is None:
            return self.original(*args, **kwargs)
        given = inspect.signature(self.original).bind(*args, **kwargs).arguments
        ours = _resolve(given, current.replace)
        result = self.original(*args, **kwargs) if ours is None else ours
        name = getattr(given["family"], "name", given["family"])
        if result.map_type in MAP_TYPES.values() and not name.lower().startswith(arguments.PREFIX):
            seen[name, ours is not None] = None
        return result


def register(*, replace: bool = False) -> None:
    """Make ``basix.ufl.element`` and DOLFINx accept names such as "TN-BDM" and "TN-N2curl".

    Args:
        replace: Also turn Basix's own names and enums for BDM and N2E on triangles and tetrahedra
            into our elements, with the moment interpolant, so that a script gives the same fields
            for data whose trace is continuous. They report the built-in's family. BDM on an
            interval, which Basix lacks, is ours too. The latest call decides.
    """
    import basix.ufl

    if _Hook.current is None:
        _Hook.current = basix.ufl.element = _Hook(basix.ufl.element)
    _Hook.current.replace = bool(replace)


def unregister() -> None:
    """Undo `register`. Elements that were already created keep working."""
    hook, _Hook.current = _Hook.current, None
    if hook is not None and basix.ufl.element is hook:
        basix.ufl.element = hook.original


def _resolve(given: dict[str, Any], replace: bool) -> Any:
    """Return our element for the arguments of ``basix.ufl.element``, or None if it is not ours."""
    family, discontinuous = given["family"], given.get("discontinuous", False)
    if isinstance(family, str) and family.startswith(_BROKEN):
        family, discontinuous = family.removeprefix(_BROKEN), True
    if replace and family == basix.ElementFamily.custom:
        raise ValueError(
            "a t-n element has replaced a built-in, so its basix_element has the family 'custom'; "
            "use the UFL element's element_family, or run the script with --keep-basis"
        )
    variant = given.get("lagrange_variant", "unset")
    if isinstance(family, str) and family.lower().startswith(arguments.PREFIX):
        interpolation = "point"
    elif replace and _is_replaceable(family, given):
        interpolation = "moment"
        # A built-in's variant picks its moment basis, and does not change the space.
        if getattr(variant, "name", None) not in arguments.VARIANTS:
            variant = "unset"
    else:
        return None
    ours = element(
        family,
        given["cell"],
        given["degree"],
        lagrange_variant=variant,
        interpolation=interpolation,
        discontinuous=discontinuous,
        dtype=arguments.as_dtype(given.get("dtype")),
    )
    if interpolation == "moment":
        ours.replaced = basix.ElementFamily[str(arguments.find_family(family))]
    shape = given.get("shape")
    if shape is not None and tuple(shape) != ours.reference_value_shape:
        raise ValueError(f"{family} has shape {ours.reference_value_shape}; leave shape out")
    for name in ("symmetry", "dof_ordering"):
        if given.get(name) is not None:
            raise ValueError(f"{family} takes no {name}; leave it out")
    return ours


def _is_replaceable(family: Any, given: dict[str, Any]) -> bool:
    cell = arguments.cell_name(given["cell"])
    name = arguments.find_family(family)
    if name is None or cell not in arguments.CELL_DIMS or (name, cell) == ("N2E", "interval"):
        return False
    if isinstance(family, str):
        basix.finite_element.string_to_family(family, "triangle")  # a misspelling stays its error
    single = arguments.as_dtype(given.get("dtype")).itemsize == 4
    limit = MAX_FLOAT32_DEGREE if single else MAX_DEGREE[arguments.CELL_DIMS[cell]]
    if given["degree"] > limit:
        warnings.warn(f"t-n elements end at degree {limit}; keeping Basix's own", stacklevel=4)
    return bool(given["degree"] <= limit)
