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
