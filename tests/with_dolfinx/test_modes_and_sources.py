"""Each test holds on any number of ranks."""

import pytest

pytestmark = [pytest.mark.dolfinx, pytest.mark.filterwarnings("error::UserWarning")]
dx = pytest.importorskip("dolfinx_helpers", reason="DOLFINx is not installed")


from contextlib import nullcontext
from unittest.mock import patch

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx_helpers import IS_COMPLEX, PHASE, WORLD, by_cell, spread, walls
from helpers import EPS0, MU0, Polynomial, rough_arrays, rough_mesh, without
from scipy import linalg
from ufl import curl, inner

import basix_tn_elements as tn
from basix_tn_elements import fenicsx
from basix_tn_elements.fenicsx.modes.cycles import ModeCycles
from basix_tn_elements.fenicsx.modes.matrices import ModeMatrices
from basix_tn_elements.solvers import mode_search, modes

RANKS = 2 if WORLD.size == 3 else None


def forms(V, epsilon=1.0, mu=1.0):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return inner(curl(u), curl(v)) / mu * ufl.dx, epsilon * inner(u, v) * ufl.dx


def by_lapack(a, m, bcs=()):
    """Every value that is not static. A fixed DoF has none, as its row of a is zero."""
    matrices = [
        dx.dolfinx.fem.petsc.assemble_matrix(dx.form(f), list(bcs), d)
        for f, d in ((a, 0.0), (m, 1.0))
    ]
    for A in matrices:
        A.assemble()
    K, M = (np.vstack(WORLD.allgather(A.convert("dense").getDenseArray())) for A in matrices)
    values = linalg.eigvals(np.linalg.solve(M, K))
    return np.sort(values[abs(values) > 1e-10 * abs(values).max()])


@pytest.mark.parametrize("iterates", [False, True])
@pytest.mark.parametrize(("name", "dim", "n", "degree"), [("N1curl", 3, 3, 2), ("N2curl", 2, 6, 2)])
def test_a_loaded_cavity_with_a_second_conductor_in_si_units(iterates, name, dim, n, degree):
    whole = without(rough_mesh(n, dim), lambda x: (abs(x - 0.5) < 1 / 6).all(axis=0))
    mesh = dx.make_mesh(0.03 * whole.nodes, np.array(whole.cells), ranks=RANKS)
    V = fem.functionspace(mesh, (name, degree))
    (a, m), bcs = forms(V, by_cell(mesh, lambda x: EPS0 * (1 + 8 * (x[0] < 0.01))), MU0), walls(V)
    # The other route is taken away, so that it cannot stand in.
    with (
        dx.iterating() if iterates else nullcontext(),
        patch.object(modes, "by_factors", None)
        if iterates
        else patch.object(ModeCycles, "lowest", None),
    ):
        values, fields = fenicsx.eigenmodes(a, m, 5, bcs=bcs)
    assert np.allclose(values, by_lapack(a, m, bcs)[:5], rtol=1e-8)
    ends = [fields[0], fields[-1]]
    pairs = [[fem.assemble_scalar(dx.form(m(f, g))) for f in ends] for g in ends]
    assert np.allclose(WORLD.allreduce(np.array(pairs)), np.eye(2), atol=1e-7)
    assert np.isclose(dx.norm(curl(fields[-1])) ** 2 / MU0, values[-1], rtol=1e-7)


@pytest.mark.parametrize("case", ["lowest order", "no wall", "curved", "varying", "mass in a"])
def test_the_cycle_on_forms_that_are_not_quite_its_own(case):
    mesh = dx.curved(5, 2) if case == "curved" else spread(6, 2)
    V = fem.functionspace(mesh, ("N1curl", 1 if case == "lowest order" else 2))
    a, m = forms(V, ufl.exp(ufl.SpatialCoordinate(mesh)[0]) if case == "varying" else 1.0)
    bcs = [] if case in ("no wall", "lowest order") else walls(V)
    if case == "mass in a":
        a += forms(V, by_cell(mesh, lambda x: 20 + 50 * x[0]))[1]
    with (
        dx.iterating(),
        nullcontext() if case == "mass in a" else patch.object(modes, "by_factors", None),
        patch.object(mode_search, "_DENSE", 0),
    ):
        values = fenicsx.eigenmodes(a, m, 3, bcs=bcs).values
    assert np.allclose(values, by_lapack(a, m, bcs)[:3], rtol=1e-8)


