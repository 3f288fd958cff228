"""Programs that know nothing of this package give the same answers under ``basix-tn run``."""

import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.dolfinx
dx = pytest.importorskip("dolfinx_helpers", reason="DOLFINx is not installed")

SCRIPTS = Path(__file__).parent.parent.parent / "benchmarks" / "scripts"
REAL = [("cavity", "2", "N2curl; kept: none", 2), ("magnetics", "2", "none; kept: N1curl", 1)]
REAL += [("darcy", "2 2", "BDM; kept: none", 1)]


@pytest.mark.parametrize(
    ("name", "size", "families", "count"),
    [("scattering", "4", "none; kept: N1curl", 1)] if dx.IS_COMPLEX else REAL,
)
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


SCRIPT = """
from mpi4py import MPI
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), ("N1curl", 2))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
a = (ufl.inner(ufl.curl(u), ufl.curl(v)) + 9 * ufl.inner(u, v)) * ufl.dx
L = ufl.inner(x, v) * ufl.dx
lu = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
others = {"ksp_type": "cg"}, {"pc_type": "jacobi", "ksp_max_it": 3}
for i, options in enumerate([lu, {"pc_type": "lu"}, *others]):
    problem = LinearProblem(a, L, petsc_options=options, petsc_options_prefix=f"p{i}_")
    size, ksp = abs(problem.solve().x.array).sum(), problem.solver
    types = ksp.getType(), ksp.getPC().getType()
    print(f"{size:.4e}", *types, ksp.getIterationNumber(), ksp.is_converged)
    if options is lu:
        print(ksp.getPC().getFactorMatrix().getMumpsInfog(1), ksp.getPC().getFactorSolverType())
print(f"{abs(LinearProblem(a, L, petsc_options_prefix='none_').solve().x.array).sum():.2e}")
"""


def test_solver_auto_replaces_lu_and_nothing_else(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    run = ["-m", "basix_tn_elements", "run"]
    plain, kept, auto = (
        subprocess.run([sys.executable, *way, script], capture_output=True, text=True, check=True)
        for way in ([], run, [*run, "--solver", "auto"])
    )
    assert plain.stdout == kept.stdout == auto.stdout
    assert "factorisations took" in kept.stderr
    assert (
        "3 solved by MUMPS's LDL" in auto.stderr
        and "1 solved by cg with ilu, as you" in auto.stderr
    )
