"""Each test here holds on any number of ranks."""

import pytest

pytestmark = pytest.mark.dolfinx
dx = pytest.importorskip("dolfinx_helpers", reason="DOLFINx is not installed")

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx_helpers import IS_COMPLEX, PHASE, close, spread
from ufl import curl, div, inner

from basix_tn_elements import fenicsx
from basix_tn_elements.fenicsx.solvers import form_structure, linear_problem


@pytest.fixture
def any_size(monkeypatch):
    for sizes in (form_structure.SIZES, form_structure.DIV_SIZES):
        monkeypatch.setitem(sizes, 2, 0)
        monkeypatch.setitem(sizes, 3, 0)


def wave(V, mass):
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    g = fem.Function(V)
    g.interpolate(lambda x: PHASE * np.sin(x[: V.mesh.topology.dim]))
    bcs = [fem.dirichletbc(g, fem.locate_dofs_topological(V, *dx.boundary_facets(V.mesh)))]
    return (inner(curl(u), curl(v)) + inner(mass * u, v)) * ufl.dx, inner(x[0] * x, v) * ufl.dx, bcs


def types(problem):
    return problem.solver.getType(), problem.solver.getPC().getType()


def test_it_follows_the_coefficients(any_size):
    V = fem.functionspace(spread(5, 2), ("N1curl", 3))
    mass = fem.Constant(V.mesh, 0 * PHASE)
    a, L, bcs = wave(V, mass)
    problem = fenicsx.LinearProblem(a, L, bcs=bcs)
    assert isinstance(problem, dolfinx.fem.petsc.LinearProblem) and isinstance(
        problem, fenicsx.LinearProblem
    )
    for value, method, words in (
        (2.0, ("cg", "python"), "CG with multigrid"),
        (-1e4, ("preonly", "lu"), "MUMPS, as no lower degree resolves"),
        (-30 * PHASE, ("gmres", "python"), "GMRES with multigrid"),
        (1.0, ("cg", "python"), "CG with multigrid"),
    ):
        mass.value = value
        assert close(problem.solve().x.array, dx.solve(a, L, bcs).x.array, 1e-7)
        assert types(problem) == method and words in fenicsx.explain(a).solver
        assert problem.solver.getIterationNumber() < 60


def test_tagged_materials_and_a_tensor(any_size):
    mesh = spread(3, 3)
    V, count = dx.our_space(mesh, "N2E", 2), len(mesh.topology.original_cell_index)
    sides = 1 + (
        dolfinx.mesh.compute_midpoints(mesh, 3, np.arange(count, dtype=np.int32))[:, 0] > 0.5
    )
    measure = ufl.Measure(
        "dx",
        mesh,
        subdomain_data=dolfinx.mesh.meshtags(
            mesh, 3, np.arange(count, dtype=np.int32), sides.astype(np.int32)
        ),
    )
    u, v, (_, L, bcs) = ufl.TrialFunction(V), ufl.TestFunction(V), wave(V, 1)
    tensor = ufl.as_matrix([[2, 1, 0], [1, 2, 0], [0, 0, 1]])
    a = (
        inner(curl(u), curl(v)) * measure(1)
        + 1e3 * inner(curl(u), curl(v)) * measure(2)
        + inner(tensor * u, v) * measure
    )
    problem = fenicsx.LinearProblem(a, L, bcs=bcs, petsc_options_prefix="tagged_")
    assert close(problem.solve().x.array, dx.solve(a, L, bcs).x.array, 1e-6)
    assert types(problem) == ("cg", "python") and problem.solver.getIterationNumber() < 30


