from itertools import product

import numpy as np
import pytest
from helpers import periodic_cell, relative, rough_mesh, shuffle, without
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

import basix_tn_elements as tn
from basix_tn_elements.spaces import periodic

FAMILIES = ["BDM", "N2E", "Lagrange", "vector Lagrange"]


@settings(max_examples=40)
@given(
    st.sampled_from(FAMILIES),
    st.integers(1, 3),
    st.integers(1, 4),
    st.integers(1, 3),
    st.integers(0, 99),
)
def test_traces_agree_and_no_field_is_lost(family, dim, degree, n, seed):
    if (family, dim) == ("N2E", 1):
        return
    (nodes, cells, shifts), rng = periodic_cell(n, dim, seed), np.random.default_rng(seed)
    frames = (
        {"frames": lambda x: np.eye(dim)[..., None] + 0.3 * np.sin(x[:, None] + 2 * x) / dim}
        if "vector" in family
        else {}
    )
    V, phases = (
        tn.Space(tn.Mesh(nodes, cells), family, degree, **frames),
        np.exp(rng.normal(size=(dim, 2)) @ [0.2, 1j]),
    )
    P = tn.periodic_constraint(V, shifts, phases)
    u = P @ rng.standard_normal(P.shape[1])
    for axis in range(dim):
        x = (rng.random((9, dim)) * (np.arange(dim) != axis)) @ shifts
        jump = (V.evaluate(u, x + shifts[axis]) - phases[axis] * V.evaluate(u, x)).reshape(9, -1)
        seen = {"N2E": np.delete(shifts, axis, 0).T, "BDM": np.linalg.inv(shifts)[:, [axis]]}
        assert abs(jump @ seen.get(family, np.eye(V.value_size))).max() < 1e-11 * abs(u).max()
    # The DoFs of a torus of n^dim cubes grow as n^dim, and so are the leading term of a cube's.
    counts = [tn.Space(tn.Mesh.unit_cube(m, dim), family, degree).ndofs for m in range(1, dim + 2)]
    assert P.shape[1] == round(np.polyfit(range(1, dim + 2), counts, dim)[0]) * n**dim


@pytest.mark.parametrize(
    ("family", "dim", "n", "degree", "copies"),
    [("N2E", 2, 3, 6, 1), ("BDM", 2, 3, 6, 1), ("Lagrange", 2, 3, 6, 1), ("N2E", 3, 2, 4, 2)],
)
def test_an_empty_lattice_has_its_eigenvalues_and_no_others(family, dim, n, degree, copies):
    nodes, cells, shifts = periodic_cell(n, dim)
    V, k = tn.Space(tn.Mesh(nodes, cells), family, degree), np.array([1.1, -0.7, 0.4])[:dim]
    P = tn.periodic_constraint(V, shifts, np.exp(1j * shifts @ k))
    K, M = ((P.conj().T @ tn.assemble(V, *c) @ P).toarray() for c in ((0, 1), (1, 0)))
    values = linalg.eigh(K, M, eigvals_only=True)
    G = 2 * np.pi * np.array(list(product(range(-2, 3), repeat=dim))) @ np.linalg.inv(shifts).T
    exact = np.repeat(np.sort(((k + G) ** 2).sum(axis=1)), copies)[:8]
    assert values[values > 1e-8][:8] == pytest.approx(exact, rel=5e-3 if dim == 3 else 1e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_walls_on_the_other_sides(family):
    nodes, cells, shifts = periodic_cell(2, 3)
    V, height = tn.Space(tn.Mesh(nodes, cells), family, 3), np.linalg.inv(shifts)[:, 2]
    fixed = V.boundary_dofs([lambda x, z=z: np.isclose(height @ x, z) for z in (0, 1)])
    whole, P = (tn.periodic_constraint(V, shifts[:2], [1j, -1], fixed=f) for f in (None, fixed))
    assert P[fixed].nnz == 0
    # So the columns that touch a wall are just those of its own DoFs.
    touching = np.unique(whole[fixed].indices)
    assert relative(whole[:, np.delete(np.arange(whole.shape[1]), touching)], P) == 0
    assert np.isin(whole[:, touching].tocoo().row, fixed).sum() == whole[fixed].nnz
    assert np.linalg.matrix_rank(whole[fixed].toarray()) == len(touching)


def test_a_hexagon_has_three_shifts_whose_phases_must_agree():
    angles = np.pi / 3 * np.arange(6)
    nodes = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    V = tn.Space(
        tn.Mesh(*shuffle(nodes, np.array([[i, (i + 1) % 6, 6] for i in range(6)]))), "Lagrange", 6
    )
    shifts, k = (nodes[:6] + np.roll(nodes[:6], 1, axis=0))[::2], np.array([0.5, 0.2])
    P = tn.periodic_constraint(V, shifts, np.exp(1j * shifts @ k)).toarray()
    wave = V.interpolate(lambda x: np.exp(1j * k @ x))
    assert P.shape[1] == 3 * 36 and relative(P @ np.linalg.lstsq(P, wave)[0], wave) < 1e-13
    with pytest.raises(ValueError, match="one wave vector"):
        tn.periodic_constraint(V, shifts, [1, 1, -1])


def test_a_sweep_matches_once(monkeypatch):
    nodes, cells, shifts = periodic_cell(2, 2)
    V = tn.Space(tn.Mesh(nodes, cells), "N2E", 2)
    assert tn.periodic_constraint(V, shifts).dtype == float
    monkeypatch.setattr(periodic, "match", None)
    assert tn.periodic_constraint(V, shifts.tolist(), [1j, 1]).dtype == complex


def test_faces_that_do_not_match():
    cube = tn.Mesh.unit_cube(3)
    moved = np.flatnonzero(np.isclose(cube.nodes, [1, 1 / 3, 2 / 3]).all(axis=1))
    for move in ([0, 1e-4, 0], [-1e-4, 0, 0], [1e-4, 0, 0]):
        nodes = cube.nodes.copy()
        nodes[moved] += move
        with pytest.raises(ValueError, match=r"point \[[01].*0\.333.*distance of 0\.0001 "):
            tn.periodic_constraint(tn.Space(tn.Mesh(nodes, cube.cells), "N2E", 1), [1, 0, 0])
    notched = without(cube, lambda x: (x[0] > 2 / 3) & (abs(x[1:] - 0.5) < 1 / 6).all(axis=0))
    for mesh, shift in ((rough_mesh(3, 3), 1), (cube, 1.01), (cube, 1 / 3), (notched, 1)):
        with pytest.raises(ValueError, match="do not match"):
            tn.periodic_constraint(tn.Space(mesh, "BDM", 1), [[shift, 0, 0]])
    V = tn.Space(cube, "BDM", 1)
    for arguments, message in (
        ([[[1, 0]]], "shifts must"),
        ([[0, 0, 0]], "nonzero"),
        ([np.eye(3), [1, 1]], "phases must"),
    ):
        with pytest.raises(ValueError, match=message):
            tn.periodic_constraint(V, *arguments)
    with pytest.raises(ValueError, match="discontinuous"):
        tn.periodic_constraint(tn.Space(cube, "DG", 1), np.eye(3))
