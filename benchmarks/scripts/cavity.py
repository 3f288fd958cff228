"""The lowest resonances of a metal box with a graded filling, by SLEPc. Plain DOLFINx."""

import sys

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from slepc4py import SLEPc

n = int(sys.argv[1]) if sys.argv[1:] else 4
domain = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [1, 0.8, 0.6]], [n] * 3)
V = fem.functionspace(domain, ("N2curl", 4))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
domain.topology.create_connectivity(2, 3)
walls = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(fem.Function(V), walls)]
K = assemble_matrix(fem.form(ufl.inner(ufl.curl(u), ufl.curl(v)) * ufl.dx), bcs, 1e6)
M = assemble_matrix(fem.form((1 + x[0]) * ufl.inner(u, v) * ufl.dx), bcs)
K.assemble()
M.assemble()

solver = SLEPc.EPS().create(domain.comm)
solver.setOperators(K, M)
solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
solver.setDimensions(4)
solver.setTarget(28.0)
solver.getST().setType("sinvert")
solver.getST().getKSP().getPC().setType("cholesky")
solver.getST().getKSP().getPC().setFactorSolverType("mumps")
solver.solve()
print(min(solver.getEigenvalue(i).real for i in range(4)))
