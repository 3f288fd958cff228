"""`sweep` against a loop with MUMPS's LU. Each test holds on any number of ranks."""

import pytest

pytestmark = [pytest.mark.dolfinx, pytest.mark.filterwarnings("error::UserWarning")]
dx = pytest.importorskip("dolfinx_helpers", reason="DOLFINx is not installed")

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx_helpers import IS_COMPLEX, PHASE, by_cell, close, spread, walls
from helpers import MU0, rough_arrays
from hypothesis import given, settings
from hypothesis import strategies as st
from petsc4py import PETSc
from ufl import curl, div, grad, inner

import basix_tn_elements as tn
from basix_tn_elements import fenicsx
from basix_tn_elements.fenicsx.sweeps import full_model, reduced_model


def constant(mesh, value):
    return fem.Constant(mesh, PETSc.ScalarType(value))


def scalar(form):
    return dx.WORLD.allreduce(fem.assemble_scalar(dx.form(form)))


@pytest.fixture
def assembled(monkeypatch):
    places, assemble = [], full_model.FullModel.assemble
    monkeypatch.setattr(
        full_model.FullModel, "assemble", lambda m, i: places.append(i) or assemble(m, i)
    )
    return places


class Cavity:
    """A box of any size with a dielectric. Its parameter is the wave number times that size."""

    def __init__(self, size=1.0, factor=1.0, n=6):
        nodes, cells = rough_arrays(n, 2)
        self.mesh = dx.make_mesh(size * nodes, cells, ranks=2 if dx.WORLD.size == 3 else None)
        self.V = V = fem.functionspace(self.mesh, ("N1curl", 2))
        self.u, self.v, self.k = ufl.TrialFunction(V), ufl.TestFunction(V), constant(self.mesh, 7)
        self.x, self.g = (
            ufl.SpatialCoordinate(self.mesh) / constant(self.mesh, size),
            fem.Function(V),
        )
        self.g.interpolate(lambda x: PHASE * np.sin(1 + x[:2][::-1] / size))
        self.epsilon = by_cell(self.mesh, lambda x: factor * (1 + 3 * (x[0] < 0.4 * size)))
        self.stiffness = constant(self.mesh, factor * size**2) * inner(curl(self.u), curl(self.v))
        self.a = (self.stiffness - self.k**2 * self.epsilon * inner(self.u, self.v)) * ufl.dx
        self.L, self.bcs = self.k * self.epsilon * inner(self.x, self.v) * ufl.dx, walls(V, self.g)


def check(result, a, L, parameter, bcs, places, load=0, tolerance=2e-6):
    problem = dx.plain_problem(a, L, bcs=bcs, petsc_options=dx.LU)
    for i in places:
        parameter(result.values[i])
        assert close(result.field(i, load).x.array, problem.solve().x.array, tolerance), i


def setter(k):
    return lambda value: setattr(k, "value", value)


@settings(max_examples=3)
@given(*[st.integers(-9, 9).map(lambda n: 10.0**n)] * 2)
def test_resonances_and_boundary_data_in_any_units(size, factor):
    c, values = Cavity(size, factor), np.linspace(0.5, 4, 150)
    result = fenicsx.sweep(c.a, c.L, c.k, values, bcs=c.bcs)
    assert c.k.value == 7 and len(result.solved) < 20 and set(result.solved) < set(values)
    check(result, c.a, c.L, setter(c.k), c.bcs, range(0, 150, 3))


def test_a_narrow_resonance_is_not_missed_and_its_value_is_named():
    c = Cavity()
    bcs, mass = walls(c.V), c.epsilon * inner(c.u, c.v) * ufl.dx
    (value, _), (mode, _) = fenicsx.eigenmodes(c.stiffness * ufl.dx, mass, 2, bcs=bcs)
    # The load hardly drives the first mode.
    part = scalar(c.epsilon * inner(c.x, mode) * ufl.dx)
    L, peak = (
        c.epsilon * inner(c.x - constant(c.mesh, 0.9999 * part) * mode, c.v) * ufl.dx,
        value.real**0.5,
    )
    values = np.append(np.linspace(0.5 * peak, 1.21 * peak, 200), peak * (1 + 1e-6))
    result = fenicsx.sweep(c.a, L, c.k, values, bcs=bcs)
    assert dx.norm(result.field(-1)) > 3 * dx.norm(result.field(140)) and len(result.solved) < 15
    check(result, c.a, L, setter(c.k), bcs, [200, 140, 141])
    a = (c.k - 2) * mass
    with pytest.raises(np.linalg.LinAlgError, match=r"at the value 2\.0, .*singular"):
        fenicsx.sweep(a, L, c.k, np.arange(1, 4, 0.25))


