import numpy as np
import pytest
from helpers import FAMILIES, random_tensors, relative, rough_arrays, rough_mesh, without
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import cg

import basix_tn_elements as tn
from basix_tn_elements.matrix_free import sorted_cells
from basix_tn_elements.multigrid import coarsest

each_family = pytest.mark.parametrize("family", FAMILIES)


@pytest.fixture
def amg(monkeypatch):
    """Small meshes then take the route of large ones."""
    monkeypatch.setattr(coarsest.SciPyBackend, "cheap_size", lambda self, dim: 0)
    monkeypatch.setattr(coarsest, "_SMALLEST", 0)
    monkeypatch.setattr(coarsest, "_COARSEST", 20)


def constrained(V, mass, stiffness, fixed):
    free = np.ones(V.ndofs)
    free[fixed] = 0
    keep = sparse.diags_array(free)
    return keep @ tn.assemble(V, mass, stiffness) @ keep + sparse.diags_array(1 - free)


def steps(V, mass=1.0, stiffness=1.0, walls=True):
    """CG with the assembled matrix, for a random load, which is harder than a smooth one."""
    fixed, count = V.boundary_dofs() if walls else [], []
    A, P = (
        constrained(V, mass, stiffness, fixed),
        tn.preconditioner(V, mass, stiffness, fixed=fixed),
    )
    b = np.random.default_rng(0).standard_normal(V.ndofs)
    assert cg(A, b, rtol=1e-8, maxiter=200, M=P, callback=count.append)[1] == 0
    return len(count)


def centres(mesh):
    return mesh.nodes[mesh.cells].mean(axis=1).T


@settings(max_examples=12)
@given(st.sampled_from(FAMILIES), st.integers(2, 3), st.integers(1, 3), st.integers(0, 99))
def test_it_is_symmetric_positive_and_the_identity_on_any_fixed_dofs(family, dim, degree, seed):
    V, rng = tn.Space(rough_mesh(4 - dim, dim, seed), family, degree), np.random.default_rng(seed)
    fixed = [[], V.boundary_dofs(), rng.choice(V.ndofs, V.ndofs // 2)][seed % 3]
    P = tn.preconditioner(V, 10 ** rng.uniform(-2, 2, len(V.mesh.cells)), fixed=fixed)
    dense = P @ np.eye(V.ndofs)
    assert relative(dense, dense.T) < 1e-11 and np.linalg.eigvalsh(dense).min() > 0
    assert np.array_equal(dense[fixed], np.eye(V.ndofs)[fixed])
    z = rng.standard_normal((V.ndofs, 2)) @ [1, 1j]
    assert relative(P @ z, dense @ z) < 1e-11 and relative(P.H @ z, dense @ z) < 1e-11


@each_family
@pytest.mark.parametrize(
    ("dim", "degree"), [(2, 1), (2, 3), (2, 6), (3, 1), (3, 2), (3, 4), (3, 6)]
)
def test_few_steps_at_every_degree_and_with_jumps(family, dim, degree):
    mesh = rough_mesh(8 if dim == 2 else 4 if degree < 4 else 2, dim)
    V, coin = tn.Space(mesh, family, degree), np.random.default_rng(1).random(len(mesh.cells))
    half, scattered = np.where(centres(mesh)[0] < 0.5, 1e4, 1), np.where(coin < 0.5, 1e4, 1)
    cases = [(1, 1), (half, 1), (1, half), (scattered, 1), (1, scattered), (1e-6, 1), (1e4, 1)]
    assert max(steps(V, *case) for case in cases[:: 1 if degree < 6 else 2]) <= 25


@each_family
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (3, 1), (3, 2)])
def test_few_steps_with_amg_and_a_hole(amg, family, dim, degree):
    mesh = without(rough_mesh(18 // dim, dim), lambda x: (abs(x[:2] - 0.5) < 1 / 6).all(axis=0))
    V, half = tn.Space(mesh, family, degree), np.where(centres(mesh)[0] < 0.5, 1e4, 1)
    assert "AMG" in str(tn.preconditioner(V))
    assert max(steps(V), steps(V, walls=False), steps(V, half), steps(V, 1, half)) <= 25


@each_family
def test_every_form_of_coefficient(family):
    nodes, cells = rough_arrays(3, 3)
    mesh = tn.Mesh(nodes, cells, np.arange(len(cells)) % 2 + 1)
    V, roots = tn.Space(mesh, family, 3), random_tensors(len(cells), 3)
    tensors = roots @ roots.swapaxes(1, 2)

    def jump(x):
        return np.where(x[0] + x[1] < 0.8, 1e4, 1.0)

    for mass, stiffness in (
        (tensors, tensors if family == "N2E" else 2.0),
        (lambda x: tensors[0][:, :, None] * (1 + x[0]), lambda x: np.exp(3 * x[1])),
        (jump, 1.0),
        (1.0, jump),
        ({1: tensors[0], 2: lambda x: 1 + x[2]}, {1: 1.0, 2: 50.0}),
        (1.0, 0.0),
    ):
        assert steps(V, mass, stiffness) <= 25


@each_family
@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (3, 1), (3, 3)])
def test_flat_cells(family, dim, degree):
    nodes, cells = rough_arrays(4, dim)
    assert steps(tn.Space(tn.Mesh(nodes * [1, 1, 0.01][-dim:], cells), family, degree)) <= 30