@pytest.mark.parametrize("quadrature", [None, 3])
def test_the_cycle_assembles_only_forms_that_differ_from_its_own(quadrature):
    V = fem.functionspace(mesh := spread(2, 3), ("N2curl", 2))
    a, m = forms(V, by_cell(mesh, lambda x: 1 + 3 * (x[0] < 0.5)))
    if quadrature:
        m += inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx(degree=quadrature)
    with (
        dx.iterating(),
        patch.object(modes, "by_factors", None),
        patch.object(
            ModeMatrices, "pencil", autospec=True, side_effect=ModeMatrices.pencil
        ) as made,
    ):
        values = fenicsx.eigenmodes(a, m, 3, bcs=walls(V)).values
    assert made.called == bool(quadrature or WORLD.size > 1)
    assert np.allclose(values, by_lapack(a, m, walls(V))[:3], rtol=1e-8)


@pytest.mark.parametrize("count", [4, 25])
def test_a_small_body_of_high_permittivity(count):
    V = fem.functionspace(mesh := spread(10, 2), ("N2curl", 2))
    a, m = forms(V, by_cell(mesh, lambda x: 1 + 1e4 * (np.hypot(*x[:2] - 0.5) < 0.1)))
    values = fenicsx.eigenmodes(a, m, count, bcs=walls(V)).values
    assert np.allclose(values, by_lapack(a, m, walls(V))[:count], rtol=1e-8, atol=0)


@pytest.mark.parametrize("near", [None, 60.0])
def test_curved_cells_facet_terms_and_loss(near):
    V = dx.our_space(mesh := dx.curved(5, 2), "N2E", 2)
    a, m = forms(V, by_cell(mesh, lambda x: 1 + PHASE * (x[0] < 0.5)))
    t = ufl.perp(ufl.FacetNormal(mesh))
    a += 30 * inner(ufl.dot(ufl.TrialFunction(V), t), ufl.dot(ufl.TestFunction(V), t)) * ufl.ds
    every = by_lapack(a, m)
    nearest = np.sort(every[np.argsort(abs(every - (near or 0)))[:4]])
    assert np.allclose(fenicsx.eigenmodes(a, m, 4, near=near).values, nearest, rtol=1e-8)


def test_modes_that_cannot_be():
    V = dx.our_space(spread(2, 2), "N2E", 1)
    with pytest.raises(ValueError, match="the space holds 7"):
        fenicsx.eigenmodes(*forms(V), 8, bcs=walls(V))
    with pytest.raises(ValueError, match="Nédélec"):
        fenicsx.eigenmodes(*forms(fem.functionspace(V.mesh, ("RT", 1))), 1)
    with pytest.raises(ValueError, match="another space"):
        fenicsx.eigenmodes(*forms(V), 1, bcs=walls(dx.our_space(V.mesh, "N2E", 2)))
    V = fem.functionspace(mesh := spread(6, 2), ("N2curl", 2))
    for route in (nullcontext(), dx.iterating()):
        with route, pytest.raises(ValueError, match="m vanishes"):
            fenicsx.eigenmodes(*forms(V, by_cell(mesh, lambda x: 1.0 * (x[0] < 0.5))), 2)


def work(V, source, u):
    return fenicsx.load_vector(V, source).tDot(u.x.petsc_vec)


