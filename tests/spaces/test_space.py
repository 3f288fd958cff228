from math import comb

import numpy as np
import pytest
from helpers import FAMILIES, Polynomial, largest_jump, relative, rough_mesh, smooth
from hypothesis import given
from hypothesis import strategies as st

import basix_tn_elements as tn

CONFORMING = [*FAMILIES, "Lagrange", "vector Lagrange"]
SIZES = [(1, 4, 3), (2, 3, 1), (2, 3, 5), (3, 2, 1), (3, 2, 2), (3, 2, 5), (4, 2, 2), (4, 1, 5)]
each_size = pytest.mark.parametrize(("dim", "n", "degree"), SIZES)


def random_field(V, seed=0):
    return np.random.default_rng(seed).standard_normal(V.ndofs)


def test_the_worked_example_of_section_6_1():
    """Cell [5, 17, 0, 21] at degree 5: points 39 and 43 are numbers 3 and 4 on face [0, 17, 21]."""
    cube = tn.Mesh.unit_cube(2)
    names = np.array([5, 17, 0, 21, *sorted(set(range(27)) - {5, 17, 0, 21})])
    old = np.array([*cube.cells[0], *sorted(set(range(27)) - set(cube.cells[0]))])
    renumber = names[np.argsort(old)]
    mesh = tn.Mesh(cube.nodes[np.argsort(renumber)], renumber[cube.cells])
    face = mesh.cell2face[0, 0]
    assert mesh.cells[0].tolist() == [5, 17, 0, 21] and mesh.faces[face].tolist() == [0, 17, 21]
    assert tn.core.unrank(39, 3, 5).tolist() == [0, 3, 1, 1]
    start = len(mesh.nodes) + 4 * len(mesh.edges) + 6 * face  # the paper's 1240
    assert (tn.Space(mesh, "Lagrange", 5).cell2ipoint[0, [39, 43]] - start).tolist() == [3, 4]


@each_size
@pytest.mark.parametrize("family", [*CONFORMING, "DG"])
def test_continuity_and_reproduction_of_polynomials(dim, n, degree, family):
    V = tn.Space(rough_mesh(n, dim), family, degree)
    assert (largest_jump(V, random_field(V)) < 1e-11) == (family != "DG")
    f, x = Polynomial(dim, degree, V.value_size), np.random.default_rng(0).random((30, dim))
    u = V.interpolate(f)
    assert relative(V.evaluate(u, x).reshape(30, -1), f(x.T).T) < 1e-12
    if V.value_size == dim > 1:
        assert relative(V.div(u, x), f.div(x.T)) < 1e-11
        assert relative(V.curl(u, x), f.curl(x.T).T.squeeze()) < 1e-11


@each_size
@pytest.mark.parametrize("family", FAMILIES)
def test_arrays_mean_what_they_say(dim, n, degree, family):
    mesh = rough_mesh(n, dim)
    V = tn.Space(mesh, family, degree)
    lattice = tn.core.lattice(dim, degree) / degree @ mesh.nodes[mesh.cells]
    assert relative(V.ipoints[V.cell2ipoint], lattice) < 1e-15
    assert len(V.ipoints) == sum(
        len(mesh.entities(d)) * comb(degree - 1, d) for d in range(dim + 1)
    )
    assert relative(V.dof2point[V.cell2dof], np.tile(lattice, (1, dim, 1))) < 1e-15
    assert abs(np.linalg.norm(V.dof2vector, axis=1) - 1).max() < 1e-14
    u, dofs = random_field(V), V.cell2dof.ravel()
    values = V.evaluate(
        u, V.dof2point[dofs], np.repeat(np.arange(len(mesh.cells)), dim * V.basis.size)
    )
    assert relative((values * V.dof2vector[dofs]).sum(axis=1), u[dofs]) < 1e-11
    assert np.array_equal(np.unique(dofs), np.arange(V.ndofs))


