"""Mixed forms by blocks, in SI units. Each test holds on any number of ranks."""

import pytest

pytestmark = [pytest.mark.dolfinx, pytest.mark.filterwarnings("error::UserWarning")]
dx = pytest.importorskip("dolfinx_helpers", reason="DOLFINx is not installed")

import runpy
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx_helpers import IS_COMPLEX, by_cell
from helpers import MU0, rough_arrays
from petsc4py import PETSc
from ufl import curl, div, grad, inner

from basix_tn_elements import fenicsx

RATE = 314j if IS_COMPLEX else 314.0
# DOLFINx 0.9 has no blocks in its LinearProblem.
LAYOUTS = [("mixed", 1), ("mixed", -1), *[("mpi", -1), ("nest", 1)] * (dx.RELEASE >= (0, 10))]
EACH_LAYOUT = pytest.mark.parametrize(
    ("layout", "degree"), list(zip(LAYOUTS, (1, 2, 1, 2), strict=False))
)


class Problem:
    """Two fields in one of the layouts, always named with the vector first."""

    def __init__(self, n, names, degrees, kind, order):
        nodes, cells = rough_arrays(n, 3)
        self.mesh = dx.make_mesh(0.3 * nodes, cells, ranks=2 if dx.WORLD.size == 3 else None)
        parts = [
            basix.ufl.element(f, "tetrahedron", k) for f, k in zip(names, degrees, strict=True)
        ]
        self._kind, self._order, self.bcs = kind, order, []
        if kind == "mixed":
            W = fem.functionspace(self.mesh, basix.ufl.mixed_element(parts[::order]))
            self.spaces = [W.sub(0), W.sub(1)][::order]
        else:
            self.spaces = [fem.functionspace(self.mesh, part) for part in parts]
            W = ufl.MixedFunctionSpace(*self.spaces[::order])
        self.trials, self.tests = ufl.TrialFunctions(W)[::order], ufl.TestFunctions(W)[::order]

    def fix(self, i, where, value=0.0):
        V, is_mixed = self.spaces[i], self._kind == "mixed"
        (g := fem.Function(V.collapse()[0] if is_mixed else V)).x.array[:] = value
        facets = dolfinx.mesh.locate_entities_boundary(self.mesh, 2, where)
        dofs = fem.locate_dofs_topological((V, g.function_space) if is_mixed else V, 2, facets)
        self.bcs.append(fem.dirichletbc(g, dofs, *[V] * is_mixed))

    def solve(self, a, L, ours=True):
        """Return the two fields, and how they were found."""
        options = {"bcs": self.bcs}
        if self._kind != "mixed":
            a, L, options["kind"] = ufl.extract_blocks(a), ufl.extract_blocks(L), self._kind
        if ours:
            problem = fenicsx.LinearProblem(a, L, **options)
        else:
            options |= {"kind": "mpi"} if "kind" in options else {}
            problem = dx.plain_problem(a, L, petsc_options=dx.LU, **options)
        found = problem.solve()
        fields = (ufl.split(found) if self._kind == "mixed" else found)[:: self._order]
        return *fields, problem

    def box(self, low, high):
        return by_cell(self.mesh, lambda x: ((low < x.T) & (high > x.T)).all(axis=1))


def steps(problem, name):
    assert f"blocks for {name}" in fenicsx.explain(problem).solver
    return problem.solver.getIterationNumber()


def everywhere(x):
    return x[0] < 1


