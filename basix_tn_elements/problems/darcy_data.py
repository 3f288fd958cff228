"""The data of ``u + K ∇p = 0``, ``div u = f``, as both Darcy solvers need it."""

from typing import Any

import numpy as np

from basix_tn_elements.core.lagrange import LagrangeBasis
from basix_tn_elements.meshes.mesh import Mesh
from basix_tn_elements.operators.functionals import facet_flux, load_vector
from basix_tn_elements.operators.reference import expansion
from basix_tn_elements.operators.terms import mass_term
from basix_tn_elements.problems import materials
from basix_tn_elements.spaces.boundary import NO_FACET, Facets, is_zero, refuse_inner, select_facets
from basix_tn_elements.spaces.space import Space, facet_dofs
from basix_tn_elements.support.arrays import Array

MEND = "give the pressure on part of the boundary of each piece of the mesh"


class DarcyData:
    """Spaces and right-hand sides, from the arguments of `solve_mixed_poisson`.

    Attributes:
        V: BDM.
        Q: DG of one degree less.
        resistance: The inverse of the permeability.
        load: ``∫ f q``.
        open: The boundary facets that have a pressure.
        push: ``−∫ g v · n`` over the boundary that has a pressure g.
        fixed: The DoFs on the boundary that has a flux.
        values: What they are fixed to.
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
        self.push = -facet_flux(V, pressure, self.open, "pressure")
        self.fixed = facet_dofs(V, closed)
        self.values = np.empty(0) if none else self._project(flux, closed)
        self.push[self.fixed] = 0

    def _project(self, flux: Any, facets: Facets) -> Array:
        """Project the flux on each facet, which keeps its integral. The DoFs' normals point out."""
        mesh, (cells, opposite) = self.V.mesh, facets
        inverse_heights = np.linalg.norm(mesh.gradients[cells, opposite], axis=1)
        areas = mesh.dim * mesh.cell_volumes[cells] * inverse_heights
        areas = areas[np.argsort(mesh.cell2face[cells, opposite])]
        moments = facet_flux(self.V, flux, facets, "flux")[self.fixed].reshape(len(cells), -1)
        if mesh.dim > 1:
            modes = expansion(LagrangeBasis(mesh.dim - 1, self.V.degree), False).modes
            moments = moments @ modes.T @ modes
        return (moments / areas[:, None]).ravel()
