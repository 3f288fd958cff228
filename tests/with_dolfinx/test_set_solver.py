"""`set_solver` side by side with PETSc's LU. Each test holds on any number of ranks."""

import pytest

pytestmark = [pytest.mark.dolfinx, pytest.mark.filterwarnings("error::UserWarning")]
dx = pytest.importorskip("dolfinx_helpers", reason="DOLFINx is not installed")

from contextlib import nullcontext

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx_helpers import PHASE, close, spread, viewed, walls
from petsc4py import PETSc
from slepc4py import SLEPc
from ufl import curl, div, grad, inner

from basix_tn_elements import fenicsx
from basix_tn_elements.fenicsx import libraries
from basix_tn_elements.fenicsx.preconditioners import factors

ROUTES = pytest.mark.parametrize("route", [nullcontext, dx.iterating], ids=["factors", "multigrid"])


class Maxwell:
    """A matrix that is assembled again for each mass."""

    def __init__(self, V, skew=0.0, mass=1.0):
        u, v, self.V = ufl.TrialFunction(V), ufl.TestFunction(V), V
        self._mass, skew = (fem.Constant(V.mesh, PETSc.ScalarType(c)) for c in (mass, skew))
        a = inner(curl(u), curl(v)) + self._mass * (inner(u, v) + skew * inner(u[0], v[1]))
        self._form = fenicsx.form(a * ufl.dx, jit_options=dx.JIT)
        self.A, self._load = dolfinx.fem.petsc.create_matrix(self._form), dx.random_function(V)
        self.b = self._load.x.petsc_vec
        self.assemble(mass)

    def assemble(self, mass):
        self._mass.value = mass
        self.A.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self.A, self._form, bcs=walls(self.V)).assemble()


def solver(A, V=None, kind="preonly"):
    """Ours if there is a space, and otherwise MUMPS's LU."""
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(A)
    ksp.setType(kind)
    choose(ksp.getPC(), V)
    return ksp


def choose(pc, V):
    if V is None:
        pc.setType("lu")
        pc.setFactorSolverType("mumps")
    else:
        fenicsx.set_solver(pc, V)


def solved(ksp, b, method="solve"):
    getattr(ksp, method)(b, x := b.duplicate())
    return x.array.copy()


def columns(ksp, problem, method):
    b = problem.b
    B = PETSc.Mat().createDense((b.getSizes(), (None, 2)), comm=b.comm).setUp()
    B.getDenseArray()[:] = np.c_[b.array, b.array[::-1]]
    B.assemble()
    getattr(ksp, method)(B, X := B.duplicate())
    return X.getDenseArray().copy()


def from_a_guess(ksp, problem):
    ksp.setInitialGuessNonzero(ksp.getType() != "preonly")
    ksp.solve(problem.b, x := problem.b.copy())
    return x.array.copy()


def changed(ksp, problem, reuse=False):
    solved(ksp, problem.b)
    ksp.getPC().setReusePreconditioner(reuse)
    ksp.setTolerances(rtol=1e-10)
    problem.assemble(1.3)
    return solved(ksp, problem.b)


def absolute(ksp, problem):
    ksp.setTolerances(rtol=0, atol=1e-6)
    return solved(ksp, problem.b)


def after_a_reset(ksp, problem):
    solved(ksp, problem.b)
    ksp.reset()
    ksp.setOperators(2 * problem.A)
    return solved(ksp, problem.b)


CALLS = {
    "solve": lambda ksp, p: solved(ksp, p.b),
    "zero": lambda ksp, p: 1 + solved(ksp, 0 * p.b),
    "transpose": lambda ksp, p: solved(ksp, p.b, "solveTranspose"),
    "apply": lambda ksp, p: solved(ksp.getPC(), p.b, "apply"),
    "apply the transpose": lambda ksp, p: solved(ksp.getPC(), p.b, "applyTranspose"),
    "columns": lambda ksp, p: columns(ksp, p, "matSolve"),
    "transposed columns": lambda ksp, p: columns(ksp, p, "matSolveTranspose"),
    "guess": from_a_guess,
    "atol": absolute,
    "new matrix": changed,
    "reuse": lambda ksp, p: changed(ksp, p, reuse=True),
    "reset": after_a_reset,
}