@pytest.mark.parametrize("kind", ["mixed", "mpi", "nest"])
def test_mixed_poisson(any_size, kind):
    mesh = spread(4, 2)
    elements = [
        basix.ufl.element("DG", "triangle", 1),
        basix.ufl.element("RT" if kind == "mpi" else "BDM", "triangle", 2),
    ]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    V, side = (
        W.sub(1).collapse()[0],
        dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] == 0),
    )
    g = fem.Function(V)
    g.interpolate(lambda x: 1 + x[:2])
    bcs = [fem.dirichletbc(g, fem.locate_dofs_topological((W.sub(1), V), 1, side), W.sub(1))]
    if kind != "mixed":
        W = ufl.MixedFunctionSpace(fem.functionspace(mesh, elements[0]), V)
        bcs = [fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, side))]
    (p, u), (q, v), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(mesh)
    a = (inner(ufl.exp(3 * x[1]) * u, v) - inner(p, div(v)) + 2 * inner(div(u), q)) * ufl.dx
    L = (inner(x[0], q) + inner(x, v)) * ufl.dx
    a, L, options = (
        (a, L, {})
        if kind == "mixed"
        else (ufl.extract_blocks(a), ufl.extract_blocks(L), {"kind": kind})
    )
    problems = [
        fenicsx.LinearProblem(a, L, bcs=bcs, petsc_options=given, **options)
        for given in ({}, {"ksp_type": "preonly"})
    ]
    found, expected = (
        [u] if isinstance(u := problem.solve(), fem.Function) else u for problem in problems
    )
    assert all(close(f.x.array, e.x.array, 1e-7) for f, e in zip(found, expected, strict=True))
    assert list(map(types, problems)) == [("gmres", "python"), ("preonly", "lu")]
    assert problems[0].solver.getIterationNumber() < 80


def test_the_callers_options_win_and_failure_is_loud(any_size, monkeypatch):
    a, L, bcs = wave(V := fem.functionspace(spread(5, 2), ("N2curl", 2)), 1.0)
    expected = dx.solve(a, L, bcs).x.array

    def solve(**options):
        problem = fenicsx.LinearProblem(a, L, bcs=bcs, petsc_options=options)
        return problem.solve().x.array, problem

    found, problem = solve(ksp_type="cg", pc_type="jacobi", ksp_rtol=1e-13)
    assert types(problem) == ("cg", "jacobi") and close(found, expected, 1e-7)
    found, problem = solve(ksp_rtol=1e-3)
    assert types(problem) == ("cg", "python") and not close(found, expected, 1e-7)
    for options in ({"ksp_max_it": 2}, {"ksp_max_it": 2, "pc_type": "none"}):
        with pytest.raises(np.linalg.LinAlgError, match=r"residual is .* after 2 steps"):
            solve(**options)
    problem = fenicsx.LinearProblem(a, L, bcs=bcs)
    problem.solver.setType("preonly")
    problem.solver.getPC().setType("lu")
    problem.solver.getPC().setFactorSolverType("mumps")
    assert close(problem.solve().x.array, expected, 1e-9) and types(problem) == ("preonly", "lu")
    monkeypatch.setattr(linear_problem, "MAX_STEPS", 2)
    found, problem = solve()
    assert types(problem) == ("preonly", "lu") and close(found, expected, 1e-9)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        fenicsx.LinearProblem(inner(curl(u), curl(v)) * ufl.dx, L).solve()


def test_other_forms_go_to_mumps():
    mesh = spread(3, 2)
    a, L, _ = wave(V := fem.functionspace(mesh, ("N2curl", 2)), 1.0)
    assert fenicsx.explain(a).solver.startswith("MUMPS, as it is the faster")
    p, q = (
        make(fem.functionspace(mesh, ("P", 1))) for make in (ufl.TrialFunction, ufl.TestFunction)
    )
    impedance = (
        (1j if IS_COMPLEX else 1) * inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.ds
    )
    for data in ((a + impedance, L), (inner(p, q) * ufl.dx, inner(1, q) * ufl.dx)):
        problem = fenicsx.LinearProblem(*data, petsc_options={"ksp_type": "gmres"})
        assert close(problem.solve().x.array, dx.solve(*data).x.array, 1e-9)
        assert types(problem) == ("gmres", "lu")


def test_a_prefix_that_is_used_again_carries_no_choice_over(any_size):
    a, L, bcs = wave(fem.functionspace(spread(5, 2), ("N2curl", 2)), 1.0)
    problems = [
        fenicsx.LinearProblem(a, L, bcs=bcs, petsc_options_prefix="again_") for _ in range(2)
    ]
    first, second = (problem.solve().x.array for problem in problems)
    assert close(first, second, 1e-12) and types(problems[0]) == types(problems[1])
    assert types(problems[1])[1] == "python"
