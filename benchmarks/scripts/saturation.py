"""A coil around an iron core that saturates, in SI units, by Newton's method. Plain DOLFINx."""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

n = int(sys.argv[1]) if sys.argv[1:] else 15
domain = mesh.create_box(MPI.COMM_WORLD, [[-0.15] * 3, [0.15] * 3], [n] * 3)
V = fem.functionspace(domain, ("N1curl", 2))
A, v = fem.Function(V), ufl.TestFunction(V)
iron, coil = (fem.Function(fem.functionspace(domain, ("DG", 0))) for _ in range(2))
iron.interpolate(lambda x: (abs(x[:2]).max(axis=0) < 0.03) & (abs(x[2]) < 0.11))
coil.interpolate(lambda x: (abs(x[:2]).max(axis=0) < 0.07) & (abs(x[2]) < 0.05))
domain.topology.create_connectivity(2, 3)
walls = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(domain.topology))

B, dx, nu0 = ufl.curl(A), ufl.dx(degree=2), 1 / (4e-7 * np.pi)
saturation = ufl.dot(B, B) ** 2 / (ufl.dot(B, B) ** 2 + 150)
nu = nu0 * (1 - iron * 0.999 * (1 - saturation))
F = (nu * ufl.inner(B, ufl.curl(v)) + 1e-2 * nu0 * ufl.inner(A, v)) * dx
F -= 1.5e6 * coil * ufl.conj(ufl.curl(v)[2]) * dx
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
options |= {"snes_rtol": 1e-9, "snes_error_if_not_converged": True}
bcs = [fem.dirichletbc(fem.Function(V), walls)]
NonlinearProblem(F, A, bcs=bcs, petsc_options=options, petsc_options_prefix="iron_").solve()
energy = domain.comm.allreduce(fem.assemble_scalar(fem.form(ufl.inner(B, B) * dx))).real
if domain.comm.rank == 0:
    print(energy)
