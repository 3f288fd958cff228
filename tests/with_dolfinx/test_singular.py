"""Little or no mass. Each test holds on any number of ranks."""

import pytest

pytestmark = [pytest.mark.dolfinx, pytest.mark.filterwarnings("error::UserWarning")]
dx = pytest.importorskip("dolfinx_helpers", reason="DOLFINx is not installed")

import warnings
from contextlib import nullcontext
from functools import cache

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx_helpers import IS_COMPLEX, by_cell, spread, walls
from helpers import MU0, rough_arrays, shuffle
from hypothesis import example, given, settings
from hypothesis import strategies as st
from petsc4py import PETSc
from ufl import curl, div, inner

import basix_tn_elements as tn
from basix_tn_elements import fenicsx

ROUTES = pytest.mark.parametrize("route", [nullcontext, dx.iterating], ids=["factors", "multigrid"])


def arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def constant(mesh, value):
    return fem.Constant(mesh, PETSc.ScalarType(value))


@cache
def patch_test(name):
    """The field is in the space, and its curl or divergence is constant."""
    mesh = spread(3, 3)
    V = dx.our_space(mesh, name[3:], 2) if name[:3] == "tn " else fem.functionspace(mesh, (name, 2))
    (u, v), exact, mass = arguments(V), fem.Function(V), constant(mesh, 0)
    D, body = div if name[-2:] in ("DM", "RT") else curl, by_cell(mesh, lambda x: x[0] < 0.5)
    exact.interpolate(lambda x: np.array([0.5 - x[1] + x[0], x[0], 1 + x[2]]))
    a = (inner(D(u), D(v)) + mass * body * inner(u, v)) * ufl.dx
    return a, mass * body * inner(exact, v) * ufl.dx, walls(V, exact), exact, mass, body, D


@ROUTES
@pytest.mark.parametrize("name", ["N1curl", "N2curl", "RT", "BDM", "tn N2E", "tn BDM"])
@settings(max_examples=6)
@given(st.integers(-30, 12).map(lambda n: 10.0**n))
@example(0.0)
@example(1e-30)
@example(1e-11)
@example(1e12)
def test_what_is_unique_is_right_or_there_is_a_warning(route, name, value):
    a, L, bcs, exact, mass, body, D = patch_test(name)
    mass.value = value
    with route(), warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", UserWarning)
        found = fenicsx.LinearProblem(a, L, bcs=bcs).solve()
    said = [w for w in said if w.category is UserWarning]
    # The solver's tolerance is for a residual, of which a large mass has nearly all.
    assert dx.distance(D(found), D(exact)) < 1e-7 * max(1, value) ** 0.5
    assert dx.norm(found) < 10 * dx.norm(exact)
    assert not said or 0 < value < 1e-7
    assert said or not value or dx.distance(body * found, body * exact) < 1e-3


def test_a_problem_that_was_singular_says_what_a_new_one_says():
    a, L, bcs, exact, mass, body, _ = patch_test("N1curl")
    mass.value = 0
    (problem := fenicsx.LinearProblem(a, L, bcs=bcs)).solve()
    mass.value = 1e-15
    with pytest.warns(UserWarning, match="mass is lost"):
        problem.solve()
    mass.value = 1e-3
    assert dx.distance(body * problem.solve(), body * exact) < 1e-7


def machine(degree, n, robin=True):
    """Iron in a coil over a floating plate with a hole, in SI units."""
    nodes, cells = rough_arrays(n, 3)
    mesh = dx.make_mesh(0.3 * nodes, cells, ranks=2 if dx.WORLD.size == 3 else None)
    u, v = arguments(V := fem.functionspace(mesh, ("N1curl", degree)))

    def ring(low, high, z):
        def inside(x):
            radius = abs(x[:2] - 0.15).max(axis=0)
            return (low <= radius) & (radius < high) & (abs(x[2] - z) < 0.035)

        return by_cell(mesh, inside)

    a = inner(curl(u), curl(v)) / (MU0 * (1 + 199 * ring(0, 0.05, 0.21))) * ufl.dx
    a += 314 * 3.5e7 * ring(0.03, 0.1, 0.1) * inner(u, v) * ufl.dx
    normal, where = ufl.FacetNormal(mesh), lambda x: x[0] < 1e-9 if robin else x[0] < 1
    if robin:
        a += 3 / MU0 * inner(ufl.cross(normal, u), ufl.cross(normal, v)) * ufl.ds
    side = dolfinx.mesh.locate_entities_boundary(mesh, 2, where)
    bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 2, side))]
    return a, 1e4 * ring(0, 0.09, 0.21) * ufl.conj(curl(v)[2]) * ufl.dx, bcs