def test_outputs_and_ports_with_nothing_assembled_between_the_solves(assembled):
    c, values = Cavity(), np.linspace(1, 3, 300)
    beta, n = ufl.sqrt(c.k**2 - (4.1 if IS_COMPLEX else 0.1)), ufl.FacetNormal(c.mesh)
    t = ufl.as_vector([-n[1], n[0]])
    a = c.a + (1j if IS_COMPLEX else 1) * beta * inner(ufl.dot(c.u, t), ufl.dot(c.v, t)) * ufl.ds
    loads = [beta * PHASE * inner(n[i] * t, c.v) * ufl.ds for i in (0, 1)]
    result = fenicsx.sweep(a, loads, c.k, values)
    assert len(set(assembled)) <= len(result.solved) + 3 < 20
    forms = (
        loads[0],
        c.k * inner(c.u, PHASE * c.x) * ufl.dx,
        inner(c.u, ufl.sin(c.k * c.x[0]) * c.x) * ufl.dx,
    )
    outputs = [result.output(form) for form in forms]
    assert c.k.value == 7 and outputs[0].shape == (300, 2)
    for load in (0, 1):
        check(result, a, loads[load], setter(c.k), [], [1, 77, 201], load)
        for form, output in zip(forms, outputs, strict=True):
            expected = scalar(ufl.replace(form, {form.arguments()[0]: result.field(201, load)}))
            assert output[201, load] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("changes", ["a Function", "the boundary", "a root of both"])
def test_what_is_not_affine_is_assembled_and_right(changes, assembled):
    c, values = Cavity(), np.linspace(0.5, 2, 60)
    first = c.epsilon.x.array.copy()
    if changes == "a root of both":
        c.a -= ufl.sqrt(c.k + c.x[0]) * inner(c.u, c.v) * ufl.dx(degree=4)

    def parameter(value):
        c.k.value = value
        if changes == "a Function":
            c.epsilon.x.array[:] = first ** (1 / value)
        if changes == "the boundary":
            c.g.interpolate(lambda x: np.cos(value * x[:2][::-1]))

    result = fenicsx.sweep(c.a, c.L, parameter, values, bcs=c.bcs)
    assert len(set(assembled)) == 60 and len(result.solved) < 25
    check(result, c.a, c.L, parameter, c.bcs, range(60))
    probe = inner(c.u, c.x) * ufl.dx
    assert result.output(probe)[31] == pytest.approx(
        scalar(ufl.replace(probe, {c.u: result.field(31)}))
    )


def test_fields_that_do_not_compress_are_all_solved(monkeypatch):
    c, values = Cavity(), np.arange(30.0)
    noise = fem.Function(c.V)

    def parameter(value):
        noise.x.array[:] = np.random.default_rng(int(value)).normal(size=len(noise.x.array))
        noise.x.scatter_forward()

    L = inner(noise, c.v) * ufl.dx
    for seconds in (0.0, 0.1):  # the basis is kept, and then given up
        monkeypatch.setattr(reduced_model.costs, "projection", lambda *_, s=seconds: s)
        result = fenicsx.sweep(c.a, L, parameter, values, bcs=c.bcs)
        assert np.array_equal(result.solved, values)
        check(result, c.a, L, parameter, c.bcs, range(30), tolerance=1e-8)
        assert result.output(inner(c.u, c.x) * ufl.dx)[3] == pytest.approx(
            scalar(inner(result.field(3), c.x) * ufl.dx)
        )


def test_eddy_currents_with_air_over_five_decades():
    nodes, cells = rough_arrays(4, 3)
    V = fem.functionspace(mesh := dx.make_mesh(0.1 * nodes, cells), ("N1curl", 2))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), constant(mesh, 1)
    sigma = by_cell(mesh, lambda x: 3.5e7 * (abs(x - [[0.05], [0.05], [0.04]]).max(axis=0) < 0.026))
    rate = 2 * np.pi * f * (1j if IS_COMPLEX else 1)
    a = (inner(curl(u), curl(v)) / MU0 + rate * sigma * inner(u, v)) * ufl.dx
    loop = tn.Wire(0.01 * np.array([[2, 2, 8], [8, 2, 8], [5, 8, 9], [2, 2, 8]]), 10.0)
    result = fenicsx.sweep(a, None, f, np.geomspace(1, 1e5, 80), bcs=walls(V), sources=[loop])
    problem = fenicsx.LinearProblem(a, None, bcs=walls(V), sources=[loop])
    assert len(result.solved) < 30
    for i in range(1, 80, 6):
        f.value, found = result.values[i], result.field(i)
        expected = problem.solve()
        assert dx.distance(curl(found), curl(expected)) < 2e-6
        assert dx.distance(sigma * found, sigma * expected) < 2e-6


