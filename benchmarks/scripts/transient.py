"""Two implicit steps of eddy currents in a plate, with a KSP of its own. Plain DOLFINx."""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl import curl, dx, inner

n = int(sys.argv[1]) if sys.argv[1:] else 15
domain = mesh.create_box(MPI.COMM_WORLD, [[-0.15] * 3, [0.15] * 3], [n] * 3)
V = fem.functionspace(domain, ("N1curl", 2))
A, u, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
sigma, coil = (fem.Function(fem.functionspace(domain, ("DG", 0))) for _ in range(2))
sigma.interpolate(
    lambda x: np.where((abs(x[:2]).max(axis=0) < 0.09) & (abs(x[2]) < 0.01), 3.5e7, 1)
)
coil.interpolate(lambda x: (abs(x[:2]).max(axis=0) < 0.05) & (abs(x[2] - 0.05) < 0.02))
domain.topology.create_connectivity(2, 3)
walls = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(domain.topology))
bcs, dt, nu = [fem.dirichletbc(fem.Function(V), walls)], 1e-3, 1 / (4e-7 * np.pi)
a = fem.form((nu * inner(curl(u), curl(v)) + sigma / dt * inner(u, v)) * dx)
L = fem.form((1e4 * coil * ufl.conj(curl(v)[2]) + sigma / dt * inner(A, v)) * dx)
K = petsc.assemble_matrix(a, bcs)
K.assemble()

ksp = PETSc.KSP().create(domain.comm)
ksp.setOperators(K)
ksp.setType("preonly")
ksp.getPC().setType("lu")
ksp.getPC().setFactorSolverType("mumps")
for _ in range(2):
    b = petsc.assemble_vector(L)
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(b, bcs)
    ksp.solve(b, A.x.petsc_vec)
    A.x.scatter_forward()
work = abs(b.dot(A.x.petsc_vec))
if domain.comm.rank == 0:
    print(work)
