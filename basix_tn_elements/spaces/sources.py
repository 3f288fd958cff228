"""Sources that are thinner than the cells, and sums of sources."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from basix_tn_elements.support.arrays import Array, as_numbers, frozen


@dataclass(frozen=True, eq=False)
class Dipole:
    """A point source, whose load is ``moment · v(point)``.

    On a facet, an edge or a vertex, it takes the mean of the cells that meet there.

    Args:
        point: Its position, (dim,).
        moment: A vector, real or complex; for a scalar space, a number.
    """

    point: Any
    moment: Any

    def __post_init__(self) -> None:
        _keep(self, "point", "one point, of shape (dim,)", (1,), real=True)
        _keep(self, "moment", "one vector, or a number for a scalar space", (0, 1))


@dataclass(frozen=True, eq=False)
class Wire:
    """A current along a polyline, whose load is ``current ∫ v · dl``.

    It may cross cells anywhere, or run along their edges and facets.

    Args:
        points: Its corners, (npoints, dim). To close it, repeat the first one at the end.
        current: A number, real or complex. It flows from the first point to the last.
    """

    points: Any
    current: Any

    def __post_init__(self) -> None:
        _keep(self, "points", "one point a row, (npoints, dim)", (2,), real=True)
        _keep(self, "current", "one number, as the points give its direction", (0,))
        if len(self.points) < 2:
            raise ValueError(f"a Wire needs two points or more, not {len(self.points)}")


@dataclass(frozen=True, eq=False)
class Sheet:
    """A current on facets, whose load is ``∫ current · v``, of the tangential parts.

    Args:
        where: Selects the facets, as in `Space.boundary_dofs`; a group may lie inside the mesh.
        current: A vector, a function of position, or a dict of those by facet tag or name.
    """

    where: Any
    current: Any


THIN = (Dipole, Wire, Sheet)


def summands(source: Any) -> list[Any]:
    """Return the sources that a list adds up. A list of nothing but numbers is one source."""
    if _is_sum(source):
        return [part for member in source for part in summands(member)]
    return [source]


def _is_sum(source: Any) -> bool:
    return isinstance(source, list | tuple) and (
        not source
        or any(isinstance(m, (*THIN, Mapping)) or callable(m) or _is_sum(m) for m in source)
    )


def _keep(source: Any, name: str, what: str, ndims: tuple[int, ...], real: bool = False) -> None:
    """Replace an argument by a checked copy."""
    label = f"a {type(source).__name__}'s {name}"
    values: Array = np.array(as_numbers(getattr(source, name), label, real=real))
    if values.ndim not in ndims:
        raise ValueError(f"{label} must be {what}, not of shape {values.shape}")
    object.__setattr__(source, name, frozen(values))
