"""The modes that are not static, by shifting and inverting or by a cycle, for either back end."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from basix_tn_elements.solvers.judgement import Function
from basix_tn_elements.solvers.pencil import Modes, Pencil, applied
from basix_tn_elements.support.arrays import Array, as_integer, as_numbers
from basix_tn_elements.support.memory import require_memory

MAX_COUNT = 1000
# Up to this many DoFs, or for more than this part of them, all modes are found at once.
_DENSE, _DENSE_PART = 150, 1 / 8
# Parts of the highest eigenvalue sought: the shift, whose square is the least that is not static;
# the mass that the cycle is built with; and the penalty on gradients.
_SHIFT, _CYCLE_SHIFT, _PENALTY = 1e-4, 0.3, 3.5
# The part of the mesh's largest eigenvalue under which a shift is lost in round-off.
_LEAST_SHIFT = 1e-13
# The tolerance of the search for a mode that has been missed.
_LOOSE = 1e-3
# That of LOBPCG's first round, and the static fields beyond which it gives up.
_ROUGH, _MOST_STATICS = 0.3, 30


class Eigensolvers(Protocol):
    """A library's two. Both raise ``LinAlgError`` if they do not converge."""

    def largest(self, operator: Function, start: Array, count: int, rtol: float) -> Modes:
        """Return eigenvalues of largest size, and vectors with their eigenvectors' span."""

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
    factorise: Callable[[complex], Function],
    solvers: Eigensolvers,
    rtol: float,
) -> Modes:
    """Return the lowest modes, or those whose eigenvalues to a power are nearest to a number.

    ``factorise`` takes σ, and returns a solver of ``K − σ M``.
    """
    centre = (near or 0.0) / pencil.unit**power

    def distances(values: Array) -> Array:
        return np.abs((values + 0j) ** power - centre)

    def nearest(modes: Modes, count: int) -> Modes:
        return modes.take(np.argsort(distances(modes.values), kind="stable")[:count])

    def search(shift: complex, rim: Callable[[Modes], Array | None], first: int) -> Modes | None:
        solve = pencil.inverse(factorise(pencil.unit * shift))
        return _search(pencil, solve, shift, rim, first, solvers, rtol)

    def circle(modes: Modes) -> Array | None:
        radius = distances(nearest(modes, count).values).max()
        around = centre + radius * np.exp(1j * np.angle(centre)) * 1j ** np.arange(4)
        return around ** (1 / power) if radius < abs(centre) * (1 - 0.25**power) else None

    def lowest(wanted: int) -> Modes:
        if is_small(pencil.size, wanted):
            return _every_mode(pencil, count)

        def rim(modes: Modes) -> Array:
            return np.sort(np.abs(modes.values))[:wanted][-1:]

        floor, shift = _LEAST_SHIFT * pencil.top, _SHIFT
        while True:
            found = search(-(shift := max(shift, floor)), rim, wanted)
            assert found is not None
            highest = rim(found).item()
            if shift <= max(floor, 3 * _SHIFT * highest):
                break
            shift = _SHIFT * highest
        if shift > highest / 100:
            raise np.linalg.LinAlgError(
                "round-off in the smallest cells hides the lowest modes; make those cells larger"
            )
        found = found.take(np.abs(found.values) <= highest)
        reach = abs(centre) + distances(nearest(found, count).values).max()
        return found if not centre or reach <= highest**power * (1 + rtol) else lowest(2 * wanted)

    found, value = None, centre ** (1 / power)
    if not is_small(pencil.size, count) and abs(value) > max(_SHIFT, _LEAST_SHIFT * pencil.top):
        # A little beside it, since a caller may know an eigenvalue to all digits.
        found = search(value * (1 + np.pi / 1000), circle, count + 2)
    modes = nearest(found or lowest(count), count)
    if pencil.dtype.kind != "c" and np.iscomplexobj(modes.values):
        if (np.abs(modes.values.imag) > rtol * np.abs(modes.values)).any():
            raise ValueError("these real forms have complex modes; use a complex build of DOLFINx")
        parts = np.vstack([modes.vectors.real, modes.vectors.imag])
        modes = pencil.within(pencil.orthonormal(parts[pencil.norms(parts) > 0], parts[:0]))
        modes = nearest(Modes(modes.values.real, modes.vectors.real), count)
    return _judged(pencil, modes, count, 0.0, rtol)