@ROUTES
@pytest.mark.parametrize("skew", [0, 0.7])
@pytest.mark.parametrize("kind", ["preonly", "gmres", "bcgs"])
def test_petscs_rules_hold(route, skew, kind):
    problem = Maxwell(fem.functionspace(spread(4, 2), ("N1curl", 2)), skew * PHASE)
    for name, call in CALLS.items():
        results, reports = [], []
        for V in (problem.V, None):
            problem.assemble(1.0)
            ksp, steps = solver(problem.A, V, kind), []
            ksp.setMonitor(lambda _, step, __, steps=steps: steps.append(step))
            with route():
                results.append(call(ksp, problem))
            reports.append((ksp.getConvergedReason() > 0, ksp.getIterationNumber(), steps))
            ksp.destroy()
        assert close(*results, 1e-7), name
        assert reports[0] == reports[1] or (kind != "preonly" and name in ("reuse", "new matrix"))


def test_a_null_space_is_taken_from_the_load_and_a_singular_matrix_fails():
    p, q = ufl.TrialFunction(Q := fem.functionspace(spread(5, 2), ("P", 1))), ufl.TestFunction(Q)
    A, load = dx.ffcx_matrix(inner(grad(p), grad(q)) * ufl.dx), dx.random_function(Q)
    ksp, b = solver(A, Q), load.x.petsc_vec
    b.shift(1)
    with pytest.warns(UserWarning, match="preconditioner has failed: .* singular"):
        solved(ksp, b)
    assert ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED
    A.setNullSpace(constants := PETSc.NullSpace().create(constant=True, comm=A.comm))
    A.setTransposeNullSpace(constants)
    ksp.solve(b, x := b.duplicate())
    assert ksp.getConvergedReason() > 0 and abs(x.sum()) < 1e-9
    assert close((A @ x).array, b.array - b.sum() / b.size, 1e-10)


def test_a_hermitian_flag():
    problem = Maxwell(fem.functionspace(spread(3, 2), ("N1curl", 2)))
    expected = solved(solver(problem.A), problem.b)
    problem.A.setOption(PETSc.Mat.Option.HERMITIAN, True)
    assert close(solved(ksp := solver(problem.A, problem.V), problem.b), expected, 1e-10)
    assert "LDLᵀ" in viewed(ksp)


@pytest.mark.parametrize(
    ("shape", "cells", "degree", "mass", "choice"),
    [
        ((1, 1, 1), (5, 5, 5), 2, 1.0, "MUMPS's LDLᵀ, as it is the faster"),
        ((1, 1, 1), (14, 14, 14), 2, 1.0, "CG with multigrid"),
        ((150, 4, 4), (150, 4, 4), 2, 1.0, "MUMPS's LDLᵀ, as it is the faster"),
        ((1, 1, 1), (25, 25, 25), 1, -30.0, "MUMPS's LDLᵀ, as multigrid would have to factorise"),
    ],
    ids=["small", "large", "thin", "wave"],
)
def test_the_choice_with_nothing_patched(shape, cells, degree, mass, choice):
    mesh = dolfinx.mesh.create_box(dx.WORLD, [[0, 0, 0], shape], cells)
    problem = Maxwell(fem.functionspace(mesh, ("N1curl", degree)), mass=mass)
    (ksp := solver(problem.A, problem.V)).solve(problem.b, x := problem.b.duplicate())
    assert choice in viewed(ksp) and (problem.A @ x - problem.b).norm() < 1e-9 * problem.b.norm()
    ksp.destroy()


