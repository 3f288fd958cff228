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
