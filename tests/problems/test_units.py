"""The solvers without DOLFINx, in any units."""

from pathlib import Path

import numpy as np
import pytest
from helpers import EPS0, MU0, relative, rough_arrays, rough_mesh, smooth
from hypothesis import given, settings
from hypothesis import strategies as st

import basix_tn_elements as tn
from basix_tn_elements.solvers import choice

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
POWERS = st.integers(-12, 12).map(lambda n: 10.0**n)
SOLVERS = ["direct", "iterative"]


def box(size, n, dim=3):
    nodes, cells = rough_arrays(n, dim)
    return tn.Mesh(size * nodes, cells)


def counted(solve):
    """Return a solver's result, and the steps of all its iterations."""
    steps, step = [], choice.StagnationTest.gives_up
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choice.StagnationTest, "gives_up", lambda *a: steps.append(1) or step(*a))
        return solve(), len(steps)


def maxwell(length, factor, base, solver):
    data = {"mu": 1 / factor, "epsilon": factor, "omega": 2 / length, "solver": solver}
    data["boundary"] = lambda x: smooth(x / length)
    return tn.solve_maxwell(
        box(length, 5, 2), 2, lambda x: factor / length**2 * smooth(x / length), **data
    ).E


def magnetostatics(length, factor, base, solver):
    data = {"mu": 1 / factor, "boundary": lambda x: smooth(x / length), "solver": solver}
    return tn.solve_magnetostatics(box(length, 5, 2), 2, [factor / length**2, 0], **data).A


def darcy(length, factor, base, solver):
    mesh = box(length, 5, 2)
    K = length / factor * np.where(mesh.nodes[mesh.cells, 0].mean(axis=1) < length / 2, 1, 1e-3)
    data = {"permeability": K, "pressure": lambda x: factor * (base + x[0] * x[1] / length**2)}
    if solver == "multipoint":
        found = tn.solve_multipoint_darcy(mesh, 1e-3 / length, **data)
    else:
        found = tn.solve_mixed_poisson(mesh, 2, 1e-3 / length, solver=solver, **data)
    return np.append(found.u, found.p / factor - base)


@pytest.mark.parametrize(
    ("problem", "solver"),
    [(p, s) for p in (maxwell, magnetostatics, darcy) for s in SOLVERS] + [(darcy, "multipoint")],
)
@settings(max_examples=8)
@given(POWERS, POWERS, st.sampled_from([0.0, 200.0]))
def test_scaling_changes_nothing(problem, solver, length, factor, base):
    found, steps = counted(lambda: problem(length, factor, base, solver))
    expected, usual = counted(lambda: problem(1.0, 1.0, 0.0, solver))
    assert relative(found, expected) < 1e-7 and abs(steps - usual) <= 0.15 * usual


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("layers", [(1e-12, 1e-20), (1e-20, 1e-12)])
def test_sand_does_not_hide_shale(solver, layers):
    mesh = tn.Mesh.unit_cube(6)
    K = np.where(mesh.nodes[mesh.cells, 0].mean(axis=1) < 0.5, *layers)
    sides = [lambda x, i=i, c=c: np.isclose(x[i], c) for i in (1, 2) for c in (0, 1)]
    data = {"permeability": K, "pressure": lambda x: 2e7 - 1e5 * x[0], "flux_where": sides}
    V, _, u, _ = tn.solve_mixed_poisson(mesh, 1, solver=solver, **data)
    speed = 1e5 / (0.5e12 + 0.5e20)
    assert tn.l2_error(V, u, [speed, 0, 0]) < 1e-6 * speed


@pytest.mark.parametrize("solver", SOLVERS)
def test_sand_on_both_sides_of_shale_is_right_or_said(solver):
    mesh = tn.Mesh.unit_cube(9, 2)
    middle = abs(mesh.nodes[mesh.cells, 0].mean(axis=1) - 0.5) < 1 / 6
    sides = [lambda x, c=c: np.isclose(x[1], c) for c in (0, 1)]
    data = {"pressure": lambda x: 2e7 - 1e5 * x[0], "flux_where": sides, "solver": solver}
    V, _, u, _ = tn.solve_mixed_poisson(
        mesh, 1, permeability=np.where(middle, 1e-20, 1e-12), **data
    )
    speed = 3e5 / (2e12 + 1e20)
    assert tn.l2_error(V, u, [speed, 0]) < 1e-4 * speed
    with pytest.raises((UserWarning, np.linalg.LinAlgError), match=r"differ too much|converge"):
        tn.solve_mixed_poisson(mesh, 1, permeability=np.where(middle, 1e-26, 1e-12), **data)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("size", "hertz"), [(1.0, 50), (1e-3, 1e3)])
