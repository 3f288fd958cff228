"""The part of a DOLFINx mesh that one rank holds."""

from math import comb
from typing import Any

import numpy as np

from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.ranks import together
from basix_tn_elements.meshes.mesh import Mesh
from basix_tn_elements.meshes.topology import Topology
from basix_tn_elements.support.arrays import Array, as_numbers


def rank_mesh(mesh: Any) -> Mesh:
    """Copy this rank's cells, ghosts last and in DOLFINx's order. Curved ones become straight."""
    topology, dim = mesh.topology, mesh.topology.dim

    def exterior() -> Array:
        """Facets between ranks are not on the boundary. Each of the others is on one rank."""
        topology.create_connectivity(dim - 1, dim)
        outer = load("dolfinx.mesh").exterior_facet_indices(topology)
        facets = cell_entities(mesh, dim - 1)
        # Basix's facet i is opposite vertex i, except on an interval, where it is vertex i.
        return np.isin(facets[:, ::-1] if dim == 1 else facets, outer)

    with together(mesh.comm):
        nodes = as_numbers(mesh.geometry.x[:, :dim], "the mesh's geometry")
        cells = versions.geometry_dofmap(mesh)[:, : dim + 1].astype(np.int64, order="C")
        return Mesh(nodes, Topology(cells, topology.index_map(dim).size_local, exterior))


def cell_entities(mesh: Any, dim: int) -> Array:
    """Return each cell's entities in Basix's order; collective, as it may have to make them."""
    topology, top = mesh.topology, mesh.topology.dim
    topology.create_entities(dim)
    topology.create_connectivity(top, dim)
    return topology.connectivity(top, dim).array.reshape(-1, comb(top + 1, dim + 1))
