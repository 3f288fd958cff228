"""What a steady current needs: a path that is closed."""

from collections.abc import Callable
from typing import Any

import numpy as np

from basix_tn_elements.assembly.functionals import l2_error
from basix_tn_elements.assembly.loads import load_vector, term_load
from basix_tn_elements.assembly.terms import mass_term
from basix_tn_elements.matrix_free.action import operator
from basix_tn_elements.meshes.mesh import Mesh
from basix_tn_elements.problems.maxwell.gauge import Gauge
from basix_tn_elements.spaces.sources import THIN, Wire, summands
from basix_tn_elements.spaces.space import Space
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.notices import warn

# The parts of the current, in L2, that may be projected away with a warning, and without one.
_REFUSED, _NOTICED = 0.1, 0.02
# The part of the wires' current that round-off may lose.
_LEAK = 1e-8
_OPEN = (
    "leaves through a facet that is not in where, or runs from one conductor to another or around "
    "a hole with no way back"
)


def steady_load(V: Space, current: Any, gauge: Gauge, inward: Callable[[Array], Array]) -> Array:
    """Return the load, taken ``inward`` to the solvers' DoFs, less its part along the gauge."""
    parts = summands(current)
    wires = [part for part in parts if isinstance(part, Wire)]
    load = inward(load_vector(V, wires))
    amperes = max((abs(wire.current) for wire in wires), default=0)
    if wires and np.abs(gauge.moments(load)).max(initial=0) > _LEAK * amperes:
        raise ValueError(_open_wire(V.mesh, wires, amperes))
    if len(wires) == len(parts):
        return load
    spread = [part for part in parts if not isinstance(part, THIN)]
    rest = load_vector(V, [part for part in parts if isinstance(part, THIN) and part not in wires])
    # A thin source has no norm in L2, so it counts as if it were spread over its cells.
    size = float(np.linalg.norm(rest / operator(V).diagonal() ** 0.5)) if rest.any() else 0.0
    for part in spread:
        rest = rest + term_load(V, part, mass_term(V, 1.0), "the current")
        size = float(np.hypot(size, l2_error(V, np.zeros(V.ndofs), part)))
    stray = gauge.project(rest := inward(rest), 1e-11)
    _check_stray(abs(np.vdot(stray, moments := gauge.mass(stray))) ** 0.5, size)
    return load + rest - moments


def _open_wire(mesh: Mesh, wires: list[Wire], amperes: float) -> str:
    ends = np.concatenate([wire.points[[0, -1]] for wire in wires])
    flows = np.concatenate([wire.current * np.array([-1, 1]) for wire in wires])
    close = _LEAK * np.ptp(mesh.nodes, axis=0).max()
    left = np.array([flows[np.abs(ends - end).max(axis=1) < close].sum() for end in ends])
    loose = ends[np.abs(left) > _LEAK * amperes]
    which, cells = mesh.locator.crossings(loose, loose, float(np.finfo(float).eps))[:2]
    on_facets = mesh.locator.barycentric(loose[which], cells) < _LEAK
    outer = which[(on_facets & mesh.topology.exterior[cells]).any(axis=1)]
    if len(inside := np.delete(loose, outer, axis=0)):
        return (
            f"an open Wire ends inside the domain, at {inside[0].tolist()}, and a steady current "
            "cannot; close it by repeating its first point, or end it on a wall"
        )
    place = f", with the ends {loose[:4].tolist()}," if len(loose) else ""
    return (
        f"a Wire's current{place} is not closed: it ends inside the domain, {_OPEN}; close its path"
    )


def _check_stray(stray: float, size: float) -> None:
    cause = (
        f"{stray / (size or 1):.1%} of the current, in L2, is not free of divergence: it has "
        f"sources, {_OPEN}"
    )
    if stray > _REFUSED * size:
        raise ValueError(f"{cause}; no potential gives such a current, so close its path")
    if stray > _NOTICED * size:
        warn(f"{cause}. That part is dropped; if the coil's facets cause it, refine the mesh there")
