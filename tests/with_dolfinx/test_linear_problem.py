"""Each test here holds on any number of ranks."""

import itertools
import signal
from contextlib import nullcontext

import pytest

pytestmark = pytest.mark.dolfinx
dx = pytest.importorskip("dolfinx_helpers", reason="DOLFINx is not installed")

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx_helpers import PHASE, close, spread
from petsc4py import PETSc
from ufl import curl, div, inner

from basix_tn_elements import fenicsx
from basix_tn_elements.fenicsx.preconditioners import factors
from basix_tn_elements.solvers import choice


@pytest.fixture
def any_size():
    with dx.iterating():
        yield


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
        (-30 * PHASE, ("gmres", "python"), "GMRES with multigrid"),
        (1.0, ("cg", "python"), "CG with multigrid"),
    ):
        mass.value = value
        assert close(problem.solve().x.array, dx.solve(a, L, bcs).x.array, 1e-7)
        assert types(problem) == method and words in fenicsx.explain(a).solver
        assert words in fenicsx.explain(problem).solver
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


@pytest.mark.parametrize("kind", ["mixed", "mpi", "nest"][: 3 if dx.RELEASE >= (0, 10) else 1])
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
    monkeypatch.setattr(choice, "MAX_STEPS", 2)
    found, problem = solve()
    assert types(problem) == ("preonly", "lu") and close(found, expected, 1e-9)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        fenicsx.LinearProblem(inner(curl(u), curl(v)) * ufl.dx, L).solve()


def test_other_forms_go_to_mumps():
    mesh = spread(3, 2)
    a, _, _ = wave(fem.functionspace(mesh, ("N2curl", 2)), 1.0)
    assert fenicsx.explain(a).solver.startswith("MUMPS, as it is the faster")
    Q = fem.functionspace(mesh, ("P", 1))
    p, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
    data = inner(p, q) * ufl.dx, inner(1, q) * ufl.dx
    problem = fenicsx.LinearProblem(*data, petsc_options={"ksp_type": "gmres"})
    with pytest.warns(UserWarning, match="preconditioned by MUMPS, as multigrid needs"):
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


def on_pc(method, *arguments):
    return lambda ksp: getattr(ksp.getPC(), method)(*arguments)


def on_ksp(method, *arguments):
    return lambda ksp: getattr(ksp, method)(*arguments)


