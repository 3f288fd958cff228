"""A plane wave meets a lossy block inside a perfectly matched layer, at three frequencies.

Plain DOLFINx, in a complex build. The argument is the number of cubes along an edge.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

n = int(sys.argv[1]) if sys.argv[1:] else 6
domain = mesh.create_box(MPI.COMM_WORLD, [[-1.5] * 3, [1.5] * 3], [n] * 3)
cells = np.arange(domain.topology.index_map(3).size_local, dtype=np.int32)
reach = abs(mesh.compute_midpoints(domain, 3, cells)).max(axis=1)
BLOCK, AIR, LAYER = 1, 2, 3
tags = mesh.meshtags(domain, 3, cells, (1 + np.searchsorted([0.5, 1.0], reach)).astype(np.int32))
dx = ufl.Measure("dx", domain, subdomain_data=tags, metadata={"quadrature_degree": 6})

V = fem.functionspace(domain, ("N1curl", 3))
E, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
k, epsilon = fem.Constant(domain, 1 + 0j), fem.Constant(domain, 4 + 0.5j)
s = [1 + 20j / k * ufl.max_value(abs(x[i]) - 1, 0) ** 2 for i in range(3)]
stretch = ufl.diag(ufl.as_vector([s[1] * s[2] / s[0], s[0] * s[2] / s[1], s[0] * s[1] / s[2]]))
a = ufl.inner(ufl.curl(E), ufl.curl(v)) * dx((BLOCK, AIR))
a -= k**2 * epsilon * ufl.inner(E, v) * dx(BLOCK) + k**2 * ufl.inner(E, v) * dx(AIR)
a += ufl.inner(ufl.inv(stretch) * ufl.curl(E), ufl.curl(v)) * dx(LAYER)
a -= k**2 * ufl.inner(stretch * E, v) * dx(LAYER)
incident = ufl.as_vector([ufl.exp(1j * k * x[2]), 0, 0])
L = k**2 * (epsilon - 1) * ufl.inner(incident, v) * dx(BLOCK)

direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, petsc_options=direct, petsc_options_prefix="scattering_")
total = problem.u + incident
absorbed, powers = fem.form(ufl.inner(total, total) * dx(BLOCK)), []
for k.value in (1.5, 2.0, 2.5):
    problem.solve()
    powers.append(domain.comm.allreduce(fem.assemble_scalar(absorbed)).real)
print(sum(powers))
