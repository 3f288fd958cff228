"""The two interpolants of one basis, as Basix's points ``x`` and weights ``M`` for one entity."""

from typing import Any

import basix
import numpy as np

from basix_tn_elements.support.arrays import Array

Functionals = tuple[Array, Array]


def builtin_element(family: str, cell: str, degree: int, discontinuous: bool = False) -> Any:
    """Return Basix's element for the same space, as ``basix.ufl.element`` would create it."""
    # On an interval Basix has no BDM; its serendipity element has the right end values and moments.
    return basix.create_element(
        basix.ElementFamily["serendipity" if cell == "interval" else family],
        basix.CellType[cell],
        degree,
        basix.LagrangeVariant.legendre,
        basix.DPCVariant.legendre,
        discontinuous,
    )


def point_functionals(nodes: Array, dof_nodes: Array, vectors: Array) -> Functionals:
    """Return ``u ↦ u(nodes[dof_nodes[i]]) · vectors[i]``, listing each node once."""
    used, columns = np.unique(dof_nodes, return_inverse=True)
    weights = np.zeros((*vectors.shape, len(used), 1))
    weights[np.arange(len(vectors)), :, columns, 0] = vectors
    return nodes[used], weights


def moment_functionals(
    builtin: Any, points: Array, vectors: Array, entity: set[int]
) -> Functionals:
    """Return ``u ↦ (Π u)(points[i]) · vectors[i]``, with Π the built-in element's interpolant.

    A DoF owned by ``entity`` is part of the trace there, so only the moments on the closure of
    the entity enter it.
    """
    dim = points.shape[1]
    if len(points) == 0:
        return np.empty((0, dim)), np.empty((0, dim, 0, 1))
    change = np.einsum("ijx,ix->ij", builtin.tabulate(0, np.ascontiguousarray(points))[0], vectors)
    x, weights = [], []
    for entities, *data in zip(
        basix.topology(builtin.cell_type), builtin.entity_dofs, builtin.x, builtin.M, strict=False
    ):
        for vertices, dofs, moment_points, moments in zip(entities, *data, strict=True):
            if dofs and entity.issuperset(vertices):
                x.append(moment_points)
                weights.append(np.tensordot(change[:, dofs], moments, axes=1))
    return np.concatenate(x), np.concatenate(weights, axis=2)
