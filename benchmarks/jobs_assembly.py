"""The measurements of assembly and of the elements."""

import os
import resource
import time
import tracemalloc

import numpy as np
import psutil
from common import CELLS, Case, agree, race
from contenders import Dolfinx, Fealpy, NGSolve, Ours

import basix_tn_elements as tn


def assembly(*key):
    case = Case(*key)
    libraries = {"ours": Ours(case), "NGSolve": NGSolve(case), "DOLFINx": Dolfinx(case)}
    ours, ngsolve, dolfinx = libraries.values()
    result = {"dofs": ours.V.ndofs, "cells": len(case.cells), "nnz": ours.A.nnz}
    for job in ["refill"] + ["varying"] * (case.degree == 4):
        jobs = {name: getattr(library, job) for name, library in libraries.items()}
        race(jobs, rounds=1)
        agree({name: library.energy() for name, library in libraries.items()})
        result[job] = race(jobs)
    result["first"] = race({"ours": ours.first, "NGSolve": ngsolve.first})
    agree({"ours": ours.u @ ours.action(), "DOLFINx": dolfinx.u.x.array @ dolfinx.action()})
    products = {"ours": ours.action, "DOLFINx": dolfinx.action, "CSR": lambda: ours.A @ ours.u}
    result["action"] = race(products, 25)
    result["interpolate"] = race({"ours": ours.interpolate, "DOLFINx": dolfinx.interpolate}, 25)
    return result


def fealpy(*key):
    case = Case(*key)
    ours = Ours(case)
    energy, own = ours.energy(), race({"first": ours.first})["first"]
    resource.setrlimit(resource.RLIMIT_AS, (int(0.8 * psutil.virtual_memory().available),) * 2)
    try:
        theirs = Fealpy(case)
        seconds = race({"first": theirs.first}, rounds=3)["first"]
        agree({"ours": energy, "FEALPy": theirs.energy()})
    except MemoryError:
        seconds = "no memory"
    return {"ours": own, "FEALPy": seconds}


def petsc(*key):
    from mpi4py import MPI

    import dolfinx.fem.petsc

    from basix_tn_elements import fenicsx

    case, comm = Case(*key), MPI.COMM_WORLD
    theirs = Dolfinx(case)
    form = theirs.forms["refill"]
    V = dolfinx.fem.functionspace(
        theirs.mesh, tn.element(case.family, CELLS[case.dim], case.degree)
    )
    u = dolfinx.fem.Function(V)
    u.interpolate(lambda x: np.array(case.field(x)))

    def own(out=None):
        return fenicsx.assemble_matrix(V, *theirs.coefficients, out=out)

    def builtin(out=None):
        if out is not None:
            out.zeroEntries()
        matrix = dolfinx.fem.petsc.assemble_matrix(*([form] if out is None else [out, form]))
        matrix.assemble()
        return matrix

    A, B = own(), builtin()
    pairs = {"ours": (A, u.x.petsc_vec), "DOLFINx": (B, theirs.u.x.petsc_vec)}
    agree({name: float(x.dot(M @ x)) for name, (M, x) in pairs.items()})
    slowest = {"agree": lambda seconds: comm.allreduce(seconds, MPI.MAX), "patience": 10}
    result = {
        "new": race(
            {"ours": lambda: own().destroy(), "DOLFINx": lambda: builtin().destroy()}, **slowest
        ),
        "refill": race({"ours": lambda: own(A), "DOLFINx": lambda: builtin(B)}, **slowest),
    }
    return result if comm.rank == 0 else None


def threads(*key):
    ours = Ours(Case(*key))

    def refill(count):
        os.environ["OMP_NUM_THREADS"] = count
        ours.refill()

    return race({count: lambda count=count: refill(count) for count in "12"}, 40)


def scaling(*key):
    """Time and memory of one library at one size."""
    case = Case(*key)
    ours = Ours(case)
    result = race({"first": ours.first, "refill": ours.refill}, patience=25)
    tracemalloc.start()
    A = tn.assemble(ours.V, case.mass, case.stiffness)
    result["peak"] = tracemalloc.get_traced_memory()[1]
    return result | {
        "matrix": A.data.nbytes + A.indices.nbytes + A.indptr.nbytes,
        "dofs": A.shape[0],
    }


def mesh_and_space(family, n):
    cube, rng = tn.Mesh.unit_cube(n), np.random.default_rng(0)
    nodes, cells = cube.nodes, rng.permuted(rng.permutation(cube.cells), axis=1)
    del cube
    tracemalloc.start()
    start = time.perf_counter()
    V = tn.Space(tn.Mesh(nodes, cells), family, 2)
    arrays = V.cell2dof, V.cell2ipoint, V.dof2point, V.dof2vector
    seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
    return {"cells": len(arrays[0]), "seconds": seconds, "peak": peak}


def tabulation(family, degree):
    import basix.ufl

    x = np.random.default_rng(0).dirichlet(np.ones(4), 4000)[:, 1:].copy()
    ours = tn.define(family, "tetrahedron", degree)
    theirs = basix.ufl.element(family, "tetrahedron", degree).basix_element
    shape = ours.tabulate(1, x).shape
    jobs = {name: lambda e=e: e.tabulate(1, x) for name, e in (("ours", ours), ("Basix", theirs))}
    return race(jobs | {"floor": lambda: np.empty(shape).fill(1.0)}, 25)


def creation(family, library):
    """The first element of degree 8 in a process."""
    import basix.ufl

    create = tn.element if library == "ours" else basix.ufl.element
    return race({library: lambda: create(family, "tetrahedron", 8)}, rounds=1)[library]
