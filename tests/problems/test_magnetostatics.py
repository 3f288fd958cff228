import numpy as np
import pytest
from helpers import relative, rough_mesh, smooth, without
from scipy import linalg

import basix_tn_elements as tn

each_solver = pytest.mark.parametrize("solver", ["direct", "iterative"])
HOLES = {
    "solid": lambda x: x[0] > 2,
    "tunnel": lambda x: (abs(x[:2] - 0.5) < 1 / 6).all(axis=0),
    "cavity": lambda x: (abs(x - 0.5) < 1 / 6).all(axis=0),
    "two pieces": lambda x: abs(x[0] - 0.5) < 1 / 6,
}


def dense_solution(V, current, mu, fixed):
    """The solution of least L2 norm for the projected load, from all the eigenvectors."""
    free = np.delete(np.arange(V.ndofs), fixed)
    K, M, plain = (
        tn.assemble(V, *c)[free][:, free].toarray() for c in ((0, 1 / mu), (1, 0), (0, 1))
    )
    values, modes = linalg.eigh(plain, M)
    modes, A = modes[:, values > 1e-6], np.zeros(V.ndofs)
    A[free] = modes @ np.linalg.solve(
        modes.T @ K @ modes, modes.T @ tn.load_vector(V, current)[free]
    )
    return A


@each_solver
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("where", [None, False], ids=["walls", "open"])
@pytest.mark.parametrize("shape", HOLES)
def test_iron_and_holes_against_a_dense_solve(solver, dim, where, shape):
    mesh = without(rough_mesh(3, dim), HOLES[shape])
    V = tn.Space(mesh, "N2E", 2)
    mu = np.where(mesh.nodes[mesh.cells].mean(axis=1)[:, 1] < 1 / 3, 1e4, 1.0)
    fixed = V.boundary_dofs() if where is None else []
    # A discrete curl of a curl, and 1% that has divergence, flux and circulation of every kind.
    w = V.interpolate(lambda x: smooth(2 * x))
    w[fixed] = 0
    free = np.delete(np.arange(V.ndofs), fixed)
    j = np.zeros(V.ndofs)
    j[free] = np.linalg.solve(
        tn.assemble(V)[free][:, free].toarray(), (tn.assemble(V, 0, 1) @ w)[free]
    )
    j /= tn.l2_error(V, j)

    def current(x):
        return V.evaluate(j, x.T).T + 0.01 * smooth(3 * x)

    _, A = tn.solve_magnetostatics(mesh, 2, current, mu=mu, where=where, solver=solver)
    expected = dense_solution(V, current, mu, fixed)
    for derivative in ("curl", None):
        size = tn.l2_error(V, expected, derivative=derivative)
        assert tn.l2_error(V, A - expected, derivative=derivative) < 1e-9 * size


@each_solver
def test_an_exact_field_across_iron(solver):
    """H = (0, 0, x) has the curl (0, −1, 0), and B = μ H jumps at x = 1/2."""

    def mu(x):
        return np.where(x[0] < 0.5, 1e4, 1.0)

    def potential(x):
        return 0, 1j * mu(x) * (x[0] ** 2 - 0.25) / 2, 0

    mesh = tn.Mesh.unit_cube(4)
    V, A = tn.solve_magnetostatics(mesh, 2, [0, -1j, 0], mu=mu, boundary=potential, solver=solver)
    error = tn.l2_error(V, A, lambda x: (0, 0, 1j * mu(x) * x[0]), derivative="curl")
    assert error < 1e-10 * tn.l2_error(V, A, derivative="curl")
    assert relative(A, V.interpolate(potential, method="moment")) < 1e-9


def test_refusals():
    mesh = rough_mesh(3, 3)
    for current, where in ((lambda x: x, None), ([0, 0, 1], False)):
        with pytest.raises(ValueError, match="not free of divergence"):
            tn.solve_magnetostatics(mesh, 2, current, where=where)
    with pytest.warns(UserWarning, match="not free of divergence"):
        tn.solve_magnetostatics(mesh, 2, lambda x: (0.3 * x[0], 0, 1))
    with pytest.raises(ValueError, match="mu must be real and positive"):
        tn.solve_magnetostatics(mesh, 1, [0, 0, 1], mu=-1)
    with pytest.raises(ValueError, match="2D or 3D"):
        tn.solve_magnetostatics(rough_mesh(2, 1), 1, 0)
    assert not tn.solve_magnetostatics(mesh, 1, 0).A.any()


