"""Callers' functions of position, which take ``x`` of shape (gdim, n) as in DOLFINx."""

from math import prod
from typing import Any

import numpy as np

from basix_tn_elements.support.arrays import Array, as_numbers


def call(function: Any, x: Array, shape: tuple[int, ...], name: str) -> Array:
    """Evaluate a function, or repeat a constant, as a finite array of shape (*shape, n)."""
    return fit(evaluate(function, x, name), x, shape, name)


def evaluate(function: Any, x: Array, name: str) -> Array:
    """Return the values with the points on the last axis, which a constant has of length 1."""
    if hasattr(function, "ufl_shape"):  # callable, but not with an array of points
        if not hasattr(function, "value") or callable(function.value):
            raise ValueError(
                f"{name} must be a Python function of position or a constant, not a Function or a "
                "UFL expression; use a Function's x.array as coefficients, or a form with FFCx"
            )
        function = function.value
    if not callable(function):
        return as_numbers(function, name)[..., None]
    values = _stack(_apply(function, x, name), x.shape[1], name)
    if (
        isinstance(values, np.ndarray)
        and values.dtype.kind in "fc"
        and values.shape[-1:] == x.shape[1:]
    ):
        finite = np.isfinite(values)
        if not finite.all():
            point = x[:, np.argmin(finite.reshape(-1, x.shape[1]).all(axis=0))]
            raise ValueError(f"{name} is not finite (NaN or infinite) at {point.tolist()}")
    values = np.atleast_1d(as_numbers(values, f"the result of {name}"))
    return (
        _check_constant(function, x, values, name) if values.shape[-1] == 1 < len(x.T) else values
    )


def _apply(function: Any, x: Array, name: str) -> Any:
    """Call a function on a copy, since it may write to its argument."""
    try:
        return function(x.copy())
    except (IndexError, TypeError, ValueError) as error:
        if len(x) >= 3 or not _takes_three_rows(function, x):
            raise
        raise ValueError(
            f"{name} reads more coordinates than the {len(x)}D mesh has: x has shape {x.shape}, "
            f"without the zero rows that DOLFINx adds; leave x[{'2' if len(x) == 2 else '1:'}] out"
        ) from error


def _takes_three_rows(function: Any, x: Array) -> bool:
    try:
        function(np.pad(x, [(0, 3 - len(x)), (0, 0)]))
    except Exception:
        return False
    return True


def _check_constant(function: Any, x: Array, values: Array, name: str) -> Array:
    """One value for many points is a constant, or else a sum or a norm that lacks its axis."""
    for point in (x[:, :1], x[:, -1:]):
        alone = np.ravel(_stack(function(point.copy()), 1, name))
        if alone.size == 1 and values.shape == (len(x.T), 1):
            return values[:, 0]  # a short list of one number a point, which looks like a vector
        if not np.array_equal(alone, values.ravel()):
            raise ValueError(
                f"{name} returns one value for all {len(x.T)} points, and another for one point; "
                "a sum or a norm of x needs axis=0"
            )
    return values


def fit(values: Array, x: Array, shape: tuple[int, ...], name: str) -> Array:
    """Check values from `evaluate`, and give them the shape (*shape, n)."""
    n, size = x.shape[1], prod(shape)
    if values.shape == (1,) and (size == 1 or values[0] == 0):
        return np.broadcast_to(values, (*shape, n))
    accepted = [shape, (size,)] + [()] * (size == 1)
    if values.shape[:-1] in accepted and values.shape[-1] in (1, n):
        return np.broadcast_to(values.reshape(*shape, values.shape[-1]), (*shape, n))
    expected = shape if size > 1 else ()
    if values.shape[-1] == 1 != n:
        raise ValueError(f"{name} must have shape {expected} at a point, not {values.shape[:-1]}")
    hint = "; the points go on the last axis" if values.shape[0] == n and values.ndim > 1 else ""
    raise ValueError(
        f"{name} must map x of shape {x.shape} to shape {(*expected, n)}, not {values.shape}{hint}"
    )


def _stack(value: Any, n: int, name: str) -> Any:
    """Turn nested lists that mix arrays and numbers, as in ``(x[1], 0)``, into one array."""
    if not isinstance(value, list | tuple) or (len(value) == n > 8 and np.ndim(value[0]) == 0):
        return value
    items = [np.atleast_1d(_stack(item, n, name)) for item in value]
    try:
        return np.stack(np.broadcast_arrays(*items))
    except ValueError:
        raise ValueError(f"the components that {name} returns differ in shape") from None


def select(where: Any, x: Array, name: str) -> Array:
    """Evaluate a predicate such as ``lambda x: np.isclose(x[0], 0)``."""
    chosen = np.asarray(_apply(where, x, name)) if x.size else np.empty(0, dtype=bool)
    if chosen.dtype != bool or chosen.shape != x.shape[1:]:
        raise ValueError(
            f"{name} must return booleans of shape {x.shape[1:]}, one a point as from "
            f"numpy.isclose, not {chosen.dtype} of shape {chosen.shape}"
        )
    return chosen
