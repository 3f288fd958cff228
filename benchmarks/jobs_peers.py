"""Our DOLFINx solvers against hypre's AMS, against MUMPS on mixed forms, and against a loop."""

import ctypes
import runpy
import sys
import time
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
import user_forms
from common import agree
from dolfinx import fem
from dolfinx.fem import petsc
from jobs_users import MUMPS, norm, solver_seconds
from petsc4py import PETSc
from scipy import sparse
from ufl import curl, dx, grad, inner
from user_forms import MU0, by_cell

from basix_tn_elements import fenicsx


def machine(cells):
    """Iron in a coil over an aluminium plate. The mass is that of a time step of 1 / ω at 50 Hz."""
    domain = user_forms.box(-0.15, 0.15, cells, rough=True)

    def block(half, z, height):
        return by_cell(domain, lambda x: (abs(x[:2]).max(axis=0) < half) & (abs(x[2] - z) < height))

    nu = 1 / (MU0 * (1 + 199 * block(0.04, 0.06, 0.05)))
    return domain, nu, 314 * 3.5e7 * block(0.1, -0.04, 0.03), 1e4 * block(0.07, 0.06, 0.03)


def without_zeros(matrix):
    matrix.data[abs(matrix.data) < 1e-12 * abs(matrix.data).max()] = 0
    matrix.eliminate_zeros()
    return PETSc.Mat().createAIJ(matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data))


def ams(degree, cells, cycle):
    """CG to 1e-8 in PETSc's default norm, with the set-up and the maps that it needs.

    The cycle is ours for None, and otherwise AMS's of that type.
    """
    domain, nu, sigma, coil = machine(cells)
    V, u, v, _ = user_forms.arguments(domain, degree)
    bcs, a = user_forms.metal(V), (nu * inner(curl(u), curl(v)) + (sigma + 1e6) * inner(u, v)) * dx
    (A := petsc.assemble_matrix(fenicsx.form(a), bcs)).assemble()
    petsc.set_bc(b := petsc.assemble_vector(fem.form(coil * curl(v)[2] * dx)), bcs)
    start, ksp = time.perf_counter(), PETSc.KSP().create(MPI.COMM_WORLD)
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-8, max_it=500)
    if cycle is None:
        fenicsx.set_multigrid(ksp.getPC(), V)
    else:
        (pc := ksp.getPC()).setType("hypre")
        pc.setHYPREType("ams")
        PETSc.Options()["pc_hypre_ams_cycle_type"] = cycle
        pc.setFromOptions()
        scalars, vectors = (fem.functionspace(domain, ("P", degree, *s)) for s in ([], [(3,)]))
        (G := petsc.discrete_gradient(scalars, V)).assemble()
        pc.setHYPREDiscreteGradient(without_zeros(sparse.csr_array(G.getValuesCSR()[::-1], G.size)))
        if degree == 1:
            axes = [fem.Function(V) for _ in range(3)]
            for field, axis in zip(axes, np.eye(3), strict=True):
                field.interpolate(lambda x, axis=axis: np.outer(axis, np.ones(x.shape[1])))
            pc.setHYPRESetEdgeConstantVectors(*(field.x.petsc_vec for field in axes))
        else:
            (interpolation := petsc.interpolation_matrix(vectors, V)).assemble()
            entries = sparse.csr_array(interpolation.getValuesCSR()[::-1], interpolation.size)
            maps = [without_zeros(entries[:, axis::3]) for axis in range(3)]
            # petsc4py's own wrapper of this function corrupts memory.
            whole, axes = without_zeros(entries), (ctypes.c_void_p * 3)(*(m.handle for m in maps))
            handles = [ctypes.c_void_p(item.handle) for item in (pc, whole)]
            library = ctypes.CDLL(PETSc.__file__)
            assert not library.PCHYPRESetInterpolations(handles[0], 3, None, None, handles[1], axes)
    ksp.solve(b, x := b.duplicate())
    seconds = time.perf_counter() - start
    return {
        "seconds": seconds,
        "steps": ksp.its,
        "size": b.size,
        "work": b.dot(x),
        "reason": ksp.reason,
    }


def mixed(name, degree, cells):
    """The solver's set-up and solve, against MUMPS's LDLᵀ on the same matrix."""
    fenicsx.accelerate()
    domain, nu, sigma, coil = machine(cells)
    parts = [basix.ufl.element(family, "tetrahedron", degree) for family in ("N1curl", "P")]
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    gauge = inner(grad(p), v) + inner(u, grad(q))
    a = nu * inner(curl(u), curl(v))
    a += sigma * inner(u + grad(p), v + grad(q)) if name == "A-V" else gauge
    forms, bcs = (a * dx, coil * ufl.conj(curl(v)[2]) * dx), user_forms.metal(W)
    ours, seconds = solver_seconds(problem := fenicsx.LinearProblem(*forms, bcs=bcs))
    result = {"ours": seconds, "size": problem.A.size[0], "steps": problem.solver.its}
    options = {"petsc_options": MUMPS | {"pc_type": "cholesky"}, "petsc_options_prefix": "peer_"}
    theirs, result["cholesky"] = solver_seconds(petsc.LinearProblem(*forms, bcs=bcs, **options))
    agree({"ours": norm(curl(ours.sub(0))), "theirs": norm(curl(theirs.sub(0)))})
    return result


def sweep(name, count, *arguments):
    """The whole sweep, after its forms are compiled. The loop is timed at three of the values."""
    part = lambda field: field  # noqa: E731
    if name == "filter":
        sys.argv = ["filter.py", "4", "0"]
        made = runpy.run_path(str(Path(__file__).with_name("scripts") / "filter.py"))
        a, L, bcs, parameter = (made[key] for key in ("a", "L", "bcs", "k"))
        values = np.linspace(8.5e9, 11e9, count) * 2 * np.pi / 299_792_458
    else:
        a, L, bcs = getattr(user_forms, name)(*arguments)
        (parameter,) = a.constants()
        values = np.linspace(2, 32, count) * 20.96
        if name == "eddy":
            part, values = curl, np.geomspace(1, 1e5, count) * 2 * np.pi
    fenicsx.form(a), fem.form(L)
    start = time.perf_counter()
    found = fenicsx.sweep(a, L, parameter, values, bcs=bcs)
    result = {"ours": time.perf_counter() - start, "solved": len(found.solved), "error": 0.0}
    options = {"petsc_options": MUMPS | {"pc_type": "lu"}, "petsc_options_prefix": "loop_"}
    loop, times = petsc.LinearProblem(a, L, bcs=bcs, **options), []
    unsolved = np.flatnonzero(~np.isin(values, found.solved))
    for i in unsolved[[len(unsolved) // 6, len(unsolved) // 2, -len(unsolved) // 6]]:
        parameter.value, start = values[i], time.perf_counter()
        field = loop.solve()
        times.append(time.perf_counter() - start)
        error = norm(part(found.field(i) - field)) / norm(part(field))
        result["error"] = max(result["error"], error)
    return result | {"size": loop.A.size[0], "loop": times[0] + (count - 1) * min(times[1:])}
