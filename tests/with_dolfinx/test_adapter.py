"""Each test here holds on any number of ranks; test_mpi.py runs them on two and three."""

import pytest

pytestmark = pytest.mark.dolfinx
dx = pytest.importorskip("dolfinx_helpers", reason="DOLFINx is not installed")

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx_helpers import (
    IS_COMPLEX,
    PHASE,
    bilinear,
    cellwise,
    close,
    ffcx_matrix,
    misfit,
    spread,
)
from helpers import FAMILIES, Polynomial, random_tensors, rough_arrays, rough_mesh, smooth
from petsc4py import PETSc
from scipy.sparse.linalg import cg

import basix_tn_elements as tn
from basix_tn_elements import fenicsx

each_family = pytest.mark.parametrize("family", FAMILIES)
each_dim = pytest.mark.parametrize("dim", [2, 3])


def test_one_of_three_ranks_has_no_cells():
    counts = dx.WORLD.allgather(len(fenicsx.space(dx.our_space(spread(2, 2), "BDM", 1)).mesh.cells))
    assert counts.count(0) == (dx.WORLD.size == 3)


@each_family
@each_dim
@pytest.mark.parametrize("degree", range(1, 6))
def test_matrices_equal_ffcxs(family, dim, degree):
    mesh = spread(5 - dim, dim)
    V = dx.our_space(mesh, family, degree)
    mass, stiffness = cellwise(mesh, dim), cellwise(mesh, 3 if (family, dim) == ("N2E", 3) else 1)
    a = bilinear(V, family, mass, stiffness)
    A, expected = fenicsx.assemble_matrix(V, mass, stiffness), ffcx_matrix(a)
    assert A.assembled and misfit(A, expected) < 1e-11

    u, S = dx.random_function(V), fenicsx.space(V)
    local = fem.assemble_vector(dx.form(ufl.action(a, u))).array
    assert close(tn.assemble(S, mass, stiffness) @ u.x.array, local, 1e-11)
    assert close(tn.operator(S, mass, stiffness) @ u.x.array, local, 1e-11)

    bcs = [fem.dirichletbc(u, fem.locate_dofs_topological(V, *dx.boundary_facets(mesh)))]
    constrained = ffcx_matrix(a, bcs)
    assert misfit(fenicsx.assemble_matrix(V, mass, stiffness, bcs), constrained) < 1e-11
    for out in (A, expected.copy()):
        assert fenicsx.assemble_matrix(V, mass, stiffness, bcs, out=out) is out
        assert misfit(out, constrained) < 1e-11
    assert misfit(fenicsx.assemble_matrix(S, mass, stiffness, out=A), expected) < 1e-11


@each_family
def test_other_kinds_of_coefficient(family):
    mesh = spread(2, 3)
    V, x = dx.our_space(mesh, family, 3, lagrange_variant="gll_warped"), ufl.SpatialCoordinate(mesh)
    constant, symmetric = (
        fem.Constant(mesh, PHASE * random_tensors(1, 3)[0]),
        cellwise(mesh, 3, symmetry=True),
    )

    def varying(x):
        return PHASE + x[0] * x[1] ** 3

    for ours, theirs in (
        ((constant, varying), (constant, varying(x))),
        ((symmetric, fem.Constant(mesh, 2 * PHASE)), (symmetric, 2 * PHASE)),
        ((varying, 3.0), (varying(x), 3.0)),
    ):
        assert (
            misfit(fenicsx.assemble_matrix(V, *ours), ffcx_matrix(bilinear(V, family, *theirs)))
            < 1e-11
        )