def test_a_sweep_keeps_its_factors_and_their_ordering_with_nothing_patched(monkeypatch):
    problem = Maxwell(fem.functionspace(spread(8, 3), ("N1curl", 2)))
    ksp, x, ways, made = solver(problem.A, problem.V), problem.b.duplicate(), [], []
    create = factors.Factors._create
    monkeypatch.setattr(factors.Factors, "_create", lambda *a: made.append(1) or create(*a))
    for mass in [*np.linspace(-10, -10.5, 12), -10.5e-6]:
        problem.assemble(mass)
        ksp.solve(problem.b, x)
        ways.append("kept" in viewed(ksp))
        assert (problem.A @ x - problem.b).norm() < 1e-9 * problem.b.norm() / min(1, -1e3 * mass)
    # The last mass has fallen so far that the old factors would not see an error in a gradient.
    assert sum(ways) >= 8 and not ways[0] and not ways[-1] and len(made) == 1


@ROUTES
def test_a_penalty_on_the_boundary_hides_no_error(route):
    V = fem.functionspace(mesh := spread(7, 3), ("N1curl", 2))
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(mesh, 0 * PHASE)
    penalties = dx.ffcx_matrix(k * inner(u, v) * ufl.dx, walls(V)).getDiagonal() * 1e30
    a, load = (
        fenicsx.form((inner(curl(u), curl(v)) + k * inner(u, v)) * ufl.dx),
        dx.random_function(V),
    )
    A, b = dolfinx.fem.petsc.create_matrix(a), penalties * load.x.petsc_vec
    ours, theirs = solver(A, V), solver(A)
    for k.value in (10, 10.1, 10.2):
        A.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(A, a).assemble()
        A.setDiagonal(penalties, PETSc.InsertMode.ADD_VALUES)
        with route():
            assert close(solved(ours, b), solved(theirs, b), 1e-6)


