"""How much of a steady current may be projected away, as rules on plain numbers.

No potential gives the part of a current J along the fields with no curl. Those are the gradients,
and a harmonic field h for each hole and each separate wall. If h has unit circulation around its
hole, or from one wall to the others, then ``∫ J · h`` is the net current that takes this way.
"""

from basix_tn_elements.support.notices import warn

# The parts of the current, in L2, that may be projected away with a warning, and without one.
_REFUSED, _NOTICED = 0.1, 0.02
# The net current as a part of go plus return, if those differ by about a tenth.
_IMBALANCE = 0.05
# The part of ∫ |J| |h| that round-off and an inexact h may leave in the net current.
_ROUND_OFF = 1e-6
OPEN_PATHS = (
    "leaves through a facet that is not in where, or runs from one conductor to another or around "
    "a hole with no way back"
)


def check_divergence(stray: float, size: float, paths: str = OPEN_PATHS) -> None:
    """Warn if more than 2% of a current is projected away, and refuse more than 10%.

    Args:
        stray: The L2 norm of the part that is projected away.
        size: The L2 norm of the current.
        paths: The causes other than sources, for the message, in the terms of the caller's API.
    """
    cause = (
        f"{stray / (size or 1):.1%} of the current, in L2, is not free of divergence: it has "
        f"sources, {paths}"
    )
    if stray > _REFUSED * size:
        raise ValueError(f"{cause}; no potential gives such a current, so close its path")
    if stray > _NOTICED * size:
        warn(f"{cause}. That part is dropped; if the coil's facets cause it, refine the mesh there")


def is_net_current(net: complex, along: float, gross: float, divergence: float) -> bool:
    """Tell whether a net current is more than faceted conductors and round-off explain.

    The L2 norm cannot tell, since a net current's share of it falls as the domain grows.

    Args:
        net: ``∫ J · h``, for a harmonic field h that is orthogonal to the gradients.
        along: ``∫ |J · h|``, which is the go current plus the return current.
        gross: ``∫ |J| |h|``.
        divergence: The L2 norm of J's gradient part over that of J. The facets of a closed coil
            tilt about this part of its current, which may then point along h.
    """
    return abs(net) > max(_IMBALANCE * along, (2 * divergence + _ROUND_OFF) * gross)


def check_net_current(net: complex, along: float, gross: float, divergence: float) -> None:
    """Refuse a net current with no return path, and name it. See `is_net_current`."""
    if is_net_current(net, along, gross, divergence):
        raise ValueError(
            f"a net current of {abs(net):.3g} has no return path: it runs from one wall to a "
            "separate one, or around a hole. No potential gives such a current, so add the return "
            "conductor, or join the walls"
        )