@pytest.mark.parametrize("loss", [0, 0.3j])
def test_gauss_law_restores_the_field_at_mains_frequency(solver, size, hertz, loss):
    omega, mesh = 2 * np.pi * hertz, box(size, 3)

    def field(x):
        return np.array([x[1] + x[0], x[2], size + x[0]]) / size

    def epsilon(x):
        return EPS0 * np.where(x[2] < 0.45 * size, 4 + loss, 1)

    by_cell = epsilon(mesh.nodes[mesh.cells].mean(axis=1).T)
    mesh = tn.Mesh(mesh.nodes, mesh.cells, 1 + (by_cell == EPS0))
    source = {
        t: lambda x, e=e: -(omega**2) * EPS0 * e * field(x) for t, e in ((1, 4 + loss), (2, 1))
    }
    data = {"mu": MU0, "epsilon": by_cell, "omega": omega, "boundary": field, "solver": solver}
    assert tn.l2_error(*tn.solve_maxwell(mesh, 2, source, **data), field) < 1e-7 * size**1.5


@pytest.mark.parametrize("solver", ["auto", *SOLVERS])
def test_a_frequency_too_low_for_copper_in_air_is_refused(solver):
    mesh, omega = box(0.01, 3), 2 * np.pi * 50
    copper = abs(mesh.nodes[mesh.cells].mean(axis=1) - 0.005).max(axis=1) < 0.002
    data = {"mu": MU0, "epsilon": EPS0 + 5.8e7j / omega * copper, "omega": omega, "solver": solver}
    with pytest.raises(np.linalg.LinAlgError, match="frequency"):
        tn.solve_maxwell(mesh, 2, boundary=lambda x: (x[1], 0, 0), **data)


def test_a_source_between_the_quadrature_points_gets_a_warning():
    with pytest.warns(UserWarning, match=r"zero at every quadrature point.*tn\.Wire"):
        tn.solve_maxwell(
            rough_mesh(2, 3), 1, lambda x: (0, 0, np.hypot(x[0] - 0.52, x[1] - 0.47) < 1e-4)
        )


@pytest.mark.parametrize("solver", SOLVERS)
def test_program_the_skin_effect_in_copper(solver):
    omega, sigma = 2 * np.pi * 50, 5.8e7
    k = np.sqrt(1j * omega * MU0 * sigma)

    def exact(x):
        return 0, np.exp(1j * k * x[0]), 0

    data = {"mu": MU0, "epsilon": EPS0 + 1j * sigma / omega, "omega": omega, "boundary": exact}
    V, E = tn.solve_maxwell(box(0.02, 3), 3, solver=solver, **data)
    assert tn.l2_error(V, E, exact) < 1e-3 * tn.l2_error(V, 0 * E, exact)


@pytest.mark.parametrize("solver", SOLVERS)
def test_program_a_layered_reservoir_at_200_bar_from_a_file(solver):
    read = tn.Mesh.read(Path(__file__).parent.parent / "data" / "meshes" / "gmsh_inside.mesh")
    groups = {"cell_names": read.cell_names, "facet_names": read.facet_names}
    groups["facet_groups"] = {tag: read.faces[rows] for tag, rows in read.facet_groups.items()}
    mesh = tn.Mesh(100 * read.nodes, read.cells, read.cell_tags, **groups)
    walls = [lambda x, i=i, c=c: np.isclose(x[i], c) for i in (1, 2) for c in (0, 100)]
    mobility = {"air": 1e-12 / 1e-3, "copper": 1e-19 / 1e-3}  # the file's names for its two layers
    data = {
        "permeability": mobility,
        "pressure": lambda x: 2e7 - 1e5 * x[0] / 300,
        "flux_where": walls,
    }
    V, _, u, _ = tn.solve_mixed_poisson(mesh, 2, solver=solver, **data)
    speed = 1e5 / (100 / mobility["air"] + 200 / mobility["copper"])
    assert tn.boundary_flux(V, 1.0, "inlet") @ u == pytest.approx(-1e4 * speed, rel=1e-6)
    assert tn.l2_error(V, u, [speed, 0, 0]) < 1e-6 * speed * 3e6**0.5
