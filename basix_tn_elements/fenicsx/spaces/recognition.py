"""Which of our elements a DOLFINx space has, and its frames under each DOF transformation."""

from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from basix_tn_elements.core.lagrange import MAX_DEGREE
from basix_tn_elements.elements import arguments
from basix_tn_elements.elements.creation import MAP_TYPES, to_basix
from basix_tn_elements.elements.definition import ElementDefinition, define, dof_table
from basix_tn_elements.elements.sampling import sample
from basix_tn_elements.elements.ufl_wrapper import SIGNATURE
from basix_tn_elements.support.arrays import Array


@lru_cache(maxsize=32)
def recognise(ufl_element: Any) -> ElementDefinition:
    """Return the definition with this basis. It goes by values, however the element was made."""
    if ufl_element.is_mixed:
        raise ValueError("this is a mixed space; pass one part of it, as W.sub(i).collapse()[0]")
    cell, degree = ufl_element.cell_type.name, ufl_element.degree
    dim = arguments.CELL_DIMS.get(cell, 0)
    if dim and ufl_element.is_custom_element and ufl_element.block_size == 1:
        element = ufl_element.basix_element
        family = next((f for f, kind in MAP_TYPES.items() if kind == element.map_type), None)
        if family and 1 <= degree <= MAX_DEGREE[dim] and (definition := _match(element, family)):
            return definition
    if dim and (family := arguments.find_family(ufl_element.family_name)):
        raise ValueError(
            f"this space has Basix's built-in {family} element, whose DoFs are moments; create it "
            f"with tn.element({family!r}, {cell!r}, {degree}), or after tn.register(replace=True)"
        )
    raise ValueError(
        f"this space has a {ufl_element.family_name} element on a {cell}, which is not a t-n "
        "element; use tn.element('BDM', …) or tn.element('N2E', …) on triangles or tetrahedra"
    )


def piola_family(ufl_element: Any) -> str | None:
    """Return "BDM" for BDM and RT, and "N2E" for both Nédélecs, on triangles and tetrahedra.

    An element made by this package counts, and no other custom one does.
    """
    plain = (
        not ufl_element.is_mixed and not ufl_element.is_quadrature and ufl_element.block_size == 1
    )
    if not plain or ufl_element.cell_type.name not in ("triangle", "tetrahedron"):
        return None
    if repr(ufl_element).startswith(SIGNATURE):
        return next(f for f, kind in MAP_TYPES.items() if kind == ufl_element.map_type)
    if ufl_element.is_custom_element:
        with suppress(ValueError):
            return recognise(ufl_element).family
    name = getattr(ufl_element.element_family, "name", None)
    return {"BDM": "BDM", "RT": "BDM", "N2E": "N2E", "N1E": "N2E"}.get(str(name))


def why_no_cycle(V: Any) -> str | None:
    """Say why the cycle does not serve a DOLFINx space."""
    element, dim = V.ufl_element(), V.mesh.topology.dim
    if piola_family(element) is None or V.mesh.geometry.dim != dim:
        kind = "mixed" if element.is_mixed else element.family_name
        return (
            "multigrid needs BDM, N2E, RT or N1curl on triangles in 2D or tetrahedra, not a "
            f"{kind} element on a {arguments.cell_name(element.cell)} in {V.mesh.geometry.dim}D"
        )
    if element.discontinuous:
        return "multigrid needs a conforming element, not a discontinuous one"
    if element.embedded_superdegree > MAX_DEGREE[dim]:
        return f"multigrid ends at degree {MAX_DEGREE[dim]} on these cells"
    return None


def _match(element: Any, family: str) -> ElementDefinition | None:
    cell, dim = element.cell_type, element.points.shape[1]
    points = np.random.default_rng(0).dirichlet(np.full(dim + 1, 4), 4)[:, 1:]
    values = sample(element, points)[:, 0].swapaxes(0, 1)
    misfits = {}
    for variant in arguments.VARIANTS:
        ours = define(
            family,
            cell,
            element.degree,
            lagrange_variant=variant,
            discontinuous=element.discontinuous,
        )
        if ours.entity_dofs == element.entity_dofs and ours.tdim == element.value_size:
            misfits[ours] = np.abs(ours.tabulate(0, points)[0] - values).max()
    best = min(misfits, key=misfits.__getitem__, default=None)
    return best if best and misfits[best] < np.finfo(element.dtype).eps ** 0.5 else None


@lru_cache(maxsize=256)
def transformed_frames(definition: ElementDefinition, cell_info: int) -> tuple[Array, Array]:
    """Fold a cell's DOF transformation into the reference frames.

    The transformation moves an entity's DoFs between its points and mixes those at one point, so
    each basis function is still one Lagrange function times one vector.

    Returns:
        The local DoFs by vector and point, (tdim, npoints), and their dual vectors as
        (npoints, vector, component).
    """
    dim, duals = definition.tdim, definition.dual_vectors
    data = np.hstack([duals, duals * dof_table(definition).nodes[:, None]])
    if not definition.discontinuous:
        to_basix(definition).T_apply(data.reshape(-1), 2 * dim, cell_info)
    duals, marked = data[:, :dim], data[:, dim:]
    points = np.rint((marked * duals).sum(axis=1) / (duals * duals).sum(axis=1))
    dofs = np.argsort(points, kind="stable").reshape(-1, dim)
    return dofs.T, duals[dofs]
