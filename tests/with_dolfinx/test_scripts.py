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
