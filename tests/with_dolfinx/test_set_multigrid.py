"""The cycle from the assembled matrix. Each test holds on any number of ranks."""

import pytest

pytestmark = [pytest.mark.dolfinx, pytest.mark.filterwarnings("error::UserWarning")]
dx = pytest.importorskip("dolfinx_helpers", reason="DOLFINx is not installed")


import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx_helpers import IS_COMPLEX, PHASE, by_cell, spread, walls
from helpers import rough_arrays
from petsc4py import PETSc
from ufl import cross, curl, div, inner

from basix_tn_elements import fenicsx
from basix_tn_elements.fenicsx.petsc_arrays import Owner
from basix_tn_elements.fenicsx.preconditioners.gamg import algebraic_cycle
from basix_tn_elements.fenicsx.spaces.transfers import Numbered
from basix_tn_elements.solvers import costs


def space(mesh, name, degree):
    return (
        dx.our_space(mesh, name, degree)
        if name == "N2E"
        else fem.functionspace(mesh, (name, degree))
    )


def robin(V):
    """Iron with μ = 500, no mass in the air, a Robin wall at x = 0, and a load in the range."""
    u, v, mesh = ufl.TrialFunction(V), ufl.TestFunction(V), V.mesh
    iron = by_cell(mesh, lambda x: abs(x[: mesh.topology.dim] - 0.5).max(axis=0) < 0.26)
    n, wall = (
        ufl.FacetNormal(mesh),
        ufl.conditional(ufl.real(ufl.SpatialCoordinate(mesh)[0]) < 1e-9, 1.0, 0.0),
    )
    a = (inner(curl(u), curl(v)) / (1 + 499 * iron) + iron * inner(u, v)) * ufl.dx
    a += (
        wall
        * inner(u - ufl.dot(u, n) * n, v - ufl.dot(v, n) * n)
        * ufl.ds(degree=2 * V.ufl_element().embedded_superdegree)
    )
    top = dolfinx.mesh.locate_entities_boundary(
        mesh, mesh.topology.dim - 1, lambda x: x[1] > 1 - 1e-9
    )
    bcs = [
        fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, mesh.topology.dim - 1, top))
    ]
    A = dolfinx.fem.petsc.assemble_matrix(fenicsx.form(a, jit_options=dx.JIT), bcs=bcs)
    A.assemble()
    field = fem.Function(V)
    field.interpolate(lambda x: np.sin(9 * x[: mesh.topology.dim][::-1] + x[0]))
    return A, A @ field.x.petsc_vec


def solver(A, V, kind="cg"):
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(A)
    ksp.setType(kind)
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=1e-8, max_it=100)
    fenicsx.set_multigrid(ksp.getPC(), V)
    return ksp


def steps(ksp, b):
    ksp.solve(b, x := b.duplicate())
    assert ksp.getConvergedReason() > 0 and (ksp.getOperators()[0] @ x - b).norm() < 3e-8 * b.norm()
    return ksp.getIterationNumber()


@pytest.mark.parametrize(
    ("name", "dim", "degree"),
    [("N1curl", 3, k) for k in (1, 2, 3, 4)]
    + [("N2curl", 3, 1), ("N2E", 3, 2), ("N1curl", 2, 2), ("N2curl", 2, 3), ("N2E", 2, 4)],
)
def test_cg_with_no_mass_in_the_air(monkeypatch, name, dim, degree):
    if degree == 1:
        monkeypatch.setitem(costs.COARSE_ASSEMBLED, ("N2E", 3), 0)
    V = space(spread(8 if dim == 2 or degree == 1 else 4, dim), name, degree)
    A, b = robin(V)
    ksp = solver(A, V)
    assert steps(ksp, b) <= 40
    x, y, pc = b.duplicate(), b.duplicate(), ksp.getPC()
    other = dx.random_function(V)
    pc.apply(b, x)
    pc.apply(c := A @ other.x.petsc_vec, y)
    assert x.dot(c) == pytest.approx(b.dot(y), abs=1e-6 * abs(x.dot(b) * y.dot(c)) ** 0.5)
    assert x.dot(b).real > 0