@pytest.mark.parametrize(("degree", "n"), [(1, 10), (2, 5), (3, 5), (4, 4)])
def test_named_methods_converge_in_petscs_default_norm(degree, n):
    a, L, bcs = machine(degree, n)
    V, expected = a.arguments()[0].ufl_function_space(), fenicsx.LinearProblem(a, L, bcs=bcs)
    field, A, b = expected.solve(), expected.A, expected.b
    for kind in ("cg", "gmres", "minres"):
        ksp, found = PETSc.KSP().create(A.comm), fem.Function(V)
        ksp.setOperators(A)
        ksp.setType(kind)
        ksp.setTolerances(rtol=1e-10, max_it=100)
        ksp.setConvergenceHistory()
        fenicsx.set_multigrid(ksp.getPC(), V)
        with dx.iterating(lowest=degree == 1):
            ksp.solve(b, found.x.petsc_vec)
        history = ksp.getConvergenceHistory()
        assert ksp.getConvergedReason() > 0 and np.argmax(history < 1e-8 * history[0]) <= 40
        found.x.scatter_forward()
        assert dx.distance(curl(found), curl(field)) < 1e-8
        ksp.destroy()
        if degree < 3:
            found = fenicsx.LinearProblem(a, L, bcs=bcs, petsc_options={"ksp_type": kind}).solve()
            assert dx.distance(curl(found), curl(field)) < 1e-8


@pytest.mark.parametrize("options", [{}, {"ksp_type": "cg"}])
def test_a_plate_under_a_wire(options):
    a, _, bcs = machine(2, 5, robin=False)
    points = 0.3 * np.array([[0.2, 0.2, 0.7], [0.8, 0.2, 0.7], [0.5, 0.8, 0.8], [0.2, 0.2, 0.7]])
    problem = fenicsx.LinearProblem(
        a, None, bcs=bcs, sources=tn.Wire(points, 100.0), petsc_options=options
    )
    found, (u, v) = problem.solve(), a.arguments()[::-1]
    regular = a + 1e-2 * inner(u, v) * ufl.dx
    (
        reference := dx.plain_problem(
            regular,
            constant(found.function_space.mesh, 0) * ufl.conj(v[0]) * ufl.dx,
            bcs=bcs,
            petsc_options=dx.LU,
        )
    ).solve()
    reference.solver.solve(problem.b, reference.u.x.petsc_vec)
    reference.u.x.scatter_forward()
    assert dx.distance(curl(found), curl(reference.u)) < 1e-6
    problem.sources = tn.Wire(points[:3], 100.0)
    with pytest.raises(np.linalg.LinAlgError, match="Wire's current is not closed"):
        problem.solve()


@ROUTES
def test_a_coils_divergence_is_projected_away_by_the_rule(route):
    u, v = arguments(V := fem.functionspace(mesh := spread(5, 3), ("N1curl", 2)))
    x, part = ufl.SpatialCoordinate(mesh), constant(mesh, 0)
    current = ufl.as_vector([0.5 - x[1], x[0] - 0.5, 0])
    potential = fem.Function(fem.functionspace(mesh, ("P", 2)))
    potential.interpolate(lambda x: np.sin(np.pi * x).prod(axis=0))
    stray = ufl.grad(potential)
    a, magnet = inner(curl(u), curl(v)) * ufl.dx, by_cell(mesh, lambda x: 30.0 * (x[2] < 0.5))
    L = inner(current + part * stray, v) * ufl.dx + magnet * ufl.conj(curl(v)[0]) * ufl.dx
    ratio = dx.norm(current) / dx.norm(stray, ufl.dx)
    with route():
        problem = fenicsx.LinearProblem(a, L, bcs=walls(V))
        expected = problem.solve().copy()
        part.value = 0.015 * ratio
        assert dx.distance(curl(problem.solve()), curl(expected)) < 1e-6
        part.value = 0.05 * ratio
        with pytest.warns(UserWarning, match=r"5\.\d% of the current"):
            assert dx.distance(curl(problem.solve()), curl(expected)) < 1e-6
        part.value = 0.12 * ratio
        with pytest.raises(np.linalg.LinAlgError, match=r"1[23]\.\d% of the current"):
            problem.solve()


