"""`LinearProblem` in any units. Each test holds on any number of ranks."""

import pytest

pytestmark = [pytest.mark.dolfinx, pytest.mark.filterwarnings("error::UserWarning")]
dx = pytest.importorskip("dolfinx_helpers", reason="DOLFINx is not installed")

from contextlib import nullcontext

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx_helpers import IS_COMPLEX, PHASE, by_cell, close, walls
from helpers import EPS0, MU0, rough_arrays
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import curl, div, grad, inner

from basix_tn_elements import fenicsx

POWERS = st.integers(-12, 12).map(lambda n: 10.0**n)


def box(size, n, dim=3):
    nodes, cells = rough_arrays(n, dim)
    return dx.make_mesh(size * nodes, cells, ranks=2 if dx.WORLD.size == 3 else None)


def arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def constant(mesh, value):
    return fem.Constant(mesh, dolfinx.default_scalar_type(value))


def solved(a, L, bcs=(), **options):
    problem = fenicsx.LinearProblem(a, L, bcs=list(bcs), petsc_options=options)
    return problem.solve(), problem.solver.getType(), problem.solver.getIterationNumber()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ksp_type": "preonly"},
        {"ksp_type": "cg"},
        {"ksp_type": "fgmres"},
        {"pc_type": "lu", "ksp_type": "preonly"},
    ],
)
def test_boundary_rows_do_not_hide_a_time_step(options):
    u, v = arguments(V := fem.functionspace(box(0.1, 3), ("N1curl", 2)))
    g = fem.Function(V)
    g.interpolate(lambda x: np.array([10 * x[1], 1 + 0 * x[0], -10 * x[0]]))
    a = (EPS0 * inner(u, v) + 1e-20 / MU0 * inner(curl(u), curl(v))) * ufl.dx
    with dx.iterating():
        found = solved(a, EPS0 * inner(g, v) * ufl.dx, walls(V, g), **options)[0]
    assert dx.distance(found, g) < 1e-7


@pytest.mark.parametrize("iterates", [False, True])
@pytest.mark.parametrize("mass", [1.0, -9.0])
@settings(max_examples=6)
@given(POWERS, POWERS)
def test_maxwell_scales(iterates, mass, length, factor):
    def solve(length, factor):
        u, v = arguments(V := fem.functionspace(mesh := box(length, 5, 2), ("N1curl", 2)))
        g, x = fem.Function(V), ufl.SpatialCoordinate(mesh) / constant(mesh, length)
        g.interpolate(lambda x: PHASE * np.sin(1 + x[:2][::-1] / length))
        k, m = constant(mesh, factor * length**2), constant(mesh, factor * mass)
        a = (k * inner(curl(u), curl(v)) + m * inner(u, v)) * ufl.dx
        with dx.iterating() if iterates else nullcontext():
            found, *way = solved(a, m * inner(x[0] * x, v) * ufl.dx, walls(V, g))
        return found.x.array / length, *way

    (found, method, steps), (expected, usual, count) = solve(length, factor), solve(1.0, 1.0)
    assert close(found, expected, 1e-7) and method == usual and abs(steps - count) <= 1
    assert (method != "preonly") == iterates


@pytest.mark.parametrize("iterates", [False, True])
@settings(max_examples=6)
@given(POWERS, POWERS, st.sampled_from([0.0, 200.0]))
def test_darcy_scales(iterates, length, pascals, base):
    def solve(length, pascals, base):
        W = fem.functionspace(mesh := box(length, 5, 2), dx.darcy_element(mesh))
        (u, p), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(mesh)
        resistance = constant(mesh, pascals / length) * by_cell(
            mesh, lambda x: 1 + 9 * (x[0] > length / 2.1)
        )
        a = (resistance * inner(u, v) - inner(p, div(v)) - inner(div(u), q)) * ufl.dx
        g = constant(mesh, pascals * base) + constant(mesh, pascals / length**2) * x[0] * x[1]
        with dx.iterating() if iterates else nullcontext():
            found, *way = solved(a, -inner(g * ufl.FacetNormal(mesh), v) * ufl.ds)
        u, p = (found.sub(i).collapse().x.array for i in (0, 1))
        return u / length, p / pascals - base, *way

    found, expected = solve(length, pascals, base), solve(1.0, 1.0, 0.0)
    assert close(found[0], expected[0], 1e-6) and close(found[1], expected[1], 1e-6)
    assert found[2] == expected[2] and abs(found[3] - expected[3]) <= 0.4 * expected[3]
    assert (found[2] != "preonly") == iterates


@pytest.mark.parametrize(
    "options", [{}, {"pc_type": "lu", "ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps"}]
)
def test_what_mumps_has_right_is_not_refused(options):
    W = fem.functionspace(mesh := box(100.0, 3), dx.darcy_element(mesh))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    f = by_cell(mesh, lambda x: 1e-8 * (x[0] < 50))
    a = (1e12 * inner(u, v) - inner(p, div(v)) - inner(div(u), q)) * ufl.dx
    assert dx.distance(div(solved(a, -inner(f, q) * ufl.dx, **options)[0].sub(0)), f) < 1e-12

    u, v = arguments(V := fem.functionspace(mesh := box(1.0, 4), ("N1curl", 1)))
    x = ufl.SpatialCoordinate(mesh) - ufl.as_vector([0.5] * 3)
    a = (inner(curl(u), curl(v)) / MU0 + 1e-3 * inner(u, v)) * ufl.dx
    L = (
        inner(by_cell(mesh, lambda x: 1e6 * (x[2] < 0.5)) * ufl.as_vector([-x[1], x[0], 0]), v)
        * ufl.dx
    )
    found, expected = solved(a, L, walls(V), **options)[0], dx.solve(a, L, walls(V))
    assert dx.distance(curl(found), curl(expected)) < 1e-4

    nodes, cells = rough_arrays(3, 3)
    u, v = arguments(
        V := fem.functionspace(dx.make_mesh(nodes * [2, 0.02, 0.02], cells), ("P", 2, (3,)))
    )
    a = (
        1.2e11 * inner(div(u), div(v)) + 1.6e11 * inner(ufl.sym(grad(u)), ufl.sym(grad(v)))
    ) * ufl.dx
    clamp = [
        fem.dirichletbc(fem.Function(V), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9))
    ]
    L = inner(ufl.as_vector([0, 0, -7.7e4]), v) * ufl.dx
    assert dx.distance(solved(a, L, clamp, **options)[0], dx.solve(a, L, clamp)) < 1e-5