@each_family
@each_dim
@pytest.mark.parametrize(
    ("degree", "options"),
    [
        (1, {}),
        (4, {}),
        (4, {"lagrange_variant": "gll_isaac"}),
        (5, {"lagrange_variant": "gll_centroid"}),
        (3, {"lagrange_variant": "gll_warped", "interpolation": "moment"}),
        (2, {"discontinuous": True}),
    ],
)
def test_every_dof_is_a_point_and_a_vector(family, dim, degree, options):
    mesh = spread(5 - dim, dim)
    V = dx.our_space(mesh, family, degree, **options)
    S, u = fenicsx.space(V), fem.Function(V)
    f = Polynomial(dim, degree) if "interpolation" in options else lambda x: smooth(x[:dim])
    u.interpolate(f)
    u.x.scatter_forward()
    assert close((f(S.dof2point.T).T * S.dof2vector).sum(axis=1), u.x.array, 1e-12)
    assert close(S.interpolate(f), u.x.array, 1e-12)

    u = dx.random_function(V)
    points = np.arange(1, dim + 2) @ S.mesh.nodes[S.mesh.cells] / sum(range(dim + 2))
    expected = u.eval(
        np.pad(points, [(0, 0), (0, 3 - dim)]), np.arange(len(points), dtype=np.int32)
    )
    assert close(S.evaluate(u.x.array, points), expected.reshape(points.shape), 1e-12)
    assert close(S.from_lagrange(S.to_lagrange(u.x.array), jumps="error"), u.x.array, 1e-12)
    boundary = fem.locate_dofs_topological(V, *dx.boundary_facets(mesh))
    assert all(dx.WORLD.allgather(np.array_equal(S.boundary_dofs(), np.sort(boundary))))


def test_integrals_and_a_collapsed_subspace():
    mesh = spread(2, 3)
    wrapped = basix.ufl.wrap_element(tn.create_element("BDM", "tetrahedron", 2))
    W = fem.functionspace(
        mesh, basix.ufl.mixed_element([basix.ufl.element("P", "tetrahedron", 1), wrapped])
    )
    for bad in (W, W.sub(1)):
        with pytest.raises(ValueError, match="collapse"):
            fenicsx.space(bad)
    V = W.sub(1).collapse()[0]
    S, u, v, x = (
        fenicsx.space(V),
        dx.random_function(V),
        ufl.TestFunction(V),
        ufl.SpatialCoordinate(mesh),
    )
    assert tn.l2_error(S, u.x.array, lambda x: x) == pytest.approx(dx.norm(u - x), rel=1e-12)
    L = ufl.inner(x, v) * ufl.dx + ufl.inner(x[0] * ufl.FacetNormal(mesh), v) * ufl.ds
    ours = tn.load_vector(S, lambda x: x) + tn.boundary_flux(S, lambda x: x[0])
    assert close(ours, fem.assemble_vector(dx.form(L)).array, 1e-12)
    assert misfit(fenicsx.assemble_matrix(V, 1, 1), ffcx_matrix(bilinear(V, "BDM", 1, 1))) < 1e-11


@each_family
@each_dim
def test_lumping(family, dim):
    mesh = spread(3, dim)
    V, mass = dx.our_space(mesh, family, 1), cellwise(mesh, dim)
    corners = tn.core.reference_simplex(dim)
    rule = {
        "quadrature_points": corners,
        "quadrature_weights": np.full(dim + 1, 1 / np.prod(range(1, dim + 2))),
    }
    vertices = ufl.dx(metadata={"quadrature_rule": "custom", **rule})
    M = ffcx_matrix(ufl.inner(mass * ufl.TrialFunction(V), ufl.TestFunction(V)) * vertices)
    assert misfit(fenicsx.lumped_mass(V, mass), M) < 1e-12
    u = dx.random_function(V)
    back = fenicsx.lumped_mass(V, mass, inverse=True) @ (M @ u.x.petsc_vec)
    assert close(back.array, u.x.petsc_vec.array, 1e-11)


