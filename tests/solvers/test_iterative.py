import numpy as np
import pytest
from helpers import random_tensors, relative, rough_mesh, smooth
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

import basix_tn_elements as tn
from basix_tn_elements.multigrid import coarsest
from basix_tn_elements.solvers import choice, direct, ordering
from basix_tn_elements.support import memory

WAVES = {
    "definite": {"epsilon": -1},
    "varying": {"epsilon": lambda x: -1 - x[0], "mu": lambda x: 1 + 9 * (x[0] + x[1] > 0.7)},
    "complex data": {"epsilon": -1, "boundary": lambda x: 1j * smooth(x)},
    "slow": {"boundary": smooth},
    "real": {"omega": 7.0, "where": lambda x: x[0] == 0},
    "lossy": {"omega": 9.0, "epsilon": 1 + 0.2j, "mu": 1 + 0.1j},
    "metal": {"omega": 3.0, "epsilon": lambda x: np.where(x[0] < 0.3, -5 + 1j, 2)},
    "eddy": {"epsilon": 1e3j},
}


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("case", WAVES)
def test_maxwell_equals_the_direct_solve(dim, case):
    mesh = rough_mesh(6 if dim == 2 else 3, dim)
    found = [tn.solve_maxwell(mesh, 3, smooth, solver=s, **WAVES[case]) for s in choice.SOLVERS]
    assert np.array_equal(found[0].E, found[1].E)
    assert relative(found[2].E, found[1].E) < 1e-7 and found[2].E.dtype == found[1].E.dtype


@pytest.mark.parametrize("epsilon", [1.0, 1 + 1j, random_tensors(1, 3)[0]])
def test_the_true_residual_meets_rtol_with_amg(monkeypatch, epsilon):
    monkeypatch.setattr(coarsest.SciPyBackend, "cheap_size", lambda self, dim: 0)
    V, E = tn.solve_maxwell(
        rough_mesh(4, 3), 2, smooth, epsilon=epsilon, solver="iterative", rtol=1e-7
    )
    b = tn.load_vector(V, smooth)
    left = np.delete(b - tn.assemble(V, -epsilon, 1) @ E, V.boundary_dofs())
    assert 1e-11 < np.linalg.norm(left) / np.linalg.norm(np.delete(b, V.boundary_dofs())) <= 1e-7


def test_failure_is_loud_and_auto_goes_on(monkeypatch):
    mesh = rough_mesh(3, 3)
    with pytest.raises(np.linalg.LinAlgError, match=r"residual is \S+ .* \d+ steps.*raise rtol"):
        tn.solve_maxwell(mesh, 2, smooth, epsilon=-1, solver="iterative", rtol=1e-20)
    monkeypatch.setattr(choice, "MAX_STEPS", 3)
    for solve, data in ((tn.solve_maxwell, smooth), (tn.solve_mixed_poisson, 1.0)):
        with pytest.raises(np.linalg.LinAlgError, match=r"after 3 steps.*solver='direct'"):
            solve(mesh, 2, data, solver="iterative")
    monkeypatch.setitem(choice.DIRECT_SIZES, 3, 0)
    assert np.array_equal(
        *(tn.solve_maxwell(mesh, 3, smooth, solver=s).E for s in ("auto", "direct"))
    )
    monkeypatch.setattr(memory, "_NEGLIGIBLE", 10**7)
    monkeypatch.setattr(memory, "available_memory", lambda: 10**7)
    with pytest.raises(np.linalg.LinAlgError, match=r"3 steps.*direct solve is no way out.*GB"):
        tn.solve_maxwell(mesh, 3, smooth)
    with pytest.raises(MemoryError, match="factorisation needs"):
        tn.solve_maxwell(mesh, 3, smooth, solver="direct")


def test_singular_systems_are_refused_whatever_the_load():
    mesh = rough_mesh(3, 2)
    V = tn.Space(mesh, "N2E", 3)
    free = np.delete(np.arange(V.ndofs), V.boundary_dofs())
    K, M = (tn.assemble(V, *data)[free][:, free].toarray() for data in ((0, 1), (1, 0)))
    values = linalg.eigh(K, M, eigvals_only=True)
    for omega in (0, np.sqrt(values[values > 1][0])):
        for source in (smooth, 0.0):
            with pytest.raises(np.linalg.LinAlgError, match=r"singular.*omega"):
                tn.solve_maxwell(mesh, 3, source, omega=omega, solver="iterative")


def test_options_are_checked_and_progress_is_shown(capsys):
    mesh = rough_mesh(2, 2)
    for options in ({"solver": "cg"}, {"rtol": 0}, {"rtol": 1}, {"rtol": np.nan}, {"rtol": "a"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            tn.solve_maxwell(mesh, 1, **options)
    with pytest.raises(ValueError, match="2D or 3D"):
        tn.solve_maxwell(rough_mesh(1, 4), 1, solver="iterative")
    tn.solve_maxwell(mesh, 2, smooth, solver="iterative")
    assert capsys.readouterr() == ("", "")
    tn.solve_maxwell(mesh, 2, smooth, solver="iterative", progress=True)
    assert "residual" in capsys.readouterr().err


@pytest.mark.parametrize(("dim", "degree"), [(1, 2), (2, 1), (2, 4), (3, 1), (3, 2)])
@pytest.mark.parametrize("kind", ["layers", "scattered", "unsymmetric", "complex"])
def test_darcy_equals_the_direct_solve_and_conserves_mass(dim, degree, kind):
    mesh = rough_mesh(12 // dim, dim)
    K = {
        "layers": lambda x: np.where(x[-1] < 0.5, 1e6, 1.0),
        "scattered": 10 ** np.random.default_rng(0).uniform(-3, 3, len(mesh.cells)),
        "unsymmetric": random_tensors(1, dim)[0],
        "complex": 1 + 0.3j,
    }[kind]
    data = {
        "permeability": K,
        "pressure": lambda x: x[0],
        "flux": 0.3,
        "flux_where": lambda x: x[0] == 0,
    }
    V, Q, u, p = tn.solve_mixed_poisson(
        mesh, degree, np.sin(np.arange(len(mesh.cells))), solver="direct", **data
    )
    for rtol, tolerance in ((1e-11, 1e-6), (1e-3, np.inf)):
        found = tn.solve_mixed_poisson(
            mesh, degree, np.sin(np.arange(len(mesh.cells))), solver="iterative", rtol=rtol, **data
        )
        assert max(relative(found.u, u), relative(found.p, p)) < tolerance
        B = tn.divergence_matrix(V, Q)
        defect = B @ found.u - tn.load_vector(Q, np.sin(np.arange(len(mesh.cells))))
        assert abs(defect).max() < 1e-13 * (abs(B) @ abs(found.u)).max()
        assert tn.boundary_flux(V, 1.0, lambda x: x[0] == 0) @ found.u == pytest.approx(0.3)


def test_nested_dissection_knows_its_fill_and_beats_minimum_degree():
    A = tn.assemble(tn.Space(rough_mesh(5, 3), "N2E", 2), 1, 1)
    order, entries, _ = ordering.dissect(A)
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    factors = splu(sparse.csc_array(A[order][:, order]), "NATURAL", **options)
    assert entries == pytest.approx(factors.L.nnz, rel=0.01)
    assert entries < splu(sparse.csc_array(A), "MMD_AT_PLUS_A", **options).L.nnz
    b = np.random.default_rng(0).standard_normal((A.shape[0], 2)) @ [1, 1j]
    assert relative(A @ direct.Factors(A, "").solve(b), b) < 1e-8
