"""Four antennas in an open box, one after the other. Needs complex DOLFINx."""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import cross, curl, ds, dx, inner

cells = int(sys.argv[1]) if sys.argv[1:] else 11
domain = mesh.create_box(MPI.COMM_WORLD, [[-0.5] * 3, [0.5] * 3], [cells] * 3)
V = fem.functionspace(domain, ("N1curl", 2))
E, v, n, k = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(domain), 2 * np.pi
place = fem.Constant(domain, np.zeros(3, dtype=complex))
r = ufl.SpatialCoordinate(domain) - place
a = (inner(curl(E), curl(v)) - k**2 * inner(E, v)) * dx - 1j * k * inner(
    cross(n, E), cross(n, v)
) * ds
L = inner(ufl.as_vector([0, 0, ufl.exp(-25 * ufl.dot(r, r))]), v) * dx(degree=4)
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, petsc_options=options, petsc_options_prefix="antennas_")

power = 0.0
for x in (-0.15, -0.05, 0.05, 0.15):
    place.value[0] = x
    problem.solve()
    power += abs(problem.b.dot(problem.x).imag)
if domain.comm.rank == 0:
    print(power)