@pytest.mark.parametrize("length", [1, 100])
def test_a_net_current_between_two_plates_needs_a_return_path(length):
    nodes, cells = rough_arrays(6, 3)
    mesh = dx.make_mesh(nodes ** [3, 1, 1] * [length, 1, 1], cells)
    u, v = arguments(V := fem.functionspace(mesh, ("N1curl", 1)))
    plates = dolfinx.mesh.locate_entities_boundary(mesh, 2, lambda x: abs(x[2] - 0.5) > 0.499)
    bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 2, plates))]
    x, back = ufl.SpatialCoordinate(mesh), constant(mesh, 0)
    ends = [
        ufl.conditional(test, 1, 0)
        for test in (ufl.real(x[0]) < 1e-9, ufl.real(x[0]) > length - 1e-9)
    ]
    L = 3 * (ends[0] - back * ends[1]) * ufl.conj(v[2]) * ufl.ds(degree=2)
    problem = fenicsx.LinearProblem(inner(curl(u), curl(v)) * ufl.dx, L, bcs=bcs)
    with pytest.raises(np.linalg.LinAlgError, match="net current of 3 has no return path"):
        problem.solve()
    back.value = 1
    assert dx.norm(curl(problem.solve())) == pytest.approx(3 * length**0.5)


def test_go_and_return_may_differ_a_little_on_slender_cells():
    cube = tn.Mesh.unit_cube(4)
    mesh = dx.make_mesh(*shuffle(cube.nodes * [1, 1, 100], cube.cells))
    u, v = arguments(V := fem.functionspace(mesh, ("N1curl", 1)))
    ends = dolfinx.mesh.locate_entities_boundary(mesh, 2, lambda x: abs(x[2] - 50) > 49.9)
    bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 2, ends))]
    fields = []
    for back in (1, 0.97):
        J = by_cell(mesh, lambda x, back=back: 1.0 * (x[0] < 0.25) - back * (x[0] > 0.75))
        forms = inner(curl(u), curl(v)) * ufl.dx, J * ufl.conj(v[2]) * ufl.dx
        fields.append(fenicsx.LinearProblem(*forms, bcs=bcs).solve())
    assert 0.01 < dx.distance(*map(curl, fields)) < 0.03


@ROUTES
def test_the_static_field_of_a_hole_stays_of_the_size_of_the_rest(route):
    square = tn.Mesh.unit_cube(12, 2)
    cells = square.cells[
        abs(square.nodes[square.cells].mean(axis=1) - [0.75, 0.5]).max(axis=1) > 1 / 12
    ]
    used, cells = np.unique(cells, return_inverse=True)
    mesh = dx.make_mesh(*shuffle(square.nodes[used], cells.reshape(-1, 3)))
    u, v = arguments(fem.functionspace(mesh, ("N1curl", 2)))
    a, r = inner(curl(u), curl(v)) * ufl.dx, ufl.SpatialCoordinate(mesh) - ufl.as_vector([0.3, 0.5])
    stream = ufl.exp(-80 * ufl.dot(r, r))
    with route():
        found = fenicsx.LinearProblem(a, inner(curl(stream), v) * ufl.dx(degree=4)).solve()
    assert dx.distance(curl(found), stream) < 0.1 and dx.norm(found) < dx.norm(stream)


@ROUTES
def test_div_div_with_the_quadrature_error_of_its_load(route):
    u, v = arguments(V := fem.functionspace(mesh := spread(4, 3), ("BDM", 1)))
    x = ufl.SpatialCoordinate(mesh)
    phi = ufl.cos(np.pi * x[0]) * ufl.exp(x[1])
    forms = inner(div(u), div(v)) * ufl.dx, inner(ufl.grad(phi), v) * ufl.dx(degree=2)
    with route():
        found = fenicsx.LinearProblem(*forms, bcs=walls(V)).solve()
    assert dx.distance(div(found), -phi) < 0.25 and dx.norm(found) < dx.norm(phi)


@ROUTES
def test_a_load_that_is_all_round_off_gives_no_field(route):
    u, v = arguments(V := fem.functionspace(spread(3, 3), ("N1curl", 2)))
    a, L = inner(curl(u), curl(v)) / MU0, inner(ufl.as_vector([0.3, 0, 1.2]), curl(v)) / MU0
    with route():
        assert dx.norm(fenicsx.LinearProblem(a * ufl.dx, L * ufl.dx, bcs=walls(V)).solve()) < 1e-13


@pytest.mark.parametrize("storage", [1e-30, 1e-20, 1e-8])
def test_a_tiny_storage_term_is_no_scale(storage):
    W = fem.functionspace(mesh := spread(3, 3), dx.darcy_element(mesh))
    (u, p), (v, q), s = ufl.TrialFunctions(W), ufl.TestFunctions(W), constant(mesh, storage)
    a = (inner(u, v) - inner(p, div(v)) - inner(div(u), q) - s * inner(p, q)) * ufl.dx
    L = (1j if IS_COMPLEX else 1) * ufl.conj(q) * ufl.dx
    assert dx.distance(fenicsx.LinearProblem(a, L).solve(), dx.solve(a, L)) < 1e-10
