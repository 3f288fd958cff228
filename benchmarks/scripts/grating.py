"""A sweep of a 2D cavity with a row of dielectric rods, at 40 frequencies. Plain DOLFINx."""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import curl, dx, inner

n = int(sys.argv[1]) if sys.argv[1:] else 70
domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [0.4, 0.3]], [n, n])
V = fem.functionspace(domain, ("N1curl", 2))
E, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
epsilon = fem.Function(fem.functionspace(domain, ("DG", 0)))
epsilon.interpolate(lambda x: np.where(np.hypot(x[0] % 0.08 - 0.04, x[1] - 0.15) < 0.02, 9.0, 1.0))
k = fem.Constant(domain, default_scalar_type(1))
a = (inner(curl(E), curl(v)) - k**2 * epsilon * inner(E, v)) * dx
L = ufl.exp(-2500 * ((x[0] - 0.1) ** 2 + (x[1] - 0.05) ** 2)) * ufl.conj(v[0]) * dx(degree=4)
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, petsc_options=options, petsc_options_prefix="grating_")
response = 0.0
for k.value in np.linspace(20, 40, 40):
    response += np.log(abs(problem.b.dot(problem.solve().x.petsc_vec)))
if domain.comm.rank == 0:
    print(response)
