"""The measurements of mesh files."""

import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import meshio
import numpy as np
from common import race

import basix_tn_elements as tn

FORMATS = {
    "Gmsh 4.1, text": ("msh", "gmsh", {"binary": False}),
    "Gmsh 4.1, binary": ("msh", "gmsh", {}),
    "Gmsh 2.2, text": ("msh", "gmsh22", {"binary": False}),
    "Gmsh 2.2, binary": ("msh", "gmsh22", {}),
    "VTK, text": ("vtk", "vtk", {"binary": False}),
    "VTK 5.1, binary": ("vtk", "vtk", {}),
    "VTK 4.2, binary": ("vtk", "vtk42", {}),
    "VTU": ("vtu", "vtu", {}),
    "Abaqus": ("inp", "abaqus", {}),
    "XDMF": ("xdmf", "xdmf", {}),
    "MED": ("med", "med", {}),
    "Exodus": ("exo", "exodus", {}),
    "TetGen": ("node", "tetgen", {}),
    "Netgen": ("vol", "netgen", {}),
}


def device(n, kind):
    """A perturbed, shuffled cube with two materials and a wall, as meshio takes them."""
    cube, rng = tn.Mesh.unit_cube(n), np.random.default_rng(0)
    order = rng.permutation(len(cube.nodes))
    nodes = (cube.nodes + rng.uniform(-0.1, 0.1, cube.nodes.shape) / n)[order]
    outer = cube.faces[np.bincount(cube.cell2face.ravel()) == 1]
    outer, cells = (
        rng.permuted(np.argsort(order)[rng.permutation(rows)], axis=1)
        for rows in (outer, cube.cells)
    )
    blocks = [("triangle", outer), *(("tetra", part) for part in np.array_split(cells, 2))]
    tags = [np.full(len(rows), i + 1) for i, (_, rows) in enumerate(blocks)]
    if kind.startswith("gmsh"):
        entities = np.tile([3, 2], (len(nodes), 1))
        entities[:2] = [[2, 1], [3, 3]]
        on_nodes = {"gmsh:dim_tags": entities} if kind == "gmsh" else {}
        on_cells = {"gmsh:physical": tags, "gmsh:geometrical": tags}
        return meshio.Mesh(nodes, blocks, on_nodes, on_cells)
    if kind == "exodus":
        return meshio.Mesh(nodes, blocks)
    blocks, tags = [blocks[0], ("tetra", cells)], [tags[0], np.concatenate(tags[1:])]
    if kind == "tetgen":  # meshio neither writes nor reads its facets
        return meshio.Mesh(nodes, blocks[1:], {}, {"tetgen:ref": tags[1:]})
    data = meshio.Mesh(
        nodes, blocks, {}, {"netgen:index" if kind == "netgen" else "cell_tags": tags}
    )
    if kind == "abaqus":
        data.cell_sets = {str(i): [np.flatnonzero(t == i) for t in tags] for i in (1, 2, 3)}
    return data


def reading(name, large, small):
    """The seconds of both readers, and how our seconds and bytes a cell grow from a small file."""
    suffix, kind, options = FORMATS[name]
    jobs, peaks = {}, {}
    with tempfile.TemporaryDirectory() as folder, np.printoptions(legacy="1.25"):
        for n in (small, large):
            meshio.write(path := Path(folder, f"{n}.{suffix}"), device(n, kind), kind, **options)
            mesh = tn.Mesh.read(path)
            assert len(mesh.cells) == 6 * n**3 and len(mesh.cell_groups) == 2
            assert kind == "tetgen" or len(mesh.facet_groups[1]) == 12 * n**2
            jobs[n] = partial(tn.Mesh.read, path)
            tracemalloc.start()
            jobs[n]()
            peaks[n] = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        seconds = race(jobs | {"meshio": partial(meshio.read, path, kind.rstrip("24"))}, 25, 5)
    growth = [cost[large] / cost[small] * (small / large) ** 3 for cost in (seconds, peaks)]
    return {"ours": seconds[large], "meshio": seconds["meshio"], "growth": growth}
