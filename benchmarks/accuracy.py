"""Measure conditioning and errors against the degree, and write the tables of docs/accuracy.md."""

from itertools import product

import basix
import numpy as np
from common import CELLS, markdown, publish
from scipy import sparse
from scipy.sparse.linalg import cg

import basix_tn_elements as tn
from basix_tn_elements.elements.arguments import VARIANTS
from basix_tn_elements.elements.functionals import builtin_element

DEGREES = {2: (2, 6, 10, 14, 20), 3: (2, 6, 10, 12)}


def values_at(element, x):
    return element.tabulate(0, x)[0]


def condition(element):
    x, w = basix.make_quadrature(
        element.cell_type, 2 * element.degree, basix.QuadratureType.gauss_jacobi
    )
    rows = (
        (np.sqrt(w)[:, None, None] * values_at(element, x)).swapaxes(0, 1).reshape(element.dim, -1)
    )
    return np.linalg.cond(rows / np.linalg.norm(rows, axis=1, keepdims=True)) ** 2


def interpolation_error(element):
    def field(x):
        return np.sin(1 + 3 * x[:, ::-1] + x[:, :1])

    x = np.random.default_rng(0).dirichlet(np.full(element.value_size + 1, 0.5), 2000)[:, 1:].copy()
    u = element.interpolation_matrix @ field(element.points).T.ravel()
    return abs(u @ values_at(element, x) - field(x)).max()


def reflection_error(element):
    reflection = element.entity_transformations()["interval"][0]
    return abs(reflection @ reflection - np.eye(len(reflection))).max()


def cg_steps(family, degree, height):
    cube = tn.Mesh.unit_cube(4)
    V = tn.Space(tn.Mesh(cube.nodes * [1, 1, height], cube.cells), family, degree)
    M, counts = tn.assemble(V), []
    b = M @ np.random.default_rng(0).standard_normal(V.ndofs)
    for preconditioner in (tn.mass_preconditioner(V), sparse.diags_array(1 / M.diagonal())):
        steps = []
        failed = cg(M, b, rtol=1e-8, maxiter=3000, M=preconditioner, callback=steps.append)[1]
        counts.append(f"over {len(steps)}" if failed else len(steps))
    return counts


if __name__ == "__main__":
    tables = {condition: [], interpolation_error: [], reflection_error: []}
    for family, dim in product(("N2E", "BDM"), DEGREES):
        for degree in DEGREES[dim]:
            key = (family, CELLS[dim], degree)
            elements = [tn.create_element(*key, lagrange_variant=v) for v in VARIANTS] + [
                builtin_element(*key)
            ]
            for measure, rows in tables.items():
                if family == "N2E" or measure is condition:
                    rows.append([*key, *(f"{measure(element):.1e}" for element in elements)])
    header = ["family", "cell", "degree", *VARIANTS, "built-in"]
    blocks = {measure.__name__: markdown(header, rows) for measure, rows in tables.items()}
    blocks["cg"] = markdown(
        ["family", "degree", "height", "point blocks", "Jacobi"],
        [[*key, *cg_steps(*key)] for key in product(("N2E", "BDM"), (1, 3, 5), (1, 0.01))],
    )
    print(*blocks.values(), sep="\n\n")
    publish("accuracy.md", blocks)
