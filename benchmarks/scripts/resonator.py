"""A dielectric resonator in a metal box, by SLEPc's default LU, on a graded mesh. Plain DOLFINx."""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from slepc4py import SLEPc

n = int(sys.argv[1]) if sys.argv[1:] else 10
domain = mesh.create_box(MPI.COMM_WORLD, [[-1] * 3, [1] * 3], [n, n, n + 2])
domain.geometry.x[:] = np.sinh(2 * domain.geometry.x) / np.sinh(2) * [0.02, 0.016, 0.012]
V = fem.functionspace(domain, ("N2curl", 2))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
epsilon = fem.Function(fem.functionspace(domain, ("DG", 0)))
epsilon.interpolate(lambda x: np.where(abs(x).max(axis=0) < 0.005, 38.0, 1.0))
domain.topology.create_connectivity(2, 3)
walls = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(fem.Function(V), walls)]
K = assemble_matrix(fem.form(ufl.inner(ufl.curl(u), ufl.curl(v)) * ufl.dx), bcs)
M = assemble_matrix(fem.form(epsilon * ufl.inner(u, v) * ufl.dx), bcs)
K.assemble()
M.assemble()

solver = SLEPc.EPS().create(domain.comm)
solver.setOperators(K, M)
solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
solver.setDimensions(4)
solver.setTarget(14_000.0)
solver.getST().setType("sinvert")
solver.solve()
if domain.comm.rank == 0:
    print(sum(solver.getEigenvalue(i).real for i in range(4)))
