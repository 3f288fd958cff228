"""The modes that are not static, by shifting and inverting, for either back end."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from basix_tn_elements.solvers.pencil import Modes, Pencil, applied
from basix_tn_elements.solvers.residual_check import Function
from basix_tn_elements.support.arrays import Array, as_integer, as_numbers
from basix_tn_elements.support.memory import require_memory

MAX_COUNT = 1000
# Up to this many DoFs, or for more than this part of them, all modes are found at once.
_DENSE, _DENSE_PART = 150, 1 / 8
# Parts of the highest eigenvalue sought: the shift, and the least that is not static.
_SHIFT, STATIC = 1e-4, 1e-8
# The part of the mesh's largest eigenvalue that round-off may give a static field.
ROUND_OFF = 1e-13
# The factorisations within which the shift must suit the modes that it finds.
_MOST_SHIFTS = 8
# The tolerance of the search for a mode that has been missed.
_LOOSE = 1e-3


class Eigensolvers(Protocol):
    """A library's two. Both raise ``LinAlgError`` if they do not converge."""

    def largest(
        self, operator: Function, start: Array, count: int, rtol: float, rightmost: bool
    ) -> Modes:
        """Return eigenvalues of largest size, or real part, and a basis of their eigenvectors."""

    def lowest(
        self, A: Function, M: Function, inverse: Function, start: Array, count: int, atol: float
    ) -> Modes:
        """Return the first modes of a definite pair, or more, by LOBPCG from a larger block."""


def as_request(count: Any, near: Any) -> tuple[int, complex | None]:
    """Check a caller's arguments of these names."""
    if near is not None and (near := as_numbers(near, "near")).ndim:
        raise ValueError("near must be one number; call the solver once for each")
    return as_integer(count, "count", 1, MAX_COUNT), None if near is None else near.item()


def is_small(size: int, count: int) -> bool:
    """Tell whether a problem is solved as a dense one."""
    return size <= _DENSE or count > _DENSE_PART * size


def by_factors(
    pencil: Pencil,
    count: int,
    near: complex | None,
    power: float,
    factorise: Callable[[complex, bool], Function],
    solvers: Eigensolvers,
    rtol: float,
) -> Modes:
    """Return the lowest modes, or those whose eigenvalues to a power are nearest to a number.

    ``factorise`` takes σ and whether it is far below the modes. It returns ``(K − σ M)⁻¹``.
    """
    centre = (near or 0.0) / pencil.unit**power

    def distances(values: Array) -> Array:
        return np.abs((values + 0j) ** power - centre)

    def nearest(modes: Modes, count: int) -> Modes:
        return modes.take(np.argsort(distances(modes.values), kind="stable")[:count])

    def search(
        shift: complex, rim: Callable[[Modes], Array | None], first: int, is_low: bool
    ) -> Modes | None:
        solve = pencil.inverse(factorise(pencil.unit * shift, is_low))
        return _search(pencil, solve, shift, rim, first, is_low, solvers, rtol)

    def circle(modes: Modes) -> Array | None:
        radius = distances(nearest(modes, count).values).max()
        around = centre + radius * np.exp(1j * np.angle(centre)) * 1j ** np.arange(4)
        return around ** (1 / power) if radius < abs(centre) * (1 - 0.25**power) else None

    def lowest(wanted: int) -> Modes:
        if is_small(pencil.size, wanted):
            return _every_mode(pencil, count)
        highest = 1.0

        def rim(modes: Modes) -> Array | None:
            nonlocal highest
            highest = np.sort(np.abs(modes.values))[:wanted][-1]
            least, best = shifts(highest)
            return np.array([highest]) if least / 5 < shift < 3 * best else None

        def shifts(highest: float) -> tuple[float, float]:
            """Return the least that keeps round-off below the modes, and the best."""
            least = (ROUND_OFF * pencil.top * highest) ** 0.5
            return least, max(least, _SHIFT * highest)

        for _ in range(_MOST_SHIFTS):
            shift = shifts(highest)[1]
            if found := search(shift * pencil.phase(), rim, wanted, True):
                break
        if found is None or shift > highest / 3:
            raise np.linalg.LinAlgError(
                "round-off in the smallest cells hides the lowest modes; make those cells larger"
            )
        found = found.take(np.argsort(np.abs(found.values), kind="stable")[:wanted])
        reach = abs(centre) + distances(nearest(found, count).values).max()
        return found if not centre or reach <= highest**power * (1 + rtol) else lowest(2 * wanted)

    found, value = None, centre ** (1 / power)
    if not is_small(pencil.size, count) and abs(value) > max(_SHIFT, ROUND_OFF * pencil.top):
        # A little beside it, since a caller may know an eigenvalue to all digits.
        found = search(value * (1 + np.pi / 1000), circle, count + 2, False)
    modes = nearest(found or lowest(count), count)
    if pencil.dtype.kind != "c" and np.iscomplexobj(modes.values):
        if (np.abs(modes.values.imag) > rtol * np.abs(modes.values)).any():
            raise ValueError("these real forms have complex modes; use a complex build of DOLFINx")
        parts = np.vstack([modes.vectors.real, modes.vectors.imag])
        modes = pencil.within(pencil.orthonormal(parts[pencil.norms(parts) > 0], parts[:0]))
        modes = nearest(Modes(modes.values.real, modes.vectors.real), count)
    error = (pencil.residuals(modes) / np.abs(modes.values)).max()
    if len(modes.values) < count or not error <= 3 * rtol**0.5:
        raise np.linalg.LinAlgError(
            f"the modes did not converge: their residual is {error:.1e}; look for materials or "
            "cells that differ too much, or move near"
        )
    return pencil.outward(modes)


