import json
from pathlib import Path

import pytest
import reference_errors

pytestmark = pytest.mark.dolfinx
dx = pytest.importorskip("dolfinx_helpers", reason="DOLFINx is not installed")


# On three ranks, the last has no cells. Degree 4 has every kind of shared DoF, and 5 is slow.
@pytest.mark.parametrize(
    ("name", "ranks", "chosen"),
    [("adapter", 3, "not [5-3"), ("multigrid", 2, "steps or sums or dropped")]
    + [
        ("set_multigrid", 2, "steps"),
        ("set_multigrid", 3, "not (3-4 or 3-3)"),
        ("si_units", 3, "not scales"),
        ("modes_and_sources", 3, "test"),
    ]
    + [(name, 3, "test") for name in ("multigrid", "forms", "linear_problem", "periodic_petsc")],
)
def test_under_mpi(name, ranks, chosen):
    tests = str(Path(__file__).with_name(f"test_{name}.py"))
    options = ["-qx", "--no-skips", "-p", "no:cacheprovider", "-k", chosen]
    output = dx.mpiexec(ranks, "-m", "pytest", *options, tests)
    assert output.count(" passed") == ranks


@pytest.mark.parametrize("problem", ["mixed-poisson", "maxwell"])
def test_the_dolfinx_backend_reproduces_the_reference_and_prints_once(problem):
    command = f"convergence {problem} --backend dolfinx --degree 1 2 3 4 --n 2 4 --json".split()
    for ranks, solver in ((1, "auto"), (2, "direct"), (2, "iterative")):
        printed = dx.mpiexec(ranks, "-m", "basix_tn_elements", *command, "--solver", solver)
        reference_errors.check(json.loads(printed))
