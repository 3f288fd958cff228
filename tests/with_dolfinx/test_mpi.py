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
        ("hard_modes", 2, "half_filled or multiple_of"),
        ("linear_problem", 2, "not (dolfinxs_class or room or stiffness or again)"),
        ("linear_problem", 3, "follows or adjoint"),
        ("mixed", 2, "layout1 or layout2 or layout3 or program"),
        ("mixed", 3, "layout0"),
        ("modes_and_sources", 2, "True and cavity or curved"),
        ("modes_and_sources", 3, "not (cavity or curved or cycle or small_body) or 3-2-False"),
        ("multigrid", 2, "steps or sums or dropped"),
        ("multigrid", 3, "coarsest or sums or refusals or (steps and N1curl)"),
        ("periodic_petsc", 3, "test"),
        ("ports", 3, "one_watt or copies or refusals or half_filled"),
        ("set_multigrid", 2, "steps or port"),
        ("set_multigrid", 3, "steps or fieldsplit or refusals"),
        ("set_solver", 2, "not (nothing_patched or bcgs) or large or sweep"),
        ("set_solver", 3, "null_space or newton or fieldsplit"),
        ("si_units", 3, "boundary_rows or lost_digits or zero"),
        ("singular", 2, "named or net_current or unique and N2curl"),
        ("singular", 3, "wire or coils or round_off or was_singular"),
        ("sweep", 2, "eddy or outputs or mixed or narrow or units"),
        ("sweep", 3, "Function or compress"),
        ("wells", 3, "element3 or element6 or blocks or (darcy and 2)"),
    ],
)
def test_under_mpi(name, ranks, chosen):
    tests = str(Path(__file__).with_name(f"test_{name}.py"))
    options = ["-qx", "--no-skips", "-p", "no:cacheprovider", "-k", chosen]
    output = dx.mpiexec(ranks, "-m", "pytest", *options, tests)
    assert output.count(" passed") == ranks


def test_every_feature_on_two_ranks():
    """CI runs this on the releases that do not get the tests above."""
    chosen = "not (test_scripts or test_mpi or dolfinxs_class or ctrl_c or layout3 or factors)"
    options = ["-qx", "--no-skips", "-p", "no:cacheprovider", "-m", "feature", "-k", chosen]
    assert dx.mpiexec(2, "-m", "pytest", *options, Path(__file__).parent).count(" passed") == 2
    command = "convergence maxwell --backend dolfinx --degree 2 --n 2 --json"
    printed = dx.mpiexec(2, "-m", "basix_tn_elements", *command.split())
    reference_errors.check(json.loads(printed), count=1)


@pytest.mark.parametrize("problem", ["mixed-poisson", "maxwell"])
def test_the_dolfinx_backend_reproduces_the_reference_and_prints_once(problem):
    command = f"convergence {problem} --backend dolfinx --degree 1 2 3 4 --n 2 4 --json".split()
    for ranks, solver in ((1, "auto"), (2, "direct"), (2, "iterative")):
        printed = dx.mpiexec(ranks, "-m", "basix_tn_elements", *command, "--solver", solver)
        reference_errors.check(json.loads(printed))
