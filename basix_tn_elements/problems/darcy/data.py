"""The data of ``u + K (∇p − g) = 0``, ``div u = f``, as both Darcy solvers need it."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from basix_tn_elements.assembly.functionals import facet_flux
from basix_tn_elements.assembly.integrands import varies
from basix_tn_elements.assembly.loads import load_vector, term_load
from basix_tn_elements.assembly.reference import expansion
from basix_tn_elements.assembly.terms import mass_term
from basix_tn_elements.core.lagrange import LagrangeBasis
from basix_tn_elements.meshes.mesh import Mesh
from basix_tn_elements.meshes.summary import facet_measures
from basix_tn_elements.problems import materials
from basix_tn_elements.problems.darcy.hydrostatics import hydrostatic
from basix_tn_elements.solvers.residual_check import singular
from basix_tn_elements.spaces.boundary import (
    NO_FACET,
    is_zero,
    refuse_inner,
    select_facets,
    split_data,
)
from basix_tn_elements.spaces.functions import call
from basix_tn_elements.spaces.space import Space, facet_dofs
from basix_tn_elements.support.arrays import Array, as_numbers, sum_by_index
from basix_tn_elements.support.notices import warn

HINT = "give the pressure on part of the boundary of each piece of the mesh, or mean_pressure"
CONTRAST = "the permeabilities differ too much, so raise the lowest, or leave those cells out"
# Of all that flows in and out, the part that round-off may leave unbalanced, and quadrature.
_ROUND_OFF, _QUADRATURE = 1e-9, 1e-4
# The part of the hydrostatic pressure that is round-off, after sums along many cells.
_NOISE = 1e-13


class DarcyData:
    """Spaces and right-hand sides, from the arguments of `solve_mixed_poisson`.

    Attributes:
        V: BDM.
        Q: DG of one degree less.
        resistance: The term with the inverse of the permeability.
        load: ``∫ f q``.
        open: The boundary facets that have a pressure.
        base: A constant and the hydrostatic pressure, in Q. It is taken off, so that round-off in
            it does not drive a flow.
        push: The load on V, of the body force and of the given pressure, less that of `base`.
        fixed: The DoFs on the boundary that has a flux.
        values: What they are fixed to.
        areas: Of all facets.
        facet_mass: The mass matrix of a facet of area one.
        sealed: For each cell, the number of its piece of the mesh if that has no open facet, or −1.
    """

    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        source: Any,
        permeability: Any,
        pressure: Any,
        flux: Any,
        flux_where: Any,
        mean_pressure: Any,
        body_force: Any,
    ) -> None:
        self.V = V = Space(mesh, "BDM", degree)
        self.Q = Space(mesh, "DG", degree - 1)
        self.resistance = materials.inverse(mass_term(V, permeability, "permeability"))
        self.load = load_vector(self.Q, source)
        boundary = select_facets(mesh, V.ranks, None)
        none = flux_where is None or flux_where is False
        closed = select_facets(mesh, V.ranks, [] if none else flux_where, "flux_where")
        if none and not is_zero(flux):
            raise ValueError("flux needs flux_where, to say on which facets it holds")
        if not none and len(closed.cells) == 0:
            raise ValueError(f"flux_where {NO_FACET}")
        refuse_inner(mesh, closed, "flux_where")
        self.open = boundary.take(~np.isin(mesh.cell2face[boundary], mesh.cell2face[closed]))
        self.areas, (level, datum) = facet_measures(mesh), self._datum(pressure)
        self.base = np.full(self.Q.ndofs, level)
        self.push = -facet_flux(V, pressure, self.open, "pressure", offset=level)
        if (force := term_load(V, body_force, mass_term(V, 1.0), "body_force")).any():
            self._add_force(force, datum)

        self.facet_mass = np.eye(1)
        if mesh.dim > 1:
            factor = expansion(LagrangeBasis(mesh.dim - 1, V.degree), False).left
            self.facet_mass = factor @ factor.T
        # Projected on each facet, the flux keeps its integral. The DoFs' normals point out.
        self.fixed, count = facet_dofs(V, closed), len(self.facet_mass)
        moments = np.empty(0) if none else facet_flux(V, flux, closed, "flux")[self.fixed]
        nodal = moments.reshape(-1, count) @ np.linalg.inv(self.facet_mass)
        self.values = (nodal / self.areas[self.fixed[::count] // count, None]).ravel()
        self.push[self.fixed] = 0

        self.sealed, self._mean = self._sealed_pieces(), mean_pressure
        if mean_pressure is not None and as_numbers(mean_pressure, "mean_pressure").ndim:
            raise ValueError("mean_pressure must be one number")
        if (self.sealed < 0).all():
            if mean_pressure is not None:
                warn("mean_pressure is not used: every piece of the mesh has a pressure boundary")
        elif mean_pressure is None:
            raise singular(HINT)
        else:
            if len(self.open.cells) == 0 and not is_zero(pressure):
                warn("pressure is not used: flux_where selects the whole boundary")
            outflows = np.zeros(len(mesh.faces), dtype=moments.dtype)
            outflows[self.fixed[::count] // count] = moments.reshape(-1, count).sum(axis=1)
            exact = not any(map(varies, (source, flux)))
            self._balance(outflows[mesh.cell2face], _ROUND_OFF if exact else _QUADRATURE)

    def with_mean(self, p: Array) -> Array:
        """Put `base` back, and shift the pressure on each sealed piece to the caller's mean."""
        if (self.sealed < 0).all():
            return p + self.base
        weights, nodal = self._integrals(), (p + self.base).reshape(len(self.sealed), -1)
        means = self._by_piece((weights * nodal).sum(axis=1)) / self._by_piece(weights.sum(axis=1))
        return (nodal + np.where(self.sealed < 0, 0, self._mean - means)[:, None]).ravel()

    def pins(self, strengths: Array) -> Array:
        """Return the cell of greatest strength in each sealed piece."""
        order = np.lexsort((-strengths, self.sealed))
        pieces, first = np.unique(self.sealed[order], return_index=True)
        return order[first[pieces >= 0]]

    def _add_force(self, force: Array, datum: int) -> None:
        """Take the hydrostatic pressure off, and drop what round-off leaves of its load."""
        V, count = self.V, self.V.basis.size - self.Q.basis.size
        p, rest = hydrostatic(V, self.Q, force, neighbours(V.mesh), self.areas)
        push, level = self.push + rest, 0.0
        if datum >= 0:
            level = -push[datum * count + np.arange(count)].sum() / self.areas[datum]
            push = push + facet_flux(V, level, self.open, "pressure")
        sizes = np.empty(V.ndofs)
        sizes[V.cell2dof] = self.areas[V.mesh.cell2face].max(axis=1, keepdims=True)
        noise = _NOISE * (np.abs(self.base[0]) + np.abs(p).max()) * sizes
        self.base, self.push = self.base + level + p, np.where(np.abs(push) > noise, push, 0)

    def _datum(self, pressure: Any) -> tuple[Any, int]:
        """Return the pressure where the rock is most permeable, and the facet that has it.

        Small differences matter most there.
        """
        mesh, parts = self.V.mesh, list(split_data(self.V.mesh, self.open, pressure, "pressure"))
        best, datum = np.inf, (0.0, -1)
        for facets, given in parts if len(self.open.cells) else ():
            x = mesh.nodes[facets.vertices(mesh)]
            centres = mesh.nodes[mesh.cells[facets.cells]].mean(axis=1)
            sizes = np.abs(self.resistance.at(facets.cells, centres.T)).max(axis=(0, 1, 3))
            if sizes.min() < best:
                # Written so that a coordinate which the vertices share stays exact.
                points = (x[:, 0] + (x - x[:, :1]).mean(axis=1)).T
                best, i = sizes.min(), np.argmin(sizes)
                datum = call(given, points, (), "pressure")[i], mesh.cell2face[facets][i]
        return datum

    def _sealed_pieces(self) -> Array:
        pieces = connected_components(neighbours(self.V.mesh), directed=False)[1]
        return np.where(np.isin(pieces, pieces[self.open.cells]), -1, pieces)

    def _balance(self, outflows: Array, tolerance: float) -> None:
        """Refuse sources that have no way out, and spread what round-off or quadrature leaves."""
        sources, weights = self.load.reshape(len(outflows), -1), self._integrals()
        excess = self._by_piece(sources.sum(axis=1) - outflows.sum(axis=1)) * (self.sealed >= 0)
        moved = self._by_piece(np.abs(sources).sum(axis=1) + np.abs(outflows).sum(axis=1))
        if (broken := np.abs(excess) > tolerance * moved).any():
            cell = int(np.argmax(broken))
            raise ValueError(
                f"sources and fluxes do not balance in the closed piece with cell {cell}: the "
                f"sources {'exceed' if excess[cell].real > 0 else 'fall short of'} the outflow by "
                f"{abs(excess[cell]):.6g}, of {moved[cell]:.6g} in all; make them equal, or give "
                "the pressure on part of the boundary"
            )
        density = excess / self._by_piece(weights.sum(axis=1))
        self.load = (sources - density[:, None] * weights).ravel()

    def _integrals(self) -> Array:
        return load_vector(self.Q, 1.0).reshape(len(self.sealed), -1)

    def _by_piece(self, values: Array) -> Array:
        """Give each cell the sum over its piece."""
        return sum_by_index(self.sealed + 1, values, self.sealed.max() + 2)[self.sealed + 1]


def neighbours(mesh: Mesh) -> sparse.csr_array:
    """Return the graph of cells that share a facet."""
    indptr = (mesh.dim + 1) * np.arange(len(mesh.cells) + 1)
    incidence = sparse.csr_array((np.ones(indptr[-1]), mesh.cell2face.flatten(), indptr))
    return incidence @ incidence.T