def _search(
    pencil: Pencil,
    solve: Function,
    shift: complex,
    rim: Callable[[Modes], Array | None],
    count: int,
    solvers: Eigensolvers,
    rtol: float,
) -> Modes | None:
    """Find every mode inside a rim, which those found so far give; or None if they give none.

    The operator's eigenvalues are ``λ / (λ − σ)²``: largest near σ, and zero for a static field,
    whatever kind that is. Arnoldi's method may miss a copy of one, so a new start looks for more.
    """
    basis = pencil.random(0)

    def operator(x: Array) -> Array:
        y = solve(pencil.stiffness(solve(pencil.mass(x))))
        for _ in range(2 if len(basis) else 0):
            y = y - pencil.gram(basis, y[None])[:, 0] @ basis
        return y

    start, least = operator(pencil.random(1)[0]), 0.0
    while len(basis) < pencil.size / 3:
        more = solvers.largest(operator, start, count, min(rtol / 100, 1e-8))
        basis = np.vstack([basis, pencil.orthonormal(more.vectors, basis)])
        modes = pencil.within(basis)
        if np.abs(more.values).max() <= least * (1 + rtol):
            return modes
        if (edge := rim(modes)) is None:
            return None
        least, count = np.abs(edge / (edge - shift) ** 2).min(), max(1, count // 3)
        missed = solvers.largest(operator, operator(pencil.random(1)[0]), 1, _LOOSE)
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
        modes = modes.take(np.abs(modes.values) > 100 * _LEAST_SHIFT * pencil.top)
        if len(modes.values) >= count:
            return modes
    held = f"fewer: it has {pencil.size} free DoFs" if pencil.size < count else len(modes.values)
    raise ValueError(
        f"count asks for {count} modes that are not static, and the space holds {held}; lower it, "
        "refine the mesh or raise the degree"
    )


def by_cycle(
    pencil: Pencil,
    count: int,
    make_cycle: Callable[[float], Function],
    gradient: Function,
    solvers: Eigensolvers,
    rtol: float,
) -> Modes:
    """Return the lowest modes of a definite problem.

    A penalty lifts the gradients above the modes, and changes no mode. It needs no exact
    projection, whose errors LOBPCG would amplify. Other static fields are found, and dropped.

    Args:
        pencil: The problem.
        count: How many.
        make_cycle: Takes τ, and returns an approximate inverse of ``K + τ M``.
        gradient: Applies ``G B Gᵀ``, where B is a symmetric approximate inverse of ``Gᵀ M G``.
        solvers: The library's.
        rtol: For the eigenvalues, whose error is the square of the fields'.
    """

    def potential(residual: Array) -> Array:
        return pencil.inward(gradient(pencil.inward(residual)))

    def operator(x: Array) -> Array:
        lifted = penalty * potential(pencil.mass(x)) + _CYCLE_SHIFT * x
        return pencil.stiffness(x) + scale * pencil.mass(lifted)

    def precondition(residual: Array) -> Array:
        x = cycle(residual)
        return x - potential(pencil.mass(x) - residual / (penalty * scale))

    # The scale is that of the highest eigenvalue sought. A rough first round corrects it.
    block, wanted, penalty, scale, built, tolerance = (
        pencil.random(0),
        count,
        _PENALTY,
        4.0,
        0.0,
        _ROUGH,
    )
    for _ in range(16):
        if scale != built:
            cycle, built = pencil.inverse(make_cycle(_CYCLE_SHIFT * scale * pencil.unit)), scale
        new = pencil.random(wanted + max(3, wanted // 4) - len(block))
        block = np.vstack([block, applied(lambda x: precondition(pencil.mass(x)), new)])
        values, block = solvers.lowest(
            operator, pencil.mass, precondition, block, wanted, tolerance * scale
        )
        values = values[:wanted] / scale - _CYCLE_SHIFT
        curls = (
            np.diag(pencil.gram(block[:wanted], applied(pencil.stiffness, block[:wanted]))).real
            / scale
        )
        statics = np.count_nonzero(curls < _SHIFT**2)
        if (values - curls > 0.5 * values + tolerance / 3).any():
            penalty *= 2
        elif values[-1] > 1.3 or (_SHIFT**2 < values[-1] < 0.3 and statics < wanted):
            scale, tolerance = scale * values[-1], _ROUGH
        elif tolerance == _ROUGH:
            tolerance = min(rtol, 1e-6) ** 0.5
        elif statics > _MOST_STATICS:
            break
        elif wanted - statics < count:
            wanted = count + statics * (1 + (statics == wanted))
        elif tolerance > 3 * (needed := (rtol * curls[statics]) ** 0.5):
            tolerance = needed
        else:
            found = block[statics : statics + count]
            for _ in range(4):
                found = applied(lambda x: x - potential(pencil.mass(x)), found)
            return _judged(pencil, pencil.within(found), count, scale, 4 * tolerance**2)
    raise np.linalg.LinAlgError("the domain has too many static fields; use solver='direct'")


def _judged(pencil: Pencil, modes: Modes, count: int, shift: float, rtol: float) -> Modes:
    errors = pencil.residuals(modes) / (np.abs(modes.values) + shift)
    if len(errors) < count or not errors.max() <= 3 * rtol**0.5:
        raise np.linalg.LinAlgError(
            f"the modes did not converge: their residual is {errors.max():.1e}; look for materials "
            "or cells that differ too much, or move near"
        )
    return pencil.outward(modes)
