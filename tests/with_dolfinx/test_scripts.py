"""Programs that know nothing of this package give the same answers under ``basix-tn run``."""

import ast
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.dolfinx
dx = pytest.importorskip("dolfinx_helpers", reason="DOLFINx is not installed")

SCRIPTS = Path(__file__).parent.parent.parent / "benchmarks" / "scripts"
REAL = [("cavity", "2", "N2curl; kept: none", 2), ("magnetics", "2", "none; kept: N1curl", 1)]
REAL += [("darcy", "2 2", "BDM; kept: none", 1)]
CASES = [("scattering", "4", "none; kept: N1curl", 1)] if dx.IS_COMPLEX else REAL
if dx.RELEASE < (0, 10):  # the others are written for the later releases
    CASES = REAL[:1]


@pytest.mark.parametrize(("name", "size", "families", "count"), CASES)
def test_the_same_answer(name, size, families, count):
    plain, ours = (
        subprocess.run(
            [sys.executable, *way, SCRIPTS / f"{name}.py", *size.split()],
            capture_output=True,
            text=True,
            check=True,
        )
        for way in ([], ["-m", "basix_tn_elements", "run"])
    )
    assert float(ours.stdout) == pytest.approx(float(plain.stdout), rel=1e-8)
    assert f"basis: {families}\nbasix-tn: {count} of" in ours.stderr
    assert "left to FFCx, as it is not bilinear" in ours.stderr or name == "cavity"


def test_one_rank_reports(tmp_path):
    (tmp_path / "script.py").write_text(
        "import sys; from mpi4py import MPI; sys.stderr = sys.stdout"
    )
    assert (
        dx.mpiexec(2, "-m", "basix_tn_elements", "run", tmp_path / "script.py").count("forms") == 1
    )


def test_our_libraries_do_not_clash_with_petscs(tmp_path):
    """PyMetis and h5py have symbols that DOLFINx has loaded before them."""
    program = """
from mpi4py import MPI
import dolfinx.fem.petsc
import basix_tn_elements as tn
with dolfinx.io.XDMFFile(MPI.COMM_SELF, "cube.xdmf", "w") as file:
    file.write_mesh(dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 4, 4, 4))
data = {"epsilon": -1, "boundary": [0, 0, 1], "solver": "direct"}
V, E = tn.solve_maxwell(tn.Mesh.read("cube.xdmf"), 2, [0, 0, 1], **data)
print(tn.l2_error(V, E, [0, 0, 1]))
"""
    assert float(subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path)) < 1e-12


@pytest.mark.parametrize("ranks", [1, 2])
def test_solver_auto_reaches_every_factorisation_and_changes_no_result(ranks):
    script = Path(__file__).parent.parent / "unchanged_script.py"
    plain, ours = (
        dx.mpiexec(ranks, *way, script, errors=True)
        for way in ([], ["-m", "basix_tn_elements", "run", "--solver", "auto"])
    )
    expected, found = (json.loads(output.splitlines()[0]) for output in (plain, ours))
    assert found == {
        name: [pytest.approx(item, rel=1e-8) if isinstance(item, float) else item for item in row]
        for name, row in expected.items()
    }
    counts = {way: int(n) for n, way in re.findall(r"basix-tn: (\d+) ((?:solved|left a).*)", ours)}
    assert {way: n for way, n in counts.items() if way.startswith("left")} == {
        "left alone, as the script chose cg with jacobi": 1,
        "left alone, as its factors are so sparse that we would gain nothing": 2,
        "left alone, as our solver gave up (the system is singular to working precision)": 1,
    }
    steps = sum(
        found[name][0] for name in ("NewtonSolver", "its C++ base", "SNES") if name in found
    )
    # Each eigensolver takes at least 15 solves.
    assert sum(n for way, n in counts.items() if way.startswith("solved")) >= 6 + steps + 30


SCRIPT = """
from mpi4py import MPI
import dolfinx, ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), ("N1curl", 2))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
a = (ufl.inner(ufl.curl(u), ufl.curl(v)) + 9 * ufl.inner(u, v)) * ufl.dx
prefix = {} if dolfinx.__version__.startswith("0.9") else {"petsc_options_prefix": "none_"}
LinearProblem.__class_getitem__ = classmethod(lambda cls, item: cls)  # as in later releases
problem = LinearProblem[fem.Function](a, ufl.inner(x, v) * ufl.dx, **prefix)
print((problem.solve().x.petsc_vec.norm(), (problem.A @ problem.u.x.petsc_vec - problem.b).norm()))
"""


def test_solver_auto_chooses_for_a_problem_that_names_nothing(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    run = ["-m", "basix_tn_elements", "run"]
    plain, kept, auto = (
        subprocess.run([sys.executable, *way, script], capture_output=True, text=True, check=True)
        for way in ([], run, [*run, "--solver", "auto"])
    )
    (size, residual), rough = (ast.literal_eval(done.stdout) for done in (auto, plain))
    assert size == pytest.approx(rough[0], rel=1e-3) and residual < 1e-12 < rough[1]
    assert "factorisations took" in kept.stderr and "1 solved by MUMPS's LDL" in auto.stderr


DEFAULTS = """
from mpi4py import MPI
import dolfinx, ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from basix_tn_elements import fenicsx
domain = mesh.create_unit_square(MPI.COMM_WORLD, 90, 90)
prefix = {} if dolfinx.__version__.startswith("0.9") else {"petsc_options_prefix": "none_"}
for element, stiffness, mass in (("N1curl", 0, 1), ("P", 1, 1e5), ("P", 1, -900), ("N1curl", 1, 1)):
    V = fem.functionspace(domain, (element, 1 + (element == "P")))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    D, load = (ufl.grad, x[0]) if element == "P" else (ufl.curl, x[0] * x)
    a = (stiffness * ufl.inner(D(u), D(v)) + mass * ufl.inner(u, v)) * ufl.dx
    problem = LinearProblem(a, ufl.inner(load, v) * ufl.dx, **prefix)
    problem.solver.setTolerances(max_it=60)
    problem.solve()
    account = fenicsx.explain(problem).solver
    residual = problem.A @ problem.solve().x.petsc_vec - problem.b
    if domain.comm.rank == 0:
        print(account)
    assert problem.solver.is_converged and residual.norm() < 1e-3 * problem.b.norm()
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_default_iteration_stays_where_it_suits_until_it_fails(ranks, tmp_path):
    (script := tmp_path / "script.py").write_text(DEFAULTS)
    said = dx.mpiexec(ranks, "-m", "basix_tn_elements", "run", "--solver", "auto", script)
    projection, lagrange, helmholtz, maxwell = said.splitlines()
    assert (
        projection == lagrange == "the script's own, as PETSc's default iteration suits this form"
    )
    assert helmholtz.startswith("MUMPS's LDLᵀ, as multigrid needs")
    assert maxwell.startswith("MUMPS's LDLᵀ, as it is the faster")


def test_a_method_of_an_immutable_class_is_wrapped_too():
    """Those of petsc4py are so in some builds."""
    program = """
from decimal import Decimal
from basix_tn_elements.fenicsx.scripts.patches import _wrap
_wrap(Decimal, "sqrt", lambda original, x: original(x) + 1)
print(Decimal(4).sqrt())
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "3\n"
