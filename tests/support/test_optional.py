"""The advice for a missing DOLFINx, or a missing part of it."""

import sys

import pytest

from basix_tn_elements.support.optional import require

PARTS = ["mpi4py", "petsc4py", "slepc4py"]


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Return a folder that is the only source of DOLFINx and its parts."""
    modules = dict(sys.modules)
    for name in modules:
        if name.partition(".")[0] in ("dolfinx", *PARTS):
            monkeypatch.delitem(sys.modules, name)
    monkeypatch.setattr(sys, "path", [str(tmp_path)])
    yield tmp_path
    sys.modules.pop("dolfinx", None)


def advice(module):
    with pytest.raises(ModuleNotFoundError) as caught:
        require(module)
    return str(caught.value)


@pytest.mark.parametrize("part", PARTS)
def test_a_part_that_is_missing_beside_dolfinx_is_named(site, part):
    (site / "dolfinx.py").write_text(f"import {part}")
    for message in (advice(f"{part}.module"), advice("dolfinx.fem")):
        assert message.endswith(f"conda install -c conda-forge {part}") and "pip" not in message


def test_the_wheel_is_not_advised_over_a_dolfinx_that_lacks_a_module(site):
    (site / "dolfinx.py").touch()
    message = advice("dolfinx.fem")
    assert "dolfinx.fem" in message and "pip" not in message


@pytest.mark.parametrize("module", ["dolfinx", *PARTS])
def test_without_dolfinx_conda_comes_first(site, module):
    message = advice(module)
    assert message.index("conda install -c conda-forge fenics-dolfinx") < message.index("pip")
