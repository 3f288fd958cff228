"""Dipoles and wires as vectors at points in cells, whose sum is exact on polynomials."""

from typing import NamedTuple

import numpy as np

from basix_tn_elements.core.quadrature import conical_rule
from basix_tn_elements.meshes.mesh import Mesh
from basix_tn_elements.spaces.sources import Dipole, Wire
from basix_tn_elements.support.arrays import Array, distinct
from basix_tn_elements.support.ranks import Ranks

_EPS = float(np.finfo(float).eps)


class PointLoads(NamedTuple):
    """The load is the sum of ``vector · v(point)``, with v taken in the given cell.

    Attributes:
        cells: Of this rank's own.
        points: (n, dim).
        vectors: (n, size).
    """

    cells: Array
    points: Array
    vectors: Array


def point_loads(
    mesh: Mesh, ranks: Ranks, source: Dipole | Wire, degree: int, size: int, eps: float = _EPS
) -> PointLoads:
    """Lay a source on the mesh. Cells that share a piece of it share its load. Collective.

    Args:
        mesh: This rank's part.
        ranks: The processes.
        source: The same on all of them.
        degree: Of the polynomials.
        size: Their number of components.
        eps: The precision of the mesh's nodes.
    """
    name, given = (
        ("point", source.point) if isinstance(source, Dipole) else ("points", source.points)
    )
    if given.shape[-1] != mesh.dim:
        raise ValueError(
            f"a {type(source).__name__}'s {name} must have the mesh's {mesh.dim} coordinates on "
            f"the last axis, not shape {given.shape}"
        )
    if isinstance(source, Wire):
        require_vectors(source, size, mesh.dim)
        return _along(mesh, ranks, source, degree, eps)
    if source.moment.size != size:
        expected = f"have {size} components" if size > 1 else "be a number"
        raise ValueError(f"a Dipole's moment must {expected} here, not {source.moment.tolist()}")
    cells = _own_crossings(mesh, ranks, given[None], given[None], eps)[1]
    if not (count := ranks.sum(len(cells))):
        raise ValueError(f"the Dipole at {given.tolist()} is outside the mesh; check its units")
    return PointLoads(cells, *(np.tile(a, (len(cells), 1)) for a in (given, source.moment / count)))


def require_vectors(source: object, size: int, dim: int) -> None:
    """Refuse a current where a scalar is wanted."""
    if size != dim:
        raise ValueError(
            f"a {type(source).__name__} carries a vector, and this source is a scalar; give it by "
            "cell, or as Dipoles with a number for their moment"
        )


def _along(mesh: Mesh, ranks: Ranks, wire: Wire, degree: int, eps: float) -> PointLoads:
    """All ranks cut the wire at the same places, so that its pieces fit with no gap."""
    starts, ends = wire.points[:-1], wire.points[1:]
    segments, cells, enter, leave, meets = _own_crossings(mesh, ranks, starts, ends, eps)
    # A place is ``segment + 1j × part of the way``, since complex numbers sort in that order.
    pairs, facets = np.nonzero((enter[:, None] <= meets) & (meets <= leave[:, None]))
    mine, corners = segments[pairs] + 1j * meets[pairs, facets], np.arange(len(starts))
    cuts = distinct(np.concatenate([corners, corners + 1j, *ranks.sum([distinct(mine)])]))
    first = np.searchsorted(cuts, segments + 1j * enter)
    counts = np.maximum(np.searchsorted(cuts, segments + 1j * leave, "right") - 1 - first, 0)
    pairs = np.repeat(np.arange(len(cells)), counts)
    pieces = np.arange(len(pairs)) + (first + counts - np.cumsum(counts))[pairs]
    sharers = ranks.sum(np.bincount(pieces, minlength=len(cuts) - 1))

    def position(places: Array) -> Array:
        at = places.real.astype(np.int64)
        return starts[at] + places.imag[..., None] * (ends[at] - starts[at])

    if len(lost := np.flatnonzero((sharers == 0) & (np.diff(cuts.real) == 0))):
        a, b = (np.round(x, 12).tolist() for x in position(cuts[lost[0] + np.arange(2)]))
        raise ValueError(
            f"the Wire is outside the mesh from {a} to {b}, in its segment "
            f"{cuts[lost[0]].real:.0f}; check its units, or move it inside"
        )
    nodes, weights = conical_rule(1, degree)
    lengths = cuts[pieces + 1] - cuts[pieces]
    points = position(cuts[pieces, None] + lengths[:, None] * nodes[:, 1])
    steps = (ends - starts)[segments[pairs]] * (lengths.imag / sharers[pieces])[:, None]
    vectors = wire.current * steps[:, None] * weights[:, None]
    flat = (a.reshape(-1, mesh.dim) for a in (points, vectors))
    return PointLoads(np.repeat(cells[pairs], len(weights)), *flat)


def _own_crossings(mesh: Mesh, ranks: Ranks, starts: Array, ends: Array, eps: float) -> list[Array]:
    with ranks.together():
        found = mesh.locator.crossings(starts, ends, eps)
    return [array[found[1] < mesh.topology.owned] for array in found]
