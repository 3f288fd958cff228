import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import CELLS, relative, rough_mesh

import basix_tn_elements as tn
from basix_tn_elements import plot


@pytest.fixture(autouse=True)
def drawn_and_closed():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.mark.parametrize("dual", [False, True])
def test_frames_show_each_dof_where_it_is(dual):
    element, ax = tn.define("N2E", "triangle", 3), plt.subplots()[1]
    assert plot.frames(element, dual=dual, ax=ax) is ax
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["edge", "cell"]
    drawn = np.hstack([[q.X, q.Y, q.U, q.V] for q in ax.collections]).T
    vectors = element.dual_vectors if dual else element.dof_vectors
    assert relative(drawn[:, :2], element.dof_points) < 1e-15
    assert (
        relative(drawn[:, 2:], 0.4 / 3 * vectors / np.linalg.norm(vectors, axis=1)[:, None]) < 1e-14
    )


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_pictures_of_a_cell(dim):
    element = tn.define("BDM", CELLS[dim], 2)
    assert (plot.frames(element, unit=True).name == "3d") == (dim == 3)
    assert "basis function 1" in plot.basis_function(element, 1).get_title()
    labels = [text.get_text() for text in plot.lattice(dim, 2).texts]
    assert len(labels) == element.dim // dim and labels[1] == f"(1, 1{', 0' * (dim - 1)})\nno. 1"


@pytest.mark.parametrize("dim", [2, 3])
def test_a_field_is_drawn_with_its_values(dim):
    V = tn.Space(rough_mesh(2, dim), "N2E", 1)
    colours, arrows = plot.field(V, V.interpolate([3, 4, 0][:dim])).collections
    assert (
        abs(colours.get_array() - 5).max() < 1e-12
        and abs(arrows.V / arrows.U - 4 / 3).max() < 1e-12
    )


def test_a_field_on_a_line_keeps_its_jumps():
    lines = plot.field(tn.Space(tn.Mesh.unit_cube(2, 1), "DG", 0), [1, 5]).lines
    assert [line.get_ydata().tolist() for line in lines] == [[1, 1], [5, 5]]


def test_slope_marks():
    study = tn.convergence_study("maxwell", 2, [1, 2])
    for field, slope in (("E", 3), ("curl_E", 2)):
        curve, mark = plot.convergence(study, field).lines
        assert curve.get_ydata().tolist() == [record["errors"][field] for record in study.records]
        assert np.divide(*np.ptp(np.log(mark.get_xydata()), axis=0)[::-1]) == pytest.approx(slope)
    assert "<th>error curl_E</th>" in study._repr_html_()


def test_bad_input():
    V = tn.Space(rough_mesh(1, 3), "BDM", 1)
    with pytest.raises(ValueError, match="projection='3d'"):
        plot.frames(tn.define("BDM", "tetrahedron", 1), ax=plt.subplots()[1])
    with pytest.raises(TypeError, match=r"tn\.define"):
        plot.frames(tn.element("BDM", "triangle", 1))
    with pytest.raises(ValueError, match=r"u\.real"):
        plot.field(V, np.full(V.ndofs, 1j))
    with pytest.raises(ValueError, match="misses the mesh"):
        plot.field(V, np.ones(V.ndofs), z=2)
