"""Each test here holds on any number of ranks; test_mpi.py runs them on two and three."""

from contextlib import suppress

import pytest

pytestmark = pytest.mark.dolfinx
dx = pytest.importorskip("dolfinx_helpers", reason="DOLFINx is not installed")

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx_helpers import PHASE, bilinear, cellwise, close, ffcx_matrix, spread, walls
from helpers import rough_arrays
from petsc4py import PETSc

from basix_tn_elements import fenicsx
from basix_tn_elements.fenicsx.matrices.assembly import fixed_dofs
from basix_tn_elements.fenicsx.matrices.matrix_free import connect
from basix_tn_elements.fenicsx.preconditioners import coarsest
from basix_tn_elements.fenicsx.ranks import DolfinxRanks
from basix_tn_elements.matrix_free.sorted_cells import BATCH
from basix_tn_elements.support.ranks import Exchange

KINDS = {"N2E": "N2E", "BDM": "BDM", "N2curl": "N2E", "N2div": "BDM", "N1curl": "N2E", "RT": "BDM"}


def space(mesh, name, degree):
    return (
        dx.our_space(mesh, name, degree)
        if name in ("N2E", "BDM")
        else fem.functionspace(mesh, (name, degree))
    )


def cg_steps(A, P, b):
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(A, P)
    ksp.setType("cg")
    ksp.getPC().setType("mat")
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=1e-8, max_it=100)
    ksp.solve(b, x := A.createVecRight())
    assert ksp.getConvergedReason() > 0 and (A @ x - b).norm() < 2e-8 * b.norm()
    return ksp.getIterationNumber()