def test_a_mixed_space():
    W = fem.functionspace(mesh := spread(5, 2), dx.darcy_element(mesh))
    (u, p), (v, q), s = ufl.TrialFunctions(W), ufl.TestFunctions(W), constant(mesh, 1)
    a = (1e9 * inner(u, v) - inner(p, div(v)) + inner(div(u), q) + 1e-9 * s * inner(p, q)) * ufl.dx
    L = by_cell(mesh, lambda x: 1e-6 * (x[0] < 0.3)) * ufl.conj(q) * ufl.dx
    result = fenicsx.sweep(a, L, s, np.geomspace(1e-2, 1e3, 50))
    assert len(result.solved) < 20
    for i in range(0, 50, 7):
        s.value = result.values[i]
        assert max(map(dx.distance, result.field(i).split(), dx.solve(a, L).split())) < 2e-6


@pytest.mark.parametrize("scale", [1e-6, 1e-12])
def test_a_weak_field_beside_a_strong_one(scale):
    W = fem.functionspace(
        mesh := spread(8, 2), basix.ufl.mixed_element([basix.ufl.element("P", "triangle", 1)] * 2)
    )
    (u, p), (v, q), k, x = (
        ufl.TrialFunctions(W),
        ufl.TestFunctions(W),
        constant(mesh, 1),
        ufl.SpatialCoordinate(mesh),
    )
    second = inner(grad(p), grad(q)) - 30 * k * inner(p, q) + inner(x[0] * u, q)
    a = (inner(grad(u), grad(v)) + k * inner(u, v) + constant(mesh, scale) * second) * ufl.dx
    result = fenicsx.sweep(a, L := inner(1 + x[1], v) * ufl.dx, k, np.linspace(1, 5, 81))
    assert len(result.solved) < 40
    for i in range(0, 81, 3):
        k.value = result.values[i]
        assert max(map(dx.distance, result.field(i).split(), dx.solve(a, L).split())) < 2e-6


@pytest.mark.parametrize("penalty", [1e10, 1e16, 1e30])
def test_a_penalty_hides_no_error(penalty):
    V = fem.functionspace(mesh := spread(6, 2), ("P", 2))
    u, v, k, g = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        constant(mesh, 1),
        constant(mesh, penalty),
    )
    a = (inner(grad(u), grad(v)) - k * inner(u, v)) * ufl.dx + g * inner(u, v) * ufl.ds
    L = g * inner(ufl.SpatialCoordinate(mesh)[0], v) * ufl.ds
    check(fenicsx.sweep(a, L, k, np.linspace(1, 100, 41)), a, L, setter(k), [], range(41))


def test_an_outputs_factor_may_span_decades_or_cross_a_branch_cut():
    c, values = Cavity(n=2), np.geomspace(1e-3, 1e3, 40)
    a, probe = (c.stiffness + c.k * inner(c.u, c.v)) * ufl.dx, inner(c.u, c.x)
    result = fenicsx.sweep(a, [c.L, 0 * c.L], c.k, values)
    factors = [
        c.k**4,
        1 + c.k**-3 + c.k**5,
        *[ufl.sqrt(1 - (2 / c.k) ** 2), ufl.ln(1 + 1j * c.k)] * IS_COMPLEX,
    ]
    for form in (factor * probe * ufl.dx for factor in factors):
        output, compiled = (
            result.output(form),
            ufl.replace(form, {c.u: (field := fem.Function(c.V))}),
        )
        for i, c.k.value in enumerate(values):
            field.x.array[:] = result.field(i).x.array
            assert output[i, 0] == pytest.approx(scalar(compiled), rel=1e-8, abs=0)
        assert not output[:, 1].any()


def test_refusals():
    c = Cavity(n=2)
    for values in ([], [1, np.nan], [np.inf], [[1, 2]], 3.0):
        with pytest.raises(ValueError, match="values"):
            fenicsx.sweep(c.a, c.L, c.k, values)
    for a, L, k in ((c.L, c.L, c.k), (c.a, [], c.k), (c.a, c.L, c.g), (c.a, c.L, 2.0)):
        with pytest.raises(TypeError, match="must be"):
            fenicsx.sweep(a, L, k, [1])
    result = fenicsx.sweep(c.a, c.L, c.k, [1.0])
    for wrong in ((1,), (0, 1)):
        with pytest.raises(ValueError, match="must be"):
            result.field(*wrong)
    with pytest.raises(TypeError, match="one TrialFunction"):
        result.output(c.a)
