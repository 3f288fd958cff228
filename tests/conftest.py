import importlib.util
import os

# Before anything loads MPI or Matplotlib: keep traffic on this host, and need no display.
os.environ.setdefault("UCX_TLS", "self,sm")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

import basix_tn_elements as tn

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

HAS_DOLFINX = importlib.util.find_spec("dolfinx") is not None


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail the run if a test is skipped")


# By marker, parts of the names of the DOLFINx tests that have it.
SELECTIONS = {
    "feature": (
        "generated_forms[0] generated_forms[1] changes_show ffcxs_terms other_rules left_to_ffcx "
        "untested_release replace_gives matrices_equal_ffcxs[2-2 test_lumping[2-N2E the_spectrum "
        "cg_with_dolfinxs_matrix[2-2 follows_the_coeff mixed_poisson[ dolfinxs_class_works adjoint "
        "reports_what ctrl_c generic takes_sources a_loaded_cavity one_watt outflow_of_darcy "
        "rules_hold[preonly hermitian newtons_method shift_and_invert hexahedra plate_under "
        "coils_divergence layout0 layout3 outputs_and_ports not_affine over_five_decades "
        "same_answer[cavity same_answer[scattering no_result[1] names_nothing until_it_fails[1 "
        "dead_problem"
    ),
    "complex": (
        "test_forms.py::test_generated_types constants_by_material test_si_units.py::test_program "
        "on_a_port steps_of_amg facet_terms_and_loss conducting_block half_filled branch_cut"
    ),
}


def pytest_itemcollected(item):
    for marker, parts in SELECTIONS.items():
        if "with_dolfinx" in item.nodeid and any(part in item.nodeid for part in parts.split()):
            item.add_marker(marker)


def pytest_runtest_setup(item):
    if item.get_closest_marker("dolfinx") and not HAS_DOLFINX:
        pytest.skip("DOLFINx is not installed")


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.config.getoption("--no-skips") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nFAILED: tests were skipped under --no-skips")
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(autouse=True)
def unregistered():
    yield
    tn.unregister()
