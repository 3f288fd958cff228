"""XDMF with several grids, as DOLFINx writes a mesh and its tags. meshio reads one grid."""

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from basix_tn_elements.meshes.io.contents import (
    Contents,
    UnreadableError,
    joined,
    numbers,
    whole,
)
from basix_tn_elements.meshes.io.through_meshio import read_with_meshio
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.optional import require

_SHAPES = {
    "polyvertex": ("point", 1),
    "polyline": ("line", 2),
    "edge": ("line", 3),
    "tri": ("triangle", 3),
    "tet": ("tetrahedron", 4),
    "quad": ("quadrilateral", 4),
    "hex": ("hexahedron", 8),
    "wedge": ("prism", 6),
    "pyramid": ("pyramid", 5),
}


def read_xdmf(file: Path) -> Contents:
    """Read a file, and the HDF5 file that it points to."""
    root = ElementTree.parse(file).getroot()
    spatial = any(grid.get("CollectionType") == "Spatial" for grid in root.iter("Grid"))
    grids = [grid for grid in root.iter("Grid") if grid.find("Grid") is None]
    pieces: list[Contents] = []
    for grid in grids:
        topology, geometry = grid.find("Topology"), grid.find("Geometry")
        if geometry is not None:
            parts = [_array(item, root, file) for item in geometry.iter("DataItem")]
            width = {"XY": 2, "XYZ": 3}.get(geometry.get("GeometryType", "XYZ"))
            points = (
                np.column_stack(parts)
                if len(parts) > 1 or width is None or parts[0].ndim == 2
                else parts[0].reshape(-1, width)
            )
            if pieces and not spatial and not np.array_equal(points, pieces[0].points):
                raise ValueError(
                    "it holds several meshes; write the one that you need to a file of its own"
                )
            if spatial or not pieces:
                pieces.append(Contents(points))
        if not pieces:
            continue
        block = 0
        if topology is not None:
            kind = (topology.get("TopologyType") or topology.get("Type", "")).lower()
            shape, size = next(
                (found for start, found in _SHAPES.items() if kind.startswith(start)), ("", 0)
            )
            if not shape and len(grids) == 1:
                return read_with_meshio(file, "xdmf")
            if not shape:
                raise ValueError(
                    f"one of its grids is of type {kind}; write one grid for each type of cell"
                )
            nodes, order = _array(topology[0], root, file), re.search(r"\d+$", kind)
            size = int(topology.get("NodesPerElement") or (order[0] if order else size))
            block = pieces[-1].add(
                shape, whole(nodes if nodes.ndim == 2 else nodes.reshape(-1, size), "its topology")
            )
        for attribute in grid.findall("Attribute"):
            if attribute.get("Center") == "Cell" and pieces[-1].blocks:
                values, name = _array(attribute[0], root, file), attribute.get("Name", "")
                # A grid of tags has its own elements, and borrows the mesh's nodes.
                is_tags = (
                    topology is not None and geometry is None and (values == np.round(values)).all()
                )
                pieces[-1].arrays.setdefault(name, {})[block] = (
                    values.astype(np.int64) if is_tags else values
                )
    if not pieces:
        raise UnreadableError("it has no grid with a geometry")
    return joined(pieces)


def _array(item: ElementTree.Element, root: ElementTree.Element, file: Path) -> Array:
    text, shape = (item.text or "").strip(), [int(n) for n in item.get("Dimensions", "-1").split()]
    if reference := item.get("Reference"):
        target = root.find(re.sub(r"^/Xdmf", ".", text if reference == "XML" else reference))
        if target is None or target.get("Reference"):
            raise UnreadableError("a reference in it leads nowhere")
        return _array(target, root, file)
    kind, storage = (
        item.get("NumberType") or item.get("DataType", "Float"),
        item.get("Format", "XML"),
    )
    name, _, inside = text.rpartition(":") if storage == "HDF" else (text, "", "")
    if storage != "XML" and not (file.parent / name).is_file():
        raise ValueError(f"its data is in {name}, which is not there; put it beside the file")
    if storage == "HDF":
        with require("h5py").File(file.parent / name, "r") as data:
            return data[inside][()]
    if storage == "XML":
        values = numbers(text.encode(), np.float64 if kind == "Float" else np.int64, "a data item")
    else:
        order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
        dtype = f"{order}{'f' if kind == 'Float' else 'i'}{item.get('Precision', '4')}"
        values = np.fromfile(file.parent / name, dtype, offset=int(item.get("Seek", "0")))[
            : np.prod(shape)
        ]
    if min(shape) >= 0 and len(values) != np.prod(shape, dtype=float):
        raise UnreadableError(
            f"a data item gives the count {shape}, and holds {len(values)} numbers"
        )
    return values.reshape(shape)
