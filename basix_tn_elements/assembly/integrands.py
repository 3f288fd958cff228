"""A caller's data on cells, and its integrals against the basis."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from basix_tn_elements.spaces.functions import call
from basix_tn_elements.spaces.integration import as_quadrature_degree, batches, groups
from basix_tn_elements.spaces.regions import key_of_cells, points_of
from basix_tn_elements.spaces.sources import THIN, summands
from basix_tn_elements.spaces.space import Space
from basix_tn_elements.support.arrays import Array, as_numbers, sum_by_index

# From cells and their points to values, (size, ncells, npoints or 1).
Field = Callable[[Array, Array], Array]


def rule_degree(V: Space, degree: int | None) -> int:
    """Check a caller's quadrature degree."""
    return as_quadrature_degree(degree, 2 * V.degree + 8)


def varies(f: Any) -> bool:
    """Tell whether a source has a function in it, so that quadrature is not exact."""
    return any(
        any(map(varies, g.values())) if isinstance(g, Mapping) else callable(g) for g in summands(f)
    )


def cell_field(V: Space, f: Any, size: int, name: str) -> Field:
    """Check a function, a constant, one value a cell, or a dict or a list of those."""
    if isinstance(f, THIN):
        raise ValueError(
            f"{name} cannot be a {type(f).__name__}, which has no values in cells; as a source, "
            "put it in a list beside the dict"
        )
    if len(listed := summands(f)) != 1 or listed[0] is not f:
        fields = [cell_field(V, part, size, name) for part in listed]
        return lambda cells, x: sum((g(cells, x) for g in fields), np.zeros((size, len(cells), 1)))
    if isinstance(f, Mapping):
        places = key_of_cells(V.mesh, f, name)
        parts = [cell_field(V, value, size, f"{name}[{key!r}]") for key, value in f.items()]

        def field(cells: Array, x: Array) -> Array:
            values = np.zeros((size, len(cells), x.shape[1] // len(cells)))
            for place in np.unique(places[cells]):
                chosen = places[cells] == place
                piece = parts[place](cells[chosen], points_of(x, chosen))
                values = values.astype(np.result_type(values, piece), copy=False)
                values[:, chosen] = piece
            return values

        return field
    if not callable(f):
        ncells, values = len(V.mesh.cells), as_numbers(f, name)
        if values.shape == (ncells, size) or (size == 1 and values.shape == (ncells,)):
            return lambda cells, x: values.reshape(ncells, size)[cells].T[..., None]
        if values.shape not in ((), (size,)):
            tail = (size,) if size > 1 else ()
            raise ValueError(
                f"{name} must be a function, a constant of shape {tail}, or one value a cell of "
                f"shape {(ncells, *tail)}, not of shape {values.shape}"
            )
    return lambda cells, x: call(f, x, (size,), name).reshape(size, len(cells), -1)


def integrate(
    V: Space,
    cells: Array,
    local: Array | None,
    integrand: Field,
    degree: int,
    derivative: str | None = None,
) -> Array:
    """Test an integrand, which includes the measure, against the basis on cells or facets."""
    dofs, moments = [np.empty(0, dtype=np.int64)], [np.empty(0)]
    for group in groups(V.mesh, cells, degree, local):
        tables = V.arrays.tables(derivative, group.barycentric) * group.weights[:, None]
        for members, x in batches(V.mesh, cells, group):
            values, at = integrand(members, x), cells[members]
            values = np.broadcast_to(values, (*values.shape[:2], len(group.weights)))
            if derivative is None:
                scalar = values @ tables[0]
            else:
                B = V.arrays.operator(derivative, at)
                scalar = np.einsum("crpx,prca->xca", B, values @ tables[:, None])
            dofs.append(V.cell2dof[at].ravel())
            moments.append(np.einsum("xcp,cqxp->cqp", scalar, V.arrays.duals[at]).ravel())
    return sum_by_index(np.concatenate(dofs), np.concatenate(moments), V.ndofs)
