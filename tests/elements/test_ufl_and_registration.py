import inspect
import subprocess
import sys

import basix
import basix.ufl
import numpy as np
import pytest

import basix_tn_elements as tn
from basix_tn_elements.elements import ufl_wrapper


def test_the_wrapper_behaves_as_basixs_own():
    quick = tn.element("N2E", "tetrahedron", 2)
    public = basix.ufl.wrap_element(quick.basix_element)
    assert type(quick) is not type(public) and quick == public
    assert vars(quick).keys() == vars(public).keys()
    for name in ("cell", "degree", "pullback", "sobolev_space", "reference_value_shape", "dim"):
        assert getattr(quick, name) == getattr(public, name)


def test_signatures_differ_with_the_data_and_not_with_the_process():
    options = [
        {},
        {"interpolation": "moment"},
        {"lagrange_variant": "gll_warped"},
        {"discontinuous": True},
        {"dtype": np.float32},
    ]
    elements = [tn.element(f, "triangle", 3, **o) for f in ("BDM", "N2E") for o in options]
    assert len(set(map(repr, elements))) == len(elements)
    assert elements[0] != elements[1] and elements[0] == tn.element("BDM", "triangle", 3)
    code = "import basix_tn_elements as tn; print(repr(tn.element('BDM', 'triangle', 3)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == repr(
        elements[0]
    )


def test_the_public_route_is_the_fallback(monkeypatch):
    def moved():
        raise AttributeError("_BasixElement")

    monkeypatch.setattr(ufl_wrapper, "_quick_class", moved)
    expected = basix.ufl.wrap_element(tn.create_element("BDM", "triangle", 1))
    assert repr(tn.element("BDM", "triangle", 1)) == repr(expected)


def test_register_and_unregister():
    original = basix.ufl.element
    with pytest.raises(ValueError, match="Unknown element family"):
        original("TN-BDM", "triangle", 1)
    tn.register()
    tn.register()
    assert basix.ufl.element("TN-N2curl", "tetrahedron", 3) == tn.element("N2E", "tetrahedron", 3)
    gll = basix.LagrangeVariant.gll_warped
    assert basix.ufl.element("TN-BDM", "triangle", 3, gll, dtype=np.float32) == tn.element(
        "BDM", "triangle", 3, lagrange_variant=gll, dtype=np.float32
    )
    assert not basix.ufl.element("BDM", "triangle", 1).is_custom_element
    bad = {"shape": (3,), "symmetry": True, "dof_ordering": [0]}
    for name in bad.keys() & inspect.signature(original).parameters:  # Basix 0.9 lacks the last
        with pytest.raises(ValueError, match=f"{name}.*out"):
            basix.ufl.element("TN-BDM", "triangle", 1, **{name: bad[name]})
    tn.unregister()
    tn.unregister()
    assert basix.ufl.element is original


@pytest.mark.parametrize("name", ["BDM", "N2curl"])
def test_a_script_may_make_more_elements_of_a_replaced_family(name):
    builtin = basix.ufl.element(name, "triangle", 1)
    tn.register(replace=True)
    ours = basix.ufl.element(name, "triangle", 1)
    assert (ours.family_name, ours.element_family) == (builtin.family_name, builtin.element_family)
    higher = tn.element(name, "triangle", 4, interpolation="moment")
    assert higher.family_name == "custom"
    for family in (ours.family_name, ours.element_family):
        assert basix.ufl.element(family, "triangle", ours.degree + 3) == higher
    with pytest.raises(ValueError, match="--keep-basis"):
        basix.ufl.element(ours.basix_element.family, "triangle", 4)


def test_replace():
    others = [("BDM", "quadrilateral", 1), ("BDMCE", "quadrilateral", 1), ("RT", "triangle", 1)]
    others += [(basix.ElementFamily.N2E, basix.CellType.hexahedron, 1), ("P", "interval", 2)]
    before = [basix.ufl.element(*key) for key in others]
    tn.register(replace=True)
    kept = basix.ufl.element
    ours = tn.element("N2E", "triangle", 2, interpolation="moment")
    assert kept("N2curl", "triangle", 2, shape=(2,)) == ours
    assert (
        kept(basix.ElementFamily.N2E, basix.CellType.triangle, 2, basix.LagrangeVariant.legendre)
        == ours
    )
    assert kept("Discontinuous BDM", "triangle", degree=1).discontinuous
    assert [kept(*key) for key in others] == before
    assert kept("BDM", "interval", 2) == tn.element("BDM", "interval", 2, interpolation="moment")
    with pytest.warns(UserWarning, match="keeping Basix's own"):
        assert not kept("BDM", "triangle", 21).is_custom_element
    tn.unregister()
    assert not kept("BDM", "triangle", 1).is_custom_element


def test_importing_is_light_and_changes_nothing():
    code = """
import sys, basix.ufl
before = basix.ufl.element
import basix_tn_elements as tn
tn.element("BDM", "triangle", 2)
assert basix.ufl.element is before
print(*{"numba", "scipy", "matplotlib", "dolfinx", "meshio"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
