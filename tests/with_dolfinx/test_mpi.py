import json
from pathlib import Path

import pytest
import reference_errors

pytestmark = pytest.mark.dolfinx
dx = pytest.importorskip("dolfinx_helpers", reason="DOLFINx is not installed")


# On three ranks, the last has no cells.
@pytest.mark.parametrize(
    ("name", "ranks"),
    [(name, 3) for name in ("adapter", "multigrid", "forms", "linear_problem", "periodic_petsc")]
    + [("multigrid", 2)],
)
def test_under_mpi(name, ranks):
    tests = str(Path(__file__).with_name(f"test_{name}.py"))
    # On tetrahedra, degree 4 has every kind of shared DoF, and 5 only takes longer.
    options = ["-qx", "--no-skips", "-p", "no:cacheprovider", "-k", "not [5-3"]
    output = dx.mpiexec(ranks, "-m", "pytest", *options, tests)
    assert output.count(" passed") == ranks


@pytest.mark.parametrize("problem", ["mixed-poisson", "maxwell"])
def test_the_dolfinx_backend_reproduces_the_reference_and_prints_once(problem):
    command = f"convergence {problem} --backend dolfinx --degree 1 2 3 4 --n 2 4 --json".split()
    for ranks, solver in ((1, "auto"), (2, "direct"), (2, "iterative")):
        printed = dx.mpiexec(ranks, "-m", "basix_tn_elements", *command, "--solver", solver)
        reference_errors.check(json.loads(printed))
