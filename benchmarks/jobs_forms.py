"""The measurements of UFL forms and of unchanged scripts."""

import ctypes
import subprocess
import sys
import tempfile

import numpy as np
from common import CELLS, Case, agree, race
from contenders import OPTIMISED, dolfinx_mesh

import basix_tn_elements as tn


def refill(name, dim, degree, varies, dofs):
    """A PETSc matrix from UFL: our kernels, FFCx tuned and as installed, and an empty kernel."""
    case = Case("BDM" if name in ("BDM", "RT") else "N2E", dim, degree, dofs)
    mesh = dolfinx_mesh(case)
    import ufl
    from dolfinx import fem
    from dolfinx.fem import petsc

    from basix_tn_elements import fenicsx

    V = fem.functionspace(
        mesh, tn.element(name, CELLS[dim], degree) if name in ("N2E", "BDM") else (name, degree)
    )
    u, v, D = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        ufl.div if case.family == "BDM" else ufl.curl,
    )
    c = fem.Function(fem.functionspace(mesh, ("P", 2) if varies else ("DG", 0)))
    c.interpolate(case.varying_mass)
    stiffness, mass, top = ufl.inner(D(u), D(v)) / c, c * ufl.inner(u, v), 2 * degree + 2 * varies
    a = stiffness * ufl.dx(degree=top - 2) + mass * ufl.dx(degree=top)
    forms = {"ours": fenicsx.form(a), "tuned": fem.form(a, jit_options=OPTIMISED)}
    forms["installed"] = fem.form((stiffness + mass) * ufl.dx)
    nothing = ctypes.cast(ctypes.CDLL(None).labs, ctypes.c_void_p).value
    cells = np.arange(len(case.cells), dtype=np.int32)
    integrals = {fem.IntegralType.cell: [(0, nothing, cells, np.empty(0, dtype=np.int8))]}
    forms["floor"] = fem.Form(
        fem.form_cpp_class(np.float64)(
            [V._cpp_object] * 2, integrals, [], [], False, [], mesh=mesh._cpp_object
        )
    )
    A, energies = petsc.create_matrix(forms["ours"]), {}
    x = A.createVecRight()
    x.setRandom()

    def fill(way):
        A.zeroEntries()
        petsc.assemble_matrix(A, forms[way]).assemble()

    for way in ("ours", "tuned"):
        fill(way)
        energies[way] = x.dot(A @ x)
    agree(energies, 1e-11)
    return race({way: lambda way=way: fill(way) for way in forms}, 7, 3.0)


def script(path, arguments, cold, flags=(), small=None):
    """Whole processes. A cold run has empty caches; otherwise a small run has filled them."""
    answers = {}

    def run(name, given, *way):
        with tempfile.TemporaryDirectory() as cache:
            empty = ["env", f"XDG_CACHE_HOME={cache}", f"NUMBA_CACHE_DIR={cache}"]
            command = [*empty * cold, sys.executable, *way, path, *given]
            answers[name] = float(subprocess.check_output(command, stderr=subprocess.DEVNULL))

    def jobs(given):
        return {
            "ours": lambda: run("ours", given, "-m", "basix_tn_elements", "run", *flags),
            "plain": lambda: run("plain", given),
        }

    race({} if cold else jobs(small or arguments), 1)
    seconds = race(jobs(arguments), 1 if cold else 9, 12.0)
    agree(answers, 1e-7)
    return seconds


def first_runs(*arguments):
    """Python's seconds as a whole process with an empty cache of kernels, and then again."""
    with tempfile.TemporaryDirectory() as cache:
        command = ["env", f"NUMBA_CACHE_DIR={cache}", sys.executable, *arguments]
        jobs = dict.fromkeys(["first", "later"], lambda: subprocess.check_output(command))
        return race(jobs, 1)
