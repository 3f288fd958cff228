"""Data given as a dict by cell tag or name."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from basix_tn_elements.meshes.mesh import Mesh, cell_groups
from basix_tn_elements.support.arrays import Array


def key_of_cells(mesh: Mesh, data: Mapping[Any, Any], name: str) -> Array:
    """Return the place in ``data`` of the one key that covers each cell."""
    groups, keys = cell_groups(mesh), list(data)
    places = np.full(len(mesh.cells), -1)
    for place, key in enumerate(keys):
        cells = groups[key]
        if (taken := places[cells] >= 0).any():
            cell = cells[np.argmax(taken)]
            raise ValueError(
                f"the keys {keys[places[cell]]!r} and {key!r} of {name} both cover "
                f"{taken.sum()} cells, such as cell {cell}; give each cell one value"
            )
        places[cells] = place
    if (missing := places < 0).any():
        tags = ", ".join(map(groups.label, np.unique(mesh.cell_tags[missing]).tolist()))
        raise ValueError(
            f"no key of {name} covers {missing.sum()} cells, which have the tags {tags}; "
            "give every cell a value, zero too"
        )
    return places


def points_of(x: Array, chosen: Array) -> Array:
    """Of points (gdim, ncells × npoints), return those of the cells that a mask selects."""
    return x.reshape(len(x), len(chosen), -1)[:, chosen].reshape(len(x), -1)
