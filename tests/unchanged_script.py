"""A script that knows nothing of this package, and solves in each way that DOLFINx's users do."""

import json

from mpi4py import MPI

import dolfinx
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from dolfinx.nls.petsc import NewtonSolver
from petsc4py import PETSc
from slepc4py import SLEPc
from ufl import curl, dx, inner

IS_OLD = dolfinx.__version__.startswith("0.9")
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
domain = mesh.create_unit_cube(MPI.COMM_WORLD, 5, 5, 5)
V = fem.functionspace(domain, ("N1curl", 2))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
a, L = (inner(curl(u), curl(v)) + 9 * inner(u, v)) * dx, inner(x[0] * x, v) * dx
K, M = (petsc.assemble_matrix(fem.form(f)) for f in (a, inner(u, v) * dx))
K.assemble()
M.assemble()
found = {}


def problem(name, options, form=a, load=L):
    prefix = {} if IS_OLD else {"petsc_options_prefix": f"p{len(found)}_"}
    made = petsc.LinearProblem(form, load, petsc_options=options, **prefix)
    size, ksp = made.solve().x.petsc_vec.norm(), made.solver
    found[name] = [size, ksp.getType(), ksp.getPC().getType(), ksp.its, ksp.is_converged]
    return made


def own_solver(A):
    ksp = PETSc.KSP().create(domain.comm)
    ksp.setOperators(A)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")
    return ksp


first = problem("LU", LU | {"mat_mumps_icntl_7": 2})
b, y = first.b, first.b.duplicate()
factors = first.solver.getPC().getFactorMatrix()
factors.solve(b, y)
found["its factors"] = [y.norm(), factors.getMumpsIcntl(7), factors.getMumpsInfog(1)]
problem("LU in GMRES", {"pc_type": "lu"})
problem("an iteration", {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 3})
p, q = ufl.TrialFunction(Q := fem.functionspace(domain, ("P", 1))), ufl.TestFunction(Q)
problem("small", LU, inner(p, q) * dx, inner(x[0], q) * dx).solve()

A = K + 2 * M
ksp = own_solver(A)
ksp.getPC().setFactorSetUpSolverType()
ksp.getPC().getFactorMatrix().setMumpsIcntl(icntl=14, ival=70)
for name in ("own KSP", "reused", "renewed"):
    ksp.getPC().setReusePreconditioner(name == "reused")
    ksp.solve(b, y)
    found[name] = [y.norm(), ksp.getPC().getType(), ksp.reason]
    A.axpy(1, M)
ksp.solveTranspose(b, y)
found["transposed"] = [y.norm(), isinstance(ksp, PETSc.KSP)]
A = K.copy()
(ksp := own_solver(A)).solve(b, y)
A.scale(2)
ksp.getPC().getFactorMatrix().solve(b, y)
found["factors of the matrix as it was"] = [y.norm()]
(ksp := own_solver(K)).solve(b, y)
if domain.comm.rank == 0:
    assert ksp.getPC().getFactorMatrix().getMumpsInfog(1) == 0
(ksp := own_solver(0 * K)).solve(b, y)
found["singular"] = [ksp.reason]

w = fem.Function(V)
F = (inner(curl(w), curl(v)) + (1 + ufl.dot(w, w)) * inner(w, v) - 3 * inner(x, v)) * dx(degree=4)
J = ufl.derivative(F, w, u)
posed = petsc.NonlinearProblem if IS_OLD else petsc.NewtonSolverNonlinearProblem
newton = NewtonSolver(domain.comm, posed(F, w, J=J))
found["NewtonSolver"] = [*newton.solve(w), w.x.petsc_vec.norm()]
w.x.array[:] = 0
newton, steps = dolfinx.cpp.nls.petsc.NewtonSolver(domain.comm), posed(F, w, J=J)
newton.setF(steps.F, w.x.petsc_vec.duplicate())
newton.setJ(steps.J, petsc.create_matrix(steps.a))
newton.set_form(steps.form)
found["its C++ base"] = [*newton.solve(w.x.petsc_vec), w.x.petsc_vec.norm()]
if not IS_OLD:
    w.x.array[:] = 0
    snes = petsc.NonlinearProblem(F, w, J=J, petsc_options=LU, petsc_options_prefix="n_")
    snes.solve()
    found["SNES"] = [snes.solver.its, snes.solver.reason, w.x.petsc_vec.norm()]

for name, solver, operators, target in (
    ("EPS", SLEPc.EPS(), (K, M), 30.0),
    ("PEP", SLEPc.PEP(), ([K, 0 * M, -1 * M],), 5.4),
):
    solver.create(domain.comm).setOperators(*operators)
    solver.setDimensions(3)
    solver.setTarget(target)
    solver.getST().setType("sinvert")
    if name == "PEP":  # which would otherwise iterate
        solver.setFromOptions()
    solver.solve()
    found[name] = [solver.getEigenpair(0).real, solver.getST().getKSP().getPC().getType()]

if domain.comm.rank == 0:
    print(json.dumps(found))
