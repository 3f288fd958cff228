"""Array types, and the checks that turn a caller's input into arrays."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]


def frozen(array: Array) -> Array:
    """Mark an array of our own as read-only and return it."""
    array.flags.writeable = False
    return array


def concatenated(parts: Sequence[Array]) -> Array:
    """Join arrays, but return a single one as it is."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def chunks(count: int, item_size: int, budget: int = 2**16) -> Iterator[slice]:
    """Cut ``range(count)`` into slices of about ``budget`` numbers, to keep work in the cache."""
    step = max(1, budget // max(1, item_size))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def as_integer(value: Any, name: str, low: int, high: int | None = None) -> int:
    """Return ``value`` as an ``int`` within ``[low, high]``."""
    # Not a TypeError: DOLFINx swallows those when it creates an element.
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise ValueError(f"{name} must be an integer, not {value!r}")
    if value < low or (high is not None and value > high):
        allowed = f"at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be {allowed}, not {value}")
    return int(value)


def as_numbers(value: Any, name: str, *, real: bool = False) -> Array:
    """Return ``value`` as a finite float64 or complex128 array, which may share its memory."""
    if hasattr(value, "ufl_shape"):
        raise ValueError(f"{name} must hold numbers; of a DOLFINx Function, pass its x.array")
    if hasattr(value, "mask") and np.ma.is_masked(value):  # numpy.ma is slow to load
        raise ValueError(f"{name} has masked entries; fill them first")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array; its rows differ in size") from None
    if array.dtype.kind not in ("biuf" if real else "biufc"):
        kind = "real numbers" if real else "numbers"
        found = array.dtype if array.ndim else type(value).__name__
        raise ValueError(f"{name} must hold {kind}, not {found}")
    array = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)
    if not np.isfinite(array).all():
        where = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        index = str(list(where)) if where else ""
        raise ValueError(f"{name}{index} is {array[where]}; every value must be finite")
    return array


def as_indices(value: Any, name: str) -> Array:
    """Return ``value`` as int64. Whole numbers stored as floats, as by ``loadtxt``, pass."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "iu":
        return value.astype(np.int64, copy=False)
    array = as_numbers(value, name, real=True)
    if np.asarray(value).dtype.kind == "b":
        raise ValueError(f"{name} must hold indices, not a mask; use numpy.flatnonzero")
    broken = (array != np.round(array)) | (np.abs(array) > 2**53)
    if broken.any():
        raise ValueError(f"{name} must hold integers, but holds {array[broken][0]}")
    return array.astype(np.int64)


def as_points(points: Any, dim: int) -> Array:
    """Return points as an ``(n, dim)`` array; one point may be given as ``(dim,)``."""
    array = as_numbers(points, "points", real=True)
    if array.shape in ((0,), (dim,)) or (dim == 1 and array.ndim <= 1):
        return array.reshape(-1, dim)
    if array.ndim != 2 or array.shape[1] != dim:
        hint = "; pass the transpose" if array.ndim == 2 and len(array) == dim else ""
        if dim < 3 and array.shape[-1:] == (3,) and not array[..., dim:].any():
            hint = f"; drop the zeros, as in points[..., :{dim}]"
        raise ValueError(f"points must have shape (n, {dim}), not {array.shape}{hint}")
    return array


def distinct(values: Array) -> Array:
    """Return the sorted distinct values; from NumPy 2.3, ``unique`` hashes, which is far slower."""
    ordered = np.sort(values, axis=None)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])] if len(ordered) else ordered


def unique_rows(rows: Array) -> tuple[Array, Array]:
    """Group equal rows of non-negative integers, many times faster than ``unique(axis=0)``.

    Returns:
        The index of one row of each group, with the groups in lexicographic order, and the
        group of every row.
    """
    return unique_columns(iter(rows.T), int(rows.max(initial=0)) + 1)


def unique_columns(columns: Iterator[Array], base: int) -> tuple[Array, Array]:
    """As `unique_rows`, for rows that come one column at a time, with entries below ``base``."""
    keys, bound = next(columns).astype(np.int64).ravel(), base
    for column in columns:
        if bound * base >= 2**63:
            keys, bound = np.unique(keys, return_inverse=True)[1], len(keys)
        keys *= base
        keys += column.ravel()
        bound *= base
    order = np.argsort(keys)
    ordered, opens = np.take(keys, order), np.ones(len(keys), dtype=bool)
    np.not_equal(ordered[1:], ordered[:-1], out=opens[1:])
    # The keys are spent, and fresh memory costs as much as a pass over it.
    ordered[:] = opens
    ordered[:1] = 0
    keys[order] = np.cumsum(ordered, out=ordered)
    return np.compress(opens, order), keys


def sum_by_index(indices: Array, values: Array, size: int) -> Array:
    """Return ``out[i] = Σ values[indices == i]``, for real or complex values."""
    out = np.zeros(size, dtype=values.dtype)
    np.add.at(out, indices.ravel(), values.ravel())
    return out


def put_rows(target: Array, indices: Array, rows: Array) -> None:
    """Do ``target[indices] = rows`` for a C-contiguous matrix, moving each row as one item."""
    item = np.dtype((np.void, target.itemsize * target.shape[1]))
    np.put(target.view(item), indices, np.ascontiguousarray(rows, dtype=target.dtype).view(item))
