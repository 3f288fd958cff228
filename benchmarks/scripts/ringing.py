"""A pulse that rings in a small cavity: 600 loads on one matrix. Plain DOLFINx."""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl import curl, dx, inner

n = int(sys.argv[1]) if sys.argv[1:] else 12
domain = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [0.3, 0.2, 0.1]], [n, n, n])
V = fem.functionspace(domain, ("N1curl", 1))
u, v, step = ufl.TrialFunction(V), ufl.TestFunction(V), 0.01  # the step is c dt, in metres
K = petsc.assemble_matrix(fem.form((inner(u, v) + step**2 / 4 * inner(curl(u), curl(v))) * dx))
M = petsc.assemble_matrix(fem.form(inner(u, v) * dx))
K.assemble()
M.assemble()
ksp = PETSc.KSP().create(domain.comm)
ksp.setOperators(K)
ksp.setType("preonly")
ksp.getPC().setType("lu")

pulse = fem.Function(V)
pulse.interpolate(lambda x: np.outer([0, 0, 1], np.exp(-400 * ((x[:2] - 0.1) ** 2).sum(axis=0))))
now, old, mean, b = (pulse.x.petsc_vec.copy() for _ in range(4))
for _ in range(600):
    M.mult(now, b)
    ksp.solve(b, mean)
    now, old = 4 * mean - 2 * now - old, now
M.mult(now, b)
energy = abs(b.dot(now))
if domain.comm.rank == 0:
    print(energy)
