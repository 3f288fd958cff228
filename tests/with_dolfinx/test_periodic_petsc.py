"""Each test here holds on any number of ranks."""

import pytest

pytestmark = pytest.mark.dolfinx
dx = pytest.importorskip("dolfinx_helpers", reason="DOLFINx is not installed")

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx_helpers import IS_COMPLEX, WORLD, bilinear, ffcx_matrix
from helpers import periodic_cell
from scipy import linalg

import basix_tn_elements as tn
from basix_tn_elements import fenicsx


def dense(matrix):
    start, stop = matrix.getOwnershipRange()
    rows = np.zeros((stop - start, matrix.getSize()[1]), dtype=complex)
    indptr, indices, values = matrix.getValuesCSR()
    rows[np.repeat(np.arange(len(rows)), np.diff(indptr)), indices] = values
    return np.vstack(WORLD.allgather(rows))


def spectrum(P, K, M):
    return linalg.eigh(P.conj().T @ K @ P, P.conj().T @ M @ P, eigvals_only=True)


def cell(n, dim):
    nodes, cells, shifts = periodic_cell(n, dim)
    return (
        dx.make_mesh(nodes, cells, ranks=2 if WORLD.size == 3 else None),
        tn.Mesh(nodes, cells),
        shifts,
    )


@pytest.mark.parametrize(("dim", "degree"), [(2, 4), (3, 2)])
@pytest.mark.parametrize("name", ["N2E", "BDM", "N2curl", "Lagrange"])
def test_the_spectrum_is_that_of_our_own_space(name, dim, degree):
    mesh, own, shifts = cell(2, dim)
    degree += name == "Lagrange"
    V = (
        dx.our_space(mesh, name, degree)
        if name in ("N2E", "BDM")
        else fem.functionspace(mesh, (name, degree))
    )
    S, phases = (
        tn.Space(own, name, degree),
        np.exp(1j * np.arange(1, dim + 1)) if IS_COMPLEX else [-1, 1, -1][:dim],
    )
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stiffness = (
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        if name == "Lagrange"
        else bilinear(V, S.family, 0, 1)
    )
    K, M = (dense(ffcx_matrix(a)) for a in (stiffness, ufl.inner(u, v) * ufl.dx))
    ours = [tn.assemble(S, *c).toarray() for c in ((0, 1), (1, 0))]

    def floor(x):
        return np.isclose(np.linalg.inv(shifts)[:, -1] @ x[:dim], 0)

    facets = dolfinx.mesh.locate_entities_boundary(mesh, dim - 1, floor)
    mesh.topology.create_connectivity(dim - 1, dim)
    bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, dim - 1, facets))]
    for count, conditions, fixed in ((dim, [], None), (dim - 1, bcs, S.boundary_dofs(floor))):
        P = fenicsx.periodic_constraint(V, shifts[:count], phases[:count], bcs=conditions)
        expected = spectrum(
            tn.periodic_constraint(S, shifts[:count], phases[:count], fixed=fixed).toarray(), *ours
        )
        assert spectrum(dense(P), K, M) == pytest.approx(expected, rel=1e-8, abs=1e-7)


def test_a_mixed_space_holds_its_periodic_fields():
    mesh, _, shifts = cell(3, 2)
    parts = [("N1curl", 2, None), ("P", 3, (2,)), ("DG", 0, None), ("RT", 1, None)]
    W = fem.functionspace(
        mesh,
        basix.ufl.mixed_element(
            [basix.ufl.element(f, "triangle", k, shape=s) for f, k, s in parts]
        ),
    )
    P, w = dense(fenicsx.periodic_constraint(W, shifts)), fem.Function(W)
    for i in (0, 1, 3):
        w.sub(i).interpolate(lambda x: np.sin(2 * np.pi * np.linalg.inv(shifts).T @ x[:2] + 1))
    u = np.concatenate(WORLD.allgather(w.x.petsc_vec.array))
    assert P.shape[1] == (2 * 27 + 2 * 18) + 2 * 81 + 18 + 27
    assert abs(P @ np.linalg.lstsq(P, u)[0] - u).max() < 1e-12


def test_refusals_reach_all_ranks():
    V = dx.our_space(dx.spread(3, 2), "BDM", 1)
    with pytest.raises(ValueError, match=r"do not match: the point .* distance"):
        fenicsx.periodic_constraint(V, [1, 0])
    mesh, _, shifts = cell(2, 2)
    with pytest.raises(ValueError, match="discontinuous"):
        fenicsx.periodic_constraint(fem.functionspace(mesh, ("DG", 1)), shifts)
    if not IS_COMPLEX:
        with pytest.raises(ValueError, match="dolfinx-solver-complex"):
            fenicsx.periodic_constraint(dx.our_space(mesh, "BDM", 1), shifts, [1j, 1])
