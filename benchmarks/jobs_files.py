"""The measurements of mesh files."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import meshio
import numpy as np
from common import race

import basix_tn_elements as tn

FORMATS = {
    "Gmsh 4.1, text": ("msh", "gmsh", {"binary": False}),
    "Gmsh 4.1, binary": ("msh", "gmsh", {}),
    "VTU": ("vtu", "vtu", {}),
}
OURS = "import basix_tn_elements as tn; assert len(tn.Mesh.read({!r}).cell_groups) == 2"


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
    if kind == "gmsh":
        entities = np.tile([3, 2], (len(nodes), 1))
        entities[:2] = [[2, 1], [3, 3]]
        on_nodes = {"gmsh:dim_tags": entities}
        on_cells = {"gmsh:physical": tags, "gmsh:geometrical": tags}
        return meshio.Mesh(nodes, blocks, on_nodes, on_cells)
    blocks, tags = [blocks[0], ("tetra", cells)], [tags[0], np.concatenate(tags[1:])]
    return meshio.Mesh(nodes, blocks, {}, {"cell_tags": tags})


def reading(name, large, small):
    """The seconds of whole processes: ours on two sizes, and meshio's on the larger."""
    (suffix, kind, options), codes = FORMATS[name], {}
    with tempfile.TemporaryDirectory() as folder, np.printoptions(legacy="1.25"):
        for key, n in (("small", small), ("ours", large)):
            path = str(Path(folder, f"{n}.{suffix}"))
            meshio.write(path, device(n, kind), kind, **options)
            codes[key] = OURS.format(path)
        codes["meshio"] = f"import meshio; meshio.read({path!r}, {kind!r})"
        run = partial(subprocess.run, check=True)
        return race({k: partial(run, [sys.executable, "-c", c]) for k, c in codes.items()}, 3)
