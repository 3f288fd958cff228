"""Mesh a coplanar coupler with Netgen, and save its nodes and cells: ``circuit_mesh.py FILE``.

Two metal strips 0.3 mm wide lie on a substrate, 40 µm from each other and from the ground planes.
Each end of each strip is fed across such a gap. Cells grow from 40 µm there to 4 mm in the air.
"""

import sys

import numpy as np

GAP, WIDTH, LENGTH, HEIGHT, BOX = 4e-5, 3e-4, 1.5e-3, 5e-4, 6e-3


def generate(path):
    from netgen import occ

    def rectangle(x, y, width, height):
        plane = occ.WorkPlane(occ.Axes((1e3 * x, 1e3 * y, 0), occ.Z, occ.X))
        return plane.Rectangle(1e3 * width, 1e3 * height).Face()

    side, gap = 1e3 * BOX, 1e3 * GAP
    parts = [
        occ.Box((-side, -side, -1e3 * HEIGHT), (side, side, 0)),
        occ.Box((-side, -side, 0), (side, side, side)),
    ]
    for y in (-GAP / 2 - WIDTH, GAP / 2):
        parts.append(rectangle(-LENGTH / 2, y, LENGTH, WIDTH))
        for x in (-LENGTH / 2 - GAP, LENGTH / 2):
            parts.append(port := rectangle(x, y, GAP, WIDTH))
            port.maxh = gap
    half = WIDTH + 1.5 * GAP
    parts.append(rectangle(-LENGTH / 2 - GAP, -half, LENGTH + 2 * GAP, 2 * half))
    for part in parts[2:]:
        part.edges.maxh = 1.2 * gap
    mesh = occ.OCCGeometry(occ.Glue(parts)).GenerateMesh(maxh=100 * gap, grading=0.4)
    cells = mesh.Elements3D().NumPy()["nodes"][:, :4] - 1
    np.savez(path, nodes=1e-3 * mesh.Coordinates(), cells=cells)


if __name__ == "__main__":
    generate(sys.argv[1])
