"""Our kernels against FFCx's. Each test holds on any number of ranks."""

import logging

import pytest

pytestmark = pytest.mark.dolfinx
dx = pytest.importorskip("dolfinx_helpers", reason="DOLFINx is not installed")

import ctypes
from concurrent.futures import ThreadPoolExecutor

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx_helpers import IS_COMPLEX, JIT, PHASE, cellwise, ffcx_matrix, misfit, spread
from ufl import curl, div, grad, inner

from basix_tn_elements import fenicsx
from basix_tn_elements.fenicsx.forms import compiler, hook, library

ELEMENTS = {"N2E": curl, "BDM": div, "N2curl": curl, "N2div": div, "N1curl": curl, "RT": div}


def space(mesh, name, degree=2):
    return (
        dx.our_space(mesh, name, degree)
        if name in ("N2E", "BDM")
        else fem.functionspace(mesh, (name, degree))
    )


def arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def tags(mesh):
    count = len(mesh.topology.original_cell_index)
    values = (mesh.topology.original_cell_index % 3 + 1).astype(np.int32)
    return dolfinx.mesh.meshtags(mesh, mesh.topology.dim, np.arange(count, dtype=np.int32), values)


def temperature(mesh):
    T = fem.Function(fem.functionspace(mesh, ("P", 2)))
    T.interpolate(lambda x: PHASE * (2 + x[0] * x[1]))
    return T


def calls(form):
    """How many cells our kernels have done, on all ranks."""
    return dx.WORLD.allreduce(
        sum(plan.calls for plan in getattr(form.module, "plans", {}).values())
    )


def check(a, kernels, **options):
    """Compare the matrices, and what ran with what `explain` says."""
    form = fenicsx.form(a, jit_options=JIT, **options)
    assert type(form) is fem.Form
    before = calls(form)
    A = dolfinx.fem.petsc.assemble_matrix(form)
    A.assemble()
    B = dolfinx.fem.petsc.assemble_matrix(dx.form(a, **options))
    B.assemble()
    assert misfit(A, B) < 1e-11
    assert {row.kernel for row in fenicsx.explain(a).terms} == set(kernels.split())
    assert (calls(form) > before) == ("basix-tn" in kernels)
    return form


@pytest.mark.parametrize("seed", range(12 if dx.WORLD.size == 1 else 3))
def test_generated_forms(seed):
    rng, dim, name = (
        np.random.default_rng(seed),
        3 if seed % 5 == 0 else 2,
        list(ELEMENTS)[seed % 6],
    )
    mesh = dx.curved(2, dim) if seed % 4 == 1 else spread(2, dim)
    u, v = arguments(space(mesh, name, 2 if dim == 3 else int(rng.integers(2, 5))))
    x, T, D = ufl.SpatialCoordinate(mesh), temperature(mesh), ELEMENTS[name]
    k, vector = fem.Constant(mesh, 2 * PHASE), fem.Constant(mesh, PHASE * rng.random(dim))
    scalars = [
        1.5,
        -(k**2) * cellwise(mesh, 1),
        1 / T,
        ufl.exp(x[0]) * k,
        abs(ufl.JacobianDeterminant(mesh)),
        ufl.conditional(ufl.real(x[1]) < 0.45, T, 3),
    ]
    matrices = [
        cellwise(mesh, dim),
        ufl.outer(grad(T), vector),
        ufl.inv(grad(x + 0.1 * k * x[0] * x)),
    ]
    measure, a = ufl.Measure("dx", mesh, subdomain_data=tags(mesh)), 0

    def pick(options):
        return options[rng.integers(len(options))]

    for i in range(3):
        left, right = (D(u), D(v)) if i == 1 else (u, v)
        if i == 2:
            left = D(u) if D(u).ufl_shape else D(u) * vector
        left = pick(scalars) * (
            pick(matrices) * left if left.ufl_shape and rng.random() < 0.5 else left
        )
        degree = pick([{}, {}, {"degree": 4}]) if seed % 4 != 1 else {"degree": 5}
        a += inner(left, right) * measure(pick(["everywhere", 1, (2, 3)]), **degree)
    check(a, "basix-tn")