@EACH_LAYOUT
def test_a_scalar_potential_with_a_coil_and_a_voltage(layout, degree):
    P = Problem(8 // degree, ("N1curl", "P"), (degree, degree), *layout)
    (A, V), (v, q), volts = P.trials, P.tests, 1e-3
    nu = 1 / (MU0 * (1 + 199 * P.box([0.07, 0.07, 0.16], 0.23)))
    sigma = 3.5e7 * P.box([-1, 0.07, 0.07], [1, 0.23, 0.15])
    P.fix(0, everywhere)
    P.fix(1, lambda x: x[0] < 1e-9)
    P.fix(1, lambda x: x[0] > 0.3 - 1e-9, volts)

    def form(sigma):
        return (
            nu * inner(curl(A), curl(v)) + sigma * inner(RATE * A + grad(V), v + grad(q))
        ) * ufl.dx

    L = 1e3 * P.box(0.05, 0.25) * ufl.conj(curl(v)[2]) * ufl.dx
    L += fem.Constant(P.mesh, PETSc.ScalarType(0)) * ufl.conj(q) * ufl.dx
    with dx.iterating(lowest=True):
        *found, problem = P.solve(form(sigma), L)
    assert steps(problem, "an A-V form") <= 50
    # The reference has a gauge, by a small mass.
    expected = P.solve(form(sigma + 1e-3) + 1e-2 * inner(A, v) * ufl.dx, L, ours=False)
    for fields in (found, P.solve(form(sigma), L)):
        currents = [sigma * (RATE * f[0] + grad(f[1])) for f in (fields, expected)]
        assert (
            dx.distance(curl(fields[0]), curl(expected[0])) < 1e-6 and dx.distance(*currents) < 1e-6
        )


@pytest.mark.parametrize("route", [nullcontext, partial(dx.iterating, lowest=True)])
def test_a_voltage_across_a_weak_conductor_and_a_round_coil_in_conducting_air(route):
    P = Problem(6, ("N1curl", "P"), (1, 1), "mixed", 1)
    (A, V), (v, q), x = P.trials, P.tests, ufl.SpatialCoordinate(P.mesh) - ufl.as_vector([0.15] * 3)
    sigma, air, rate, turns = (fem.Constant(P.mesh, PETSc.ScalarType(c)) for c in (6e7, 0, 0, 0))
    bar = P.box([-1, 0.05, 0.05], [1, 0.2, 0.15])
    a = inner(curl(A), curl(v)) / MU0 + (sigma * bar + air) * inner(rate * A + grad(V), v + grad(q))
    coil = ufl.exp(-300 * ufl.dot(x, x)) * ufl.as_vector([-x[1], x[0], 0])
    forms = a * ufl.dx, turns * inner(coil, v) * ufl.dx(degree=3)
    P.fix(0, everywhere)
    P.fix(1, lambda x: x[0] < 1e-9)
    P.fix(1, lambda x: x[0] > 0.3 - 1e-9, 1.0)
    copper = P.solve(*forms)[0]
    with route():
        # With no eddy current, the magnetic field goes as the conductivity.
        for sigma.value, rate.value in (1, 0), (1e-4, 0), (1e-2, RATE):
            found = P.solve(*forms)[0]
            assert dx.distance(curl(found), float(sigma.value.real) / 6e7 * curl(copper)) < 1e-5
        del P.bcs[1:]
        turns.value, sigma.value, fields = 1e6, 6e7, []
        for air.value in (0, 1):
            fields.append(P.solve(*forms)[0])
    assert dx.distance(*map(curl, fields)) < 1e-5 and dx.norm(fields[1]) < 3 * dx.norm(fields[0])


@EACH_LAYOUT
def test_a_coulomb_gauge_by_a_multiplier(layout, degree):
    P = Problem(8 // degree, ("N1curl", "P"), (degree, degree), *layout)
    (A, p), (v, q), x = P.trials, P.tests, ufl.SpatialCoordinate(P.mesh)
    nu = 1 / (MU0 * (1 + 199 * P.box(0.07, 0.23)))
    P.fix(0, everywhere)
    P.fix(1, everywhere)
    a = (nu * inner(curl(A), curl(v)) + inner(grad(p), v) - inner(A, grad(q))) * ufl.dx
    a += fem.Constant(P.mesh, PETSc.ScalarType(0)) * inner(p, q) * ufl.dx  # for its condition
    L = (1e6 * P.box(0.0, 0.2) * inner(x, v) + 1e-3 * inner(x[0], q)) * ufl.dx
    with dx.iterating(lowest=True):
        *found, problem = P.solve(a, L)
    assert steps(problem, "a gauge by a multiplier") <= 50
    assert max(map(dx.distance, found, P.solve(a, L, ours=False)[:2])) < 1e-7


@pytest.mark.parametrize(
    ("layout", "name", "degree"),
    list(zip(LAYOUTS, ("RT", "BDM", "BDM", "RT"), (1, 2, 1, 2), strict=False)),
)
def test_darcy_with_storage_or_a_robin_wall(layout, name, degree):
    P = Problem(6 // degree, (name, "DG"), (degree, degree - 1), *layout)
    (u, p), (v, q), n = P.trials, P.tests, ufl.FacetNormal(P.mesh)
    storage, wall = (fem.Constant(P.mesh, PETSc.ScalarType(0)) for _ in range(2))
    P.fix(0, lambda x: x[2] < 1e-9)
    a = 1e9 * (1 + 99 * P.box(0.07, 0.23)) * inner(u, v) - inner(p, div(v)) + inner(div(u), q)
    a = (a + storage * inner(p, q)) * ufl.dx + wall * inner(ufl.dot(u, n), ufl.dot(v, n)) * ufl.ds
    L, counts = (
        1e-3 * P.box(0.0, 0.15) * ufl.conj(q) * ufl.dx + 1e4 * inner(n[0] * n, v) * ufl.ds,
        [],
    )
    for storage.value, wall.value in (0, 0), (1e-30, 0), (1e-8, 0), (1e-3, 0), (0, 1e7), (0, 1e10):
        with dx.iterating(lowest=True):
            *found, problem = P.solve(a, L)
        counts.append(steps(problem, "Darcy flow"))
        assert max(map(dx.distance, found, P.solve(a, L, ours=False)[:2])) < 1e-7
    assert counts[0] <= 40 and max(counts) <= 1.5 * counts[0]


def test_program_a_plate_with_a_hole_under_a_coil():
    plate = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "plate.py"))["Plate"](9)
    expected = plate.loss("plain")[0]
    for way in ("A", "A-V"):
        assert plate.loss(way)[0] == pytest.approx(expected, rel=1e-5)
        with dx.iterating():
            loss, problem = plate.loss(way)
        assert (
            loss == pytest.approx(expected, rel=1e-5)
            and "multigrid" in fenicsx.explain(problem).solver
        )
    assert 0.1 < np.real(expected) < 1e3