def _search(
    pencil: Pencil,
    solve: Function,
    shift: complex,
    rim: Callable[[Modes], Array | None],
    count: int,
    is_low: bool,
    solvers: Eigensolvers,
    rtol: float,
) -> Modes | None:
    """Find every mode inside a rim, which those found so far give; or None if they give none.

    The operator's eigenvalues are ``λ / (λ − σ)²``: largest near σ, and zero for a static field,
    whatever kind that is. Arnoldi's method may miss a copy of one, so a new start looks for more.
    If σ is far below the modes, the first round takes the rightmost values of ``σ / (λ − σ)``,
    for one solve in place of two. The new start still sees a mode that is lower yet.
    """
    basis = pencil.random(0)
    # Without loss, the error of a value is the square of its vector's.
    tolerance = min(rtol, 1e-8) ** 0.5 / 30 if pencil.is_hermitian else min(rtol / 100, 1e-8)

    def once(x: Array) -> Array:
        return shift / abs(shift) * solve(pencil.mass(x))

    def twice(x: Array) -> Array:
        return solve(pencil.stiffness(solve(pencil.mass(x))))

    def operator(x: Array) -> Array:
        y = twice(x)
        for _ in range(2 if len(basis) else 0):
            y = y - pencil.gram(basis, y[None])[:, 0] @ basis
        return y

    start, least = operator(pencil.random(1)[0]), 0.0
    while len(basis) < pencil.size / 3:
        if is_low and not len(basis):
            values, vectors = solvers.largest(once, start, count, tolerance, True)
        else:
            values, vectors = solvers.largest(operator, start, count, tolerance, False)
            # The second solve turns round-off into static fields, and one more takes them out.
            vectors = applied(lambda x: solve(pencil.stiffness(x)), vectors)
        basis = np.vstack([basis, pencil.orthonormal(vectors, basis)])
        modes = pencil.within(basis)
        # An error that Arnoldi's method counts as small is large in K, if it varies quickly.
        for _ in range(3 if modes.vectors.dtype == basis.dtype else 0):
            if not (rough := pencil.residuals(modes) > rtol**0.5 * np.abs(modes.values)).any():
                break
            modes.vectors[rough] = applied(twice, modes.vectors[rough])
            modes = pencil.within(basis := pencil.orthonormal(modes.vectors, basis[:0]))
        if np.abs(values).max() <= least * (1 + rtol):
            return modes
        if (edge := rim(modes)) is None:
            return None
        least, count = np.abs(edge / (edge - shift) ** 2).min(), max(1, count // 3)
        missed = solvers.largest(operator, operator(pencil.random(1)[0]), 1, _LOOSE, False)
        if np.abs(missed.values).max() * (1 + 2 * _LOOSE) < least:
            return modes
        start = (
            missed.vectors[0] + _LOOSE * operator(pencil.random(1)[0]) / least / pencil.size**0.5
        )
    return _every_mode(pencil, 1)


def _every_mode(pencil: Pencil, count: int) -> Modes:
    if pencil.size >= count:
        require_memory(10 * pencil.dtype.itemsize * pencil.size**2, "so many modes", "lower count")
        basis = pencil.random(pencil.size + 10)
        modes = pencil.within(pencil.orthonormal(basis, basis[:0]))
        modes = modes.take(np.abs(modes.values) > 100 * ROUND_OFF * pencil.top)
        if len(modes.values) >= count:
            return modes
    held = f"fewer: it has {pencil.size} free DoFs" if pencil.size < count else len(modes.values)
    raise ValueError(
        f"count asks for {count} modes that are not static, and the space holds {held}; lower it, "
        "refine the mesh or raise the degree"
    )
