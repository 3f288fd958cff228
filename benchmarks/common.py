"""The problem that every library is given, the clock, and writing into the docs."""

import re
import time
from functools import cached_property
from pathlib import Path

import numpy as np

import basix_tn_elements as tn
from basix_tn_elements.support.files import atomic_path

DOCS = Path(__file__).resolve().parent.parent / "docs"
CELLS = {2: "triangle", 3: "tetrahedron"}


class Case:
    """Stiffness plus mass on a perturbed, shuffled mesh with close to the given number of DoFs."""

    def __init__(self, family, dim, degree, dofs):
        self.family, self.dim, self.degree = family, dim, degree
        # The count is a polynomial in n, which small meshes determine.
        small = [tn.Space(tn.Mesh.unit_cube(n, dim), family, degree).ndofs for n in range(1, 5)]
        counts = np.polyval(np.polyfit(range(1, 5), small, dim), np.arange(1, 1000))
        n = 1 + int(np.argmin(abs(counts - dofs)))
        cube, rng = tn.Mesh.unit_cube(n, dim), np.random.default_rng(0)
        inner = (cube.nodes > 0) & (cube.nodes < 1)
        nodes = cube.nodes + inner * rng.uniform(-0.15, 0.15, cube.nodes.shape) / n
        order = rng.permutation(len(nodes))
        self.nodes = nodes[order]
        self.cells = rng.permuted(np.argsort(order)[rng.permutation(cube.cells)], axis=1)
        self.mass, self.stiffness = rng.uniform(1, 2, (2, len(self.cells)))

    @cached_property
    def boundary(self):
        """The vertices of the boundary's facets."""
        mesh = tn.Mesh(self.nodes, self.cells)
        return mesh.faces[np.bincount(mesh.cell2face.ravel()) == 1]

    def field(self, x):
        """A polynomial of full degree, for arrays and for each library's symbolic coordinates."""
        axes = range(self.dim)
        return [
            (0.5 + sum((i + 2 * j * j + i * j) % 5 / 9 * x[j] for j in axes)) ** self.degree
            for i in axes
        ]

    @staticmethod
    def varying_mass(x):
        return 1 + x[0] * x[1]

    @staticmethod
    def varying_stiffness(x):
        return 2 + x[0] - x[1] * x[1]


def race(jobs, rounds=9, patience=6.0, agree=lambda seconds: seconds, pick=min):
    """Return each job's best time, or what ``pick`` makes of its times.

    The jobs take turns, so that a slow spell of the machine hits them all. A job that has used
    ``patience`` seconds sits out the remaining rounds.
    """
    times = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            if sum(times[name]) < patience:
                start = time.perf_counter()
                job()
                times[name].append(agree(time.perf_counter() - start))
    return {name: pick(seconds) for name, seconds in times.items()}


def agree(values, tolerance=1e-7):
    """Stop unless all libraries give the same number."""
    numbers = np.array(list(values.values()))
    if not np.ptp(numbers) <= tolerance * abs(numbers[0]):
        raise SystemExit(f"the libraries disagree: {values}")


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page, blocks):
    """Replace the text between ``<!-- name -->`` and ``<!-- end -->`` wherever a page has those."""
    text = (DOCS / page).read_text(encoding="utf-8")
    for name, block in blocks.items():
        pattern = re.compile(f"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
        text = pattern.sub(lambda m, block=block: f"{m[1]}{block}\n{m[2]}", text)
    with atomic_path(DOCS / page) as scratch:
        scratch.write_text(text, encoding="utf-8")
