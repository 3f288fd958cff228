"""The modes nearest to a number, for mixed or indefinite forms."""

import numpy as np

from basix_tn_elements.solvers.mode_search import (
    ABSURD,
    LOOSE,
    ROUND_OFF,
    STATIC,
    Eigensolvers,
    Factorise,
    arnoldi,
    is_small,
    require_converged,
    require_real,
    too_few,
)
from basix_tn_elements.solvers.pencil import Modes, Pencil, applied
from basix_tn_elements.solvers.residual_check import Function
from basix_tn_elements.support.arrays import Array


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
        return pencil.deflated(once(low(pencil.stiffness(x)) if low else x), basis)

    def within(basis: Array) -> Modes:
        """Return the modes of a span, nearest first. No product needs M to be definite."""
        inverses, mixes = np.linalg.eig(pencil.gram(basis, applied(once, basis)))
        finite = np.abs(inverses) * (abs(shift) + ABSURD * pencil.top) > 1
        modes = Modes(shift + 1 / inverses[finite], mixes.T[finite] @ basis)
        return modes.take(np.argsort(np.abs((modes.values + 0j) ** power - centre), kind="stable"))

    def more(count: int, tolerance: float) -> Modes:
        # Two products clear a start of the infinite eigenvalues of a singular M.
        start = operator(operator(pencil.random(1)[0]))
        return arnoldi(pencil, solvers, operator, start, count, tolerance, False)

    # The distances between powers may put the modes in another order.
    first = count if power == 1 else 2 * count + 10
    basis, wanted, reach = pencil.random(0), first, np.inf
    while not is_small(pencil.size, max(first, len(basis) // 2)):
        inverses, vectors = more(wanted, rtol / 1000)
        modes = within(basis := np.vstack([basis, pencil.orthonormal(vectors, basis)]))
        if low:
            # The second factors leave some static field in each vector, which this takes out.
            large = np.abs(modes.values) > LOOSE * abs(shift)
            clean = applied(without_statics, pencil.spanning(modes.vectors[large]))
            modes = within(basis := pencil.spanning(np.vstack([clean, modes.vectors[~large]])))
        if np.abs(inverses).max() * reach <= 1 + rtol:
            break
        nearest, wanted = modes.values[:count], max(1, count // 3)
        reach = aside + np.abs(nearest - (value if aside else shift)).max()
        if not (aside or low) and abs(nearest[0] - shift) < LOOSE * reach:
            # The round-off of a mode this near to the shift would swamp the others.
            shift = value - (aside := 0.01 * reach)
            solve = pencil.inverse(factorise(pencil.unit * shift, False, False))
            basis, wanted, reach = basis[:0], first, np.inf
        elif has_statics and not low and reach > abs(shift) * (1 - LOOSE):
            low = pencil.inverse(factorise(-pencil.unit * tiny, not pencil.is_mixed, True))
            basis, wanted, reach = basis[:0], first, np.inf
        elif np.abs(more(1, LOOSE).values).max() * reach * (1 + 2 * LOOSE) < 1:
            break
    else:
        modes = within(pencil.whole_space())
    modes = modes.take(np.flatnonzero(np.abs(modes.values) >= tiny)[:count])
    if len(modes.values) < count:
        raise too_few(count, len(modes.values))
    values, vectors = modes
    slack = rtol * (np.abs(values) + np.abs(values - shift))
    if pencil.dtype.kind != "c":
        require_real(values, slack)
        # Round-off may turn two copies into a conjugate pair, whose two parts span them.
        vectors = np.where((values.imag < 0)[:, None], vectors.imag, vectors.real)
    if pencil.dtype.kind != "c" or (np.abs(values.imag) <= slack / 100).all():
        values = values.real
    left = applied(pencil.stiffness, vectors) - values[:, None] * applied(pencil.mass, vectors)
    require_converged((pencil.norms(applied(solve, left)) / pencil.norms(vectors)).max(), rtol)
    return pencil.outward(Modes(values, vectors), False)