@ROUTES
def test_newtons_method(route):
    V = fem.functionspace(spread(3, 3), ("N1curl", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem, M = Maxwell(V), dx.ffcx_matrix(inner(u, v) * ufl.dx)

    def residual(_, x, f):
        (problem.A @ x + 0.1 * x * x * x - problem.b).copy(f)

    def jacobian(_, x, J, __):
        problem.A.copy(J)
        J.setDiagonal(0.3 * x * x, PETSc.InsertMode.ADD_VALUES)

    found = []
    for space in (V, None):
        snes = PETSc.SNES().create(M.comm)
        snes.setFunction(residual, problem.b.duplicate())
        snes.setJacobian(jacobian, problem.A.copy())
        snes.getKSP().setType("preonly")
        choose(snes.getKSP().getPC(), space)
        with route():
            snes.solve(None, x := 0 * problem.b)
        found.append((x.array.copy(), snes.getIterationNumber(), snes.getConvergedReason()))
    assert close(found[0][0], found[1][0], 1e-8) and found[0][1:] == found[1][1:]
    assert found[0][1] > 3 and found[0][2] > 0


@ROUTES
def test_shift_and_invert(route):
    V = fem.functionspace(spread(3, 3), ("N2curl", 2))
    u, v, found = ufl.TrialFunction(V), ufl.TestFunction(V), []
    K, M = (dx.ffcx_matrix(inner(f(u), f(v)) * ufl.dx, walls(V)) for f in (curl, lambda w: w))
    for space in (V, None):
        eps = SLEPc.EPS().create(K.comm)
        eps.setOperators(K, M)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setDimensions(3)
        eps.setTarget(18.0)
        eps.getST().setType("sinvert")
        eps.getST().getKSP().setType("preonly")
        choose(eps.getST().getKSP().getPC(), space)
        with route():
            eps.solve()
        found.append(np.sort([eps.getEigenvalue(i).real for i in range(3)]))
    assert close(*found, 1e-8) and np.allclose(found[0], 2 * np.pi**2, rtol=0.02)


@ROUTES
def test_a_block_of_a_fieldsplit_with_coupled_fields(route):
    """With exact blocks, a full Schur factorisation ends in one step."""
    parts = [basix.ufl.element(name, "triangle", 2) for name in ("P", "N1curl")]
    W = fem.functionspace(spread(5, 2), basix.ufl.mixed_element(parts))
    (p, u), (q, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = inner(curl(u), curl(v)) + inner(u + grad(p), v + grad(q)) + inner(grad(p), grad(q))
    A, load = dx.ffcx_matrix((a + inner(p, q)) * ufl.dx), dx.random_function(W)
    (pc := (ksp := solver(A, kind="fgmres")).getPC()).setType("fieldsplit")
    pc.setFieldSplitType(PETSc.PC.CompositeType.SCHUR)
    dx.split_fields(pc, W, (1, 0))
    ksp.setUp()
    field, schur = pc.getFieldSplitSubKSP()
    field.setType("preonly")
    fenicsx.set_solver(field.getPC(), W.sub(1))
    schur.setTolerances(rtol=1e-9)
    fenicsx.set_solver(schur.getPC(), W.sub(0))
    with route():
        found = solved(ksp, load.x.petsc_vec)
    assert close(found, solved(solver(A), load.x.petsc_vec), 1e-6) and ksp.getIterationNumber() == 1


@pytest.mark.parametrize("kind", ["mpi", "nest"])
def test_blocks_of_hexahedra(kind):
    mesh = dolfinx.mesh.create_unit_cube(dx.WORLD, 3, 3, 3, dolfinx.mesh.CellType.hexahedron)
    spaces = [fem.functionspace(mesh, element) for element in (("NCF", 1), ("DQ", 0))]
    (u, p), (v, q) = map(ufl.TrialFunction, spaces), map(ufl.TestFunction, spaces)
    a = [
        [1e12 * inner(u, v) * ufl.dx, -inner(p, div(v)) * ufl.dx],
        [inner(div(u), q) * ufl.dx, None],
    ]
    A = dx.block_matrix(dx.form(a), kind)
    x, b = A.createVecs()
    b.set(1)
    with dx.iterating():
        (ksp := solver(A, spaces)).solve(b, x)
    expected = solved(solver(B := dx.block_matrix(dx.form(a))), B.createVecLeft() + 1)
    assert close(x.array, expected, 1e-9) and "LDLᵀ, as multigrid needs" in viewed(ksp)


def test_refusals():
    problem = Maxwell(fem.functionspace(mesh := spread(3, 2), ("N1curl", 2)))
    for wrong in ([], [problem.V, None], mesh):
        with pytest.raises(TypeError, match="FunctionSpace"):
            fenicsx.set_solver(PETSc.PC().create(mesh.comm), wrong)
    with pytest.raises(PETSc.Error) as caught:
        solver(problem.A, [problem.V] * 2).setUp()
    assert "has shape" in str(caught.value.__cause__)


def test_a_petsc_without_mumps_is_named(monkeypatch):
    monkeypatch.setattr(libraries, "has_package", lambda name: name == "superlu_dist")
    libraries.factor_package.cache_clear()
    problem = Maxwell(fem.functionspace(spread(3, 2), ("N1curl", 2)))
    try:
        with pytest.warns(UserWarning, match="no MUMPS.*conda-forge"):
            ksp = solver(problem.A, problem.V)
    finally:
        libraries.factor_package.cache_clear()
    assert close(solved(ksp, problem.b), solved(solver(problem.A), problem.b), 1e-9)
    assert "SUPERLU_DIST's LU" in viewed(ksp)


def test_the_cycle_of_a_transpose_is_the_transposed_cycle():
    problem = Maxwell(fem.functionspace(spread(5, 2), ("N1curl", 2)), skew=1.5, mass=100.0)
    cycles = [PETSc.PC().create(problem.A.comm) for _ in range(2)]
    for pc, A in zip(cycles, (problem.A, problem.A.copy().transpose()), strict=True):
        pc.setOperators(A)
        fenicsx.set_multigrid(pc, problem.V)
    found = solved(cycles[0], problem.b, "applyTranspose")
    assert close(found, solved(cycles[1], problem.b, "apply"), 1e-10)
    assert not close(found, solved(cycles[0], problem.b, "apply"), 1e-2)
