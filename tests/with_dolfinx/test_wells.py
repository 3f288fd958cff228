"""Scalar dipoles in DOLFINx. Each test holds on any number of ranks."""

import pytest

pytestmark = [pytest.mark.dolfinx, pytest.mark.filterwarnings("error::UserWarning")]
dx = pytest.importorskip("dolfinx_helpers", reason="DOLFINx is not installed")


import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx_helpers import PHASE, WORLD, spread, walls
from helpers import rough_arrays
from ufl import div, grad, inner

import basix_tn_elements as tn
from basix_tn_elements import fenicsx
from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.solvers.sources import check_sources, source_load

WELL = tn.Dipole([0.4, 0.55], 2.5 * PHASE)


def mixed(mesh, *parts):
    elements = [basix.ufl.element(name, mesh.basix_cell(), degree) for name, degree in parts]
    return fem.functionspace(mesh, basix.ufl.mixed_element(elements))


def work(V, source, u):
    return fenicsx.load_vector(V, source).tDot(u.x.petsc_vec)


def values_at(u, point):
    """DOLFINx's value in each cell, of any rank, that touches the point."""
    mesh, dim = u.function_space.mesh, len(point)
    owned = mesh.topology.index_map(dim).size_local
    vertices = mesh.geometry.x[versions.geometry_dofmap(mesh)[:owned], :dim]
    edges = (vertices[:, 1:] - vertices[:, :1]).swapaxes(1, 2)
    local = np.linalg.solve(edges, (point - vertices[:, 0])[..., None])[..., 0]
    cells = np.flatnonzero((local.min(axis=1) > -1e-12) & (local.sum(axis=1) < 1 + 1e-12))
    x = np.pad(point, (0, 3 - dim))
    return WORLD.allreduce([u.eval(x, np.array([cell], dtype=np.int32)).item() for cell in cells])


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("element", [("DG", k) for k in range(4)] + [("P", k) for k in (1, 2, 3)])
def test_a_well_evaluates_the_field(dim, element):
    mesh, plain = spread(2, dim), tn.Mesh(*rough_arrays(2, dim))
    centre = np.argmin(np.linalg.norm(plain.nodes - 0.5, axis=1))
    cell = plain.cells[(plain.cells == centre).any(axis=1)][0]
    corners = plain.nodes[[centre, *cell[cell != centre]]]
    # The points are on an inner vertex, edge and facet, in a cell, and at a corner of the domain.
    points = [np.average(corners[:n], axis=0, weights=1 + np.arange(n)) for n in range(1, dim + 2)]
    V, W = fem.functionspace(mesh, element), mixed(mesh, ("N1curl", 2), element)
    u, w = dx.random_function(V), dx.random_function(W)
    for point in [*points, np.zeros(dim)]:
        for space, whole, field in ((V, u, u), (W.sub(1), w, w.sub(1))):
            expected = 2 * PHASE * np.mean(values_at(field, point))
            assert abs(work(space, tn.Dipole(point, 2 * PHASE), whole) - expected) < 1e-11
    assert len(values_at(u, points[-2])) == 2


@pytest.mark.parametrize("degree", [0, 1])
def test_ordinary_sources_add_to_a_well(degree):
    W = mixed(mesh := spread(3, 2), ("BDM", 1), ("DG", degree))
    (w := dx.random_function(W)).sub(1).interpolate(lambda x: 3 + 0 * x[0])
    sources = [WELL, 2.0, lambda x: x[0] ** 2, ufl.SpatialCoordinate(mesh)[1]]
    assert np.isclose(work(W.sub(1), sources, w), 3 * (WELL.moment + 2 + 1 / 3 + 1 / 2), rtol=1e-12)


def test_what_a_scalar_space_refuses():
    V = fem.functionspace(mesh := spread(3, 2), ("DG", 1))
    vectors = fem.functionspace(mesh, ("P", 1, (2,)))
    for space, source, message in [
        (V, tn.Wire([[0.1, 0.1], [0.5, 0.5]], 1), "Wire carries a vector"),
        (V, tn.Dipole([0.1, 0.1], [1, 0]), "must be a number"),
        (V, tn.Dipole([2, 0.1], 1), "outside the mesh"),
        (V, ufl.SpatialCoordinate(mesh), r"shape \(\)"),
        (vectors, WELL, "scalar Lagrange or DG"),
        (vectors.sub(0), WELL, "one component"),
    ]:
        with pytest.raises(ValueError, match=message):
            fenicsx.load_vector(space, source)


