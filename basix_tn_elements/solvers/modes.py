"""The modes that are not static, by shifting and inverting, for either back end."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from basix_tn_elements.solvers.pencil import Modes, Pencil, applied
from basix_tn_elements.solvers.residual_check import EPS, FEW_DIGITS, Function
from basix_tn_elements.support.arrays import Array, as_integer, as_numbers
from basix_tn_elements.support.memory import require_memory
from basix_tn_elements.support.notices import warn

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
# Multiples of the mesh's largest eigenvalue: a target above the modes, and one in the wrong units.
_ABOVE, _ABSURD = 4, 1e4

# Takes σ, whether it is far below the modes, and whether the last solver is still needed. It
# returns (K − σ M)⁻¹.
Factorise = Callable[[complex, bool, bool], Function]


class Eigensolvers(Protocol):
    """A library's two. Both raise ``LinAlgError`` if they do not converge."""

    def largest(
        self, operator: Function, start: Array, count: int, rtol: float, rightmost: bool
    ) -> Modes:
        """Return eigenvalues of largest size, or real part, and a basis of their eigenvectors."""

    def lowest(
        self, A: Function, M: Function, inverse: Function, start: Array, count: int, atol: float
    ) -> Modes:
        """Return a larger block's values and at least its first modes, by LOBPCG."""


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
    factorise: Factorise,
    solvers: Eigensolvers,
    rtol: float,
    *,
    is_pure: bool = True,
    has_low_mode: bool = False,
) -> Modes:
    """Return the lowest modes, or those whose eigenvalues to a power are nearest to a number.

    ``is_pure`` says that K is a curl-curl alone. Any other term may give the gradients values, of
    either sign and in large clusters. ``has_low_mode`` says that a mode may be nearly static.
    """
    centre = (near or 0.0) / pencil.unit**power
    if abs(centre) > (_ABSURD * pencil.top) ** power:
        raise ValueError(
            f"near is {abs(near or 0):.3g}, far above the highest mode of this mesh, which is of "
            f"the order of {(pencil.top * pencil.unit) ** power:.1g}; check the units of near, of "
            "the mesh and of the materials"
        )
    value = centre ** (1 / power)
    is_beside_zero = abs(value) <= max(_SHIFT, ROUND_OFF * pencil.top)
    if pencil.is_mixed or abs(value) > _ABOVE * pencil.top or not (is_pure or is_beside_zero):
        return by_distance(pencil, count, near or 0.0, power, factorise, solvers, rtol)

    def distances(values: Array) -> Array:
        return np.abs((values + 0j) ** power - centre)

    def nearest(modes: Modes, count: int) -> Modes:
        return modes.take(np.argsort(distances(modes.values), kind="stable")[:count])

    def search(
        shift: complex, rim: Callable[[Modes], Array | None], first: int, is_low: bool
    ) -> Modes | None:
        solve = pencil.inverse(factorise(pencil.unit * shift, is_low, False))
        found = _search(pencil, solve, shift, rim, first, is_low, solvers, rtol)
        if found and near is None and not is_pure and pencil.is_hermitian:
            probes.append(pencil.within(pencil.krylov(lambda x: solve(pencil.mass(x)), 12)))
        return found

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
            return least, least if has_low_mode else max(least, _SHIFT * highest)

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

    found: Modes | None = None
    probes: list[Modes] = []
    if not (is_small(pencil.size, count) or is_beside_zero):
        # A little beside it, since a caller may know an eigenvalue to all digits.
        found = search(value * (1 + np.pi / 1000), circle, count + 2, False)
    # A shift that suited nearly static modes alone would be lost in round-off.
    found = found or lowest(max(count, 4) if has_low_mode else count)
    modes = nearest(found, count)
    if near is None and not is_pure and pencil.is_hermitian:
        # No value of Rayleigh and Ritz's is below the lowest mode.
        least = min(probe.values.real.min() for probe in [found, *probes])
        if least < min(0, modes.values.real.min()) * (1 + _LOOSE) - 100 * ROUND_OFF * pencil.top:
            warn(
                "these are the modes nearest to the static fields, and not the lowest: a is "
                "indefinite, and has lower values that may belong to gradients; choose with near"
            )
    if pencil.dtype.kind != "c" and np.iscomplexobj(modes.values):
        _require_real(modes.values, rtol * np.abs(modes.values))
        modes = pencil.within(pencil.spanning(modes.vectors))
        modes = nearest(Modes(modes.values.real, modes.vectors.real), count)
    error = (pencil.residuals(modes) / np.abs(modes.values)).max()
    _require_converged(error if len(modes.values) == count else np.inf, rtol)
    if (noise := _noise(pencil, modes).max() * power) > FEW_DIGITS:
        warn(
            f"round-off leaves an error of up to {noise:.0e} of the lowest mode, as it is nearly "
            "static; move away from that limit, or make the smallest cells larger"
        )
    return pencil.outward(modes)


