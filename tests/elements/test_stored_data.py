"""What users store must open in every release. The files in tests/data never change."""

import json
import pickle
from pathlib import Path

import basix
import numpy as np
import pytest
from helpers import relative

import basix_tn_elements as tn
from basix_tn_elements.cli import main

DATA = Path(__file__).parent.parent / "data"
PINS = json.loads((DATA / "conventions-v1.json").read_text())


def rebuild(path):
    """Plain Basix, as a consumer of the format would use it."""
    document = json.loads(Path(path).read_text())
    assert (document["format"], document["version"]) == ("basix-tn-element", 1)
    given = document["arguments"]

    def array(item):
        return np.array(item["data"], dtype=given["dtype"]).reshape(item["shape"])

    return basix.create_custom_element(
        **given
        | {
            "cell_type": basix.CellType[given["cell_type"]],
            "wcoeffs": array(given["wcoeffs"]),
            "x": [list(map(array, row)) for row in given["x"]],
            "M": [list(map(array, row)) for row in given["M"]],
            "map_type": basix.MapType[given["map_type"]],
            "sobolev_space": basix.SobolevSpace[given["sobolev_space"]],
            "poly_type": basix.PolysetType[given["poly_type"]],
        }
    )


@pytest.mark.parametrize("key", [("BDM", "interval"), ("BDM", "triangle"), ("N2E", "tetrahedron")])
@pytest.mark.parametrize("options", [{}, {"interpolation": "moment", "dtype": "float32"}])
def test_export_rebuilds_with_plain_basix(tmp_path, key, options):
    flags = [text for name, value in options.items() for text in (f"--{name}", value)]
    assert main(["export", *key, "3", "-o", str(tmp_path / "e.json"), *flags]) == 0
    element, expected = rebuild(tmp_path / "e.json"), tn.create_element(*key, 3, **options)
    assert element == expected
    assert np.array_equal(element.interpolation_matrix, expected.interpolation_matrix)
    assert [file.name for file in tmp_path.iterdir()] == ["e.json"]


def test_a_stored_export_is_still_todays_element():
    stored = rebuild(DATA / "n2e-triangle-2-v1.json")
    assert relative(tn.change_of_basis(stored, tn.define("N2E", "triangle", 2)), np.eye(12)) < 1e-13


def test_a_stored_pickle_opens():
    assert pickle.loads(PINS["pickle"].encode("latin-1")) == tn.define("BDM", "triangle", 2)


@pytest.mark.parametrize("key", PINS["elements"])
def test_element_dof_order_and_scaling(key):
    ours = tn.define(*key.split(), 4)
    assert (
        relative(
            np.hstack([4 * ours.dof_points, 6 * ours.dof_vectors]), np.array(PINS["elements"][key])
        )
        < 1e-14
    )


@pytest.mark.parametrize("key", PINS["coefficients"])
def test_space_dof_order_and_scaling(key):
    family, dim = key.rsplit(" ", 1)
    V = tn.Space(tn.Mesh(**PINS["meshes"][dim]), family, 4)
    u = V.interpolate(lambda x: np.cos(x + 2 * x[::-1] ** 2)[: V.value_size])
    assert relative(u, np.array(PINS["coefficients"][key])) < 1e-11
