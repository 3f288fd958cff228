"""A dipole in a metal box with a dielectric, at degree 1. Plain DOLFINx."""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import curl, dx, inner

n = int(sys.argv[1]) if sys.argv[1:] else 28
domain = mesh.create_box(MPI.COMM_WORLD, [[-0.1] * 3, [0.1] * 3], [n] * 3)
V = fem.functionspace(domain, ("N1curl", 1))
E, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
epsilon = fem.Function(fem.functionspace(domain, ("DG", 0)))
epsilon.interpolate(lambda x: np.where(x[2] < -0.05, 2.2, 1.0))
domain.topology.create_connectivity(2, 3)
walls = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(domain.topology))
a = (inner(curl(E), curl(v)) - 41.0**2 * epsilon * inner(E, v)) * dx
L = ufl.exp(-2500 * ufl.dot(x, x)) * ufl.conj(v[2]) * dx(degree=2)
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
bcs = [fem.dirichletbc(fem.Function(V), walls)]
problem = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="wave_")
work = abs(problem.b.dot(problem.solve().x.petsc_vec))
if domain.comm.rank == 0:
    print(work)
