import json
from pathlib import Path

import pytest
import reference_errors

pytestmark = pytest.mark.dolfinx
dx = pytest.importorskip("dolfinx_helpers", reason="DOLFINx is not installed")


# On three ranks, the last has no cells. Ranks that outnumber the cores are slow, so these are the
# cases that differ under MPI.
@pytest.mark.parametrize(
    ("name", "ranks", "chosen"),
    [
        ("adapter", 3, "not ([5- or [4- or [1-2 or [2-2 or moments or few_steps)"),
        ("forms", 3, "test"),
        ("linear_problem", 2, "not (dolfinxs_class or room or stiffness or again)"),
        ("linear_problem", 3, "follows or adjoint"),
        ("modes_and_sources", 2, "True and cavity or curved"),
        ("modes_and_sources", 3, "not (cavity or curved or cycle) or lowest or 3-2-False"),
        ("multigrid", 2, "steps or sums or dropped"),
        ("multigrid", 3, "coarsest or sums or refusals or (steps and N1curl)"),
        ("periodic_petsc", 3, "test"),
        ("set_multigrid", 2, "steps or port"),
        ("set_multigrid", 3, "steps or fieldsplit or refusals"),
        ("si_units", 3, "boundary_rows or lost_digits or zero"),
    ],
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