def load(V):
    u = fem.Function(V)
    u.interpolate(lambda x: PHASE * np.sin(9 * x[: V.mesh.topology.dim][::-1] + x[0]))
    return u


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 4), (3, 1), (3, 2)])
def test_cg_with_dolfinxs_matrix(name, dim, degree):
    V = space(spread(12 // dim, dim), name, degree)
    side = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    side.interpolate(lambda x: x[0] < 0.5)
    jump = (1 + 1e2 * side) * (1 + ufl.SpatialCoordinate(V.mesh)[1])
    A, u = ffcx_matrix(bilinear(V, KINDS[name], 2.0, jump), walls(V)), dx.random_function(V)
    P = fenicsx.preconditioner(V, 2.0, jump, walls(V))
    assert cg_steps(A, P, u.x.petsc_vec) <= (45 if name in ("N1curl", "RT") else 25)
    v = load(V)
    x, y = u.x.petsc_vec, v.x.petsc_vec
    assert (P @ x).dot(y) == pytest.approx(x.dot(P @ y), rel=1e-9)


@pytest.mark.parametrize("name", ["N2E", "BDM", "N1curl"])
@pytest.mark.parametrize("coarse_solver", ["MUMPS", "AMG"])
def test_the_steps_do_not_depend_on_the_ranks(monkeypatch, name, coarse_solver):
    if amg := coarse_solver == "AMG":
        monkeypatch.setattr(coarsest.PetscBackend, "cheap_size", lambda self, dim: 0)
    mesh, (nodes, cells), counts = spread(7, 3), rough_arrays(7, 3), []
    geometry = ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element())
    for host in (mesh, dolfinx.mesh.create_mesh(dx.MPI.COMM_SELF, cells, e=geometry, x=nodes)):
        V = space(host, name, 2)
        A, P, u = (
            fenicsx.operator(V, 1, 1, walls(V)),
            fenicsx.preconditioner(V, 1, 1, walls(V)),
            load(V),
        )
        assert ("AMG" in str(P.getPythonContext())) == amg
        counts.append(cg_steps(A, P, u.x.petsc_vec))
    assert abs(counts[0] - counts[1]) <= 3 and counts[0] <= (45 if name == "N1curl" else 25)


@pytest.mark.parametrize("mass", [1.0, -30.0 * dx.PHASE])
@pytest.mark.parametrize("ranks", [1, dx.WORLD.size])
def test_the_coarsest_solve_inverts_the_sums_of_the_parts(mass, ranks):
    V = space(dx.rough(3, 3, ranks=ranks), "N1curl", 1)
    link, problem, _ = connect(V, mass, 1.0, fixed_dofs(V, walls(V)), positive=False)
    dofs, b = link.dofs, np.zeros((2, link.dofs.size))
    b[:, :-BATCH] = np.random.default_rng(dx.WORLD.rank).random((2, dofs.size - BATCH))
    x = coarsest.PetscBackend(dx.WORLD).direct(problem.matrix(dofs), dofs)(b)
    problem.operator(dofs).add(x, b, -1.0)
    assert max([abs(dofs.gathered(row)).max() for row in b]) < 1e-10


def test_cycles_that_are_dropped_hold_no_communicators():
    def left():
        held = []
        with suppress(dx.MPI.Exception):
            while len(held) < 2100:  # MPICH has 2,048
                held.append(dx.WORLD.Dup())
        return len([comm.Free() for comm in held])

    V, counts = space(spread(3, 2), "N2E", 2), []
    for _ in range(2):
        for _ in range(3):
            fenicsx.preconditioner(V)
        counts.append(left())
    assert counts[1] >= counts[0]


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("dim", [2, 3])
def test_the_operator_is_ffcxs_matrix(name, dim):
    V = space(spread(5 - dim, dim), name, 3)  # with DoFs inside the cells
    mass, stiffness = cellwise(V.mesh, dim), PHASE / (1 + ufl.SpatialCoordinate(V.mesh)[0])
    u = dx.random_function(V)
    x = u.x.petsc_vec
    scattered = dx.random_function(V).x.array.real > 1
    some = fem.dirichletbc(fem.Function(V), np.flatnonzero(scattered).astype(np.int32))
    for bcs in ([], walls(V), [some]):
        A = fenicsx.operator(V, mass, stiffness, bcs)
        expected = ffcx_matrix(bilinear(V, KINDS[name], mass, stiffness), bcs)
        assert close(A.getDiagonal().array, expected.getDiagonal().array, 1e-11)
        for product in ("mult", "multTranspose", "multHermitian"):
            results = x.copy(), x.copy()
            for matrix, y in zip((A, expected), results, strict=True):
                getattr(matrix, product)(x, y)
            assert close(results[0].array, results[1].array, 1e-11)


def test_sums_over_ranks_are_dolfinxs():
    index_map = dx.rough(4, 3, ranks=dx.WORLD.size).topology.index_map(0)  # cells dealt in turn
    vector, rng = dolfinx.la.vector(index_map, 2), np.random.default_rng(dx.WORLD.rank)
    rows, ranks = vector.array.reshape(-1, 2), DolfinxRanks(dx.WORLD, index_map)
    items = rng.permutation(len(rows))[: 2 * len(rows) // 3]
    rows[items] = rng.random((len(items), 2))
    whole, some = ranks.sum_shared(rows.copy()), rows[items]
    Exchange(ranks, ranks.overlaps(items)).add_up(some)
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    vector.scatter_forward()
    assert close(whole, rows, 1e-15) and close(some, rows[items], 1e-15)


def test_curved_cells_are_taken_as_straight():
    V = space(dx.curved(3, 3), "N2curl", 2)
    u, A = dx.random_function(V), ffcx_matrix(bilinear(V, "N2E", 1, 1), walls(V))
    assert cg_steps(A, fenicsx.preconditioner(V, bcs=walls(V)), u.x.petsc_vec) <= 30
    with pytest.raises(ValueError, match="curved"):
        fenicsx.operator(V)


def test_refusals_reach_all_ranks():
    mesh = spread(3, 2)
    V = space(mesh, "RT", 1)
    with pytest.raises(ValueError, match="mass must be positive"):
        fenicsx.preconditioner(V, -1.0 if dx.WORLD.rank == 0 else 1.0)
    with pytest.raises(ValueError, match="stiffness must be positive"):
        fenicsx.preconditioner(V, 1.0, ufl.SpatialCoordinate(mesh)[0] - 0.1)
    with pytest.raises(ValueError, match="not a P element"):
        fenicsx.preconditioner(fem.functionspace(mesh, ("P", 1)))
    with pytest.raises(ValueError, match="discontinuous"):
        fenicsx.operator(dx.our_space(mesh, "BDM", 1, discontinuous=True))