strict = pytest.mark.filterwarnings("error")
FAR = np.array([5e5, 6e6, 0])
LOOP = np.array([[0.2, 0.2, 0.5], [0.8, 0.2, 0.4], [0.5, 0.8, 0.5], [0.2, 0.2, 0.5]])


def line(length, unit=1.0, n=4):
    """A box that is graded along x, and the selector of the two plates across z."""
    cube = tn.Mesh.unit_cube(n)
    mesh = tn.Mesh(unit * cube.nodes ** [2, 1, 1] * [length, 1, 1], cube.cells)
    return mesh, lambda x: (x[2] == 0) | (x[2] == unit)


def centroids(mesh):
    return mesh.nodes[mesh.cells].mean(axis=1).T


def post(mesh, x, y):
    """A unit current along z, in the column of cells of the 4 × 4 grid at (x, y)."""
    inside = ([x, y] == np.floor(4 * centroids(mesh)[:2]).T).all(axis=1)
    return np.outer(inside, [0, 0, 16.0])


def plates(x):
    return (x[2] == 0) | (x[2] == 1)


def energy(solution):
    return tn.l2_error(*solution, derivative="curl")


@strict
@each_solver
@pytest.mark.parametrize(("length", "unit"), [(1, 1.0), (100, 1e-6), (1000, 1e3)])
def test_a_current_between_separate_walls_is_named(solver, length, unit):
    mesh, walls = line(length, unit)
    sheet = tn.Sheet(lambda x: x[0] == 0, [0, 0, 3j / unit])
    wire = tn.Wire(unit * np.array([[0.3, 0.4, 0], [0.3, 0.4, 1]]), 3)
    for current in (sheet, wire):
        with pytest.raises(ValueError, match="net current of 3 has no return path"):
            tn.solve_magnetostatics(mesh, 1, current, where=walls, solver=solver)


@strict
def test_a_long_run_along_the_walls_hides_no_net_current():
    mesh, walls = line(200)
    sheets = [
        tn.Sheet(lambda x: x[0] == 0, lambda x: (0, 0, 1.0 * (x[2] < 0.5))),
        tn.Sheet(1, [1, 0, 0]),
        tn.Sheet(lambda x: x[0] == 200, lambda x: (0, 0, 1.0 * (x[2] > 0.5))),
    ]
    middle = mesh.faces[(mesh.nodes[mesh.faces, 2] == 0.5).all(axis=1)]
    mesh = tn.Mesh(mesh.nodes, mesh.cells, facet_groups={1: middle})
    with pytest.raises(ValueError, match="net current of 1 has"):
        tn.solve_magnetostatics(mesh, 1, sheets, where=walls)


@strict
@each_solver
@pytest.mark.parametrize("dim", [2, 3])
def test_a_current_around_a_hole_is_named(solver, dim):
    """The current runs on the inner side of a tube, whose height is 1."""
    tube = without(tn.Mesh.unit_cube(5, dim), lambda x: (abs(x[:2] - 0.5) < 0.1).all(axis=0))
    nodes = tube.nodes - 0.5
    nodes[:, :2] *= np.where(abs(nodes[:, :2]) > 0.4, 300, 1)

    def around(x):
        radial = abs(x[0]) > abs(x[1])
        return 2 * np.array([-np.sign(x[1]) * ~radial, np.sign(x[0]) * radial, 0 * x[0]])[:dim]

    sheet = tn.Sheet(lambda x: abs(x[:2]).max(axis=0) < 0.11, around)
    with pytest.raises(ValueError, match="net current of 2 has no return path"):
        tn.solve_magnetostatics(tn.Mesh(nodes, tube.cells), 1, sheet, where=False, solver=solver)


