"""Groups of cells and of facets, known by tag and by name."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from basix_tn_elements.meshes.topology import Topology
from basix_tn_elements.support.arrays import Array, as_indices, as_integer, distinct, frozen


@dataclass(frozen=True)
class Groups:
    """The groups of one kind on a mesh.

    Attributes:
        kind: "cell" or "facet".
        members: The ascending numbers of each tag's cells or facets.
        names: The tag of each name.
    """

    kind: str
    members: Mapping[int, Array]
    names: Mapping[str, int]

    def __getitem__(self, key: Any) -> Array:
        """Return the members of a tag or a name."""
        tag = self.names.get(key) if isinstance(key, str) else key if is_key(key) else None
        if tag is None or tag not in self.members:
            known = ", ".join(map(self.label, self.members))
            key = int(key) if isinstance(key, np.integer) else key
            raise ValueError(
                f"the mesh has no {self.kind} group {key!r}; "
                + (
                    f"it has {known}"
                    if any(self.members)
                    else f"it has no {self.kind} groups at all. With DOLFINx's MeshTags, give a "
                    "DG0 Function for cells, and select facets by position"
                )
            )
        return self.members[tag]

    def label(self, tag: int) -> str:
        """Return a tag with its names, as in ``10 'air'``."""
        return " ".join([str(tag), *(repr(name) for name, t in self.names.items() if t == tag)])


def is_key(value: Any) -> bool:
    """Tell whether this can be a tag or a name."""
    return isinstance(value, str | int | np.integer) and not isinstance(value, bool)


def groups_of_tags(tags: Array) -> dict[int, Array]:
    """Return the places of each tag but zero."""
    order = np.argsort(tags, kind="stable")
    found, starts = np.unique(tags[order], return_index=True)
    parts = zip(found.tolist(), np.split(order, starts[1:]), strict=False)
    return {tag: frozen(places) for tag, places in parts if tag}


def as_cell_groups(given: Any, ncells: int) -> dict[int, Array]:
    """Check a caller's cells of each tag."""
    groups = {}
    for tag, listed in _by_tag(given, "cell_groups"):
        cells = listed.flatten()
        cells = cells if (cells[1:] > cells[:-1]).all() else distinct(cells)
        if len(cells) and not 0 <= cells[0] <= cells[-1] < ncells:
            raise ValueError(f"cell_groups[{tag}] must list cells from 0 to {ncells - 1}")
        groups[tag] = frozen(cells)
    return groups


def as_facet_groups(given: Any, topology: Topology) -> dict[int, Array]:
    """Turn a caller's facets of each tag, given by their vertices, into their numbers."""
    width, listed = topology.dim, {}
    for tag, rows in _by_tag(given, "facet_groups"):
        if rows.size == 0 or (rows.ndim == 1 and width == 1):
            rows = rows.reshape(-1, width)
        if rows.ndim != 2 or rows.shape[1] != width:
            raise ValueError(
                f"facet_groups[{tag}] must give the vertices of one facet a row, "
                f"(nfacets, {width}), not shape {rows.shape}"
            )
        listed[tag] = rows
    found = find_facets(listed, topology)
    for tag, numbers in found.items():
        if (numbers < 0).any():
            raise ValueError(
                f"facet group {tag} lists the vertices {listed[tag][np.argmin(numbers)].tolist()}, "
                "which are not a facet of any cell; number them as the cells' vertices are"
            )
    return {tag: frozen(distinct(numbers)) for tag, numbers in found.items()}


def find_facets(listed: Mapping[int, Array], topology: Topology) -> dict[int, Array]:
    """Return the facet that each tag's rows of vertices are, or −1."""
    ends = np.cumsum([len(rows) for rows in listed.values()], dtype=np.int64)
    found = topology.facet_index.find(np.concatenate(list(listed.values()))) if listed else ends
    return dict(zip(listed, np.split(found, ends[:-1]), strict=False))


def as_names(given: Any, members: Mapping[int, Array], kind: str) -> dict[str, int]:
    """Check a caller's tag of each name."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise ValueError(f"{kind}_names must map names to tags, as in {{'air': 10}}")
    for name, tag in given.items():
        if not is_key(tag) or tag not in members:
            raise ValueError(
                f"{kind}_names[{name!r}] is {tag!r}, and the {kind} tags are {list(members)}"
            )
    return {name: int(tag) for name, tag in given.items()}


def _by_tag(given: Any, name: str) -> list[tuple[int, Array]]:
    if not isinstance(given, Mapping):
        raise ValueError(f"{name} must be a dict with integer tags as its keys")
    tags = {as_integer(tag, f"a key of {name}", -(2**63), 2**63 - 1): tag for tag in given}
    return [(tag, as_indices(given[tags[tag]], f"{name}[{tag}]")) for tag in sorted(tags)]