def by_distance(
    pencil: Pencil,
    count: int,
    near: complex,
    power: float,
    factorise: Factorise,
    solvers: Eigensolvers,
    rtol: float,
    has_statics: bool = True,
) -> Modes:
    """Return the modes nearest to a number, even if K and M are singular or indefinite.

    Arnoldi's method runs on ``(K − σ M)⁻¹ M``, which ranks the modes by their distance, whatever
    lies beyond them. If the static fields are as near as a mode, a second factorisation adds the
    factor ``λ / (λ − τ)`` with a tiny τ, which is zero for them and one for all else. Without
    ``has_statics``, a mode whose value is zero counts as any other does.
    """
    centre = near / pencil.unit**power
    value, tiny = centre ** (1 / power), 10 * ROUND_OFF * pencil.top
    # The shift keeps off the static fields, and off an eigenvalue that is known to all digits.
    aside = 0.1 * (has_statics and abs(value) < 0.03)
    shift = (value - aside) * (1 + np.pi * 1e-6)
    tiny = max(tiny, STATIC * abs(shift)) * has_statics
    solve = pencil.inverse(factorise(pencil.unit * shift, False, False))
    low: Function | None = None

    def once(x: Array) -> Array:
        return solve(pencil.mass(x))

    def without_statics(x: Array) -> Array:
        return solve(pencil.stiffness(x))

    def operator(x: Array) -> Array:
        y = once(low(pencil.stiffness(x)) if low else x)
        for _ in range(2 if len(basis) else 0):
            y = y - pencil.gram(basis, y[None])[:, 0] @ basis
        return y

    def within(basis: Array) -> Modes:
        """Return the modes of a span, nearest first. No product needs M to be definite."""
        inverses, mixes = np.linalg.eig(pencil.gram(basis, applied(once, basis)))
        finite = np.abs(inverses) * (abs(shift) + _ABSURD * pencil.top) > 1
        modes = Modes(shift + 1 / inverses[finite], mixes.T[finite] @ basis)
        return modes.take(np.argsort(np.abs((modes.values + 0j) ** power - centre), kind="stable"))

    def more(count: int, tolerance: float) -> Modes:
        # Two products clear a start of the infinite eigenvalues of a singular M.
        start = operator(operator(pencil.random(1)[0]))
        return _largest(pencil, solvers, operator, start, count, tolerance, False)

    # The distances between powers may put the modes in another order.
    first = count if power == 1 else 2 * count + 10
    basis, wanted, reach = pencil.random(0), first, np.inf
    while not is_small(pencil.size, max(first, len(basis) // 2)):
        inverses, vectors = more(wanted, rtol / 1000)
        modes = within(basis := np.vstack([basis, pencil.orthonormal(vectors, basis)]))
        if low:
            # The second factors leave some static field in each vector, which this takes out.
            large = np.abs(modes.values) > _LOOSE * abs(shift)
            clean = applied(without_statics, pencil.spanning(modes.vectors[large]))
            modes = within(basis := pencil.spanning(np.vstack([clean, modes.vectors[~large]])))
        if np.abs(inverses).max() * reach <= 1 + rtol:
            break
        nearest, wanted = modes.values[:count], max(1, count // 3)
        reach = aside + np.abs(nearest - (value if aside else shift)).max()
        if not (aside or low) and abs(nearest[0] - shift) < _LOOSE * reach:
            # The round-off of a mode this near to the shift would swamp the others.
            shift = value - (aside := 0.01 * reach)
            solve = pencil.inverse(factorise(pencil.unit * shift, False, False))
            basis, wanted, reach = basis[:0], first, np.inf
        elif has_statics and not low and reach > abs(shift) * (1 - _LOOSE):
            low = pencil.inverse(factorise(-pencil.unit * tiny, not pencil.is_mixed, True))
            basis, wanted, reach = basis[:0], first, np.inf
        elif np.abs(more(1, _LOOSE).values).max() * reach * (1 + 2 * _LOOSE) < 1:
            break
    else:
        modes = within(_whole_space(pencil))
    modes = modes.take(np.flatnonzero(np.abs(modes.values) >= tiny)[:count])
    if len(modes.values) < count:
        raise _too_few(count, len(modes.values))
    values, vectors = modes
    slack = rtol * (np.abs(values) + np.abs(values - shift))
    if pencil.dtype.kind != "c":
        _require_real(values, slack)
        # Round-off may turn two copies into a conjugate pair, whose two parts span them.
        vectors = np.where((values.imag < 0)[:, None], vectors.imag, vectors.real)
    if pencil.dtype.kind != "c" or (np.abs(values.imag) <= slack / 100).all():
        values = values.real
    left = applied(pencil.stiffness, vectors) - values[:, None] * applied(pencil.mass, vectors)
    _require_converged((pencil.norms(applied(solve, left)) / pencil.norms(vectors)).max(), rtol)
    return pencil.outward(Modes(values, vectors), False)


def _largest(
    pencil: Pencil,
    solvers: Eigensolvers,
    operator: Function,
    start: Array,
    count: int,
    rtol: float,
    rightmost: bool,
) -> Modes:
    """Run Arnoldi's method, and if it stalls inside a cluster, run it again for more modes."""
    try:
        return solvers.largest(operator, start, count, rtol, rightmost)
    except np.linalg.LinAlgError:
        if 2 * count + 20 > pencil.size / 4:
            raise
        return solvers.largest(operator, start, 2 * count + 20, rtol, rightmost)


def _require_real(values: Array, slack: Array) -> None:
    if (np.abs(values.imag) > slack).any():
        raise ValueError("these real forms have complex modes; use a complex build of DOLFINx")


def _require_converged(error: float, rtol: float) -> None:
    if not error <= 3 * rtol**0.5:
        raise np.linalg.LinAlgError(
            f"the modes did not converge: their residual is {error:.1e}; look for materials or "
            "cells that differ too much, or, if you gave it, move near"
        )


def _noise(pencil: Pencil, modes: Modes) -> Array:
    """Estimate the part of each value that is round-off, from the cells that its mode fills."""
    sizes = pencil.ranks.sum(np.abs(modes.vectors) ** 2 @ pencil.ratios)
    return EPS * sizes / pencil.norms(modes.vectors) ** 2 / np.abs(modes.values)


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

    def polished(x: Array, value: complex) -> Array:
        # Far below the shift, `twice` favours a mode no more than it does the higher ones.
        return once(once(x)) if abs(value) < abs(shift) / 10 else twice(x)

    def operator(x: Array) -> Array:
        y = twice(x)
        for _ in range(2 if len(basis) else 0):
            y = y - pencil.gram(basis, y[None])[:, 0] @ basis
        return y

    def gains(modes: Modes) -> Array:
        return modes.values / (modes.values - shift) ** 2

    def is_resolved(modes: Modes, gap: float) -> bool:
        """Tell whether the modes at the rim are free of those of a cluster that lie beyond it."""
        beyond = 1 - np.abs(gains(modes)) / least
        # Copies of one eigenvalue may mix. They show themselves by values that agree closely.
        if not (np.abs(beyond[np.abs(beyond) < _LOOSE]) > rtol / 100).any():
            return True
        edge = modes.take((beyond > -_LOOSE) & (beyond < gap / 2 + rtol))
        left = applied(twice, edge.vectors) / gains(edge)[:, None] - edge.vectors
        # A value's error is the square of its residual over the gap. Only the part in the cluster
        # counts, which the operator keeps while it damps the rest.
        for _ in range(5):
            if (pencil.dots(left, applied(pencil.mass, left)) <= rtol * max(gap, rtol) / 2).all():
                return True
            left = applied(operator, left) / least
        return False

    start, least = operator(pencil.random(1)[0]), 0.0
    while len(basis) < pencil.size / 3:
        if is_low and not len(basis):
            values, vectors = _largest(pencil, solvers, once, start, count, tolerance, True)
        else:
            values, vectors = _largest(pencil, solvers, operator, start, count, tolerance, False)
            # The second solve turns round-off into static fields, and one more takes them out.
            vectors = applied(lambda x: solve(pencil.stiffness(x)), vectors)
        basis = np.vstack([basis, pencil.orthonormal(vectors, basis)])
        modes = pencil.within(basis)
        # An error that Arnoldi's method counts as small is large in K, if it varies quickly.
        for _ in range(3 if modes.vectors.dtype == basis.dtype else 0):
            if not (rough := pencil.residuals(modes) > rtol**0.5 * np.abs(modes.values)).any():
                break
            for i in np.flatnonzero(rough):
                modes.vectors[i] = polished(modes.vectors[i], modes.values[i])
            modes = pencil.within(basis := pencil.orthonormal(modes.vectors, basis[:0]))
        if (excess := np.abs(values).max() / least - 1 if least else np.inf) <= rtol:
            if not pencil.is_hermitian or -excess > _LOOSE or is_resolved(modes, -excess):
                return modes
            # The next round takes more of the cluster.
            count = 3 * int((np.abs(gains(modes) / least - 1) < _LOOSE).sum()) // 2
        if (edge := rim(modes)) is None:
            return None
        least, count = np.abs(edge / (edge - shift) ** 2).min(), max(1, count // 3)
        missed = _largest(
            pencil, solvers, operator, operator(pencil.random(1)[0]), 1, _LOOSE, False
        )
        if np.abs(missed.values).max() * (1 + 2 * _LOOSE) < least:
            return modes
        start = (
            missed.vectors[0] + _LOOSE * operator(pencil.random(1)[0]) / least / pencil.size**0.5
        )
    return _every_mode(pencil, 1)


def _every_mode(pencil: Pencil, count: int) -> Modes:
    if pencil.size >= count:
        modes = pencil.within(_whole_space(pencil))
        modes = modes.take(np.abs(modes.values) > 100 * ROUND_OFF * pencil.top)
        if len(modes.values) >= count:
            return modes
    held = f"fewer: it has {pencil.size} free DoFs" if pencil.size < count else len(modes.values)
    raise _too_few(count, held)


def _whole_space(pencil: Pencil) -> Array:
    require_memory(10 * pencil.dtype.itemsize * pencil.size**2, "so many modes", "lower count")
    return pencil.spanning(pencil.random(pencil.size + 10))


def _too_few(count: int, held: int | str) -> ValueError:
    return ValueError(
        f"count asks for {count} modes that are not static, and the space holds {held}; lower it, "
        "refine the mesh or raise the degree"
    )
