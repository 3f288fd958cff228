"""The modes that are not static, by shifting and inverting, for either back end."""

from collections.abc import Callable

import numpy as np

from basix_tn_elements.solvers.mode_search import (
    ABSURD,
    LOOSE,
    ROUND_OFF,
    Eigensolvers,
    Factorise,
    arnoldi,
    is_small,
    require_converged,
    require_real,
    too_few,
)
from basix_tn_elements.solvers.nearest_modes import by_distance
from basix_tn_elements.solvers.pencil import Modes, Pencil, applied
from basix_tn_elements.solvers.residual_check import EPS, FEW_DIGITS, Function
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.notices import warn

# The shift, as a part of the highest eigenvalue sought.
_SHIFT = 1e-4
# The factorisations within which the shift must suit the modes that it finds.
_MOST_SHIFTS = 8
# A target of so many times the mesh's largest eigenvalue is above all modes.
_ABOVE = 4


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
    if abs(centre) > (ABSURD * pencil.top) ** power:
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
        if least < min(0, modes.values.real.min()) * (1 + LOOSE) - 100 * ROUND_OFF * pencil.top:
            warn(
                "these are the modes nearest to the static fields, and not the lowest: a is "
                "indefinite, and has lower values that may belong to gradients; choose with near"
            )
    if pencil.dtype.kind != "c" and np.iscomplexobj(modes.values):
        require_real(modes.values, rtol * np.abs(modes.values))
        modes = pencil.within(pencil.spanning(modes.vectors))
        modes = nearest(Modes(modes.values.real, modes.vectors.real), count)
    error = (pencil.residuals(modes) / np.abs(modes.values)).max()
    require_converged(error if len(modes.values) == count else np.inf, rtol)
    if (noise := _noise(pencil, modes).max() * power) > FEW_DIGITS:
        warn(
            f"round-off leaves an error of up to {noise:.0e} of the lowest mode, as it is nearly "
            "static; move away from that limit, or make the smallest cells larger"
        )
    return pencil.outward(modes)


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
        return pencil.deflated(twice(x), basis)

    def gains(modes: Modes) -> Array:
        return modes.values / (modes.values - shift) ** 2

    def is_resolved(modes: Modes, gap: float) -> bool:
        """Tell whether the modes at the rim are free of those of a cluster that lie beyond it."""
        beyond = 1 - np.abs(gains(modes)) / least
        # Copies of one eigenvalue may mix. They show themselves by values that agree closely.
        if not (np.abs(beyond[np.abs(beyond) < LOOSE]) > rtol / 100).any():
            return True
        edge = modes.take((beyond > -LOOSE) & (beyond < gap / 2 + rtol))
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
            values, vectors = arnoldi(pencil, solvers, once, start, count, tolerance, True)
        else:
            values, vectors = arnoldi(pencil, solvers, operator, start, count, tolerance, False)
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
            if not pencil.is_hermitian or -excess > LOOSE or is_resolved(modes, -excess):
                return modes
            # The next round takes more of the cluster.
            count = 3 * int((np.abs(gains(modes) / least - 1) < LOOSE).sum()) // 2
        if (edge := rim(modes)) is None:
            return None
        least, count = np.abs(edge / (edge - shift) ** 2).min(), max(1, count // 3)
        missed = arnoldi(pencil, solvers, operator, operator(pencil.random(1)[0]), 1, LOOSE, False)
        if np.abs(missed.values).max() * (1 + 2 * LOOSE) < least:
            return modes
        start = missed.vectors[0] + LOOSE * operator(pencil.random(1)[0]) / least / pencil.size**0.5
    return _every_mode(pencil, 1)


def _every_mode(pencil: Pencil, count: int) -> Modes:
    if pencil.size >= count:
        modes = pencil.within(pencil.whole_space())
        modes = modes.take(np.abs(modes.values) > 100 * ROUND_OFF * pencil.top)
        if len(modes.values) >= count:
            return modes
    held = f"fewer: it has {pencil.size} free DoFs" if pencil.size < count else len(modes.values)
    raise too_few(count, held)