@pytest.mark.parametrize("degree", [1, 2])
def test_the_steps_do_not_depend_on_the_ranks(monkeypatch, degree):
    monkeypatch.setitem(costs.COARSE_ASSEMBLED, ("N2E", 3), 0 if degree == 1 else 10**6)
    mesh, (nodes, cells), counts = spread(10 // degree, 3), rough_arrays(10 // degree, 3), []
    geometry = ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element())
    for host in (mesh, dolfinx.mesh.create_mesh(dx.MPI.COMM_SELF, cells, e=geometry, x=nodes)):
        A, b = robin(V := space(host, "N1curl", degree))
        counts.append(steps(solver(A, V), b))
    assert max(counts) <= 1.15 * min(counts)


@pytest.mark.parametrize(("name", "dim"), [("N1curl", 3), ("RT", 3), ("BDM", 3), ("BDM", 2)])
def test_curved_cells_and_a_matrix_that_changes(name, dim):
    V = space(dx.curved(6 - dim, dim), name, 2)
    mass = fem.Constant(V.mesh, 1 + 0 * PHASE)
    u, v, D = ufl.TrialFunction(V), ufl.TestFunction(V), curl if name == "N1curl" else div
    a = fenicsx.form(
        (inner(D(u), D(v)) + mass * inner(u, v)) * ufl.dx(degree=4), jit_options=dx.JIT
    )
    A, load = dolfinx.fem.petsc.create_matrix(a), dx.random_function(V)
    ksp = solver(A, V, "fgmres")
    for mass.value in (1.0, 1e4, -3 * PHASE):
        A.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(A, a, bcs=walls(V)).assemble()
        assert steps(ksp, load.x.petsc_vec) <= 30
    assert f"{name} 2" in dx.viewed(ksp) and "factorised" in dx.viewed(ksp)