@each_family
@pytest.mark.parametrize("height", [1, 0.01])
def test_cg_takes_the_same_few_steps_on_any_number_of_ranks(family, height):

    nodes, cells = rough_arrays(4, 3)
    nodes = nodes * [1, 1, height]
    V = dx.our_space(dx.make_mesh(nodes, cells, ranks=2 if dx.WORLD.size == 3 else None), family, 3)
    M, P, u = fenicsx.assemble_matrix(V), fenicsx.mass_preconditioner(V), dx.random_function(V)
    ksp = PETSc.KSP().create(dx.WORLD)
    ksp.setOperators(M, P)
    ksp.setType("cg")
    ksp.getPC().setType("mat")
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=1e-8)
    ksp.solve(M @ u.x.petsc_vec, M.createVecRight())
    assert ksp.getConvergedReason() > 0 and ksp.getIterationNumber() <= 40

    alone = dolfinx.mesh.create_mesh(
        dx.MPI.COMM_SELF, cells, e=ufl.Mesh(V.mesh.ufl_domain().ufl_coordinate_element()), x=nodes
    )
    S, steps = fenicsx.space(dx.our_space(alone, family, 3)), []
    A = tn.assemble(S)
    cg(
        A,
        A @ np.random.default_rng(0).standard_normal(S.ndofs),
        rtol=1e-8,
        M=tn.mass_preconditioner(S),
        callback=steps.append,
    )
    assert abs(ksp.getIterationNumber() - len(steps)) <= 1

    # Unlike a count of steps, this sees a single wrong block: it is the same in any basis.
    own = tn.Space(tn.Mesh(nodes, cells), family, 3)
    u.interpolate(smooth)
    b, c = M @ u.x.petsc_vec, tn.assemble(own) @ own.interpolate(smooth)
    assert b.dot(P @ b) == pytest.approx(c @ (tn.mass_preconditioner(own) @ c), rel=1e-10)


def test_solutions_equal_the_builtins():
    mesh = dx.rough(2, 3)
    builtin = dx.maxwell(fem.functionspace(mesh, ("N2curl", 2)))
    ours = dx.maxwell(dx.our_space(mesh, "N2E", 2))
    assert dx.distance(ours, builtin) < 1e-9
    pair = [
        dx.mixed_poisson(mesh, f("BDM", "tetrahedron", 2)) for f in (tn.element, basix.ufl.element)
    ]
    assert dx.distance(*pair) < 1e-9
    V, E = tn.solve_maxwell(rough_mesh(2, 3), 2, lambda x: x[0] * x[1] * x)
    assert tn.l2_error(V, E) == pytest.approx(dx.norm(builtin), rel=1e-10)


def test_dolfinx_objects_as_arguments():
    mesh = spread(2, 2)
    V = fem.functionspace(mesh, tn.element("BDM", mesh.topology.cell_type, 1))
    S, constant = fenicsx.space(V), fem.Constant(mesh, np.array([1, 2], dtype=PETSc.ScalarType))
    assert close(tn.load_vector(S, constant), tn.load_vector(S, [1, 2]), 1e-14)
    bc = fem.dirichletbc(fem.Function(V), S.boundary_dofs().astype(np.int32))
    assert misfit(fenicsx.assemble_matrix(V, bcs=bc), fenicsx.assemble_matrix(V, bcs=[bc])) == 0


def test_bad_data_on_one_rank_raises_on_all():
    S = fenicsx.space(dx.our_space(spread(3, 2), "BDM", 1))
    last = dx.WORLD.allreduce(dx.WORLD.rank * (len(S.mesh.cells) > 0), max)
    factor, u = np.nan if dx.WORLD.rank == last else 1.0, np.ones(S.ndofs)
    for call in (
        lambda: fenicsx.assemble_matrix(S, factor),
        lambda: tn.l2_error(S, factor * u),
        lambda: tn.l2_error(S, u, lambda x: factor * x),
        lambda: tn.boundary_flux(S, factor),
        lambda: S.from_lagrange(factor * S.to_lagrange(u)),
        lambda: S.boundary_dofs(lambda x: x[0] if np.isnan(factor) else x[0] > 0),
    ):
        with pytest.raises(ValueError, match=r"finite|booleans"):
            call()


