import numpy as np
import pytest
from helpers import MU0, relative, rough_arrays, rough_mesh, shuffle

import basix_tn_elements as tn

pytestmark = pytest.mark.filterwarnings("error")
each_solver = pytest.mark.parametrize("solver", ["direct", "iterative"])


def open_space(n, dim, core, reach):
    """A ball, with shells of cells at the radii ``core × i / 2`` and ever wider ones beyond."""
    cube = tn.Mesh.unit_cube(n, dim)
    nodes = n * (cube.nodes - 0.5)
    shell = abs(nodes).max(axis=1, keepdims=True)
    radii = core * np.where(shell <= 2, shell / 2, reach ** ((shell - 2) / (n / 2 - 2)))
    lengths = np.maximum(np.linalg.norm(nodes, axis=1, keepdims=True), 1e-30)
    nodes, cells = shuffle(nodes * radii / lengths, cube.cells)
    inside = np.linalg.norm(nodes[cells], axis=2).max(axis=1) < 1.001 * core
    return tn.Mesh(nodes, cells, 1 + inside, cell_names={"air": 1, "core": 2})


def test_a_loops_field_on_its_axis():
    radius, angles, z = 0.01, np.linspace(0, 2 * np.pi, 201), np.array([0, 0.002, -0.004])
    loop = tn.Wire(radius * np.c_[np.cos(angles), np.sin(angles), 0 * angles], 3.0)
    V, A = tn.solve_magnetostatics(open_space(10, 3, 0.7 * radius, 14), 3, loop, mu=MU0)
    exact = MU0 * 3.0 * radius**2 / (2 * (radius**2 + z**2) ** 1.5)
    assert np.allclose(V.curl(A, np.c_[0 * z, 0 * z, z])[:, 2], exact, rtol=0.01, atol=0)


@each_solver
@pytest.mark.parametrize("dim", [2, 3])
def test_a_sheet_between_plates(solver, dim):
    """The current returns through the walls, which let no flux out: B is ±μ K / 2."""
    cube = tn.Mesh.unit_cube(4, dim)
    facets = cube.faces[(cube.nodes[cube.faces, 0] == 0.5).all(axis=1)]
    mesh = tn.Mesh(0.01 * cube.nodes, cube.cells, facet_groups={1: facets})
    walls = [lambda x, i=i, at=at: x[i] == at for i in (0, 1) for at in (0, 0.01)]
    sheet = tn.Sheet(1, 40 * np.eye(dim)[1])
    V, A = tn.solve_magnetostatics(mesh, 1, sheet, mu=MU0, where=walls, solver=solver)
    B = V.curl(A, 0.01 * np.array([[0.2, 0.3, 0.4], [0.9, 0.6, 0.1]])[:, :dim]).reshape(2, -1)
    assert np.allclose(B[:, -1], [20 * MU0, -20 * MU0], rtol=1e-8, atol=0)


def test_a_uniformly_magnetised_ball():
    mesh, remanence = open_space(12, 3, 0.01, 12), np.array([0, 0, 1.2])
    V, A = tn.solve_magnetostatics(
        mesh, 2, mu={"air": MU0, "core": 1.05 * MU0}, remanence={"core": remanence, "air": 0.0}
    )
    assert relative(V.curl(A, [[0.001, 0.002, -0.001]])[0], 2 * remanence / 3.05) < 0.01


def test_every_form_of_remanence_is_the_same():
    mesh = open_space(6, 2, 1.0, 3)
    by_cell = 1.0 * (mesh.cell_tags == 2)
    forms = by_cell, {1: 0, 2: 1}, {"air": 0, "core": lambda x: 1 + 0 * x[0]}, [{1: 0, 2: 0.5}] * 2
    fields = [tn.solve_magnetostatics(mesh, 2, mu=2 + by_cell, remanence=r).A for r in forms]
    assert max(relative(A, fields[0]) for A in fields) < 1e-9


def test_an_open_wire_must_end_on_walls():
    mesh, corners = rough_mesh(3, 3), np.array([[0, 0.4, 0.5], [0.5, 0.6, 0.5], [1, 0.3, 0.2]])
    whole = tn.solve_magnetostatics(mesh, 1, tn.Wire(corners, 1.0)).A
    halves = [tn.Wire(corners[:2], 1.0), tn.Wire(corners[1:], 1.0)]
    assert relative(tn.solve_magnetostatics(mesh, 1, halves).A, whole) < 1e-9
    with pytest.raises(ValueError, match=r"ends inside the domain, at \[0.5, 0.6, 0.5\]"):
        tn.solve_magnetostatics(mesh, 1, halves[0])
    with pytest.raises(ValueError, match="not closed"):
        tn.solve_magnetostatics(mesh, 1, halves, where=False)


def darcy(solver, mesh, **data):
    if solver == "multipoint":
        return tn.solve_multipoint_darcy(mesh, **data)[:4]
    return tn.solve_mixed_poisson(mesh, 2, solver=solver, **data)


@pytest.mark.parametrize("solver", ["direct", "iterative", "multipoint"])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("sealed", [False, True])
def test_water_stays_at_rest_in_any_layers(solver, dim, sealed):
    nodes, cells = rough_arrays(4, dim)
    mesh, weight = tn.Mesh(100 * nodes, cells), -9810.0 * np.eye(dim)[-1]
    heights = mesh.nodes[mesh.cells].mean(axis=1)[:, -1]
    K = np.array([1e-7, 1e-19, 1e-9, 1e-15])[(heights // 25).astype(int)]
    walls = [lambda x, i=i, at=at: x[i] == at for i in range(dim) for at in (0, 100)]
    data = {"flux_where": walls[:-1], "pressure": 1e5}
    if sealed:
        data = {"flux_where": walls, "mean_pressure": 1e5 + 9810 * 50}
    V, Q, u, p = darcy(solver, mesh, permeability=K, body_force=weight, **data)
    centres = mesh.nodes[mesh.cells].mean(axis=1)
    assert abs(V.evaluate(u, centres)).max() < 1e-12 * 9810 * K.max()
    assert relative(Q.evaluate(p, centres).ravel(), 1e5 + 9810 * (100 - heights)) < 1e-12


@pytest.mark.parametrize("solver", ["direct", "iterative", "multipoint"])
def test_a_body_force_drives_a_flow(solver):
    V, _, u, _ = darcy(solver, rough_mesh(4, 2), permeability=2.0, body_force=[3.0, 1.0])
    assert relative(u, V.interpolate(np.array([6.0, 2.0]))) < 1e-8
    if solver != "multipoint":

        def swirl(x):
            return np.array([-x[1], x[0]])

        V, _, u, _ = darcy(solver, V.mesh, permeability=2.0, body_force=swirl)
        assert relative(u, 2 * V.interpolate(swirl)) < 1e-8
