"""What a steady current needs: a path that is closed."""

from typing import Any, NamedTuple

import numpy as np

from basix_tn_elements.assembly.functionals import l2_error
from basix_tn_elements.assembly.loads import load_vector, term_load
from basix_tn_elements.assembly.terms import mass_term
from basix_tn_elements.matrix_free.action import operator
from basix_tn_elements.matrix_free.space_link import Bridge
from basix_tn_elements.matrix_free.transfers import join, split
from basix_tn_elements.meshes.mesh import Mesh
from basix_tn_elements.meshes.topology import facet_vertices
from basix_tn_elements.problems.maxwell.gauge import Gauge
from basix_tn_elements.solvers.current_balance import (
    OPEN_PATHS,
    check_divergence,
    check_net_current,
    is_net_current,
)
from basix_tn_elements.spaces.boundary import select_facets, split_data
from basix_tn_elements.spaces.cell_frames import CartesianFrames
from basix_tn_elements.spaces.functions import call
from basix_tn_elements.spaces.numbering import Numbering
from basix_tn_elements.spaces.records import Layout
from basix_tn_elements.spaces.sources import THIN, Dipole, Sheet, Wire, summands
from basix_tn_elements.spaces.space import Space
from basix_tn_elements.support.arrays import Array

_EPS = float(np.finfo(float).eps)
# The part of the wires' current that round-off may lose, in a mesh near the origin.
_LEAK = 1e-8
# Each hole or wall that is examined costs a solve, so only those with the largest net currents are.
_EXAMINED = 16


class _Conductor(NamedTuple):
    """A source, and its load on the solvers' DoFs."""

    source: Any
    load: Array


def steady_load(V: Space, current: Any, gauge: Gauge, link: Bridge) -> Array:
    """Return the load on the solvers' DoFs less its part along the gauge, or refuse the current."""
    parts = summands(current)
    wires = [part for part in parts if isinstance(part, Wire)]
    load = join(link.residual(load_vector(V, wires)))
    leak = _precision(V) * max((abs(wire.current) for wire in wires), default=0)
    ends, nets = np.split(np.abs(gauge.moments(load)), [gauge.potentials])
    if ends.max(initial=0) > leak:
        raise ValueError(_open_wire(V, wires))
    others, size = _conductors(V, [part for part in parts if not isinstance(part, Wire)], link)
    if not others:
        if nets.max(initial=0) > leak:
            raise ValueError(_open_wire(V, wires, nets.max()))
        return load
    total = sum((other.load for other in others), load)
    if len(nets):
        gradient = gauge.gradient_part(total, 1e-8)
        divergence = _norm(gradient, gauge) / size
        totals = np.abs(gauge.moments(total - gauge.mass(gradient))[gauge.potentials :])
        largest = np.argsort(-totals)[:_EXAMINED]
        examined = dict.fromkeys([*largest, *np.flatnonzero(nets > leak)])
        conductors = [_Conductor(wires, load), *others]
        balance = _Balance(V, link, conductors, divergence)
        for index in examined:
            if not balance.check(gauge.harmonic_field(index, 1e-8), nets[index] > leak):
                raise ValueError(_open_wire(V, wires, nets[index]))
    stray = gauge.project(total, 1e-11)
    check_divergence(_norm(stray, gauge), size)
    return total - gauge.mass(stray)


def _conductors(V: Space, parts: list[Any], link: Bridge) -> tuple[list[_Conductor], float]:
    """Return the sources that have a load, with all dipoles as one, and the L2 norm of them all."""
    dipoles = [part for part in parts if isinstance(part, Dipole)]
    conductors, size = [], 0.0
    sheets = [part for part in parts if isinstance(part, Sheet)]
    if thin := [dipoles] * bool(dipoles) + sheets:
        loads, roots = [load_vector(V, source) for source in thin], operator(V).diagonal() ** 0.5
        # A thin source has no norm in L2, so it counts as if it were spread over its cells. Where
        # such sources cancel, their sum is round-off, which is no measure of them.
        size = float(np.linalg.norm(sum(loads) / roots))
        size = max(size, *(1e3 * _precision(V) * float(np.linalg.norm(b / roots)) for b in loads))
        conductors = [
            _Conductor(source, join(link.residual(load)))
            for source, load in zip(thin, loads, strict=True)
            if load.any()
            and not (isinstance(source, Sheet) and _is_normal(V, source, load / roots))
        ]
    for part in (part for part in parts if not isinstance(part, THIN)):
        if (load := term_load(V, part, mass_term(V, 1.0), "the current")).any():
            conductors.append(_Conductor(part, join(link.residual(load))))
            size = float(np.hypot(size, l2_error(V, np.zeros(V.ndofs), part)))
    return conductors, size


