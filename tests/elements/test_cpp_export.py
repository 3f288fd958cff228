"""What can be said of the C++ export without a compiler."""

import re

import numpy as np
import pytest

import basix_tn_elements as tn
from basix_tn_elements.cli import main
from basix_tn_elements.elements.export import export


@pytest.mark.parametrize(("dtype", "real"), [("float32", "float"), ("float64", "double")])
def test_a_header_holds_every_number_exactly(tmp_path, dtype, real):
    line = f"export N2E tetrahedron 3 --interpolation moment --dtype {dtype} --format cpp -o"
    assert main([*line.split(), str(tmp_path / "edges.hpp")]) == 0
    text = (tmp_path / "edges.hpp").read_text()
    assert f"inline basix::FiniteElement<{real}> edges()" in text
    words = "".join(re.findall(r'"(.*)",', text)).split()
    distances, bits = np.array([int(word, 16) for word in words], np.uint64).reshape(-1, 2).T
    ours = tn.define("N2E", "tetrahedron", 3, interpolation="moment", dtype=dtype)
    arrays = [ours.wcoeffs, *(array for row in (*ours.x, *ours.M) for array in row)]
    expected = np.concatenate([array.ravel() for array in arrays])
    found = np.zeros_like(expected)
    found.view(f"u{found.itemsize}")[distances.cumsum()] = bits
    assert np.array_equal(found, expected)


def test_the_highest_degree_gives_a_small_header(tmp_path):
    export(tn.define("N2E", "tetrahedron", 15), tmp_path / "high.hpp", format="cpp")
    assert (tmp_path / "high.hpp").stat().st_size < 500_000


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["2d", "my-edges", "my edges", "a.b", "nédélec"], "identifier"),
        (["class", "double", "xor"], "keyword"),
        (["_Edges", "a__b"], "reserves"),
        (["std", "basix"], "namespace"),
        (["linux", "errno", "assert", "EOF", "I", "M_PIf"], "macro"),
    ],
)
def test_a_name_that_cpp_cannot_take_is_refused(tmp_path, names, cause):
    for name in names:
        with pytest.raises(ValueError, match=f"'{name}' .*{cause}.*choose another file name"):
            export(tn.define("BDM", "triangle", 1), tmp_path / f"{name}.hpp", format="cpp")
    assert not list(tmp_path.iterdir())


def test_wrong_arguments_are_refused(tmp_path):
    with pytest.raises(ValueError, match="use 'json' or 'cpp'"):
        export(tn.define("BDM", "triangle", 1), tmp_path / "e.hpp", format="c++")
    with pytest.raises(TypeError, match="result of define"):
        export(tn.create_element("BDM", "triangle", 1), tmp_path / "e.json")
    assert not list(tmp_path.iterdir())
