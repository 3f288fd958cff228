"""The measurements of whole solves and of steps."""

import os
import resource
import time
import warnings
from functools import partial
from unittest.mock import patch

import numpy as np
import solve_contenders as solvers
from common import Case, agree, race
from scipy.sparse.linalg import LinearOperator, cg

import basix_tn_elements as tn


def timed(jobs, rounds, **options):
    """Race whole solves after checking that they agree; return the seconds, DoFs and steps."""
    results = {}
    runs = {name: lambda name=name: results.update({name: jobs[name]()}) for name in jobs}
    seconds = race(runs, rounds, **options)
    agree({name: abs(work()) for name, (*_, work) in results.items()}, 1e-6)
    return {name: [seconds[name], *results[name][:2]] for name in jobs}


def whole(family, dim, degree, dofs, peers):
    """Each library on one thread and on two."""
    small, case = (Case(family, dim, degree, n) for n in (15_000, dofs))

    def ours(case, threads):
        with patch.dict(os.environ, OMP_NUM_THREADS=str(threads)):
            return solvers.ours(case)

    libraries = {"ours": ours, "NGSolve": solvers.ngsolve}
    for name in peers:  # compile
        libraries[name](small, 2)
    assert len(case.boundary)
    jobs = {f"{name} {n}": partial(libraries[name], case, n) for name in peers for n in (1, 2)}
    return timed(jobs, 5, patience=8)


def alone(name, degree, dofs):
    """One library in a process of its own, for its peak memory and the answer."""
    solve, case = getattr(solvers, name), Case("N2E", 3, degree, dofs)
    solve(Case("N2E", 3, degree, 30_000))
    assert len(case.boundary)
    start = time.perf_counter()
    count, steps, work = solve(case)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {"seconds": seconds, "dofs": count, "steps": steps, "peak": 1024 * peak, "work": work()}


def ranks(dofs):
    """One rank against all, in turns. The others sleep while the first works alone.

    In "each", every rank solves a problem of its own, which shows what the cores can give.
    """
    from mpi4py import MPI

    case, world = Case("N2E", 3, 4, dofs), MPI.COMM_WORLD

    def solve(comm=MPI.COMM_SELF):
        return solvers.dolfinx(case, comm=comm)

    def alone():
        if world.rank == 0:
            solve()
        request = world.Ibarrier()
        while not request.Test():
            time.sleep(1e-3)

    agree({"all": solve(world)[2](), "one": solve()[2]()}, 1e-6)
    jobs = {"all": lambda: solve(world), "one": alone, "each": solve}
    # A lucky spell is likelier on one core than on two, so the best times would not compare.
    seconds = race(jobs, 25, 30, lambda seconds: world.allreduce(seconds, MPI.MAX), np.median)
    return seconds if world.rank == 0 else None


def direct(degree):
    solvers.ours(Case("N2E", 3, degree, 5000), "direct")
    return timed({"ours": lambda: solvers.ours(Case("N2E", 3, degree, 100_000), "direct")}, 1)


def darcy(medium, dofs):
    def media(case):
        heights = case.nodes[case.cells, 2].mean(axis=1)
        scattered = 10 ** np.random.default_rng(0).uniform(-3, 3, len(heights))
        return (
            np.where((5 * heights).astype(int) % 2, 1e3, 1e-3) if medium == "layers" else scattered
        )

    small, case = Case("BDM", 3, 2, 10_000), Case("BDM", 3, 2, int(0.82 * dofs))
    solvers.our_darcy(small, media(small))
    assert len(case.boundary)
    libraries = {"ours": solvers.our_darcy, "NGSolve": solvers.ngsolve_darcy}
    return timed({name: lambda f=f: f(case, media(case)) for name, f in libraries.items()}, 1)


def wave(wavelengths, dofs):
    data = {"epsilon": 1 + 0.1j, "omega": 2 * np.pi * wavelengths}
    solvers.ours(Case("N2E", 3, 4, 15_000), epsilon=1 + 0.1j, omega=7.0)
    try:
        return timed({"ours": lambda: solvers.ours(Case("N2E", 3, 4, dofs), **data)}, 1)["ours"]
    except (np.linalg.LinAlgError, MemoryError) as error:
        return type(error).__name__


def count_steps(V, mass=1.0, stiffness=1.0):
    """CG to 1e-8 with metal walls, for a random load."""
    fixed, A, steps = V.boundary_dofs(), tn.operator(V, mass, stiffness), []
    free = np.ones(V.ndofs)
    free[fixed] = 0
    b = free * np.random.default_rng(0).standard_normal(V.ndofs)
    inner = LinearOperator(A.shape, lambda x: free * (A @ x), dtype=float)
    P = tn.preconditioner(V, mass, stiffness, fixed=fixed)
    cg(inner, b, rtol=1e-8, maxiter=300, M=P, callback=steps.append)
    return len(steps)


def steps(family, dim, degree, dofs):
    """Plain; the worst of jumps of 1e4 around a box; of those cell by cell; and on flat cells."""
    case = Case(family, dim, degree, dofs)
    V = tn.Space(tn.Mesh(case.nodes, case.cells), family, degree)
    box = (abs(case.nodes[case.cells].mean(axis=1) - 0.5) < 0.27).all(axis=1)
    coin = np.random.default_rng(0).random(len(box)) < 0.5
    jumps = [
        max(
            count_steps(V, **{name: np.where(inside, factor, 1)})
            for name in ("mass", "stiffness")
            for factor in (1e4, 1e-4)
        )
        for inside in (box, coin)
    ]
    flat = tn.Mesh(case.nodes * [1, 1, 0.01][-dim:], case.cells)
    return [count_steps(V), *jumps, count_steps(tn.Space(flat, family, degree))]


def steps_on(path):
    with warnings.catch_warnings(action="ignore"):
        mesh = tn.Mesh.read(path)
    return [max(count_steps(tn.Space(mesh, f, k)) for f in ("N2E", "BDM")) for k in range(1, 7)]


def first_kind_steps(family, dim, degree):
    case = Case("N2E" if family == "N1curl" else "BDM", dim, degree, 60_000)
    return solvers.dolfinx(case, element=family)[1]
