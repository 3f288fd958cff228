from itertools import product

import basix
import basix.ufl
import numpy as np
import pytest
from helpers import FAMILIES, relative

import basix_tn_elements as tn
from basix_tn_elements.elements.creation import custom_element_arguments


def rebuilt(family, cell, degree, vector_of):
    """The element with each DoF's vector replaced, which Basix accepts without a word."""
    ours = tn.define(family, cell, degree)
    arguments = custom_element_arguments(ours)
    for dim, entities in enumerate(ours.entity_dofs):
        for number, dofs in enumerate(entities):
            weights = arguments["M"][dim][number] = ours.M[dim][number].copy()
            for row, dof in enumerate(dofs):
                column = abs(weights[row]).sum(axis=0).argmax()
                weights[row, :, column, 0] = vector_of(ours.dof_points[dof], ours.dof_vectors[dof])
    return basix.create_custom_element(**arguments)


def unit_length(point, vector):
    return vector / np.linalg.norm(vector)


def euclidean_normal(point, vector):
    """At a point inside an edge, make the vectors that leave the edge orthogonal to it."""
    support = np.flatnonzero(np.append(1 - point.sum(), point) > 1e-9)
    if len(support) != 2:
        return vector
    edge = np.diff(tn.core.reference_simplex(len(point))[support], axis=0)[0]
    normal = vector - (vector @ edge) / (edge @ edge) * edge
    return normal if normal @ normal > 1e-9 else vector


@pytest.mark.parametrize(
    ("family", "cell", "degree"), list(product(FAMILIES, ["triangle", "tetrahedron"], [1, 2, 4]))
)
def test_ours_pass_and_both_wrong_constructions_fail(family, cell, degree):
    builtin = basix.ufl.element(family, cell, degree)
    report = tn.compare(tn.element(family, cell, degree), builtin)
    assert report.ok and max(report.residuals.values()) < 1e-12
    assert list(report.residuals) == [
        "entity_dofs",
        "values",
        "derivatives",
        "traces",
        "conformity",
    ]

    unit = tn.compare(rebuilt(family, cell, degree, unit_length), builtin)
    assert not unit.ok and unit.residuals["conformity"] > 0.05 and unit.residuals["values"] < 1e-12
    assert "FAIL" in str(unit) and "<td>FAIL</td>" in unit._repr_html_()

    if family == "N2E":
        euclidean = tn.compare(builtin, rebuilt(family, cell, degree, euclidean_normal))
        broken = cell == "tetrahedron" and degree >= 2
        assert euclidean.ok != broken and (euclidean.residuals["conformity"] > 0.05) == broken


@pytest.mark.parametrize(
    ("other", "failures"),
    [
        (("BDM", "triangle", 3), ["entity_dofs", "values", "derivatives"]),
        (("RT", "triangle", 2), ["entity_dofs", "values"]),
        (("N2E", "triangle", 2), ["traces", "map_type"]),
        (("BDM", "tetrahedron", 2), ["values"]),
        (("P", "triangle", 2), ["values"]),
    ],
)
def test_different_elements_fail_the_right_checks(other, failures):
    report = tn.compare(tn.define("BDM", "triangle", 2), basix.ufl.element(*other))
    assert not report.ok
    assert all(report.residuals[name] > 1e-3 for name in failures)


@pytest.mark.parametrize(
    "key",
    [
        ("P", "tetrahedron", 4),
        ("P", "hexahedron", 3),
        ("P", "prism", 3),
        ("RT", "hexahedron", 2),
        ("N1E", "tetrahedron", 3),
        ("N1E", "quadrilateral", 2),
        ("Regge", "tetrahedron", 2),
        ("HHJ", "triangle", 2),
        ("DG", "triangle", 0),
        ("Discontinuous N2E", "triangle", 2),
    ],
)
def test_any_builtin_agrees_with_itself(key):
    assert tn.compare(basix.ufl.element(*key), basix.ufl.element(*key)).ok


@pytest.mark.parametrize("family", FAMILIES)
def test_change_of_basis(family):
    ours = tn.create_element(family, "tetrahedron", 3)
    builtin, higher = (basix.ufl.element(family, "tetrahedron", k).basix_element for k in (3, 4))
    for target in (builtin, higher):
        expected = basix.compute_interpolation_operator(ours, target)
        assert relative(tn.change_of_basis(ours, target), expected) < 1e-12
    with pytest.raises(ValueError, match="does not span"):
        tn.change_of_basis(higher, ours)
    with pytest.raises(ValueError, match="cells differ"):
        tn.change_of_basis(ours, tn.define(family, "triangle", 3))
    with pytest.raises(ValueError, match="sub-element"):
        tn.compare(ours, basix.ufl.element("P", "tetrahedron", 1, shape=(3,)))
