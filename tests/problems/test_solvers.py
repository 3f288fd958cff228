import numpy as np
import pytest
import reference_errors
import sympy
from helpers import Polynomial, random_tensors, relative, rough_arrays, rough_mesh, shuffle, smooth
from scipy import linalg

import basix_tn_elements as tn
from basix_tn_elements.problems.studies import exact_solutions


@pytest.mark.parametrize("problem", ["mixed-poisson", "maxwell"])
def test_reference_errors_and_rates(problem):
    study = tn.convergence_study(problem, [1, 2, 3, 4], [2, 4])
    reference_errors.check(study.records)
    for degree, rates in zip([2, 3, 4], study.rates()[3::2], strict=True):
        assert list(rates.values()) == pytest.approx([degree + 1, degree], abs=0.3)


def test_the_examples_against_sympy():
    x = sympy.symbols("x:3")

    def curl(v):
        return [v[k].diff(x[j]) - v[j].diff(x[k]) for j, k in ((1, 2), (2, 0), (0, 1))]

    f = sympy.prod(t * t - t for t in x)
    E, p = (
        [f, sympy.sin(x[0]) * f, sympy.sin(x[1]) * f],
        sympy.prod(sympy.cos(sympy.pi * t) for t in x),
    )
    points = np.random.default_rng(0).random((3, 9))
    for function, exact in (
        (exact_solutions.electric_field, E),
        (exact_solutions.electric_curl, curl(E)),
        (exact_solutions.maxwell_source, [a - b for a, b in zip(curl(curl(E)), E, strict=True)]),
        (exact_solutions.velocity, [-p.diff(t) for t in x]),
        (exact_solutions.poisson_source, -sum(p.diff(t, 2) for t in x)),
    ):
        assert (
            relative(np.array(function(points)), np.array(sympy.lambdify(x, exact)(*points)))
            < 1e-13
        )


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("with_flux", [False, True])
def test_mixed_poisson_is_exact_for_polynomials(dim, with_flux):
    K, g = random_tensors(1, dim)[0], Polynomial(dim, 2, 1)

    def velocity(x):
        return -K @ g.grad(x)[0]

    source = sum(
        np.diff(velocity(np.column_stack([np.zeros(dim), e]))[i])[0]
        for i, e in enumerate(np.eye(dim))
    )
    flux = (
        {"flux": lambda x: -velocity(x)[0], "flux_where": lambda x: x[0] == 0} if with_flux else {}
    )
    V, Q, u, p = tn.solve_mixed_poisson(
        rough_mesh(2, dim), 3, source, permeability=K, pressure=g, **flux
    )
    assert tn.l2_error(V, u, velocity) < 1e-11 and tn.l2_error(Q, p, g) < 1e-11


def test_mixed_poisson_satisfies_the_saddle_point_system():
    mesh = rough_mesh(2, 3)
    data = {"permeability": lambda x: 1 + x[0] + 1j, "pressure": lambda x: x[1]}
    V, Q, u, p = tn.solve_mixed_poisson(mesh, 2, np.arange(48), **data)
    M, B = tn.assemble(V, lambda x: 1 / data["permeability"](x)), tn.divergence_matrix(V, Q)
    assert relative(B.T @ p - M @ u, tn.boundary_flux(V, data["pressure"])) < 1e-11
    assert relative(B @ u, tn.load_vector(Q, np.arange(48))) < 1e-11