def test_a_block_of_a_fieldsplit():
    mesh = spread(3, 3)
    parts = [basix.ufl.element(name, "tetrahedron", 2) for name in ("P", "N1curl")]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    (p, u), (q, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    A = dx.ffcx_matrix(
        (
            inner(curl(u), curl(v))
            + inner(u, v)
            + inner(p, q)
            + 0.5 * inner(u[0], q)
            + 0.5 * inner(p, v[0])
        )
        * ufl.dx
    )
    ksp = solver(A, W.sub(1))
    (pc := ksp.getPC()).setType("fieldsplit")
    pc.setFieldSplitType(PETSc.PC.CompositeType.ADDITIVE)
    dx.split_fields(pc, W, (0, 1))
    ksp.setUp()
    scalar, field = pc.getFieldSplitSubKSP()
    scalar.getPC().setType("lu")
    scalar.getPC().setFactorSolverType("mumps")
    fenicsx.set_multigrid(field.getPC(), W.sub(1))
    load = dx.random_function(W)
    assert steps(ksp, load.x.petsc_vec) <= 25


@pytest.mark.parametrize("name", ["BDM", "RT"])
def test_cg_however_weak_the_mass_is(name):
    u, v = ufl.TrialFunction(V := space(spread(7, 3), name, 1)), ufl.TestFunction(V)
    weight, load = fem.Constant(V.mesh, 0 * PHASE), dx.random_function(V)
    for weight.value in (1, 1e2, 1e4):
        A = dx.ffcx_matrix((weight * inner(div(u), div(v)) + inner(u, v)) * ufl.dx)
        (ksp := solver(A, V)).setNormType(PETSc.KSP.NormType.PRECONDITIONED)
        with dx.iterating(lowest=name == "RT"):
            ksp.solve(load.x.petsc_vec, load.x.petsc_vec.duplicate())
        assert ksp.getConvergedReason() > 0 and ksp.getIterationNumber() <= 20


@pytest.mark.parametrize(("name", "dim"), [("N1curl", 2), ("N1curl", 3), ("RT", 2), ("RT", 3)])
def test_the_auxiliary_maps_are_dolfinxs_interpolants(name, dim):
    V = space(mesh := spread(3, dim), name, 1)
    scalar, expected = fem.Function(fem.functionspace(mesh, ("P", 1))), fem.Function(V)
    scalar.interpolate(lambda x: 1 + x[0] - 2 * x[1])
    for axis, matrix in zip(np.eye(dim), Numbered(V).axes_times_linears(), strict=True):
        expected.interpolate(lambda x, axis=axis: np.outer(axis, 1 + x[0] - 2 * x[1]))
        assert dx.close((matrix @ scalar.x.petsc_vec).array, expected.x.petsc_vec.array, 1e-12)


def test_refusals():
    mesh = spread(3, 2)
    V, pc = space(mesh, "N1curl", 2), PETSc.PC().create(mesh.comm)
    with pytest.raises(ValueError, match="not a P element"):
        fenicsx.set_multigrid(pc, fem.functionspace(mesh, ("P", 1)))
    with pytest.raises(TypeError, match="getPC"):
        fenicsx.set_multigrid(PETSc.KSP(), V)
    for A, cause in (
        (fenicsx.operator(V), "with entries"),
        (robin(space(mesh, "N2curl", 2))[0], "has shape"),
    ):
        with pytest.raises((ValueError, PETSc.Error)) as caught:
            solver(A, V).setUp()
        assert cause in f"{caught.value} {caught.value.__cause__}"


def test_linear_problem_on_a_port_a_tensor_and_a_metal():
    V = space(mesh := dx.rough(4, 3), "N1curl", 2)
    (u, v), n, x = (
        (ufl.TrialFunction(V), ufl.TestFunction(V)),
        ufl.FacetNormal(mesh),
        ufl.SpatialCoordinate(mesh),
    )
    epsilon = by_cell(mesh, lambda x: np.where(x[0] < 0.25, -5, 2)) * ufl.diag(
        ufl.as_vector([1, 2, PHASE])
    )
    loss = 2j if IS_COMPLEX else 2.0
    a = (inner(curl(u), curl(v)) - 3 * inner(epsilon * u, v)) * ufl.dx
    a += (
        loss * inner(cross(n, u), cross(n, v)) * ufl.ds
        + 0.1 * loss * inner(cross(n, u)("+"), cross(n, v)("+")) * ufl.dS
    )
    L = inner(x[0] * x, v) * ufl.dx
    with dx.iterating():
        problem = fenicsx.LinearProblem(a, L)
        assert dx.distance(problem.solve(), dx.solve(a, L)) < 1e-7
    assert "GMRES with multigrid on the assembled matrix" in fenicsx.explain(problem).solver


@pytest.mark.parametrize("turn", [1, 1j, -1 - 1j][: 3 if dx.IS_COMPLEX else 1])
def test_steps_of_amg_contract_on_one_component_of_an_eddy_current(turn):
    """The auxiliary spaces follow one another, so one that diverges would ruin the cycle."""
    V = fem.functionspace(mesh := dx.spread(14, 3), ("P", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    iron = dx.by_cell(mesh, lambda x: (abs(x - 0.4) < 0.25).all(axis=0))
    a = (ufl.inner(u.dx(0), v.dx(0)) + ufl.inner(u.dx(1), v.dx(1))) / (1 + 499 * iron)
    a += (1 + (1j if dx.IS_COMPLEX else 1) * 1e3 * iron) * ufl.inner(u, v)
    with Owner(mesh.comm) as owner:
        (A := owner.keep(dx.dolfinx.fem.petsc.assemble_matrix(dx.form(a * ufl.dx)))).assemble()
        A.scale(turn)
        check = owner.residual_check(A)
        cycle = algebraic_cycle(owner, owner.keep(A.copy()), check.sizes > 0)
        residual, energies = check.probe, []
        for _ in range(30):
            residual = residual - check.product(step := cycle(residual))
            energies.append(abs(owner.ranks.sum(np.vdot(step, check.product(step)))))
    assert (np.diff(energies) < 0).all() and energies[-1] < 1e-3 * energies[0]
