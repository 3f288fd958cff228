"""The lowest modes that are not static, by LOBPCG with cycles, for either back end."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from basix_tn_elements.solvers.mode_search import ROUND_OFF, STATIC, Eigensolvers
from basix_tn_elements.solvers.pencil import Modes, Pencil, applied
from basix_tn_elements.solvers.residual_check import Function
from basix_tn_elements.support.arrays import Array

# Parts of the highest eigenvalue sought: the mass in the cycle, and the penalty on gradients.
_SHIFT, _PENALTY = 0.6, 4.5
# The tolerance of a first round, and the static fields beyond which the search gives up.
_ROUGH, _MOST_STATICS = 0.05, 30
# The least gap from the highest eigenvalue sought to the end of the block, as a part of the former.
_GAP = 0.05


class Cycles(NamedTuple):
    """What multigrid knows of a problem.

    Attributes:
        shifted: Takes τ, and returns an approximate inverse of ``K + τ M``, up to gradients.
        gradient: Applies ``G B Gᵀ``, where B is a symmetric approximate inverse of ``Gᵀ M G``.
        guess: The highest eigenvalue sought, roughly.
    """

    shifted: Callable[[float], Function]
    gradient: Function
    guess: float


def by_cycle(
    pencil: Pencil,
    count: int,
    cycles: Cycles,
    start: Modes | None,
    solvers: Eigensolvers,
    rtol: float | None,
) -> Modes:
    """Return the lowest modes of a definite problem.

    A penalty lifts the gradients above the modes, and changes no mode. It needs no exact
    projection, whose errors LOBPCG would amplify. Other static fields are found, and dropped.

    Args:
        pencil: The problem.
        count: How many.
        cycles: Its preconditioners.
        start: At least as many rough modes, if there are any.
        solvers: The library's.
        rtol: For the eigenvalues, whose error is the square of the fields'. None asks for a start:
            rough modes, with some to spare and with the static fields.
    """

    def potential(residual: Array) -> Array:
        return pencil.inward(cycles.gradient(pencil.inward(residual)))

    def operator(x: Array) -> Array:
        lifted = penalty * potential(pencil.mass(x)) + _SHIFT * x
        return pencil.stiffness(x) + scale * pencil.mass(lifted)

    def precondition(residual: Array) -> Array:
        x = cycle(residual)
        return x - potential(pencil.mass(x) - residual / (penalty * scale))

    def errors(vectors: Array) -> tuple[Array, Array]:
        """Return the residuals in LOBPCG's norm, and in that whose square is a value's error."""
        images, masses = applied(operator, vectors), applied(pencil.mass, vectors)
        sizes = pencil.dots(vectors, masses)
        left = images - (pencil.dots(vectors, images) / sizes)[:, None] * masses
        energies = np.abs(pencil.dots(left, applied(precondition, left)))
        return pencil.norms(left) / sizes**0.5, (energies / sizes / scale) ** 0.5

    def aim(lowest: float) -> float:
        return _ROUGH if rtol is None else (min(rtol, 1e-8) * max(lowest, 0.01)) ** 0.5 / 2

    def unsettled(spares: Array, gaps: Array, rtol: float) -> float:
        """Return a tolerance for spare vectors that may yet sink below the modes, or else zero."""
        plain, true = errors(spares)
        # The first bound limits a vector's share of a lower mode, and the second its value's fall.
        allowed = np.minimum(np.maximum(gaps / 4, 0.03), (np.abs(gaps) / 8 + rtol) ** 0.5)
        return (
            0.0 if (true <= allowed).all() else (plain * allowed / true)[true > allowed].min() / 2
        )

    # The scale is that of the highest eigenvalue sought. A rough first round corrects a guess.
    block, scale, tolerance = pencil.random(0), cycles.guess / pencil.unit, _ROUGH
    if start is not None and (highest := start.values[count - 1]) > 0.01 * cycles.guess:
        # One vector stays random: by symmetry, a start may lack every trace of some mode.
        block = applied(pencil.inward, start.vectors[: _block_size(count) - 1])
        scale, tolerance = highest / pencil.unit, aim(start.values[0] / highest)
    wanted, penalty, ratio, built, has_stalled = count, _PENALTY, 0.0, 0.0, False
    for _ in range(30):
        new = pencil.random(max(0, _block_size(wanted) - len(block)))
        if rebuilt := scale != built:
            cycle, built = pencil.inverse(cycles.shifted(_SHIFT * scale * pencil.unit)), scale
        block = np.vstack([block, applied(lambda x: precondition(pencil.mass(x)), new)])
        if rebuilt:
            # A little less, as the errors grow smoother, and a second round costs more than a step.
            ratio = 0.8 * np.divide(*errors(block[wanted - 1 : wanted])).item()
        try:
            lifted, block = solvers.lowest(
                operator, pencil.mass, precondition, block, wanted, tolerance * ratio
            )
        except np.linalg.LinAlgError:
            # LOBPCG stalls if its block ends inside a cluster, so it gets one larger block.
            if has_stalled or rtol is None or 5 * _block_size(2 * wanted + 20) > pencil.size:
                raise
            wanted, has_stalled, tolerance = 2 * wanted + 20, True, _ROUGH
            continue
        values, found = lifted[:wanted] / scale - _SHIFT, block[:wanted]
        curls = pencil.dots(found, applied(pencil.stiffness, found)) / scale
        statics = np.count_nonzero(curls < max(STATIC, ROUND_OFF * pencil.top / scale))
        plain, true = errors(found[-1:] if tolerance == _ROUGH else found)
        ratio = plain[np.argmax(true)] / true.max()
        if (gradients := values - curls > 0.5 * values + tolerance).any():
            block = found[~gradients]
        # A value's error is the square of its residual over its gap to the modes beyond the block.
        sought, spare = (
            slice(statics, statics + count),
            lifted[wanted : len(block)] / scale - _SHIFT,
        )
        gaps = lifted[-1] / scale - _SHIFT - values[sought]
        margins = np.maximum(3, 0.8 / np.maximum(gaps, _GAP))
        # A value that is no larger than its error may be that of a static field.
        is_low = max(STATIC, 10 * true[-1] ** 2) < values[-1] < 0.3 and statics < wanted
        if values[-1] > 1.5 or is_low:
            scale, tolerance = scale * values[-1], _ROUGH
        elif gradients.any():
            penalty, tolerance = 2 * penalty, _ROUGH
        elif rtol is None:
            return Modes(pencil.unit * (lifted - _SHIFT * scale), pencil.weights * block)
        elif tolerance == _ROUGH:
            tolerance = aim(curls[0])
        elif statics > _MOST_STATICS:
            break
        elif wanted - statics < count:
            wanted = count + statics * (1 + (statics == wanted))
        elif gaps[-1] < _GAP * values[sought][-1]:
            # The block ends inside a cluster, whose modes it cannot tell apart until it holds all.
            wanted = _block_size(wanted) + wanted - count
            if 5 * _block_size(wanted) > pencil.size:
                break
        elif (margins * true[sought] ** 2 > rtol * curls[sought]).any():
            tolerance = min(tolerance / 1.5, (rtol * curls[sought] / margins).min() ** 0.5 / 1.2)
        elif len(block) > wanted and (
            atol := unsettled(block[wanted:], spare - values[sought][-1], rtol)
        ):
            # A start converges before the random vector has found a mode that the start lacks.
            block = solvers.lowest(operator, pencil.mass, precondition, block, len(block), atol)[1]
        else:
            return pencil.outward(pencil.within(found[sought]))
    raise np.linalg.LinAlgError(
        "the modes did not converge, or there are too many static fields; use solver='direct'"
    )


def _block_size(count: int) -> int:
    return count + max(3, count // 4)