@each_family
@pytest.mark.parametrize(("dim", "degree"), [(2, 12), (3, 8)])
def test_high_degrees(family, dim, degree):
    assert steps(tn.Space(rough_mesh(4 - dim, dim), family, degree)) <= 25


def test_it_prints_its_levels():
    P = tn.preconditioner(V := tn.Space(rough_mesh(2, 3), "N2E", 4))
    spaces = [line.split()[1:4] for line in str(P).splitlines()[2:]]
    assert [space[:2] for space in spaces] == [["N2E", k] for k in "421"] + [["N1curl", "1"]]
    assert (int(spaces[0][2]), int(spaces[3][2])) == (V.ndofs, len(V.mesh.edges))


def test_refusals():
    mesh = rough_mesh(2, 2)
    V = tn.Space(mesh, "N2E", 2)
    skew = [[1, 1], [0, 1]]
    for mass in (0, -1, 1j, np.arange(8), skew, np.diag([1, -1]), lambda x: x[0] - 0.01):
        with pytest.raises(ValueError, match="mass must be positive"):
            tn.preconditioner(V, mass)
    with pytest.raises(ValueError, match="stiffness must be positive"):
        tn.preconditioner(V, 1, np.arange(8))
    for fixed, message in (([V.ndofs], "from 0 to"), ([-1], "from 0 to"), ([True], "mask")):
        with pytest.raises(ValueError, match=message):
            tn.preconditioner(V, fixed=fixed)
    for other in (tn.Space(mesh, "Lagrange", 1), tn.Space(rough_mesh(1, 4), "BDM", 1)):
        with pytest.raises(ValueError, match="BDM or N2E in 2D or 3D"):
            tn.preconditioner(other)
    everything = tn.preconditioner(V, fixed=np.arange(V.ndofs))
    assert np.array_equal(everything @ np.arange(V.ndofs), np.arange(V.ndofs))


def test_a_solve_has_the_same_bits_on_any_number_of_threads(monkeypatch):
    mesh, fields, asked = rough_mesh(8, 3), [], set()
    for count in (1, 2, 5):
        monkeypatch.setattr(sorted_cells, "thread_count", lambda _, n=count: asked.add(n) or n)
        fields.append(tn.solve_maxwell(mesh, 2, [1.0, 2.0, 3.0], solver="iterative").E)
    assert asked == {1, 2, 5}
    assert np.array_equal(fields[0], fields[1]) and np.array_equal(fields[0], fields[2])