def _is_normal(V: Space, sheet: Sheet, scaled_load: Array) -> bool:
    """Tell whether a sheet's load is only the round-off of a current normal to its facets."""
    mesh, name, squares = V.mesh, "the Sheet's current", 0.0
    facets = select_facets(mesh, V.ranks, sheet.where)
    for part, current in split_data(mesh, facets, sheet.current, name):
        corners = mesh.cells[part.cells[:, None], facet_vertices(mesh.dim)[part.opposite]]
        values = call(current, mesh.nodes[corners].mean(axis=1).T, (mesh.dim,), name)
        # Spread over its cell, the current has the density |K| |∇λ|.
        densities = np.linalg.norm(values, axis=0) * np.linalg.norm(mesh.gradients[part], axis=1)
        squares += float(mesh.cell_volumes[part.cells] @ densities**2)
    return bool(np.linalg.norm(scaled_load) < _precision(V) * squares**0.5)


class _Balance:
    """Weighs the net current of some conductors, the first of which is all the wires."""

    def __init__(
        self, V: Space, link: Bridge, conductors: list[_Conductor], divergence: float
    ) -> None:
        self._space, self._link, self._divergence = V, link, divergence
        self._loads = [conductor.load for conductor in conductors]
        # These are ∫ J λ in each cell, as [cell, vertex, component].
        broken = _broken_vectors(V.mesh)
        self._currents = [
            broken.arrays.by_frame(load_vector(broken, conductor.source)[broken.cell2dof]).swapaxes(
                1, 2
            )
            for conductor in conductors
        ]

    def check(self, harmonic: Array, open_wires: bool) -> bool:
        """Refuse a net current along a harmonic field, and tell whether open wires have a return.

        A conductor that is closed by itself is left out, so that a strong coil hides nothing.
        """
        V, mesh = self._space, self._space.mesh
        coefficients = self._link.field(split(harmonic, len(harmonic)))
        h = V.evaluate(
            coefficients, mesh.nodes[mesh.cells].mean(axis=1), np.arange(len(mesh.cells))
        )
        nets = np.array([load @ harmonic for load in self._loads])
        along = np.array([np.abs(J @ h[..., None]).sum() for J in self._currents])
        lengths = np.linalg.norm(h, axis=1)
        gross = np.array([(lengths @ np.linalg.norm(J, axis=2)).sum() for J in self._currents])
        is_open = np.array(
            [is_net_current(*row, self._divergence) for row in zip(nets, along, gross, strict=True)]
        )
        is_open[0] = open_wires
        if not is_open[1:].any():
            return not open_wires
        net = min(abs(nets.sum()), abs(nets[is_open].sum()))
        check_net_current(net, along[is_open].sum(), gross[is_open].sum(), self._divergence)
        return True


def _broken_vectors(mesh: Mesh) -> Space:
    """Return the discontinuous vector fields of degree 1, with Cartesian DoFs."""
    scalar = Space(mesh, "DG", 1).layout
    owners, classes = np.tile(scalar.numbering.owners, mesh.dim), scalar.numbering.classes
    dofs = np.arange(mesh.dim * scalar.numbering.ndofs).reshape(len(mesh.cells), -1)
    numbering = Numbering(dofs.size, dofs, owners, classes)
    frames = CartesianFrames(scalar.basis.size, mesh.dim)
    return Space(mesh, Layout("vector Lagrange", scalar.basis, numbering, frames), 1)


def _norm(field: Array, gauge: Gauge) -> float:
    return float(abs(np.vdot(field, gauge.mass(field))) ** 0.5)


def _precision(V: Space) -> float:
    """Return the relative round-off of a thin source, which grows far from the origin."""
    mesh = V.mesh
    blur = np.abs(mesh.gradients) @ np.abs(mesh.nodes[mesh.cells[:, 0], :, None])
    return max(_LEAK, 16 * V.degree * _EPS * float(blur.max()))


def _open_wire(V: Space, wires: list[Wire], net: float = 0.0) -> str:
    mesh, amperes = V.mesh, max(abs(wire.current) for wire in wires)
    ends = np.concatenate([wire.points[[0, -1]] for wire in wires])
    flows = np.concatenate([wire.current * np.array([-1, 1]) for wire in wires])
    close = _LEAK * np.ptp(mesh.nodes, axis=0).max() + 4 * _EPS * np.abs(ends).max()
    left = np.array([flows[np.abs(ends - end).max(axis=1) < close].sum() for end in ends])
    loose = ends[np.abs(left) > _LEAK * amperes]
    which, cells = mesh.locator.crossings(loose, loose, _EPS)[:2]
    on_facets = mesh.locator.barycentric(loose[which], cells) < _precision(V)
    outer = which[(on_facets & mesh.topology.exterior[cells]).any(axis=1)]
    if len(inside := np.delete(loose, outer, axis=0)):
        return (
            f"an open Wire ends inside the domain, at {inside[0].tolist()}, and a steady current "
            "cannot; close it by repeating its first point, or end it on a wall"
        )
    place = f", with the ends {loose[:4].tolist()}," if len(loose) else ""
    amount = f"a net current of {net:.3g} has no return path, so " if net else ""
    return (
        f"{amount}a Wire's current{place} is not closed: it ends inside the domain, {OPEN_PATHS}; "
        "close its path"
    )