def test_lost_digits_are_said():
    u, v = arguments(V := fem.functionspace(mesh := box(1.0, 4), ("N1curl", 2)))
    g, mass = fem.Function(V), constant(mesh, 0)
    g.interpolate(lambda x: np.array([x[1], 1 + 0 * x[0], -x[0]]))
    a = (inner(curl(u), curl(v)) + mass * inner(u, v)) * ufl.dx
    mass.value = 2e-11
    with pytest.warns(UserWarning, match="nearly singular|one of many"):
        solved(a, mass * inner(g, v) * ufl.dx, walls(V, g))
    p, q = arguments(fem.functionspace(mesh, ("P", 1)))
    a, x = inner(grad(p), grad(q)) * ufl.dx, ufl.SpatialCoordinate(mesh)
    with pytest.warns(UserWarning, match="one of many"):
        assert dx.distance(grad(solved(a, inner(x, grad(q)) * ufl.dx)[0]), x) < 0.2
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        solved(a, inner(1, q) * ufl.dx)


def test_a_field_that_is_zero_is_no_loss():
    """Water at rest: the velocity is all round-off."""
    W = fem.functionspace(mesh := box(50.0, 3), dx.darcy_element(mesh, 2))
    (u, p), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(mesh)
    a = (1e9 * inner(u, v) - inner(p, div(v)) - inner(div(u), q)) * ufl.dx
    head = 2e7 - 9810 * x[2]
    L = (
        inner(ufl.as_vector([0, 0, -9810]), v) * ufl.dx
        - inner(head * ufl.FacetNormal(mesh), v) * ufl.ds
    )
    assert dx.distance(solved(a, L)[0].sub(1), head) < 1e-12


@pytest.mark.parametrize("iterates", [False, True])
def test_program_a_wave_driven_through_a_wall(iterates):
    """Newmark's steps of a plane wave at 1 GHz, with its exact values on the walls."""
    u, v = arguments(V := fem.functionspace(box(0.1, 4), ("N1curl", 2)))
    omega, dt, speed = 2e9 * np.pi, 1e-11, (MU0 * EPS0) ** -0.5
    now, old, g = (fem.Function(V) for _ in range(3))

    def wave(t):
        return lambda x: np.outer([0, 1, 0], np.sin(omega * (t - x[0] / speed)))

    def stiffness(w):
        return dt**2 / 4 / MU0 * inner(curl(w), curl(v)) * ufl.dx

    old.interpolate(wave(-dt))
    now.interpolate(wave(0))
    a = EPS0 * inner(u, v) * ufl.dx + stiffness(u)
    L = EPS0 * inner(2 * now - old, v) * ufl.dx - stiffness(2 * now + old)
    with dx.iterating() if iterates else nullcontext():
        problem = fenicsx.LinearProblem(a, L, bcs=walls(V, g))
        for step in range(1, 13):
            g.interpolate(wave(step * dt))
            new = problem.solve()
            if step in (1, 12):
                assert dx.distance(new, dx.solve(a, L, walls(V, g))) < 1e-8
            old.x.array[:], now.x.array[:] = now.x.array, new.x.array
    assert dx.distance(now, g) < 0.02


@pytest.mark.parametrize("iterates", [False, True])
@pytest.mark.parametrize("degree", [1, 2])
def test_program_eddy_currents_with_no_mass_in_the_air(iterates, degree):
    """A coil over iron: at 50 Hz in complex arithmetic, and otherwise one step in time."""
    A, v = arguments(V := fem.functionspace(mesh := box(0.3, 5), ("N1curl", degree)))
    iron, coil = (
        by_cell(mesh, lambda x: (abs(x - 0.15).max(axis=0) < 0.09) & (x[2] < 0.12)),
        fem.Function(V),
    )
    coil.interpolate(
        lambda x: np.outer([0, 0, 1e4], abs(x - [[0.15], [0.15], [0.2]]).max(axis=0) < 0.06)
    )
    rate = 314j if IS_COMPLEX else 314.0
    a = (
        inner(curl(A), curl(v)) / (MU0 * (1 + 499 * iron)) + rate * 1e6 * iron * inner(A, v)
    ) * ufl.dx
    L = inner(coil, curl(v)) * ufl.dx
    with dx.iterating(lowest=degree == 1) if iterates else nullcontext():
        found, method, steps = solved(a, L, walls(V))
    expected = dx.solve(a + 1e-2 * inner(A, v) * ufl.dx, L, walls(V))
    assert dx.distance(curl(found), curl(expected)) < 1e-6
    assert (method != "preonly") == iterates and steps < 40
