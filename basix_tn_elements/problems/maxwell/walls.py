"""The tangential boundary condition of the problems in H(curl)."""

from typing import Any

import numpy as np

from basix_tn_elements.spaces.boundary import NO_FACET, is_zero, select_facets, split_data
from basix_tn_elements.spaces.moments import moment_dofs
from basix_tn_elements.spaces.space import Space, facet_dofs
from basix_tn_elements.support.arrays import Array


def wall_values(V: Space, boundary: Any, where: Any) -> tuple[Array, Array]:
    """Return the DoFs that ``n × u = n × boundary`` fixes, and their values, by moments."""
    if where is False and not is_zero(boundary):
        raise ValueError("where selects no boundary facet, so boundary would be ignored")
    facets = select_facets(V.mesh, V.ranks, [] if where is False else where)
    if where is not False and len(facets.cells) == 0:
        raise ValueError(f"where {NO_FACET}, or pass where=False for none")
    u = np.zeros(V.ndofs)
    for part, data in split_data(V.mesh, facets, boundary, "boundary"):
        if not (np.isscalar(data) and data == 0):
            dofs, values = moment_dofs(V, data, "boundary", part)
            u = u.astype(np.result_type(u, values), copy=False)
            u[dofs] = values
    fixed = facet_dofs(V, facets)
    return fixed, u[fixed]
