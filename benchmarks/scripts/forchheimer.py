"""Darcy-Forchheimer flow in 2D, by Picard's iteration. Plain DOLFINx."""

import sys

from mpi4py import MPI

import basix.ufl
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import div, ds, dx, inner

n = int(sys.argv[1]) if sys.argv[1:] else 80
domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [10, 5]], [n, n])
parts = [basix.ufl.element("BDM", "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
(u, p), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(domain)
last = fem.Function(W)
speed = ufl.sqrt(inner(ufl.split(last)[0], ufl.split(last)[0]))
resistance = 1e6 * (2 + ufl.sin(x[0] * x[1])) + 1e8 * speed
a = resistance * inner(u, v) * dx(degree=3) - (inner(p, div(v)) + inner(div(u), q)) * dx
L = -inner(1e4 * (10 - x[0]) * ufl.FacetNormal(domain), v) * ds
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, petsc_options=options, petsc_options_prefix="picard_")
for _ in range(40):
    last.x.array[:] = problem.solve().x.array
power = abs(problem.b.dot(last.x.petsc_vec))
if domain.comm.rank == 0:
    print(power)