def test_each_source_needs_exactly_one_field():
    mesh, antenna = spread(3, 2), tn.Dipole([0.1, 0.1], [1, 0])
    V, Q = (fem.functionspace(mesh, element) for element in (("RT", 1), ("DG", 0)))
    for spaces, source, message in [
        ([V], WELL, "one scalar field, and this problem has 0"),
        ([mixed(mesh, ("RT", 1), ("DG", 0), ("CR", 1))], WELL, "scalar field, .* has 2"),
        ([V, Q, Q.clone()], WELL, "scalar field, .* has 2"),
        ([Q], [WELL, antenna], "RT or BDM, and this problem has 0"),
        ([V, V.clone(), Q], [WELL, antenna], "RT or BDM, and this problem has 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            check_sources(spaces, source)


def test_blocks_get_their_own_sources_and_none_on_dirichlet_dofs():
    mesh, near_wall = spread(3, 2), tn.Dipole([0.05, 0.5], 1.0)
    spaces = [fem.functionspace(mesh, e) for e in (("P", 1, (2,)), ("P", 2), ("RT", 1))]
    (bc,) = walls(spaces[1])
    well, flow = (
        fenicsx.load_vector(V, source).array.copy()
        for V, source in zip(spaces[1:], (near_wall, [1.0, 2.0]), strict=True)
    )
    dofs, owned = bc.dof_indices()
    assert WORLD.allreduce(abs(well[dofs[:owned]]).sum()) > 0.1
    well[dofs[:owned]] = 0
    expected = np.concatenate([np.zeros(2 * spaces[0].dofmap.index_map.size_local), well, flow])
    assert dx.close(source_load(spaces, [bc], [[1.0, 2.0], near_wall]), expected, 1e-14)


def outflow(u):
    flux = ufl.dot(u, ufl.FacetNormal(u.function_space.mesh)) * ufl.ds
    return WORLD.allreduce(fem.assemble_scalar(dx.form(flux)))


@pytest.mark.parametrize("dim", [2, 3])
def test_the_outflow_of_darcy_flow_is_the_wells_rate(dim):
    W = mixed(spread(3, dim), ("BDM", 1), ("DG", 0))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(u, v) - inner(p, div(v)) + inner(div(u), q)) * ufl.dx
    point = [0.4, 0.55, 0.3][:dim]
    sources = [tn.Dipole(point, 2.5 * PHASE), tn.Dipole(point, np.ones(dim))]
    w = fenicsx.LinearProblem(a, None, sources=sources).solve()
    assert np.isclose(outflow(w.sub(0).collapse()), 2.5 * PHASE, rtol=1e-10)


def test_greens_function_of_a_scalar_problem_is_symmetric():
    V = fem.functionspace(spread(3, 2), ("P", 2))
    a = inner(grad(ufl.TrialFunction(V)), grad(ufl.TestFunction(V))) * ufl.dx
    points, values = np.array([[0.1, 0.4], [0.7, 0.6]]), []
    for here, there in (points, points[::-1]):
        problem = fenicsx.LinearProblem(a, None, bcs=walls(V), sources=tn.Dipole(here, 1.0))
        values.append(np.mean(values_at(problem.solve(), there)))
    assert values[0].real > 0.01
    assert np.isclose(*values, rtol=1e-10)


if dx.RELEASE >= (0, 10):  # DOLFINx's LinearProblem has taken blocks since then.

    def test_a_well_in_a_blocked_problem():
        mesh = spread(3, 2)
        V, Q = (fem.functionspace(mesh, element) for element in (("BDM", 1), ("DG", 0)))
        (u, p), (v, q) = map(ufl.TrialFunction, (V, Q)), map(ufl.TestFunction, (V, Q))
        a = [[inner(u, v) * ufl.dx, -inner(p, div(v)) * ufl.dx], [inner(div(u), q) * ufl.dx, None]]
        L = [ufl.ZeroBaseForm((test,)) for test in (v, q)]
        flow, _ = fenicsx.LinearProblem(a, L, sources=WELL).solve()
        assert np.isclose(outflow(flow), WELL.moment, rtol=1e-10)
