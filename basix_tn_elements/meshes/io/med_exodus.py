"""MED and Exodus, which are arrays in HDF5 and netCDF. meshio drops most of their groups."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from basix_tn_elements.meshes.io.contents import (
    CONVERT,
    SIMPLICES,
    Contents,
    Members,
    checked,
    decoded,
)
from basix_tn_elements.support.optional import require

_MED_SHAPES = {
    "PO1": "point",
    "SE": "line",
    "TR": "triangle",
    "QU": "quadrilateral",
    "TE": "tetrahedron",
    "T10": "tetrahedron",
    "H": "hexahedron",
    "PE": "prism",
    "P15": "prism",
    "P18": "prism",
    "PY": "pyramid",
    "P13": "pyramid",
    "POG": "polygon",
}
_EXODUS_SHAPES = {
    "TET": "tetrahedron",
    "TRI": "triangle",
    "BAR": "line",
    "BEAM": "line",
    "EDGE": "line",
    "TRUSS": "line",
    "QUAD": "quadrilateral",
    "SHELL": "quadrilateral",
    "HEX": "hexahedron",
    "WEDGE": "prism",
    "PYR": "pyramid",
    "SPHERE": "point",
    "CIRCLE": "point",
}
_EXODUS_SIDES = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "tetrahedron": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
}


def _shape(shapes: dict[str, str], name: str) -> str:
    return next((shape for start, shape in shapes.items() if name.startswith(start)), name.lower())


def _text(characters: Any) -> str:
    return decoded(np.asarray(characters).tobytes().split(b"\0")[0]).strip()


def read_med(file: Path) -> Contents:
    """Read a MED file. An element has one family, and a family lists its groups' names."""
    with require("h5py").File(file, "r") as root:
        if len(names := list(root["ENS_MAA"])) != 1:
            raise ValueError(f"it holds the meshes {', '.join(names)}; export one of them alone")
        mesh = root["ENS_MAA"][names[0]]
        dim, mesh = mesh.attrs["ESP"], mesh if "NOE" in mesh else mesh[min(mesh)]
        contents = Contents(mesh["NOE"]["COO"][()].reshape(dim, -1).T)
        families = mesh["FAS"] if "FAS" in mesh else root.get(f"FAS/{names[0]}", {})

        def groups(kind: str) -> dict[int, list[str]]:
            listed = (f for f in families.get(kind, {}).values() if "GRO" in f)
            return {int(f.attrs["NUM"]): list(map(_text, f["GRO"]["NOM"][()])) for f in listed}

        named = groups("ELEME")
        for kind, elements in mesh["MAI"].items():
            if "NOD" not in elements or kind in ("POG", "POE"):
                raise ValueError(
                    f"its elements of type {kind} are not listed by their nodes; {CONVERT}"
                )
            nodes = elements["NOD"][()].reshape(-1, elements["NOD"].attrs["NBR"]).T
            nodes -= 1
            contents.add(
                _shape(_MED_SHAPES, kind), nodes, elements["FAM"][()] if "FAM" in elements else None
            )
        by_family = sorted(contents.members, key=lambda member: abs(int(member.key)))
        # A file with no groups at all has its families' numbers as its tags.
        contents.members = [
            Members(name, block, rows)
            for key, block, rows in by_family
            for name in named.get(int(key), [] if named else [key])
        ]
        contents.note_node_sets([name for listed in groups("NOEUD").values() for name in listed])
    return contents


def read_exodus(file: Path) -> Contents:
    """Read an Exodus file, whose blocks are the materials, and whose side sets are the facets."""
    with require("netCDF4").Dataset(file) as data:
        data.set_auto_mask(False)
        data.set_auto_chartostring(False)
        arrays = data.variables
        rows = (
            arrays["coord"][:]
            if "coord" in arrays
            else [arrays[f"coord{x}"][:] for x in "xyz" if f"coord{x}" in arrays]
        )
        contents = Contents(np.transpose(rows))

        def listed(pattern: str, kind: str) -> list[tuple[int, int, str]]:
            """Return the number in the file, the tag and the name of each block or set."""
            found = sorted(
                int(m[1]) for name in arrays if (m := re.fullmatch(pattern + r"(\d+)", name))
            )
            count = max(found, default=0)
            tags = arrays[f"{kind}_prop1"][:].tolist() if f"{kind}_prop1" in arrays else []
            tags = tags if len(tags) >= count and min(tags, default=0) > 0 else range(1, count + 1)
            names = (
                list(map(_text, arrays[f"{kind}_names"][:]))
                if f"{kind}_names" in arrays
                else [""] * count
            )
            return [(number, tags[number - 1], names[number - 1]) for number in found]

        def keep(shape: str, nodes: Any, tag: int, name: str) -> None:
            contents.members.append(Members(tag, block := contents.add(shape, nodes)))
            contents.names |= {(contents.blocks[block].dim, tag): name} if name else {}

        for number, tag, name in listed("connect", "eb"):
            table = arrays[f"connect{number}"]
            shape = _shape(_EXODUS_SHAPES, table.elem_type.upper())
            keep(
                "triangle" if (shape, table.shape[1]) == ("quadrilateral", 3) else shape,
                table[:] - 1,
                tag,
                name,
            )
        blocks = list(contents.blocks)
        starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
        for number, tag, name in listed("elem_ss", "ss"):
            elements, sides = arrays[f"elem_ss{number}"][:] - 1, arrays[f"side_ss{number}"][:] - 1
            for (shape, nodes), start in zip(blocks, starts, strict=False):
                chosen = (elements >= start) & (elements < start + len(nodes))
                if chosen.any() and shape in _EXODUS_SIDES:
                    own, local = nodes[elements[chosen] - start], sides[chosen]
                    if (
                        shape == "triangle"
                        and len(rows) == 3
                        and (sides.max() > 2 or blocks[0].dim == 3)
                    ):
                        # In space, a triangle's first two sides are its faces.
                        keep(shape, own[local < 2], tag, name)
                        own, local = own[local >= 2], local[local >= 2] - 2
                    table = np.array(_EXODUS_SIDES[shape])
                    facets = np.take_along_axis(
                        own, table[checked(local[:, None], len(table))[:, 0]], axis=1
                    )
                    keep(SIMPLICES[table.shape[1] - 1], facets, tag, name)
        contents.note_node_sets([name or str(tag) for _, tag, name in listed("node_ns", "ns")])
    return contents
