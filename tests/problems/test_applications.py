import numpy as np
import pytest
from helpers import relative, rough_mesh, shuffle

import basix_tn_elements as tn


def layered_mesh(n, dim):
    """Perturbed and shuffled, with facets that still follow the plane x = 1/2."""
    cube = tn.Mesh.unit_cube(n, dim)
    moves = np.random.default_rng(0).uniform(-0.12, 0.12, cube.nodes.shape) / n
    return tn.Mesh(*shuffle(cube.nodes + moves * (cube.nodes % 0.5 != 0), cube.cells))


@pytest.mark.parametrize(("dim", "ns"), [(2, (16, 32)), (3, (6, 12))])
def test_multipoint_flux_converges_across_a_jump_in_a_full_tensor(dim, ns):
    """K = c K₀ and p = (x − 1/2) s(y) / c + 1, so that p and the normal flux are continuous."""
    K0 = np.array([[2, 1, 0.5], [1, 3, 0.2], [0.5, 0.2, 1]])[:dim, :dim]

    def contrast(x):
        return np.where(x[0] < 0.5, 1.0, 100.0)

    def pressure(x):
        return (x[0] - 0.5) * np.sin(2 * x[1]) / contrast(x) + 1

    def velocity(x):
        return -K0[:, :2] @ np.array([np.sin(2 * x[1]), 2 * (x[0] - 0.5) * np.cos(2 * x[1])])

    def source(x):
        return 4 * K0[1, 1] * (x[0] - 0.5) * np.sin(2 * x[1]) - 4 * K0[0, 1] * np.cos(2 * x[1])

    errors = []
    for n in ns:
        mesh = layered_mesh(n, dim)
        centres = mesh.nodes[mesh.cells].mean(axis=1).T
        V, Q, u, p, A = tn.solve_multipoint_darcy(
            mesh,
            source,
            permeability=contrast(centres)[:, None, None] * K0,
            pressure=pressure,
            flux=lambda x: velocity(x)[1],
            flux_where=lambda x: x[1] == 1,
        )
        assert A.shape == (len(mesh.cells),) * 2 and relative(A.T, A) < 1e-14
        if n == ns[0]:
            assert np.linalg.eigvalsh(A.toarray())[0] > 0
        excess = V.div(u, centres.T, np.arange(len(p))) * mesh.cell_volumes - tn.load_vector(
            Q, source
        )
        assert abs(excess).max() < 1e-14 * abs(A).max() * abs(p).max()
        errors.append([tn.l2_error(V, u, velocity), tn.l2_error(Q, p, pressure(centres))])
    assert (np.log2(np.divide(*errors)) > [0.9, 1.8]).all()


def cavity_mode(x):
    waves = np.sin(np.pi * x)
    return [waves[1], waves[0]] if len(x) == 2 else [0, 0, waves[0] * waves[1]]


@pytest.mark.parametrize(("dim", "ns"), [(2, (16, 32)), (3, (12, 24))])
def test_leapfrog_converges_and_conserves_energy(dim, ns):
    omega, errors = np.pi * np.sqrt((dim - 1) / 6), []
    for n in ns:
        V = tn.Space(rough_mesh(n, dim), "N2E", 1)
        mode = V.interpolate(cavity_mode)
        run = tn.Leapfrog(V, cavity_mode, omega * mode, dt=0.5 / n, epsilon=2, mu=3)
        energy = run.energy()
        run.step(2 * n)
        assert run.energy() == pytest.approx(energy, rel=1e-12)
        amplitude = np.cos(omega * run.time) + np.sin(omega * run.time)
        errors.append(tn.l2_error(V, run.E / amplitude, cavity_mode))
    assert np.log2(errors[0] / errors[1]) > 0.9 and errors[1] < 0.05


def test_the_stability_limit_is_sharp():
    V = tn.Space(rough_mesh(3, 2), "N2E", 1)
    free = np.delete(np.arange(V.ndofs), V.boundary_dofs())
    K, M = (A[free][:, free].toarray() for A in (tn.assemble(V, 0, 1), tn.lumped_mass(V)))
    limit = 2 / np.sqrt(np.linalg.eigvals(np.linalg.solve(M, K)).real.max())
    assert 0.998 * limit < tn.Leapfrog(V, cavity_mode).max_dt < limit
    with pytest.raises(ValueError, match="not stable"):
        tn.Leapfrog(V, cavity_mode, dt=limit)
    with pytest.raises(ValueError, match="positive definite"):
        tn.Leapfrog(V, cavity_mode, epsilon=-1)


def test_leapfrog_refuses_1d():
    with pytest.raises(ValueError, match="no curl"):
        tn.Leapfrog(tn.Space(tn.Mesh.unit_cube(3, 1), "N2E", 1), 1.0)
