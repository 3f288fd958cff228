"""An aluminium plate with a hole under a coil, at 50 Hz: ``plate.py CELLS [A | A-V | plain]``.

The mesh is graded towards the plate, and its inner nodes are moved and shuffled. A real build
takes one implicit time step of 1 / ω instead.
"""

import resource
import sys
import time

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem import petsc
from ufl import curl, dx, grad, inner

from basix_tn_elements import fenicsx
from basix_tn_elements.fenicsx import versions

WORLD, MU0, SIGMA = MPI.COMM_WORLD, 4e-7 * np.pi, 3.526e7
RATE = 100 * np.pi * (1j if np.iscomplexobj(default_scalar_type(0)) else 1)
# Along each axis, the planes between which the materials lie. The cells between them are even.
ACROSS = [-0.4, -0.15, -0.1, -0.05, 0.0, 0.05, 0.1, 0.15, 0.25, 0.4]
UP = [-0.3, -0.1, -0.02, -0.01, 0.0, 0.03, 0.06, 0.09, 0.17, 0.4]


def perturbed_mesh(n):
    cube, rng = (
        mesh.create_unit_cube(MPI.COMM_SELF, *[n if WORLD.rank == 0 else 1] * 3),
        np.random.default_rng(0),
    )
    x = cube.geometry.x * 9
    x += (abs(x - np.rint(x)) > 1e-9) * rng.uniform(-0.15, 0.15, x.shape) * 9 / n
    nodes = np.transpose(
        [np.interp(t, range(10), p) for t, p in zip(x.T, (ACROSS, ACROSS, UP), strict=True)]
    )
    order, share = rng.permutation(len(x)), slice(None if WORLD.rank == 0 else 0)
    cells = rng.permuted(np.argsort(order)[versions.geometry_dofmap(cube)], axis=1)
    geometry = ufl.Mesh(basix.ufl.element("P", "tetrahedron", 1, shape=(3,)))
    return mesh.create_mesh(WORLD, cells[share], e=geometry, x=nodes[order][share])


class Plate:
    def __init__(self, n, degree=2):
        self.mesh, self.degree = perturbed_mesh(n), degree
        self.sigma, self.turns = (
            fem.Function(fem.functionspace(self.mesh, ("DG", 0))) for _ in range(2)
        )

        def plate(x):
            hole = (abs(x[:2] + 0.05) < 0.05).all(axis=0)
            return SIGMA * ((abs(x[:2]) < 0.15).all(axis=0) & (abs(x[2] + 0.01) < 0.01) & ~hole)

        self.sigma.interpolate(plate)
        # 2,742 ampere-turns run around the sides of this block.
        self.turns.interpolate(
            lambda x: (
                2742 / 0.06 * ((abs(x[:2] - 0.05) < 0.1).all(axis=0) & (abs(x[2] - 0.06) < 0.03))
            )
        )

    def loss(self, way):
        """Return the mean loss in watts, and the problem."""
        parts = [basix.ufl.element(name, "tetrahedron", self.degree) for name in ("N1curl", "P")]
        W = fem.functionspace(
            self.mesh, basix.ufl.mixed_element(parts) if way == "A-V" else parts[0]
        )

        def fields(w):
            return (
                (ufl.split(w)[0], ufl.split(w)[0] + grad(ufl.split(w)[1]))
                if way == "A-V"
                else (w, w)
            )

        (A, E), (v, F) = fields(ufl.TrialFunction(W)), fields(ufl.TestFunction(W))
        sigma = self.sigma + (way == "plain")  # plain MUMPS gets 1 S/m in the air
        a = (inner(curl(A), curl(v)) / MU0 + RATE * sigma * inner(E, F)) * dx
        L = self.turns * ufl.conj(curl(v)[2]) * dx
        self.mesh.topology.create_connectivity(2, 3)
        outer, space = (
            mesh.exterior_facet_indices(self.mesh.topology),
            W.sub(0) if way == "A-V" else W,
        )
        bcs = [fem.dirichletbc(fem.Function(W), fem.locate_dofs_topological(space, 2, outer))]
        if way == "plain":
            options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
            prefix = versions.problem_options("plate_")
            problem = petsc.LinearProblem(a, L, bcs=bcs, petsc_options=options, **prefix)
        else:
            problem = fenicsx.LinearProblem(a, L, bcs=bcs)
        E = abs(RATE) * fields(problem.solve())[1]
        return WORLD.allreduce(
            fem.assemble_scalar(fem.form(self.sigma * inner(E, E) / 2 * dx))
        ).real, problem


if __name__ == "__main__":
    start = time.perf_counter()
    watts, solved = Plate(int(sys.argv[1])).loss(sys.argv[2])
    peak = WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9
    if WORLD.rank == 0:
        seconds, steps = time.perf_counter() - start, solved.solver.getIterationNumber()
        print(
            f"{solved.A.size[0]} unknowns, {watts:.6f} W, {seconds:.1f} s, {steps} steps, "
            f"{peak:.1f} GB"
        )
