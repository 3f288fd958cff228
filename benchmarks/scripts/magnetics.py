"""A coil's field in iron that saturates, by Newton's method. Plain DOLFINx."""

import sys

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

n = int(sys.argv[1]) if sys.argv[1:] else 4
domain = mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n)
V = fem.functionspace(domain, ("N1curl", 3))
A, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
iron = fem.Function(fem.functionspace(domain, ("DG", 0)))
iron.interpolate(lambda x: x[0] < 0.5)
domain.topology.create_connectivity(2, 3)
walls = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(domain.topology))

B, dx = ufl.curl(A), ufl.dx(degree=6)
reluctance = 1 - iron * 0.99 / (1 + ufl.dot(B, B))
current = 5 * ufl.as_vector([0.5 - x[1], x[0] - 0.5, 0])
F = (reluctance * ufl.inner(B, ufl.curl(v)) + 1e-4 * ufl.inner(A, v) - ufl.inner(current, v)) * dx
options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
options |= {"snes_rtol": 1e-10, "snes_error_if_not_converged": True}
bcs = [fem.dirichletbc(fem.Function(V), walls)]
NonlinearProblem(F, A, bcs=bcs, petsc_options=options, petsc_options_prefix="iron_").solve()
print(domain.comm.allreduce(fem.assemble_scalar(fem.form(ufl.inner(B, B) * dx))).real)
