"""A filter with two irises in a WR-90 guide, at 100 frequencies. Needs complex DOLFINx."""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import cross, curl, ds, dx, inner

n, count = map(int, sys.argv[1:]) if sys.argv[1:] else (4, 100)
width, height, length = 22.86e-3, 10.16e-3, 76e-3
domain = mesh.create_box(
    MPI.COMM_WORLD, [[0, 0, 0], [width, height, length]], [2 * n, n + 1, 8 * n]
)


def is_metal(x):
    at_iris = np.isclose(x[2], 3 * length / 8) | np.isclose(x[2], 5 * length / 8)
    return at_iris & (abs(x[0] - width / 2) > 0.249 * width)


V = fem.functionspace(domain, ("N1curl", 2))
sides = [
    lambda x, i=i, c=c: np.isclose(x[i], c) for i, c in ((0, 0), (0, width), (1, 0), (1, height))
]
facets = np.concatenate([mesh.locate_entities(domain, 2, where) for where in (is_metal, *sides)])
domain.topology.create_connectivity(2, 3)
bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 2, facets))]
E, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
k, normal = fem.Constant(domain, 200 + 0j), ufl.FacetNormal(domain)
beta, mode = ufl.sqrt(k**2 - (np.pi / width) ** 2), ufl.sin(np.pi * x[0] / width)
a = (inner(curl(E), curl(v)) - k**2 * inner(E, v)) * dx
a += 1j * beta * inner(cross(normal, E), cross(normal, v)) * ds
L = 1j * beta * (1 - normal[2]) * normal[2] ** 2 * mode * ufl.conj(v[1]) * ds(degree=4)
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="filter_")
S21 = fem.form(
    (1 + normal[2]) * normal[2] ** 2 * mode * problem.u[1] / (width * height) * ds(degree=4)
)

passed = 0.0
for frequency in np.linspace(8.5e9, 11e9, count):
    k.value = 2 * np.pi * frequency / 299_792_458
    problem.solve()
    passed += abs(domain.comm.allreduce(fem.assemble_scalar(S21))) ** 2 / count
if domain.comm.rank == 0:
    print(passed)
