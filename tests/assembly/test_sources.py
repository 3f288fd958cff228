import numpy as np
import pytest
from helpers import FAMILIES, Polynomial, relative, rough_arrays, rough_mesh, smooth, without
from hypothesis import given
from hypothesis import strategies as st

import basix_tn_elements as tn

dims = pytest.mark.parametrize("dim", [2, 3])


def with_plane(n, dim):
    """A shuffled cube whose facets at x = 0.5 are the group "plane"."""
    cube = tn.Mesh.unit_cube(n, dim)
    nodes = cube.nodes + (cube.nodes * (1 - cube.nodes)) * 0.3 * (np.arange(dim) > 0)
    order = np.random.default_rng(0).permutation(len(nodes))
    facets = cube.faces[(nodes[cube.faces, 0] == 0.5).all(axis=1)]
    new = np.argsort(order)
    return tn.Mesh(
        nodes[order], new[cube.cells], facet_groups={7: new[facets]}, facet_names={"plane": 7}
    )


def noise(V):
    return np.random.default_rng(1).standard_normal(V.ndofs)


@dims
@pytest.mark.parametrize("family", FAMILIES)
def test_a_dipole_takes_the_mean_of_the_cells_that_meet(family, dim):
    V, moment = tn.Space(mesh := rough_mesh(3, dim), family, 2), np.arange(1, dim + 1) * (1 + 2j)
    for size in range(1, dim + 2):
        vertices = mesh.cells[5, :size]
        point = mesh.nodes[vertices].mean(axis=0)
        cells = np.flatnonzero(np.isin(mesh.cells, vertices).sum(axis=1) == size)
        values = V.evaluate(noise(V), np.tile(point, (len(cells), 1)), cells)
        load = tn.load_vector(V, tn.Dipole(point, moment))
        assert np.isclose(load @ noise(V), values.mean(axis=0) @ moment, rtol=1e-11)


@dims
@given(seed=st.integers(0, 999), scale=st.sampled_from([1e-9, 1.0, 1e6]), snap=st.booleans())
def test_a_wire_integrates_gradients_and_polynomials_exactly(dim, seed, scale, snap):
    """Snapped to a tidy mesh, it runs along edges and facets, and through vertices."""
    cube, rng = tn.Mesh.unit_cube(3, dim), np.random.default_rng(seed)
    nodes, cells = (cube.nodes, cube.cells) if snap else rough_arrays(3, dim, seed)
    points = rng.integers(0, 7, (6, dim)) / 6 if snap else rng.random((6, dim))
    V = tn.Space(mesh := tn.Mesh(scale * nodes, cells), "N2E", 2)
    Q, load = tn.Space(mesh, "Lagrange", 3), tn.load_vector(V, tn.Wire(scale * points, 2.0))
    ends = Q.evaluate(noise(Q), scale * points[[0, -1]]).ravel()
    assert abs(load @ tn.discrete_gradient(Q, V) @ noise(Q) - 2 * (ends[1] - ends[0])) < 1e-10
    p, steps = Polynomial(dim, 2), np.diff(points, axis=0).T
    simpson = sum(w * p(points[:-1].T + t * steps) for w, t in ((1, 0), (4, 0.5), (1, 1))) / 6
    exact = 2 * (simpson * steps).sum()
    assert abs(load @ V.interpolate(lambda x: p(x / scale)) / scale - exact) < 1e-11


@dims
def test_a_sheet_is_tangential_and_counts_once(dim):
    V, p = tn.Space(with_plane(2, dim), "N2E", 2), Polynomial(dim, 2)
    t, w = np.polynomial.legendre.leggauss(3)
    grid = np.array(np.meshgrid(*[(t + 1) / 2] * (dim - 1))).reshape(dim - 1, -1)
    weights = np.prod(np.meshgrid(*[w / 2] * (dim - 1)), axis=0).ravel()
    for where, at in (("plane", 0.5), (7, 0.5), (lambda x: x[0] == 1, 1.0)):
        x = np.vstack([np.full(len(weights), at), grid])
        for current, values in ((np.ones(dim), 1.0), (lambda x: x, x[1:])):
            load = tn.load_vector(V, tn.Sheet(where, current))
            assert np.isclose(load @ V.interpolate(p), (p(x)[1:] * values).sum(axis=0) @ weights)


def test_lists_add_and_a_list_of_numbers_is_a_vector():
    V = tn.Space(with_plane(2, 2), "N2E", 1)
    parts = [tn.Dipole([0.3, 0.4], [1, 1j]), smooth, [1.0, 2.0], tn.Sheet("plane", [0, 1])]
    parts.append(tn.Wire([[0, 0], [1, 0.7]], 3))
    loads = [tn.load_vector(V, part) for part in parts]
    assert relative(tn.load_vector(V, parts), sum(loads)) < 1e-14
    assert relative(loads[2], tn.load_vector(V, np.array([1.0, 2.0]))) == 0
    fields = [tn.solve_maxwell(V.mesh, 1, source).E for source in (parts, *parts)]
    assert relative(fields[0], sum(fields[1:])) < 1e-10


def test_a_source_keeps_its_own_copy():
    wire = tn.Wire(points := np.array([[0.0, 0], [1, 1]]), 1)
    points[1] = 5
    assert wire.points[1, 0] == 1 and points.flags.writeable


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda: tn.Dipole([0.5, 0.5], [1, 0]), r"\[0.5, 0.5\] is outside"),
        (lambda: tn.Wire([[0.1, 0.5], [0.9, 0.5]], 1), r"outside the mesh from \[0.3"),
        (
            lambda: tn.Wire([[0.1, 0.1], [0.5, 0.1], [2, 0.1]], 1),
            r"to \[2.0, 0.1\], in its segment 1",
        ),
        (lambda: tn.Dipole([0.1, 0.1, 0], [1, 0]), "2 coordinates"),
        (lambda: tn.Dipole([0.1, 0.1], [1, 0, 0]), "2 components"),
        (lambda: tn.Dipole([0.1, np.nan], [1, 0]), "finite"),
        (lambda: tn.Wire([[0.1, 0.1]], 1), "two points"),
        (lambda: tn.Wire([[0.1, 0.1], [0.2, 0.1]], [1, 0]), "one number"),
        (lambda: tn.Sheet(lambda x: x[0] == 7, [1, 0]), "the Sheet's where"),
    ],
)
def test_refusals(source, message):
    mesh = without(rough_mesh(3, 2), lambda x: (abs(x - 0.5) < 1 / 6).all(axis=0))
    with pytest.raises(ValueError, match=message):
        tn.load_vector(tn.Space(mesh, "N2E", 1), source())


def test_a_source_that_misses_every_point_names_the_thin_ones():
    with pytest.warns(UserWarning, match="tn.Wire, a tn.Sheet or a tn.Dipole"):
        tn.load_vector(tn.Space(rough_mesh(2, 2), "N2E", 1), lambda x: x * (x[0] == 0.123))
