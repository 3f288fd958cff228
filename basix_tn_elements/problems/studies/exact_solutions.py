"""The exact solutions of the paper's section 7, on the unit cube.

``lib`` supplies ``sin`` and ``cos``: NumPy for arrays, or UFL for a ``SpatialCoordinate``.
"""

from math import pi, prod
from typing import Any

import numpy as np


def pressure(x: Any, lib: Any = np) -> Any:
    """``p = cos πx cos πy cos πz``."""
    return prod(lib.cos(pi * x[i]) for i in range(3))


def velocity(x: Any, lib: Any = np) -> list[Any]:
    """``u = −∇p``. The paper prints it with the opposite sign."""
    return [
        pi * prod((lib.sin if i == j else lib.cos)(pi * x[j]) for j in range(3)) for i in range(3)
    ]


def poisson_source(x: Any, lib: Any = np) -> Any:
    """``f = div u``."""
    return 3 * pi**2 * pressure(x, lib)


def electric_field(x: Any, lib: Any = np) -> list[Any]:
    """``E = (f, f sin x, f sin y)``, with ``f = (x² − x)(y² − y)(z² − z)``."""
    d = _field_derivatives(x, lib)
    return [d(i) for i in range(3)]


def electric_curl(x: Any, lib: Any = np) -> list[Any]:
    """``curl E``."""
    d = _field_derivatives(x, lib)
    return [d(k, j) - d(j, k) for j, k in ((1, 2), (2, 0), (0, 1))]


def maxwell_source(x: Any, lib: Any = np) -> list[Any]:
    """``J = curl curl E − E = ∇ div E − ΔE − E``."""
    d = _field_derivatives(x, lib)
    return [sum(d(j, j, i) - d(i, j, j) for j in range(3) if j != i) - d(i) for i in range(3)]


def _field_derivatives(x: Any, lib: Any) -> Any:
    """Return ``d(i, *axes)``, a derivative of ``E_i``, which is a product over the coordinates."""
    plain = [(x[j] * x[j] - x[j], 2 * x[j] - 1, 2.0) for j in range(3)]
    waved = []
    for j, (q, slope, _) in enumerate(plain[:2]):
        sin, cos = lib.sin(x[j]), lib.cos(x[j])
        waved.append((q * sin, slope * sin + q * cos, (2 - q) * sin + 2 * slope * cos))

    def derivative(i: int, *axes: int) -> Any:
        return prod((waved if j == i - 1 else plain)[j][axes.count(j)] for j in range(3))

    return derivative