@given(st.integers(2, 4), st.integers(1, 3), st.sampled_from(CONFORMING), st.integers(0, 999))
def test_conformity_on_random_meshes(dim, degree, family, seed):
    V = tn.Space(rough_mesh(5 - dim, dim, seed), family, degree)
    assert largest_jump(V, random_field(V, seed), seed) < 1e-11


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("dim", [2, 3, 4])
def test_boundary_dofs_are_just_those_of_the_trace(family, dim):
    V = tn.Space(rough_mesh(2, dim), family, 2)
    point, vector = V.dof2point, V.dof2vector
    u, side = random_field(V), V.boundary_dofs(lambda x: np.isclose(x[0], 0))
    components = [0] if family == "BDM" else list(range(1, dim))
    assert abs(point[side, 0]).max() < 1e-15
    assert abs(np.delete(vector[side], components, axis=1)).max() < 1e-14
    assert family == "N2E" or vector[side, 0] == pytest.approx(-1)  # outward
    u[side], x = 0, np.random.default_rng(0).random((40, dim)) * (np.arange(dim) > 0)
    assert abs(V.evaluate(u, x)[:, components]).max() < 1e-12
    sides = [V.boundary_dofs(lambda x, i=i, c=c: x[i] == c) for i in range(dim) for c in (0, 1)]
    assert np.array_equal(V.boundary_dofs(), np.unique(np.concatenate(sides)))


@pytest.mark.parametrize("family", [*CONFORMING, "DG"])
def test_lagrange_round_trip(family):
    V = tn.Space(rough_mesh(2, 3), family, 3)
    u = random_field(V) + 1j * random_field(V, 1)
    values = V.to_lagrange(u)
    assert relative(values[5], V.evaluate(u, V.ipoints[V.cell2ipoint[5]], 5)) < 1e-13
    assert relative(V.from_lagrange(values, jumps="error"), u) < 1e-13
    data = smooth(V.ipoints.T)[: V.value_size].T.squeeze()
    assert (
        relative(V.from_lagrange(data), V.interpolate(lambda x: smooth(x)[: V.value_size])) < 1e-14
    )


def test_data_that_jumps_is_averaged_or_refused():
    V = tn.Space(tn.Mesh([[0, 0], [0, 1], [-1, 0], [1, 0]], [[0, 1, 2], [0, 1, 3]]), "BDM", 1)
    values = np.array([[[1.0, 5.0]] * 3, [[3.0, 7.0]] * 3])
    assert V.evaluate(V.from_lagrange(values), [[0, 0.5]] * 2, [0, 1])[:, 0] == pytest.approx(2)
    assert relative(V.to_lagrange(V.from_lagrange(values))[:, 2], values[:, 2]) < 1e-15
    with pytest.raises(ValueError, match="not conforming at"):
        V.from_lagrange(values, jumps="error")


def test_vector_lagrange_with_a_frame_a_point():
    mesh = rough_mesh(2, 2)
    points = tn.Space(mesh, "Lagrange", 2).dof2point

    def frames(x):
        return [[1 + x[0], x[1]], [0, 2]]

    array = np.array([frames(point) for point in points])
    for form in (frames, array):
        V = tn.Space(mesh, "vector Lagrange", 2, frames=form)
        assert relative(V.dof2vector, array.reshape(-1, 2)) < 1e-15
        assert largest_jump(V, random_field(V)) < 1e-13
        assert tn.l2_error(V, V.interpolate(Polynomial(2, 2)), Polynomial(2, 2)) < 1e-14
    array[3, 0] = array[3, 1]
    with pytest.raises(ValueError, match=r"point 3.* singular"):
        tn.Space(mesh, "vector Lagrange", 2, frames=array)


def test_unused_nodes_get_no_dofs():
    mesh = tn.Mesh([[9, 9], [0, 0], [1, 0], [0, 1]], [[1, 2, 3]])
    assert tn.Space(mesh, "Lagrange", 1).dof2point.tolist() == [[0, 0], [1, 0], [0, 1]]


@pytest.mark.parametrize("dim", [2, 3])
def test_points_are_found_in_a_graded_mesh_with_a_notch(dim):
    cube = rough_mesh(6, dim)
    kept = cube.cells[(cube.nodes[cube.cells].mean(axis=1) < 0.5).any(axis=1)]
    mesh = tn.Mesh(cube.nodes * 10.0 ** (-3 * np.arange(dim)), kept)
    V = tn.Space(mesh, "DG", 0)
    weights = np.random.default_rng(0).dirichlet(np.ones(dim + 1))
    assert np.array_equal(
        V.evaluate(np.arange(V.ndofs), weights @ mesh.nodes[kept]), np.arange(V.ndofs)
    )
    assert V.evaluate(np.ones(V.ndofs), mesh.nodes[np.unique(kept)].astype(np.float32)).all()
    with pytest.raises(ValueError, match=r"point 1, \[0\.9, .* outside the mesh"):
        V.evaluate(np.ones(V.ndofs), [mesh.nodes[kept[0, 0]], 0.9 * 10.0 ** (-3 * np.arange(dim))])


