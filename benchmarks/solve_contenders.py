"""Whole solves in each library: from node and cell arrays to the solution.

Each returns the DoFs, the steps, and the load's work on the solution, which all must agree on.
"""

from contextlib import nullcontext

import numpy as np
from contenders import OPTIMISED, dolfinx_mesh, ngsolve_mesh
from scipy.sparse.linalg import LinearOperator, cg

import basix_tn_elements as tn
from basix_tn_elements.solvers import krylov

RTOL = 1e-8


def source(x, dim):
    """Quadratic, so that every library integrates it exactly, and not free of divergence."""
    return [1 + x[(i + 1) % dim] * x[i] - x[(i + 2) % dim] * x[(i + 1) % dim] for i in range(dim)]


def counted(solve):
    """Run one of our solvers, and return its result and the steps of its first iteration."""
    iterations, start = [], krylov.Iteration.__init__

    def record(self, *args, **kwargs):
        iterations.append(self)
        start(self, *args, **kwargs)

    krylov.Iteration.__init__ = record
    try:
        return solve(), iterations[0].steps if iterations else 0
    finally:
        krylov.Iteration.__init__ = start


def ours(case, solver="iterative", **data):
    """``stiffness + mass`` with metal walls. The work is found later, outside the clock."""
    mesh, steps = tn.Mesh(case.nodes, case.cells), []

    def load(x):
        return source(x, case.dim)

    if case.family == "N2E":
        options = {"epsilon": -1.0, "solver": solver, "rtol": RTOL} | data
        (V, u), steps = counted(lambda: tn.solve_maxwell(mesh, case.degree, load, **options))
    else:
        V = tn.Space(mesh, "BDM", case.degree)
        fixed, b = V.boundary_dofs(), tn.load_vector(V, load, quadrature_degree=case.degree + 2)
        A, free = tn.operator(V, 1.0, 1.0), np.ones(V.ndofs)
        free[fixed] = 0
        inner = LinearOperator((V.ndofs,) * 2, lambda x: free * (A @ x), dtype=float)
        P = tn.preconditioner(V, fixed=fixed)
        u, steps = cg(inner, free * b, rtol=RTOL, M=P, callback=steps.append)[0], len(steps)
    return V.ndofs, steps, lambda: tn.load_vector(V, load) @ u


def ngsolve(case, threads=1):
    import ngsolve as ng

    ng.SetNumThreads(threads)
    with ng.TaskManager() if threads > 1 else nullcontext():
        return _ngsolve(case)


def _ngsolve(case):
    """BDDC with static condensation; the boundary's facets are found outside the clock."""
    import ngsolve as ng
    from ngsolve.krylovspace import CGSolver

    kind, D = (ng.HCurl, ng.curl) if case.family == "N2E" else (ng.HDiv, ng.div)
    V = kind(ngsolve_mesh(case), order=case.degree, dirichlet=".*")
    (u, v), solution = V.TnT(), ng.GridFunction(V)
    a = ng.BilinearForm(
        D(u) * D(v) * ng.dx + u * v * ng.dx, symmetric=True, condense=True, symmetric_storage=True
    )
    bddc = ng.Preconditioner(a, "bddc", inverse="sparsecholesky")
    load = ng.CF(tuple(source((ng.x, ng.y, ng.z), case.dim)))
    f = ng.LinearForm(load * v * ng.dx(bonus_intorder=max(0, 2 - case.degree))).Assemble()
    a.Assemble()
    inverse = CGSolver(a.mat, bddc.mat, tol=RTOL, maxiter=2000)
    condensed = (f.vec + a.harmonic_extension_trans * f.vec).Evaluate()
    solution.vec.data = inverse * condensed
    solution.vec.data += a.harmonic_extension * solution.vec
    solution.vec.data += a.inner_solve * f.vec
    return V.ndof, inverse.iterations - 1, lambda: ng.InnerProduct(f.vec, solution.vec)


def dolfinx(case, element=None, comm=None):
    """With our operator and our preconditioner in PETSc's CG."""
    from mpi4py import MPI  # noqa: F401

    import ufl
    from dolfinx import fem, mesh
    from dolfinx.fem import petsc
    from petsc4py import PETSc

    from basix_tn_elements import fenicsx

    domain, k = dolfinx_mesh(case, comm), case.degree
    V = fem.functionspace(domain, (element or case.family, k))
    v = ufl.TestFunction(V)
    domain.topology.create_connectivity(case.dim - 1, case.dim)
    walls = fem.locate_dofs_topological(
        V, case.dim - 1, mesh.exterior_facet_indices(domain.topology)
    )
    bcs = [fem.dirichletbc(fem.Function(V), walls)]
    L = ufl.inner(ufl.as_vector(source(ufl.SpatialCoordinate(domain), case.dim)), v) * ufl.dx
    b = petsc.assemble_vector(fem.form(L, jit_options=OPTIMISED))
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(b, bcs)
    ksp, x = PETSc.KSP().create(domain.comm), b.duplicate()
    ksp.setOperators(fenicsx.operator(V, 1.0, 1.0, bcs), fenicsx.preconditioner(V, 1.0, 1.0, bcs))
    ksp.setType("cg")
    ksp.getPC().setType("mat")
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=RTOL)
    ksp.solve(b, x)
    work = b.dot(x)
    return V.dofmap.index_map.size_global, ksp.getIterationNumber(), lambda: work


def our_darcy(case, permeability):
    mesh = tn.Mesh(case.nodes, case.cells)
    options = {"permeability": permeability, "solver": "iterative", "rtol": RTOL}
    (V, Q, _, p), steps = counted(lambda: tn.solve_mixed_poisson(mesh, case.degree, 1.0, **options))
    return V.ndofs + Q.ndofs, steps, lambda: tn.load_vector(Q, 1.0) @ p


def ngsolve_darcy(case, permeability):
    """Hybridised and condensed, with BDDC on the facets' pressures."""
    import ngsolve as ng
    from ngsolve.krylovspace import CGSolver

    mesh, k = ngsolve_mesh(case), case.degree
    parts = (
        ng.Discontinuous(ng.HDiv(mesh, order=k)),
        ng.L2(mesh, order=k - 1, lowest_order_wb=False),
    )
    X = parts[0] * parts[1] * ng.FacetFESpace(mesh, order=k, dirichlet=".*")
    ((u, p, trace), (v, q, test)), n = X.TnT(), ng.specialcf.normal(case.dim)
    resistance, solution = ng.GridFunction(ng.L2(mesh, order=0)), ng.GridFunction(X)
    resistance.vec.FV().NumPy()[:] = 1 / permeability
    a = ng.BilinearForm(X, symmetric=True, condense=True, symmetric_storage=True)
    a += (-resistance * u * v + p * ng.div(v) + q * ng.div(u)) * ng.dx
    a += -(u * n * test + v * n * trace) * ng.dx(element_boundary=True)
    bddc, f = (
        ng.Preconditioner(a, "bddc", inverse="sparsecholesky"),
        ng.LinearForm(q * ng.dx).Assemble(),
    )
    a.Assemble()
    inverse = CGSolver(a.mat, bddc.mat, tol=RTOL, maxiter=2000)
    solution.vec.data = inverse * (f.vec + a.harmonic_extension_trans * f.vec).Evaluate()
    solution.vec.data += a.harmonic_extension * solution.vec
    solution.vec.data += a.inner_solve * f.vec
    return X.ndof, inverse.iterations - 1, lambda: ng.InnerProduct(f.vec, solution.vec)