@pytest.mark.parametrize("dim", [2, 3])
def test_maxwell_is_exact_for_polynomials(dim):
    def exact(x):
        return np.array([x[1] ** 2, x[0] * x[1], 0 * x[0]])[:dim]  # curl curl E = (−1, 0, 0)

    epsilon = random_tensors(1, dim)[0] + 0.5j * np.eye(dim)

    def source(x):
        return -np.eye(dim, 1) / 4 - 9 * epsilon @ exact(x)

    V, E = tn.solve_maxwell(
        rough_mesh(2, dim), 2, source, mu=4, epsilon=epsilon, omega=3, boundary=exact
    )
    assert tn.l2_error(V, E, exact) < 1e-12


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("scale", "shift", "tolerance"), [(1, 0, 1e-11), (1e-9, 0, 1e-11), (1, 2**20, 1e-8)]
)
def test_results_ignore_numbering_units_and_origin(dim, scale, shift, tolerance):
    """Far from the origin, the coordinates themselves keep only ten digits."""
    nodes, cells = rough_arrays(2, dim)
    points = np.random.default_rng(0).random((20, dim))

    def solve(nodes, cells, scale, shift):
        def data(x):
            return smooth(3 * (x - shift) / scale)

        mesh, x = tn.Mesh(scale * nodes + shift, cells), scale * points + shift
        V, E = tn.solve_maxwell(
            mesh, 2, lambda x: data(x) / scale**2, omega=1 / scale, boundary=data
        )
        W, Q, u, p = tn.solve_mixed_poisson(
            mesh,
            2,
            lambda x: data(x)[0] / scale**2,
            permeability=lambda x: 2 + data(x)[0],
            pressure=lambda x: data(x)[1],
        )
        error = tn.l2_error(V, E, data) / scale ** (dim / 2)
        return V.evaluate(E, x), scale * W.evaluate(u, x), Q.evaluate(p, x), np.array(error)

    moved = solve(*shuffle(nodes, cells, 7), scale, shift)
    assert max(map(relative, moved, solve(nodes, cells, 1, 0))) < tolerance


def test_singular_systems_are_errors():
    mesh = rough_mesh(3, 2)
    V = tn.Space(mesh, "N2E", 2)
    free = np.delete(np.arange(V.ndofs), V.boundary_dofs())
    K, M = (tn.assemble(V, *data)[free][:, free].toarray() for data in ((0, 1), (1, 0)))
    resonance = np.sqrt(linalg.eigh(K, M, eigvals_only=True)[-1])
    for omega in (0, resonance):
        with pytest.raises(np.linalg.LinAlgError, match=r"singular.*omega"):
            tn.solve_maxwell(mesh, 2, [1, 1], omega=omega)
    assert np.isfinite(tn.solve_maxwell(mesh, 2, [1, 1], omega=resonance * (1 + 1e-8)).E).all()
    closed = {"flux_where": lambda x: np.ones(x.shape[1], dtype=bool)}
    for degree in (1, 2, 4):
        with pytest.raises(np.linalg.LinAlgError, match=r"singular.*pressure"):
            tn.solve_mixed_poisson(mesh, degree, 1, **closed)
    with pytest.raises(np.linalg.LinAlgError, match=r"singular.*pressure"):
        tn.solve_multipoint_darcy(mesh, 1, **closed)
    with pytest.raises(np.linalg.LinAlgError, match="permeability is singular in cell 2"):
        tn.solve_mixed_poisson(mesh, 1, permeability=np.arange(18) - 2)


def test_boundary_data_is_never_ignored():
    mesh = rough_mesh(2, 2)
    with pytest.raises(ValueError, match="needs flux_where"):
        tn.solve_mixed_poisson(mesh, 1, flux=1)
    with pytest.raises(ValueError, match="selects no"):
        tn.solve_mixed_poisson(mesh, 1, flux=1, flux_where=lambda x: x[0] > 2)
    with pytest.raises(ValueError, match="selects no"):
        tn.solve_maxwell(mesh, 1, boundary=[1, 0], where=lambda x: x[0] > 2)


def test_maxwell_has_no_wall_only_if_asked():
    mesh = rough_mesh(2, 2)
    with pytest.raises(ValueError, match="where=False"):
        tn.solve_maxwell(mesh, 1, [0, 1], where=lambda x: x[0] > 2)
    with pytest.raises(ValueError, match="would be ignored"):
        tn.solve_maxwell(mesh, 1, boundary=[1, 0], where=False)
    assert tn.l2_error(*tn.solve_maxwell(mesh, 1, [0, 1], where=False), [0, -1]) < 1e-12