def test_changes_show_in_the_next_assembly():
    mesh = spread(2, 2)
    (u, v), T, k = arguments(space(mesh, "N1curl")), temperature(mesh), fem.Constant(mesh, PHASE)
    a = (inner(k * curl(u), curl(v)) + inner(T * u, v)) * ufl.dx
    form = check(a, "basix-tn")
    k.value, T.x.array[:] = 5, T.x.array**2
    mesh.geometry.x[:, 0] += 0.2 * mesh.geometry.x[:, 1] ** 2
    A = dolfinx.fem.petsc.assemble_matrix(form)
    A.assemble()
    assert misfit(A, ffcx_matrix(a)) < 1e-11
    other = temperature(mesh)
    check((inner(k * curl(u), curl(v)) + inner(other * u, v)) * ufl.dx, "basix-tn")


def test_ffcxs_terms_in_the_same_form_find_their_own_data():
    mesh = dx.rough(3, 2)  # with ghost cells, for dS
    parts = [
        basix.ufl.element("P", "triangle", 1, shape=(2,)),
        *(basix.ufl.element(f, "triangle", 2) for f in ("RT", "N2curl")),
    ]
    W = fem.functionspace(
        mesh, basix.ufl.mixed_element([*parts, basix.ufl.element("DG", "triangle", 1)])
    )
    (w, s, e, p), (z, t, f, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    c = [fem.Constant(mesh, PHASE * np.arange(1.0, n + 1)) for n in (2, 1, 2, 3)]
    T, d, S = temperature(mesh), cellwise(mesh, 1), temperature(mesh)
    a = (
        T * c[0][1] * inner(s, t)
        + c[2][0] * inner(curl(e), div(t))
        + inner(c[1][0] * p, div(t) + q)
    ) * ufl.dx
    a += (S * inner(grad(w), grad(z)) + inner(grad(e), grad(f)) + inner(div(e), curl(f))) * ufl.dx
    a += (
        c[3][2] * d * inner(e, f) * ufl.ds
        + inner(ufl.avg(S) * ufl.jump(s), c[2][1] * ufl.jump(t)) * ufl.dS
    )
    check(a, "basix-tn FFCx")


def test_newtons_jacobian_and_a_curl_written_out():
    mesh = spread(2, 2)
    V = space(mesh, "N1curl")
    A, v, unused = dx.random_function(V), ufl.TestFunction(V), temperature(mesh)

    def curl_2d(w):
        return ufl.as_vector([0, 0, w[1].dx(0) - w[0].dx(1)])

    nu = 1 + ufl.variable(ufl.dot(curl_2d(A), curl_2d(A))) / 100
    guarded = ufl.conditional(ufl.real(A[0]) > 0, ufl.sqrt(A[0]) * A, 2 * A)
    F = (inner(nu * curl_2d(A), curl_2d(v)) + inner(guarded, v) - inner(unused, v[0])) * ufl.dx
    check(ufl.derivative(F, A), "basix-tn")


def test_other_rules_and_rectangular_blocks():
    mesh = spread(2, 2)
    (u, v), (s, t) = arguments(space(mesh, "N2E")), arguments(space(mesh, "RT", 3))
    q = dx.random_function(
        fem.functionspace(mesh, basix.ufl.quadrature_element("triangle", degree=3))
    )
    x = ufl.SpatialCoordinate(mesh)
    check(q * inner(u, v) * ufl.dx, "basix-tn")
    check(inner(x[0] * u, t) * ufl.dx(scheme="vertex", degree=1), "basix-tn")
    for shift in (0, 1e-9):  # FFCx's own cache cannot tell such points apart in an expression
        rule = {
            "quadrature_points": np.array([[0.23 + shift, 0.3], [0.5, 0.1]]),
            "quadrature_weights": np.array([0.2, 0.3 + 1e6 * shift]),
        }
        check(
            inner(ufl.exp(9 * x[0]) * s, v)
            * ufl.dx(metadata={"quadrature_rule": "custom", **rule}),
            "basix-tn",
        )
    a = [[inner(u, v) * ufl.dx, inner(s, v) * ufl.dx], [None, inner(div(s), div(t)) * ufl.dx]]
    forms = fenicsx.form(a)
    A, B = (dx.block_matrix(f) for f in (forms, dx.form(a)))
    assert misfit(A, B) < 1e-11 and forms[1][0] is None and calls(forms[0][1]) > 0
    assert [row.integral for row in fenicsx.explain(a).terms] == [
        "[0][0] dx",
        "[0][1] dx",
        "[1][1] dx",
    ]


def test_a_rule_of_one_point_does_not_reach_another_integral():
    mesh = spread(2, 2)
    (u, v), T = arguments(space(mesh, "N2curl")), temperature(mesh)
    a, b = T * inner(u, v) * ufl.dx(degree=4), T * inner(curl(u), curl(v)) * ufl.dx(degree=1)
    A = dolfinx.fem.petsc.assemble_matrix(fenicsx.form(a + b, jit_options=JIT))
    A.assemble()
    assert misfit(A, ffcx_matrix(a) + ffcx_matrix(b)) < 1e-11


def test_what_is_left_to_ffcx():
    mesh = spread(2, 2)
    u, v = arguments(space(mesh, "N2curl"))
    square = dolfinx.mesh.create_unit_square(dx.WORLD, 3, 3, dolfinx.mesh.CellType.quadrilateral)
    for a in (
        inner(*arguments(fem.functionspace(mesh, ("P", 2)))) * ufl.dx,
        inner(*arguments(fem.functionspace(square, ("RTCE", 2)))) * ufl.dx,
        inner(*arguments(space(mesh, "N1curl", 1))) * ufl.dx,
        inner(div(u), div(v)) * ufl.dx,
        inner(u, v) * ufl.ds,
    ):
        check(a, "FFCx")
    assert calls(fenicsx.form(inner(ufl.SpatialCoordinate(mesh), v) * ufl.dx)) == 0
    single = dolfinx.mesh.create_unit_square(dx.WORLD, 2, 2, dtype=np.float32)
    a = inner(*arguments(fem.functionspace(single, ("N2curl", 2)))) * ufl.dx
    assert fenicsx.form(a, dtype=np.float32).dtype == np.float32
    assert "single precision" in str(fenicsx.explain(a, dtype=np.float32))
    whole = dx.rough(2, 2)
    part, cells = dolfinx.mesh.create_submesh(whole, 2, tags(whole).find(1))[:2]
    a = inner(ufl.TrialFunction(space(whole, "RT")), ufl.TestFunction(space(part, "RT"))) * ufl.dx(
        part
    )
    check(a, "FFCx", entity_maps=[cells] if dx.RELEASE >= (0, 10) else {whole: cells})


def test_a_wrong_form_gets_dolfinxs_error(tmp_path):
    if dx.WORLD.size > 1:  # UFL's errors are no Exceptions, and DOLFINx does not pass them on
        return
    mesh = spread(2, 2)
    u, v = arguments(space(mesh, "N2curl"))
    wrong = [
        inner(u, v) * u[0] * ufl.dx,
        inner(u, v) * (ufl.dx + ufl.dS),
        inner(u, v) * ufl.FacetNormal(mesh)[0] * ufl.dx,
    ]
    wrong.append(ufl.dot(u, v) * ufl.dx if IS_COMPLEX else 1j * inner(u, v) * ufl.dx)
    for a in wrong:
        errors = []
        for compile_form in (fem.form, fenicsx.form):
            with pytest.raises(BaseException) as caught:
                compile_form(a, jit_options={"cache_dir": tmp_path / compile_form.__module__})
            errors.append((caught.type, str(caught.value)))
        assert errors[0] == errors[1]


def test_accelerate_and_an_untested_release(monkeypatch):
    a = inner(*arguments(space(spread(2, 2), "RT"))) * ufl.dx

    def is_ours():
        return hasattr(fem.form(a).module, "plans")

    assert hasattr(fenicsx.form(a).module, "plans") and not is_ours()
    try:
        fenicsx.accelerate()
        assert is_ours()
        monkeypatch.setattr(dolfinx, "__version__", "0.12.0")
        hook._warn_once.cache_clear()
        with pytest.warns(UserWarning, match=r"not tested with dolfinx 0\.12") as caught:
            assert not is_ours() and not is_ours()
        assert len(caught) == 1
        monkeypatch.undo()
    finally:
        fenicsx.accelerate(False)
    assert not is_ours()


def test_a_killed_compilation_delays_nothing(tmp_path, monkeypatch):
    options = JIT | {"cache_dir": dx.WORLD.bcast(tmp_path), "timeout": 1}
    a = 5 * inner(*arguments(space(spread(2, 2), "RT"))) * ufl.dx
    assert fenicsx.form(a, jit_options=options).module.plans
    for path in tmp_path.glob("tn_*/*") if dx.WORLD.rank == 0 else ():
        if path.name == "done" or path.suffix == ".cached":
            path.unlink()
    dx.WORLD.barrier()
    monkeypatch.setattr(compiler, "_linked", {})
    assert fenicsx.form(a, jit_options=options).module.plans


def test_a_failed_compilation_is_reported_and_keeps_the_log(tmp_path, monkeypatch):
    a, handlers = (
        9 * inner(*arguments(space(spread(2, 2), "RT"))) * ufl.dx,
        logging.root.handlers[:],
    )

    def fail(*_):
        logging.root.handlers = []  # as FFCx leaves them
        raise OSError

    monkeypatch.setattr(compiler, "_jobs", fail)
    monkeypatch.setattr(compiler, "failures", {})
    check(a, "FFCx")
    assert (
        "did not compile" in fenicsx.explain(a).terms[0].reason
        and logging.root.handlers == handlers
    )


def test_constants_by_material():
    mesh = spread(2, 2)
    (u, v), measure = (
        arguments(space(mesh, "N1curl")),
        ufl.Measure("dx", mesh, subdomain_data=tags(mesh)),
    )
    check(
        sum(fem.Constant(mesh, PHASE * i) * inner(u, v) * measure(i) for i in (1, 2, 3)), "basix-tn"
    )


@pytest.mark.parametrize("seed", range(6 if dx.WORLD.size == 1 else 1))
def test_generated_types_and_branches(seed):
    rng, mesh = np.random.default_rng(seed), spread(2, 2)
    parts = [basix.ufl.element(name, "triangle", 2) for name in ("N1curl", "P")]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    (u, p), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(mesh)
    below = fem.Constant(mesh, dolfinx.default_scalar_type(-3 if IS_COMPLEX else 3))
    whole, y = ufl.conditional(ufl.real(x[0]) < 0.5, 2, 4), x - ufl.as_vector([1, 1])
    reals = [
        y[1] ** 2,
        y[0] * y[1],
        ufl.dot(y, y),
        -(abs(y[0]) ** 3),
        ufl.as_vector([y[0], below])[0] ** 2,
    ]
    roots = [ufl.sqrt, ufl.ln, lambda z: z**0.5, lambda z: ufl.sqrt(ufl.conj(z))]
    a = sum(
        roots[rng.integers(4)](below + reals[rng.integers(5)]) * term
        for term in (inner(u, v), inner(curl(u), curl(v)), inner(p, q))
    )
    integers = [
        inner(u, v) * whole,
        (inner(u, v) + inner(grad(p), grad(q))) / whole,
        3 / whole * inner(u, v),
    ]
    kernels = "FFCx" if seed % 3 else "basix-tn FFCx"
    check((a + integers[seed % 3]) * ufl.dx(degree=4), kernels)


def test_an_integer_divisor_keeps_our_kernels():
    u, v = arguments(space(mesh := spread(2, 2), "N1curl"))
    whole = ufl.conditional(ufl.real(ufl.SpatialCoordinate(mesh)[0]) < 0.5, 1, 500)
    check(inner(curl(u), curl(v)) / whole * ufl.dx, "basix-tn")


def test_coefficients_come_in_ffcxs_order_and_rules_stay_apart():
    mesh = dx.rough(3, 2)
    parts = [basix.ufl.element(name, "triangle", 2) for name in ("N1curl", "P")]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    (u, p), (v, q), d, T = (
        ufl.TrialFunctions(W),
        ufl.TestFunctions(W),
        cellwise(mesh, 1),
        temperature(mesh),
    )
    terms = [
        (d * inner(u, v) + T * inner(p, q)) * ufl.dx(degree=4),
        (inner(u, v) + T * inner(grad(p), grad(q))) * ufl.dx(degree=1),
        ufl.avg(T) * inner(ufl.jump(u), ufl.jump(v)) * ufl.dS(metadata={"note": [[1], [2, 3]]}),
    ]
    ours, theirs = fenicsx.form(a := sum(terms), jit_options=JIT), dx.form(a)
    packed = [dolfinx.cpp.fem.pack_coefficients(form._cpp_object) for form in (ours, theirs)]
    key = fem.IntegralType.cell, 0 if dx.RELEASE >= (0, 10) else -1
    assert np.array_equal(packed[0][key], packed[1][key])
    A = dolfinx.fem.petsc.assemble_matrix(ours)
    A.assemble()
    assert misfit(A, ffcx_matrix(terms[2]) + ffcx_matrix(terms[0]) + ffcx_matrix(terms[1])) < 1e-11
    assert calls(ours) > 0


def test_one_rank_alone_has_a_facet_term():
    u, v = arguments(space(spread(2, 2), "N2curl"))
    a = 11 * inner(u, v) * ufl.dx
    a += inner(u, v) * ufl.ds(7) if dx.WORLD.rank == 0 else 0
    assert fenicsx.form(a, jit_options=JIT).module.plans


def test_a_long_form_is_left_alone():
    mesh = spread(1, 3)
    parts = [
        basix.ufl.element("P", "tetrahedron", 2, shape=(3,)),
        basix.ufl.element("BDM", "tetrahedron", 1),
    ]
    w = fem.Function(W := fem.functionspace(mesh, basix.ufl.mixed_element(parts)))
    (u, s), (v, t) = ufl.split(w), ufl.TestFunctions(W)
    F = ufl.Identity(3) + grad(u)
    stress = F - ufl.inv(F).T * (1 - ufl.ln(ufl.det(F)))
    a = ufl.derivative((inner(stress, grad(v)) + inner(s, t)) * ufl.dx(degree=3), w)
    assert "so long a form" in fenicsx.explain(a).terms[0].reason


def test_a_passing_failure_is_not_remembered(tmp_path, monkeypatch):
    a = 7 * inner(*arguments(space(spread(2, 2), "RT"))) * ufl.dx
    options = JIT | {"cache_dir": dx.WORLD.bcast(tmp_path)}

    def fail(*_):
        raise MemoryError

    with monkeypatch.context() as patch:
        if dx.WORLD.rank == dx.WORLD.size - 1:
            patch.setattr(compiler, "analyse", fail)
        assert not hasattr(fenicsx.form(a, jit_options=options).module, "plans")
    assert fenicsx.form(a, jit_options=options).module.plans


def test_quadrature_elements_that_print_alike():
    mesh, norms = spread(2, 2), []
    points, weights = basix.make_quadrature(basix.CellType.triangle, 4)
    for scale in (1, 1 + 1e-9):
        element = basix.ufl.quadrature_element("triangle", points=points, weights=scale * weights)
        k = fem.Function(fem.functionspace(mesh, element))
        k.x.array[:] = 1
        form = fenicsx.form(k * inner(*arguments(space(mesh, "RT"))) * ufl.dx, jit_options=JIT)
        A = dolfinx.fem.petsc.assemble_matrix(form)
        A.assemble()
        norms.append(A.norm())
    assert norms[1] / norms[0] - 1 == pytest.approx(1e-9, rel=1e-3)


def test_more_plans_than_one_library_has_entry_points():
    mesh = spread(3, 2)
    measure = ufl.dx(tuple(range(1, 2 + library._ENTRIES)), domain=mesh, subdomain_data=tags(mesh))
    check(inner(*arguments(space(mesh, "RT"))) * measure, "basix-tn")


def test_threads_get_entry_points_of_their_own(tmp_path):
    class Plan(ctypes.Structure):
        _fields_ = [("unused", ctypes.c_int)]

    def address(_):
        return library.entry_point(library.build(tmp_path), Plan())

    with ThreadPoolExecutor(2) as pool:
        assert len(set(pool.map(address, range(300)))) == 300
