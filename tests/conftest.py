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
