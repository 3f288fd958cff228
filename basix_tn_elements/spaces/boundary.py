"""Facets chosen by position, tag or name, and data given on them."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from basix_tn_elements.meshes.groups import is_key
from basix_tn_elements.meshes.mesh import Mesh, facet_groups
from basix_tn_elements.meshes.topology import facet_vertices
from basix_tn_elements.spaces.functions import select
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.notices import warn
from basix_tn_elements.support.ranks import Ranks

NO_FACET = (
    "selects no boundary facet; all of a facet's vertices must pass, so compare with numpy.isclose"
)


class Facets(NamedTuple):
    """Facets, each as a cell that has it and the local vertex opposite."""

    cells: Array
    opposite: Array

    def take(self, chosen: Array) -> "Facets":
        """Return some of them."""
        return Facets(self.cells[chosen], self.opposite[chosen])

    def vertices(self, mesh: Mesh) -> Array:
        """Return their vertices, (nfacets, dim)."""
        return mesh.cells[self.cells[:, None], facet_vertices(mesh.dim)[self.opposite]]


def select_facets(mesh: Mesh, ranks: Ranks, where: Any, name: str = "where") -> Facets:
    """Return the facets of a ``where``; one inside the mesh comes once for each of its cells.

    As in DOLFINx, a function selects the boundary facets whose vertices all pass.
    """
    exterior = mesh.topology.exterior  # collective at first, so outside the guard
    boundary, verdicts = Facets(*np.nonzero(exterior)), []
    chosen = np.zeros_like(exterior)
    with ranks.together():
        for member in where if isinstance(where, list | tuple | set | np.ndarray) else [where]:
            if where is None:
                chosen = exterior
            elif is_key(member):
                chosen |= np.isin(mesh.cell2face, facet_groups(mesh)[member])
            elif callable(member):
                passed, centred = _test(mesh, boundary, member, name)
                chosen[passed] = True
                verdicts.append([centred.sum(), (~centred).sum()])
            else:
                raise TypeError(
                    f"{name} must be a function from points (gdim, n) to n booleans, a facet tag, "
                    f"a name, or a list of those, not {member!r}"
                )
    for inside, outside in ranks.sum(np.array(verdicts, dtype=np.int64).reshape(-1, 2)):
        if inside and outside:
            warn(
                f"{name} selects {outside} facets whose vertices pass and whose centroids do not, "
                "as happens in the corners when one function describes several walls; give a list "
                f"with one function a wall, as in {name}=[left, right]"
            )
    return Facets(*np.nonzero(chosen))


def _test(mesh: Mesh, facets: Facets, where: Any, name: str) -> tuple[Facets, Array]:
    """Return the facets whose vertices pass, and whether their centroids do."""
    x = mesh.nodes[facets.vertices(mesh)]
    passed = select(where, x.reshape(-1, mesh.dim).T, name).reshape(x.shape[:2]).all(axis=1)
    x = x[passed]
    # Written so that a coordinate which the vertices share stays exact.
    return facets.take(passed), select(where, (x[:, 0] + (x - x[:, :1]).mean(axis=1)).T, name)


def refuse_inner(mesh: Mesh, facets: Facets, name: str) -> None:
    """Refuse facets inside the mesh, which have no outward side."""
    if count := np.count_nonzero(~mesh.topology.exterior[facets]):
        raise ValueError(
            f"{name} selects {count // 2} facets inside the mesh, where no side is outward; "
            "select boundary facets only"
        )


def split_data(mesh: Mesh, facets: Facets, data: Any, name: str) -> Iterator[tuple[Facets, Any]]:
    """Pair facets with their data, which a dict gives by tag or name."""
    if not isinstance(data, Mapping):
        yield facets, data
        return
    groups, numbers = facet_groups(mesh), mesh.cell2face[facets]
    masks = {key: np.isin(numbers, groups[key]) for key in data}
    counts = sum(masks.values(), np.zeros(len(numbers), dtype=np.int64))
    if (counts != 1).any():
        first = int(np.argmax(counts != 1))
        centre = mesh.nodes[facets.vertices(mesh)[first]].mean(axis=0).round(9).tolist()
        if keys := [key for key, mask in masks.items() if mask[first]]:
            raise ValueError(f"the keys {keys} of {name} all cover the facet at {centre}; keep one")
        tags = [groups.label(t) for t, held in groups.members.items() if numbers[first] in held]
        raise ValueError(
            f"no key of {name} covers the facet at {centre}, which is in "
            f"{'group ' + tags[0] if tags else 'no group'}; give it a value, zero too, or leave "
            "it out of the facets that get this condition"
        )
    for key, mask in masks.items():
        if mask.any():
            yield facets.take(mask), data[key]
            continue
        message = (
            f"{name}[{key!r}] would be ignored: none of that group's facets gets this "
            "condition; select the group, or drop the key"
        )
        if not is_zero(data[key]):
            raise ValueError(message)
        warn(message)


def is_zero(data: Any) -> bool:
    """Tell whether boundary data is plainly zero."""
    if isinstance(data, Mapping):
        return all(map(is_zero, data.values()))
    return not (callable(data) or np.any(data))