@strict
@each_solver
def test_go_and_return_may_differ_a_little(solver):
    mesh = tn.Mesh.unit_cube(4)
    go, back = post(mesh, 0, 1), post(mesh, 3, 2)

    def solve(current):
        return energy(tn.solve_magnetostatics(mesh, 1, current, where=plates, solver=solver))

    assert np.isclose(solve(go - 0.96 * back), 0.98 * solve(go - back), rtol=0.01)
    with pytest.raises(ValueError, match=r"net current of 0\.2 has"):
        solve(go - 0.8 * back)
    wire = tn.Wire([[0.8, 0.6, 1], [0.8, 0.6, 0]], 1)
    first, second, both = (
        tn.solve_magnetostatics(mesh, 1, current, where=plates, solver=solver).A
        for current in ([wire, go], [wire, back], go - back)
    )
    assert relative(first - second, both) < 1e-8
    coil = tn.Wire(LOOP, 1e3)
    with pytest.raises(ValueError, match="net current of 1 has"):
        solve([coil, go])
    for weak in (go, wire):
        with pytest.raises(ValueError, match="net current of 1 has"):
            solve([{0: 100 * (go - back)}, weak])


@pytest.mark.filterwarnings("ignore:.*not free of divergence")
@each_solver
@pytest.mark.parametrize(
    ("axis", "centre"),
    [(2, [0.5, 0.5, 0.25]), (1, [0.5, 0.5, 0.45]), (1, [0.5, 0.5, 0])],
    ids=["facing a wall", "beside a wall", "half on a wall"],
)
def test_a_faceted_coil_has_no_net_current(solver, axis, centre):
    mesh = rough_mesh(6, 3)
    offsets = centroids(mesh).T - centre
    turning = np.cross(np.eye(3)[axis], offsets)
    J = turning * np.maximum(1 - (offsets**2).sum(axis=1, keepdims=True) / 0.42**2, 0)

    def coil(x):
        offsets = x.T - centre
        profile = np.maximum(1 - (offsets**2).sum(axis=1) / 0.42**2, 0)
        return np.cross(np.eye(3)[axis], offsets).T * profile

    def solve(current):
        return energy(tn.solve_magnetostatics(mesh, 1, current, where=plates, solver=solver))

    assert np.isclose(solve([coil, 0.2 * J]), 1.2 * solve(coil), rtol=0.03)


@strict
@each_solver
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e4])
def test_a_load_that_is_all_round_off_gives_no_field(solver, unit):
    rough = rough_mesh(3, 3)
    mesh = tn.Mesh(unit * rough.nodes, rough.cells)
    sheets = [tn.Sheet(lambda x: x[0] == 0, [0, 0, k / unit]) for k in (0.1, 0.2, -0.3)]
    cases = [
        {"remanence": [0, 0, 1.2 / unit]},
        {"current": tn.Wire(unit * np.array([[0, 0.2, 0.2], [0, 0.7, 0.2]]), 1)},
        {"current": [tn.Wire(unit * LOOP, 1), tn.Wire(unit * LOOP[::-1], 1)]},
        {"current": sheets[0]},
        {"current": sheets, "where": lambda x: x[2] % unit == 0},
    ]
    for data in cases:
        assert abs(tn.solve_magnetostatics(mesh, 2, **data, solver=solver).A).max() < 1e-12
    V, A = tn.solve_magnetostatics(mesh, 2, boundary=[1, 2, 3], solver=solver)
    assert relative(A, V.interpolate([1, 2, 3])) < 1e-9


@strict
@pytest.mark.parametrize("origin", [0, FAR], ids=["near", "far"])
def test_a_current_normal_to_its_sheet_gives_no_field(origin):
    axes, rough = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0], rough_mesh(3, 3)
    mesh = tn.Mesh(rough.nodes @ axes + origin, rough.cells)
    sheet = tn.Sheet(lambda x: abs((x.T - origin) @ axes[0]) < 1e-6, axes[0])
    assert not tn.solve_magnetostatics(mesh, 2, sheet, where=False).A.any()


@strict
@each_solver
@pytest.mark.parametrize(("degree", "size"), [(1, 1.0), (3, 0.01)])
def test_a_loop_at_map_coordinates(solver, degree, size):
    rough = rough_mesh(3, 3)

    def solve(origin, points):
        mesh = tn.Mesh(size * rough.nodes + origin, rough.cells)
        wire = tn.Wire(size * points + origin, 1)
        return tn.solve_magnetostatics(mesh, degree, wire, solver=solver).A

    # The coordinates are rounded to 1e-9.
    assert relative(solve(FAR, LOOP), solve(0, LOOP)) < 1e-7 / size
    with pytest.raises(ValueError, match="ends inside the domain, at"):
        solve(FAR, LOOP[:3])
