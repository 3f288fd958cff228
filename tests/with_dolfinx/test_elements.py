"""Our elements in unchanged DOLFINx, against Basix's built-ins."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.dolfinx
dx = pytest.importorskip("dolfinx_helpers", reason="DOLFINx is not installed")

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from helpers import CELLS, FAMILIES, Polynomial, rough_arrays, rough_mesh, smooth

import basix_tn_elements as tn
from basix_tn_elements.elements.conformity import _cell_info

each_family = pytest.mark.parametrize("family", FAMILIES)
each_dim = pytest.mark.parametrize("dim", [2, 3])
each_degree = pytest.mark.parametrize("degree", range(1, 6))


@each_family
@each_dim
@each_degree
def test_trace_jumps(family, dim, degree):
    u = dx.random_function(dx.our_space(dx.rough(5 - dim, dim), family, degree))
    assert dx.trace_jump(u, family) < 1e-11
    assert degree > 1 or dx.trace_jump(u, "N2E" if family == "BDM" else "BDM") > 0.1


@each_dim
@each_degree
def test_maxwell_equals_the_builtins(dim, degree):
    mesh = dx.rough(5 - dim, dim)
    builtin = dx.maxwell(fem.functionspace(mesh, ("N2curl", degree)))
    assert dx.distance(dx.maxwell(dx.our_space(mesh, "N2E", degree)), builtin) < 1e-9


@each_dim
@each_degree
def test_mixed_poisson_equals_the_builtins(dim, degree):
    mesh = dx.rough(5 - dim, dim)
    ours, builtin = (
        dx.mixed_poisson(mesh, create("BDM", CELLS[dim], degree))
        for create in (tn.element, basix.ufl.element)
    )
    assert dx.distance(ours, builtin) < 1e-9


@each_dim
def test_replace_gives_the_same_fields_with_nonzero_dirichlet_data(dim):
    mesh = dx.rough(2, dim)

    def script():
        def data(x):
            return smooth(3 * x[:dim])

        E = dx.maxwell(fem.functionspace(mesh, ("N2curl", 2)), data)
        w = dx.mixed_poisson(mesh, basix.ufl.element("BDM", CELLS[dim], 2), data)
        return E, w.sub(0).collapse()

    builtins = script()
    tn.register(replace=True)
    for ours, builtin in zip(script(), builtins, strict=True):
        assert ours.function_space.ufl_element().is_custom_element
        assert dx.distance(ours, builtin) < 1e-11


def test_registered_names():
    tn.register()
    mesh = dx.rough(2, 2)
    assert fem.functionspace(mesh, ("TN-BDM", 2)).ufl_element() == tn.element("BDM", "triangle", 2)
    with pytest.raises(ValueError, match="must be an integer"):
        fem.functionspace(mesh, ("TN-BDM", 2.5))


@each_family
@pytest.mark.parametrize(
    "options", [{}, {"interpolation": "moment", "lagrange_variant": "gll_warped"}]
)
def test_interpolation_between_spaces_and_from_an_expression(family, options):
    mesh = dx.rough(2, 3)
    source = dx.random_function(fem.functionspace(mesh, (family, 3)))
    ours = fem.Function(dx.our_space(mesh, family, 3, **options))
    ours.interpolate(source)
    assert dx.distance(ours, source) < 1e-12
    for V in (
        fem.functionspace(mesh, ("DG", 3, (3,))),
        dx.our_space(mesh, family, 3, discontinuous=True),
    ):
        other = fem.Function(V)
        other.interpolate(ours)
        assert dx.distance(other, source) < 1e-12
    x = ufl.SpatialCoordinate(mesh)
    points = ours.function_space.ufl_element().basix_element.points
    ours.interpolate(fem.Expression(x[0] * x[2] * x, points, jit_options=dx.JIT))
    assert dx.distance(ours, x[0] * x[2] * x) < 1e-12


@each_family
def test_only_the_moment_interpolant_commutes(family):
    mesh, defects = dx.rough(2, 2), []
    # At degree 3 Basix integrates these moments exactly, so a curl or a gradient stays one.
    potential = Polynomial(2, 5, 1)
    turn = np.array([[0, 1], [-1, 0]]) if family == "BDM" else np.eye(2)
    for interpolation in ("moment", "point"):
        u = fem.Function(dx.our_space(mesh, family, 3, interpolation=interpolation))
        u.interpolate(lambda x: turn @ potential.grad(x)[0])
        defects.append(dx.norm((ufl.div if family == "BDM" else ufl.curl)(u)))
    assert defects[0] < 1e-11 and defects[1] > 1e-4


def curved_mesh(dim):
    flat = rough_mesh(2, dim)
    middles = len(flat.nodes) + flat.cell2edge[:, ::-1]  # Basix lists edges in reverse
    nodes = np.vstack([flat.nodes, flat.nodes[flat.edges].mean(axis=1)])
    return dx.make_mesh(
        nodes + 0.05 * np.sin(4 * nodes[:, ::-1]), np.hstack([flat.cells, middles]), order=2
    )


def surface_mesh():
    nodes, cells = rough_arrays(3, 2)
    return dx.make_mesh(
        np.column_stack([nodes, np.sin(2 * nodes[:, 0]) * nodes[:, 1]]), cells, dim=2
    )


@each_family
@pytest.mark.parametrize("kind", ["curved 2", "curved 3", "surface"])
def test_curved_cells_and_surfaces(family, kind):
    mesh = surface_mesh() if kind == "surface" else curved_mesh(int(kind[-1]))
    x, D, solutions = ufl.SpatialCoordinate(mesh), ufl.div if family == "BDM" else ufl.curl, []
    for V in (dx.our_space(mesh, family, 2), fem.functionspace(mesh, (family, 2))):
        u, v, measure = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(degree=6)
        a = (ufl.inner(u, v) + ufl.inner(D(u), D(v))) * measure
        solutions.append(dx.solve(a, ufl.inner(x[0] * x, v) * measure))
    assert dx.distance(*solutions) < 1e-9
    assert kind == "surface" or dx.trace_jump(solutions[0], family) < 1e-11
    with pytest.raises(ValueError, match="FFCx"):
        tn.fenicsx.space(solutions[0].function_space)


@each_family
def test_float32(family):
    nodes, cells = rough_arrays(2, 3)
    mesh, f = dx.make_mesh(nodes.astype(np.float32), cells), Polynomial(3, 2)
    u = fem.Function(dx.our_space(mesh, family, 2), dtype=np.float32)
    u.interpolate(f)
    assert tn.l2_error(tn.fenicsx.space(u.function_space), u.x.array, f) < 1e-5
    u.x.array[:] = np.random.default_rng(0).standard_normal(len(u.x.array))
    assert dx.trace_jump(u, family) < 1e-5 * dx.norm(u, dtype=np.float32)


def test_bdm_on_intervals_is_continuous_whichever_way_the_cells_point():
    V = dx.our_space(dx.rough(7, 1), "BDM", 3)
    assert dx.trace_jump(dx.random_function(V), "BDM") < 1e-13
    S = tn.fenicsx.space(V)
    assert sorted(S.dof2point[S.boundary_dofs(), 0]) == pytest.approx([0, 1])


def test_compare_orients_cells_as_dolfinx_does():
    topology = dx.rough(3, 3).topology
    topology.create_entity_permutations()
    vertices = topology.connectivity(3, 0).array.reshape(-1, 4)
    infos = [_cell_info(basix.CellType.tetrahedron, numbers) for numbers in vertices]
    assert infos == topology.get_cell_permutation_info().tolist() and len(set(infos)) > 20


def test_three_processors_share_one_cache(tmp_path):
    code = """
from mpi4py import MPI
import dolfinx, ufl, basix_tn_elements as tn
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 1, 1)
u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, tn.element("N2E", "triangle", 2)))
u.interpolate(lambda x: x[:2])
print(dolfinx.fem.assemble_scalar(dolfinx.fem.form(ufl.inner(u, u) * ufl.dx)).real)
"""
    for core in ("Haswell", "Nehalem", "Sandybridge"):
        variables = os.environ | {"OPENBLAS_CORETYPE": core, "XDG_CACHE_HOME": str(tmp_path)}
        printed = subprocess.check_output([sys.executable, "-c", code], env=variables)
        assert float(printed) == pytest.approx(2 / 3)
