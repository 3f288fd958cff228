"""Mesh files, through meshio."""

import io
import os
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from basix_tn_elements.meshes.gmsh import Groups, read_gmsh
from basix_tn_elements.support.arrays import Array, as_numbers, unique_rows

_SIMPLICES = {1: "line", 2: "triangle", 3: "tetra"}
_WORDS = {"quad": "quadrilateral", "tetra": "tetrahedron", "wedge": "prism"}


def read_arrays(path: str | os.PathLike[str]) -> tuple[Array, Array, Array, dict[int, Array]]:
    """Return nodes, cells, each cell's first tag, and the cells of each tag."""
    file = Path(path)
    if not file.is_file():
        raise FileNotFoundError(f"there is no mesh file at {path}; check the path")
    try:
        data, groups = _parse(file)
        return _top_cells(data, groups)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _parse(file: Path) -> tuple[Any, Groups]:
    import meshio

    # meshio prints its complaints, and may then exit the interpreter.
    printed = io.StringIO()
    try:
        with redirect_stdout(printed), redirect_stderr(printed):
            data, groups = (
                read_gmsh(file) if file.suffix.lower() == ".msh" else (meshio.read(file), [])
            )
    except ImportError as error:
        raise ImportError(
            f"{file.name} needs {error.name}; run: pip install {error.name}"
        ) from None
    except (PermissionError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        cause = printed.getvalue() if isinstance(error, SystemExit) else str(error)
        raise ValueError(
            f"cannot be read ({' '.join(cause.split()) or type(error).__name__}); if it is not "
            "truncated or damaged, save it as Gmsh 4.1 or 2.2, without parametric coordinates"
        ) from error
    if not groups:
        tags = data.cell_data.get("gmsh:physical") or data.cell_data.get("medit:ref")
        groups = [[np.ravel(row)] for row in tags] if tags else [[] for _ in data.cells]
    return data, groups


def _top_cells(data: Any, groups: Groups) -> tuple[Array, Array, Array, dict[int, Array]]:
    dim = max((block.dim for block in data.cells if len(block)), default=0)
    if dim == 0:
        raise ValueError("the file has no cells; generate the mesh before you save it")
    blocks, tags = [], []
    for block, rows in zip(data.cells, groups, strict=True):
        if block.dim == dim and len(block):
            _check_type(block, dim)
            for row in rows or [np.zeros(len(block))]:
                blocks.append(block.data)
                tags.append(row)
    listed, labels = np.concatenate(blocks).astype(np.int64), np.concatenate(tags).astype(np.int64)
    if (unknown := ((listed < 0) | (listed >= len(data.points))).any(axis=1)).any():
        raise ValueError(f"cell {np.argmax(unknown)} uses a node that the file does not define")
    same = unique_rows(np.sort(listed, axis=1))[1]
    first = np.unique(same, return_index=True)[1]
    kept = np.sort(first)
    numbers = np.searchsorted(kept, first)[same]
    used, cells = np.unique(listed[kept], return_inverse=True)
    members = {int(tag): np.unique(numbers[labels == tag]) for tag in np.unique(labels) if tag}
    return _flatten(data.points[used], dim), cells.reshape(-1, dim + 1), labels[kept], members


def _check_type(block: Any, dim: int) -> None:
    if block.type == _SIMPLICES[dim]:
        return
    shape = block.type.rstrip("0123456789")
    cells = f"{_WORDS.get(shape, shape)} cells ({len(block)} of type {block.type})"
    if shape == _SIMPLICES[dim]:
        raise ValueError(
            f"the file has curved {block.data.shape[1]}-node {cells}; mesh at order 1, "
            "or use tn.element in DOLFINx, which handles curved cells"
        )
    raise ValueError(f"the file has {cells}; mesh with triangles or tetrahedra only")


def _flatten(points: Array, dim: int) -> Array:
    nodes = as_numbers(points, "nodes", real=True)
    off = np.abs(nodes[:, dim:]).max(axis=1, initial=0) > 1e-12 * np.ptp(nodes, axis=0).max()
    if off.any():
        raise ValueError(
            f"the cells form a {'surface' if dim == 2 else 'curve'} in {nodes.shape[1]}D: a node "
            f"is at {nodes[np.argmax(off)].tolist()}. Put a flat mesh at z = 0; give a solid a "
            "physical volume, so that Gmsh saves it; for a true surface use tn.element in DOLFINx"
        )
    return nodes[:, :dim]