@pytest.mark.parametrize("name", ["N1curl", "N2curl", "BDM"])
@pytest.mark.parametrize("tidy", [False, True])
def test_loads_equal_those_of_scipy_whatever_the_partition(name, tidy):
    """The field jumps between cells. On the tidy mesh the sources lie on edges and facets."""
    cube = tn.Mesh.unit_cube(2)
    nodes, cells = (np.array(cube.nodes), np.array(cube.cells)) if tidy else rough_arrays(2, 3)
    V = fem.functionspace(dx.make_mesh(nodes, cells, ranks=RANKS), (name, 2 + (name == "N1curl")))
    W, p = tn.Space(tn.Mesh(nodes, cells), "BDM" if name == "BDM" else "N2E", 2), Polynomial(3, 2)
    step = np.array([0, 1, 0] if name == "BDM" else [1, 0, 0]) * tidy
    (u := fem.Function(V)).interpolate(p)
    (jump := fem.Function(V)).interpolate(
        fem.Expression(
            by_cell(V.mesh, lambda x: x[0] > 0.5) * fem.Constant(V.mesh, PHASE / PHASE * step),
            V.ufl_element().basix_element.points,
        )
    )
    u.x.array[:] += jump.x.array
    wire = tn.Wire([[0, 0, 0], [0.5, 0.5, 0.5], [0.5, 1, 0.5], [0.5, 0.1, 0.2], [1, 0.3, 1]], PHASE)
    dipole = tn.Dipole([0.5, 0.3, 0.4], [1, 2, 3])
    # Half of the cells at x = 0.5 see the step.
    extras = PHASE * step @ [0.5, 0.2 - 0.2, 0], step @ dipole.moment / 2
    for source, extra in zip((wire, dipole), extras, strict=True):
        expected = tn.load_vector(W, source) @ W.interpolate(p) + extra
        assert np.isclose(work(V, source, u), expected, rtol=1e-11)
    both = work(V, wire, u) + work(V, dipole, u)
    assert np.isclose(work(V, [wire, dipole], u), both, rtol=1e-12)


def test_ordinary_sources_add_and_others_are_refused():
    V = dx.our_space(mesh := spread(3, 2), "N2E", 1)
    (u := fem.Function(V)).interpolate(lambda x: x[:2])
    sources = [[1.0, 3.0], lambda x: x[:2], ufl.SpatialCoordinate(mesh)]
    assert np.isclose(work(V, sources, u), 2 + 2 / 3 + 2 / 3)
    refused = [(tn.Sheet(1, [0, 1]), "dS"), (tn.Dipole([2, 0], [1, 0]), r"\[2.0, 0.0\] is outside")]
    refused += [(tn.Wire([[0.5, 0.5], [0.5, 2]], 1), r"from \[0.5, 1.0\] to \[0.5, 2.0\]")]
    refused += [] if IS_COMPLEX else [(tn.Dipole([0.1, 0.2], [1j, 0]), "complex build")]
    for source, message in refused:
        with pytest.raises(ValueError, match=message):
            fenicsx.load_vector(V, source)
    with pytest.raises(ValueError, match="curved cell"):
        fenicsx.load_vector(dx.our_space(dx.curved(3, 2), "N2E", 1), tn.Dipole([0.5, 0.5], [1, 0]))


def test_a_block_of_a_mixed_space():
    mesh = spread(3, 2)
    parts = [basix.ufl.element(name, "triangle", 2) for name in ("P", "N1curl")]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    (w := fem.Function(W)).sub(1).interpolate(lambda x: x[:2])
    w.sub(0).interpolate(lambda x: 1 + x[0])
    assert np.isclose(work(W.sub(1), [tn.Dipole([0.2, 0.7], [1, 2]), [2.0, 0.0]], w), 2.6)


@pytest.mark.parametrize("iterates", [False, True])
def test_linear_problem_takes_sources(iterates):
    V = fem.functionspace(spread(3, 3), ("N2curl", 2))
    sources = [tn.Wire([[0, 0.2, 0.3], [0.6, 0.7, 0.4]], PHASE), tn.Dipole([0.7] * 3, [0, 1, 2])]
    (g := fem.Function(V)).interpolate(lambda x: x[::-1])
    a, m = forms(V)
    L = inner(fem.Constant(V.mesh, PHASE * np.ones(3)), ufl.TestFunction(V)) * ufl.dx
    with dx.iterating() if iterates else nullcontext():
        E = fenicsx.LinearProblem(
            a - m, L, bcs=walls(V, g), sources=sources, petsc_options_prefix="s_"
        ).solve()
    data = {"boundary": lambda x: x[::-1]}
    W, exact = tn.solve_maxwell(rough_mesh(3, 3), 2, [*sources, PHASE * np.ones(3)], **data)
    assert np.isclose(dx.norm(E), tn.l2_error(W, exact), rtol=1e-7)
