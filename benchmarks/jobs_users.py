"""The measurements of the forms that users write, in complex DOLFINx."""

import resource
import time

from mpi4py import MPI

import ufl
import user_forms
from dolfinx import fem
from dolfinx.fem import petsc

from basix_tn_elements import fenicsx

WORLD = MPI.COMM_WORLD
MUMPS = {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
MUMPS |= {"mat_mumps_icntl_24": 1}


def solver_seconds(problem):
    """Return the field, and the time of the solver's set-up and solve, without the assembly."""
    ksp, spent = problem.solver, []

    class Timed:
        def solve(self, b, x):
            start = time.perf_counter()
            ksp.solve(b, x)
            spent.append(time.perf_counter() - start)

        def __getattr__(self, name):
            return getattr(ksp, name)

    problem.__class__ = type("Timing", (type(problem),), {"solver": Timed()})
    return problem.solve(), WORLD.allreduce(spent[0], MPI.MAX)


def norm(field):
    return (
        abs(WORLD.allreduce(fem.assemble_scalar(fem.form(ufl.inner(field, field) * ufl.dx)))) ** 0.5
    )


def race(name, arguments, peers):
    """Ours goes first in a fresh process, so its time includes the loading of its kernels."""
    fenicsx.accelerate()
    a, L, bcs = getattr(user_forms, name)(*arguments)
    ours, seconds = solver_seconds(problem := fenicsx.LinearProblem(a, L, bcs=bcs))
    ksp = problem.solver
    result = {
        "ours": seconds,
        "size": problem.A.size[0],
        "steps": ksp.getIterationNumber(),
        "method": ksp.getType(),
    }
    result["peak"] = WORLD.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    ksp.destroy()
    part = ufl.curl if name.startswith("eddy") else lambda field: field
    for kind in peers:
        options = {"petsc_options": MUMPS | {"pc_type": kind}, "petsc_options_prefix": f"{kind}_"}
        theirs, result[kind] = solver_seconds(peer := petsc.LinearProblem(a, L, bcs=bcs, **options))
        peer.solver.reset()
        result["misfit"] = norm(part(ours - theirs)) / norm(part(theirs))
        if not result["misfit"] < 1e-6:
            raise SystemExit(f"the fields disagree: {result}")
    return result if WORLD.rank == 0 else None
