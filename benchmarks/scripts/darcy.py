"""Flow through a medium with a random permeability tensor, in mixed form. Plain DOLFINx."""

import sys

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

n, degree = map(int, sys.argv[1:]) if sys.argv[1:] else (6, 3)
domain = mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n)
parts = [
    basix.ufl.element(name, "tetrahedron", k) for name, k in (("BDM", degree), ("DG", degree - 1))
]
W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
(u, p), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(domain)
logarithm = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
logarithm.interpolate(lambda x: np.sin(40 * x[0] * x[1] + 17 * x[2]))
K = ufl.exp(logarithm) * ufl.as_matrix([[1, 0.2, 0], [0.2, 1, 0], [0, 0, 0.1]])

dx, normal = ufl.dx(degree=2 * degree + 1), ufl.FacetNormal(domain)
a = (ufl.inner(ufl.inv(K) * u, v) - ufl.inner(p, ufl.div(v)) - ufl.inner(ufl.div(u), q)) * dx
L = -ufl.inner((1 - x[0]) * normal, v) * ufl.ds
direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
velocity = ufl.split(
    LinearProblem(a, L, petsc_options=direct, petsc_options_prefix="darcy_").solve()
)[0]
print(domain.comm.allreduce(fem.assemble_scalar(fem.form(velocity[0] * dx))).real)