def test_refusals():
    mesh = spread(2, 2)
    V = dx.our_space(mesh, "BDM", 1)
    with pytest.raises(ValueError, match=r"tn\.element\('N2E', 'triangle', 2\)"):
        fenicsx.space(fem.functionspace(mesh, ("N2curl", 2)))
    for other in (("RT", 1), ("P", 1, (2,))):
        with pytest.raises(ValueError, match="not a t-n"):
            fenicsx.space(fem.functionspace(mesh, other))
    with pytest.raises(TypeError, match=r"fenicsx\.space"):
        tn.assemble(V)
    for mass in (fem.Function(fem.functionspace(mesh, ("P", 1))), ufl.SpatialCoordinate(mesh)[0]):
        with pytest.raises(ValueError, match="DG0"):
            tn.assemble(fenicsx.space(V), mass)
    for family in ("Regge", "HHJ"):
        with pytest.raises(ValueError, match=f"{family} space of degree 0"):
            fenicsx.assemble_matrix(V, fem.Function(fem.functionspace(mesh, (family, 0))))
    with pytest.raises(TypeError, match=r"leave it out, or use tn\.Space"):
        tn.divergence_matrix(fenicsx.space(V), fem.functionspace(mesh, ("DG", 0)))
    with pytest.raises(ValueError, match="another mesh"):
        fenicsx.assemble_matrix(V, cellwise(spread(2, 2), 1))
    other = fem.Function(dx.our_space(mesh, "BDM", 2))
    with pytest.raises(ValueError, match="another space"):
        fenicsx.assemble_matrix(V, bcs=[fem.dirichletbc(other, np.empty(0, dtype=np.int32))])
    with pytest.raises(ValueError, match="out must be"):
        fenicsx.assemble_matrix(V, out=fenicsx.assemble_matrix(other.function_space))
    lumped = fenicsx.lumped_mass(V)
    with pytest.raises(ValueError, match="sparsity pattern"):
        fenicsx.assemble_matrix(V, out=lumped)
    assert lumped.norm() > 0
    with pytest.raises(ValueError, match=r"x\.array"):
        fenicsx.space(V).interpolate(fem.Function(V))
    with pytest.raises(ValueError, match=r"x\.array"):
        fenicsx.space(V).to_lagrange(fem.Function(V))
    if not IS_COMPLEX:
        with pytest.raises(ValueError, match="dolfinx-solver-complex"):
            fenicsx.assemble_matrix(V, 1j)
    if dx.WORLD.size > 1:
        with pytest.raises(ValueError, match="straddle"):
            tn.mass_preconditioner(fenicsx.space(V))


@each_family
@each_dim
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_moments_are_the_builtins_for_all_data(family, dim, degree):
    mesh = spread(2, dim)

    def f(x):
        return smooth(x[:dim]) * np.where(x[0] + x[1] / 3 < 0.6, 1, 5)

    builtin = fem.Function(fem.functionspace(mesh, (family, degree)))
    builtin.interpolate(f)
    builtin.x.scatter_forward()
    u = fem.Function(dx.our_space(mesh, family, degree, lagrange_variant="gll_warped"))
    u.x.array[:] = fenicsx.space(u.function_space).interpolate(f, method="moment")
    assert dx.distance(u, builtin) < 1e-12


def test_the_readmes_line_keeps_a_flux_that_jumps():
    mesh = dolfinx.mesh.create_unit_square(dx.WORLD, 2, 2)
    u = fem.Function(dx.our_space(mesh, "BDM", 1, interpolation="moment"))
    u.interpolate(lambda x: np.array([x[1] <= 0.5, 0 * x[0]]))
    u.x.scatter_forward()
    flux = tn.boundary_flux(fenicsx.space(u.function_space), -1.0, lambda x: x[0] == 0)
    assert dx.WORLD.allreduce(flux @ u.x.array) == pytest.approx(0.5, abs=1e-14)