LU = [on_ksp("setType", "preonly"), on_pc("setType", "lu"), on_pc("setFactorSolverType", "mumps")]
# Arguments, and calls on the solver. Each is what some script gives DOLFINx's class.
SETTINGS = [
    ({}, []),
    ({"kind": "is"}, []),
    ({"kind": "dense"}, []),
    *(
        ({"petsc_options": options}, [])
        for options in (
            {"ksp_initial_guess_nonzero": True},
            {"ksp_pc_side": "right", "ksp_gmres_restart": 60},
            {"ksp_norm_type": "unpreconditioned", "ksp_error_if_not_converged": True},
            {"ksp_type": "cg", "ksp_initial_guess_nonzero": True},
            {"ksp_type": "fgmres"},
            {"ksp_type": "bcgs", "ksp_rtol": 1e-9},
            {"ksp_type": "preonly"},
            {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 80},
            {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
        )
    ),
    ({}, [on_pc("setType", "jacobi")]),
    ({}, [on_pc("setFactorSolverType", "petsc")]),
    ({}, [on_ksp("setType", "preonly")]),
    ({}, [on_ksp("setType", "gmres"), on_ksp("setTolerances", 1e-8)]),
    ({}, [on_ksp("setInitialGuessNonzero", True), on_ksp("setFromOptions")]),
    ({}, LU),
    ({}, [*LU, lambda ksp: ksp.getPC().getFactorMatrix().setMumpsIcntl(14, 60)]),
    ({}, [lambda ksp: ksp.pc.getFactorMatrix().setMumpsIcntl(14, 60)]),
]
_prefixes = (f"side{i}_" for i in itertools.count())


@pytest.mark.parametrize("iterates", [False, True])
@pytest.mark.parametrize("between", [False, True])
def test_what_works_with_dolfinxs_class_works_with_ours(iterates, between):
    mass = fem.Constant(mesh := spread(3, 2), 30 + 0 * PHASE)
    a, L, bcs = wave(V := fem.functionspace(mesh, ("N1curl", 2)), mass)
    exact = {}
    for mass.value in (30, 60):
        exact[int(mass.value.real)] = dx.solve(a, L, bcs).x.array.copy()
    for arguments, calls in SETTINGS:
        if between and not calls:
            continue
        # DOLFINx fills these on one rank only, and 0.9 has none.
        if "kind" in arguments and (dx.WORLD.size > 1 or dx.RELEASE < (0, 10)):
            continue
        given = {"bcs": bcs, "petsc_options_prefix": next(_prefixes), **arguments}
        with dx.iterating() if iterates else nullcontext():
            problem = fenicsx.LinearProblem(a, L, u=fem.Function(V), **given)
            for turn, mass.value in enumerate(exact):
                for call in calls if turn == between else ():
                    call(problem.solver)
                found = problem.solve().x.array
                if turn >= between and calls and problem.solver.getPC().getType() == "jacobi":
                    theirs = dx.plain_problem(a, L, bcs=bcs)
                    calls[0](theirs.solver)
                    assert close(found, theirs.solve().x.array, 1e-9)
                else:
                    assert close(found, exact[int(mass.value.real)], 1e-6), (arguments, turn)
                assert problem.solver.getConvergedReason() > 0


@pytest.mark.parametrize("options", [{}, {"ksp_type": "gmres"}, {"ksp_type": "preonly"}])
@pytest.mark.parametrize("skew", [0, 0.5])
def test_the_solver_again_for_a_load_and_an_adjoint(any_size, options, skew):
    V = fem.functionspace(spread(4, 2), ("N1curl", 2))
    a, L, _ = wave(V, PHASE * ufl.as_matrix([[2, skew], [0, 1]]))
    problem = fenicsx.LinearProblem(a, L, petsc_options=options)
    problem.solve()
    functions = [dx.random_function(V) for _ in range(3)]
    b, x, y = (f.x.petsc_vec for f in functions)
    for solve, product in (("solve", "mult"), ("solveTranspose", "multTranspose")):
        getattr(problem.solver, solve)(b, x)
        getattr(problem.A, product)(x, y)
        assert close(y.array, b.array, 1e-8)


def test_options_for_other_solvers_stay_and_monitors_run(any_size):
    a, L, bcs = wave(fem.functionspace(spread(4, 2), ("N1curl", 2)), 1.0)
    options, seen = PETSc.Options(), []
    options["pc_type"] = "jacobi"
    try:
        for given in ({}, {"pc_type": "lu"}):
            problem = fenicsx.LinearProblem(a, L, bcs=bcs, petsc_options=given)
            assert options["pc_type"] == "jacobi"
    finally:
        options.delValue("pc_type")
    problem = fenicsx.LinearProblem(a, L, bcs=bcs)
    problem.solver.setMonitor(lambda _, step, residual: seen.append(residual))
    problem.solve()
    assert len(seen) - 1 == problem.solver.getIterationNumber() > 2 and seen[-1] < 1e-8 * seen[0]


def test_options_that_one_rank_has_from_a_dead_problem_are_not_read():
    a, L, bcs = wave(fem.functionspace(spread(4, 2), ("N1curl", 2)), 1.0)
    problem = fenicsx.LinearProblem.__new__(fenicsx.LinearProblem)
    options = PETSc.Options(f"dolfinx_solve_{id(problem)}")
    if dx.WORLD.rank == 0:
        options["pc_type"] = "no_such_type"
    problem.__init__(a, L, bcs=bcs)
    options.delValue("pc_type")
    assert dx.distance(problem.solve(), dx.solve(a, L, bcs)) < 1e-9


def test_a_form_with_no_stiffness(any_size):
    V = fem.functionspace(spread(3, 2), ("N2curl", 3))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    for stiffness in (0, ufl.conditional(ufl.real(x[0]) < 0.5, 0.0, 1e-3)):
        a = (stiffness * inner(curl(u), curl(v)) + PHASE * inner(u, v)) * ufl.dx
        found = fenicsx.LinearProblem(a, PHASE * inner(x, v) * ufl.dx).solve()
        assert dx.distance(found, x) < 1e-8


@pytest.fixture
def factorised(monkeypatch):
    """The size of each matrix that is factorised, and MUMPS's extra room for it."""
    seen, set_operator = [], factors.Factors.set_operator

    def record(self, A):
        set_operator(self, A)
        seen.append((A.matrix.size[0], self._pc.getFactorMatrix().getMumpsIcntl(14)))

    monkeypatch.setattr(factors.Factors, "set_operator", record)
    return seen


def test_nothing_is_done_twice(factorised):
    mass = fem.Constant(mesh := spread(5, 2), 1 + 0 * PHASE)
    a, _, bcs = wave(V := fem.functionspace(mesh, ("N1curl", 2)), mass)
    L = inner(load := fem.Function(V), ufl.TestFunction(V)) * ufl.dx
    with dx.iterating(budget=40):
        problem, ways = fenicsx.LinearProblem(a, L, bcs=bcs), []
        for i in range(12):
            load.interpolate(lambda x, i=i: np.sin(3 * i * x[:2][::-1]))
            problem.solve()
            ways.append(problem.solver.getType())
    assert ways[:2] == ["cg", "cg"] and ways[-2:] == ["preonly"] * 2
    assert [size for size, _ in factorised].count(problem.A.size[0]) == 1
    assert "LDLᵀ, as the factors are at hand" in fenicsx.explain(problem).solver
    problem.solver.getPC().getFactorMatrix().solve(problem.b, y := problem.b.duplicate())
    assert close(y.array, problem.u.x.petsc_vec.array, 1e-9)


def test_the_ksp_reports_what_petscs_would(any_size):
    a, L, bcs = wave(fem.functionspace(spread(5, 2), ("N1curl", 2)), 1.0)

    problems = []

    def solved(rtol=None, **options):
        problem = fenicsx.LinearProblem(a, L, bcs=bcs, petsc_options=options)
        if rtol:
            problem.solver.setTolerances(rtol=rtol)
        problems.append(problem)  # it owns its KSP
        x = problem.solve().x.petsc_vec
        return problem.solver, (problem.A @ x - problem.b).norm(), problem.b.norm()

    for named in ({}, {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}):
        ksp, residual, load = solved(**named)
        assert ksp.getResidualNorm() == pytest.approx(residual, rel=1e-2) and residual < 1e-9 * load
        ksp, residual, _ = solved(ksp_rtol=0, ksp_atol=1e-8, **named)
        assert residual < 1e-8 and ksp.getConvergedReason() == ksp.ConvergedReason.CONVERGED_ATOL
        assert (
            solved(1e-5, **named)[0].its == solved(0.99e-5, **named)[0].its < solved(**named)[0].its
        )


@pytest.mark.parametrize("options", [{}, {"ksp_type": "cg"}])
def test_ctrl_c_is_a_keyboard_interrupt_and_ruins_nothing(any_size, monkeypatch, options):
    from basix_tn_elements.multigrid.cycle import Level

    a, L, bcs = wave(fem.functionspace(spread(4, 2), ("N1curl", 2)), 1.0)
    problem, calls, cycle = (
        fenicsx.LinearProblem(a, L, bcs=bcs, petsc_options=options),
        itertools.count(),
        Level.__call__,
    )

    def interrupted(level, b):
        if next(calls) == 3:
            signal.raise_signal(signal.SIGINT)
        return cycle(level, b)

    monkeypatch.setattr(Level, "__call__", interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            problem.solve()
    finally:
        signal.signal(signal.SIGINT, handler)
    assert close(problem.solve().x.array, dx.solve(a, L, bcs).x.array, 1e-8)


def test_the_class_is_generic_and_the_earliest_release_takes_positions():
    a, L, bcs = wave(fem.functionspace(spread(2, 2), ("N1curl", 2)), 1.0)
    generic = fenicsx.LinearProblem[fem.Function]
    problem = generic(a, L, bcs=bcs) if dx.RELEASE >= (0, 10) else generic(a, L, bcs)
    assert close(problem.solve().x.array, dx.solve(a, L, bcs).x.array, 1e-10)


def test_a_hopeless_iteration_ends_early_and_is_remembered():
    mass = fem.Constant(mesh := spread(12, 2), -3e3 + 0 * PHASE)
    a, L, bcs = wave(fem.functionspace(mesh, ("N1curl", 2)), mass)
    with dx.iterating(budget=60):
        problem, steps = fenicsx.LinearProblem(a, L, bcs=bcs), []
        problem.solver.setMonitor(lambda _, step, residual: steps.append(step))
        for mass.value in (-3e3, -3.1e3):
            assert close(problem.solve().x.array, dx.solve(a, L, bcs).x.array, 1e-8)
    assert 6 <= len(steps) <= 20 and "on an earlier matrix" in fenicsx.explain(problem).solver


def test_mumps_gets_more_room_when_it_asks(monkeypatch, factorised):
    W = fem.functionspace(mesh := spread(5, 3), dx.darcy_element(mesh, 2))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a, L = (inner(u, v) - inner(p, div(v)) + inner(div(u), q)) * ufl.dx, inner(1, q) * ufl.dx
    monkeypatch.setattr(factors, "_ROOM", (-90, 400))
    problem = fenicsx.LinearProblem(a, L)
    assert close(problem.solve().x.array, dx.solve(a, L).x.array, 1e-9)
    assert factorised[0][1] == 400 or dx.WORLD.size > 1