@pytest.mark.parametrize("degree", [1, 2])
def test_a_function_may_return_a_list_of_any_length(degree):
    V = tn.Space(tn.Mesh.unit_cube(1, 2), "Lagrange", degree)
    assert np.array_equal(V.interpolate(lambda x: [p[0] for p in x.T]), V.dof2point[:, 0])


def test_input_as_people_pass_it():
    V = tn.Space(rough_mesh(2, 3), "n2curl", np.int64(1))
    u, x = V.interpolate(lambda x: (x[1], 0, 2)), np.random.default_rng(0).random((5, 3))
    expected = np.column_stack([x[:, 1], np.zeros(5), np.full(5, 2)])
    for points in (x.tolist(), np.asfortranarray(x), np.broadcast_to(x, x.shape)):
        assert relative(V.evaluate(u.tolist(), points), expected) < 1e-14
    assert relative(V.evaluate(u.astype(np.float32), x.astype(np.float32)), expected) < 1e-6
    assert V.evaluate(u, x[0]) == pytest.approx(expected[0])
    assert V.evaluate(u, []).shape == (0, 3) and V.div(u, np.empty((0, 3)), []).shape == (0,)
    assert V.evaluate(V.interpolate([1, 2, 3j]), x[0]) == pytest.approx([1, 2, 3j])

    def destructive(x):
        x *= 2
        return x

    assert relative(V.interpolate(destructive), V.interpolate(lambda x: 2 * x)) == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda V, u: V.evaluate(u, np.zeros((3, 5))), "transpose"),
        (lambda V, u: V.evaluate(u, [[0, 0, np.nan]]), "finite"),
        (lambda V, u: V.evaluate(u[1:], [0, 0, 0]), "u must have shape"),
        (lambda V, u: V.evaluate(u * np.nan, [0, 0, 0]), r"u\[0\] is nan"),
        (lambda V, u: V.evaluate(u, [0, 0, 0], [6]), "out of range"),
        (lambda V, u: V.evaluate(u, [0, 0, 0], [-1]), "out of range"),
        (lambda V, u: V.evaluate(u, [0.1, 0.2, 0.9], 0), "outside cell 0"),
        (lambda V, u: V.evaluate(u, [0, 0, 0], [0, 1]), "one entry"),
        (lambda V, u: V.interpolate(lambda x: x.T), "last axis"),
        (lambda V, u: V.interpolate(lambda x: x[0]), "must map"),
        (lambda V, u: V.interpolate(lambda x: np.where(x > 0, x, np.nan)), r"not finite .* \[0"),
        (lambda V, u: V.interpolate(lambda x: None), "NoneType"),
        (lambda V, u: V.interpolate(lambda x: (0, 1, np.linalg.norm(x))), "axis=0"),
        (lambda V, u: tn.assemble(V, lambda x: 1 + x.max()), "axis=0"),
        (lambda V, u: V.boundary_dofs(lambda x: np.allclose(x[0], 0)), "one a point"),
        (lambda V, u: tn.boundary_flux(V, 1, lambda x: x[0] > 1), "selects no"),
        (lambda V, u: tn.Space(tn.Mesh.unit_cube(1, 2), "P", 1).evaluate(u[:4], [1, 1, 0]), "drop"),
        (lambda V, u: V.interpolate(1.0), "shape"),
        (lambda V, u: V.boundary_dofs(lambda x: x[0]), "booleans"),
        (lambda V, u: V.from_lagrange(u), "values must have shape"),
        (lambda V, u: tn.Space(V.mesh, "RT", 1), "unknown family"),
        (lambda V, u: tn.Space(V.mesh, "BDM", 0), "from 1 to 15"),
        (lambda V, u: tn.Space(V.mesh, "BDM", 1, frames=np.eye(3)), "frames of its own"),
    ],
)
def test_bad_input(call, message):
    V = tn.Space(tn.Mesh.unit_cube(1), "BDM", 1)
    with pytest.raises(ValueError, match=message):
        call(V, np.ones(V.ndofs))