@each_family
def test_any_ufl_expression_is_a_coefficient(family):
    mesh = spread(2, 3)
    V, x, eps = dx.our_space(mesh, family, 2), ufl.SpatialCoordinate(mesh), cellwise(mesh, 1)
    T, k0 = fem.Function(fem.functionspace(mesh, ("P", 2))), fem.Constant(mesh, 3 * PHASE)
    T.interpolate(lambda x: 1 + x[0] * x[1])
    tensor = ufl.exp(T) * ufl.outer(x, ufl.grad(T))
    for given in ((-(k0**2) * eps, 1 / eps), (tensor, 1 / T), (-k0, T)):
        expected = ffcx_matrix(bilinear(V, family, *given))
        assert misfit(fenicsx.assemble_matrix(V, *given), expected) < 1e-11
    numbers = np.diag([2.0, 1.0, 3.0])  # as UFL, these have no mesh
    plain = fenicsx.assemble_matrix(V, ufl.as_matrix(numbers), 0 * x[0])
    assert misfit(plain, fenicsx.assemble_matrix(V, numbers)) < 1e-14
    mixed = fenicsx.assemble_matrix(V, T, lambda x: 1 + x[2] ** 3)
    assert misfit(mixed, ffcx_matrix(bilinear(V, family, T, 1 + x[2] ** 3))) < 1e-11
    with pytest.raises(ValueError, match=r"mass has shape \(3,\)"):
        fenicsx.assemble_matrix(V, x)


def test_a_condition_on_one_rank_and_another_diagonal():
    V = dx.our_space(spread(3, 2), "N2E", 2)
    dofs = fenicsx.space(V).boundary_dofs().astype(np.int32)
    mine = dofs[dofs < V.dofmap.index_map.size_local][: None if dx.WORLD.rank == 0 else 0]
    marks = fem.Function(V)
    marks.x.array[mine] = 1
    marks.x.scatter_forward()
    bcs = [fem.dirichletbc(fem.Function(V), np.flatnonzero(marks.x.array).astype(np.int32))]
    expected = dolfinx.fem.petsc.assemble_matrix(dx.form(bilinear(V, "N2E", 1, 1)), bcs, 7)
    expected.assemble()
    A = fenicsx.assemble_matrix(V, 1, 1, bcs if dx.WORLD.rank == 0 else [], diag=7)
    assert misfit(A, expected) < 1e-12


@pytest.mark.parametrize("assembled", [False, True])
@pytest.mark.parametrize("cell", range(0, 18, 5))
def test_a_matrix_that_lacks_one_cell_raises_on_all_ranks(assembled, cell):
    mesh = spread(3, 2)
    V, count = dx.our_space(mesh, "BDM", 2), mesh.topology.index_map(2).size_local
    kept = np.flatnonzero(mesh.topology.original_cell_index[:count] != cell).astype(np.int32)
    measure = ufl.dx(1, domain=mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 2, kept, 1))
    a = dx.form(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * measure)
    out = dolfinx.fem.petsc.create_matrix(a)
    if assembled:
        dolfinx.fem.petsc.assemble_matrix(out, a).assemble()
    with pytest.raises(ValueError, match="sparsity pattern"):
        fenicsx.assemble_matrix(V, out=out)


def test_an_unassembled_matrix_is_filled():
    V = dx.our_space(dx.rough(3, 2), "N2E", 2)
    a = bilinear(V, "N2E", 2, 3)
    bcs = [fem.dirichletbc(fem.Function(V), fenicsx.space(V).boundary_dofs().astype(np.int32))]
    out, x = dolfinx.fem.petsc.create_matrix(dx.form(a), "is"), dx.random_function(V).x
    for conditions in ([], bcs, []):
        assert fenicsx.assemble_matrix(V, 2, 3, conditions, out=out).getType() == "is"
        expected = ffcx_matrix(a, conditions) @ x.petsc_vec
        assert close((out @ x.petsc_vec).array, expected.array, 1e-12)


def test_an_old_release_is_named(monkeypatch):
    V = dx.our_space(spread(2, 2), "BDM", 1)
    monkeypatch.setattr(dolfinx, "__version__", "0.8.0")
    with pytest.raises(ImportError, match=r"DOLFINx 0\.8\.0 is too old"):
        fenicsx.space(V)
