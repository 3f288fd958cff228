import dataclasses
import pickle
from itertools import product

import basix
import numpy as np
import pytest
import sympy
import ufl
from helpers import FAMILIES, relative
from hypothesis import given
from hypothesis import strategies as st

import basix_tn_elements as tn
from basix_tn_elements.elements.functionals import builtin_element

KINDS = [("BDM", "interval"), *product(FAMILIES, ["triangle", "tetrahedron"])]
each_kind = pytest.mark.parametrize(("family", "cell"), KINDS)


def inside(dim, count=12, seed=0):
    return np.random.default_rng(seed).dirichlet(np.ones(dim + 1), count)[:, 1:].copy()


def apply_functionals(element, basis):
    values = basis.tabulate(0, np.array(element.points))[0]
    return element.interpolation_matrix @ values.transpose(2, 0, 1).reshape(-1, basis.dim)


@each_kind
@pytest.mark.parametrize("degree", range(1, 9))
@pytest.mark.parametrize("variant", ["equispaced", "gll_warped"])
def test_duality_and_tabulation_against_basix(family, cell, degree, variant):
    ours = tn.define(family, cell, degree, lagrange_variant=variant)
    element = tn.create_element(family, cell, degree, lagrange_variant=variant)
    for basis in (ours, element):
        values = basis.tabulate(0, ours.dof_points.copy())[0]
        assert relative(np.einsum("ijx,ix->ij", values, ours.dof_vectors), np.eye(ours.dim)) < 1e-10
    x = inside(ours.tdim)
    for mine, theirs in zip(ours.tabulate(2, x), element.tabulate(2, x), strict=True):
        assert abs(mine - theirs).max() < 1e-10 * max(1, abs(theirs).max())


@each_kind
@pytest.mark.parametrize("degree", [1, 2])
def test_basis_against_sympy(family, cell, degree):
    """Invert the DoFs on monomials, in exact arithmetic."""
    ours = tn.define(family, cell, degree)
    dim, x = ours.tdim, sympy.symbols(f"x:{ours.tdim}")
    monomials = sorted(sympy.itermonomials(x, degree), key=str)
    points, vectors = (
        [[sympy.Rational(c).limit_denominator(12) for c in row] for row in array.tolist()]
        for array in (ours.dof_points, ours.dof_vectors)
    )
    dual = [
        [m.subs(zip(x, p, strict=True)) * v[i] for i in range(dim) for m in monomials]
        for p, v in zip(points, vectors, strict=True)
    ]
    basis = sympy.diag(*[sympy.Matrix([monomials])] * dim) * sympy.Matrix(dual).inv()
    point = inside(dim, 1)[0]
    for table, exact in zip(ours.tabulate(1, point), [basis, *map(basis.diff, x)], strict=True):
        expected = np.array(exact.subs(zip(x, point, strict=True)), dtype=float).T
        assert relative(table[0], expected) < 1e-13


@each_kind
@pytest.mark.parametrize("interpolation", ["point", "moment"])
@pytest.mark.parametrize("discontinuous", [False, True])
def test_the_definition_is_what_basix_holds(family, cell, interpolation, discontinuous):
    options = {"interpolation": interpolation, "discontinuous": discontinuous}
    ours, element = (
        tn.define(family, cell, 3, **options),
        tn.create_element(family, cell, 3, **options),
    )
    assert type(element) is basix.finite_element.FiniteElement
    assert ours.entity_dofs == element.entity_dofs
    assert element.discontinuous == discontinuous
    assert np.array_equal(ours.points, element.points)
    assert np.array_equal(ours.interpolation_matrix, element.interpolation_matrix)
    assert relative(apply_functionals(ours, tn.define(family, cell, 3)), np.eye(ours.dim)) < 1e-12


@each_kind
def test_the_moment_interpolant_is_the_builtins(family, cell):
    x, fields = inside(tn.define(family, cell, 1).tdim), []
    for e in (
        tn.create_element(family, cell, 3, interpolation="moment"),
        builtin_element(family, cell, 3),
    ):
        coefficients = e.interpolation_matrix @ np.exp(3 * e.points[:, ::-1]).T.ravel()
        fields.append(np.einsum("pix,i->px", e.tabulate(0, x)[0], coefficients))
    assert relative(*fields) < 1e-13


@pytest.mark.parametrize(
    ("cell", "degree"), [("interval", 20), ("triangle", 20), ("tetrahedron", 12)]
)
def test_high_degrees(cell, degree):
    ours = tn.define("BDM", cell, degree, lagrange_variant="gll_warped")
    element = tn.create_element("BDM", cell, degree, lagrange_variant="gll_warped")
    x = inside(ours.tdim)
    assert relative(ours.tabulate(1, x), element.tabulate(1, x)) < 1e-10


@given(
    st.sampled_from(KINDS),
    st.integers(1, 4),
    st.sampled_from(["equispaced", "gll_warped", "gll_isaac", "gll_centroid"]),
    st.sampled_from(["point", "moment"]),
    st.sampled_from([np.float32, np.float64]),
)
def test_any_options_give_the_builtin_space(kind, degree, variant, interpolation, dtype):
    ours = tn.define(
        *kind, degree, lagrange_variant=variant, interpolation=interpolation, dtype=dtype
    )
    assert tn.compare(ours, builtin_element(*kind, degree)).ok
    assert ours.tabulate(1, inside(ours.tdim)).dtype == ours.dof_points.dtype == dtype


def test_spellings():
    expected = tn.define("N2E", "triangle", 2)
    for family in (
        "n2curl",
        "TN-N2curl",
        "tn-n2e",
        "Nedelec 2nd kind H(curl)",
        basix.ElementFamily.N2E,
    ):
        for cell in ("Triangle", basix.CellType.triangle, ufl.triangle):
            assert tn.define(family, cell, np.int32(2)) == expected
    for family in ("N2div", "N2F", "Brezzi-Douglas-Marini", "TN-bdm", basix.ElementFamily.BDM):
        assert tn.define(family, "triangle", 1).family == "BDM"
    variant = basix.LagrangeVariant.gll_isaac
    assert tn.define("BDM", "triangle", 1, lagrange_variant=variant).lagrange_variant == "gll_isaac"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"family": "RT"}, "no t-n basis.*fenicsx.form"),
        ({"family": "N1curl"}, "no t-n basis"),
        ({"family": "ABC"}, "unknown family"),
        ({"family": basix.ElementFamily.P}, "unknown family"),
        ({"cell": "hexahedron"}, "unsupported cell"),
        ({"cell": "interval"}, "N2E does not exist"),
        ({"degree": 0}, "from 1 to 15"),
        ({"degree": 1000}, "from 1 to 15"),
        ({"degree": 2.0}, "integer"),
        ({"degree": True}, "integer"),
        ({"lagrange_variant": "gl_warped"}, "no nodes on the boundary"),
        ({"lagrange_variant": basix.LagrangeVariant.legendre}, "no nodes on the boundary"),
        ({"lagrange_variant": "gll"}, "unknown"),
        ({"interpolation": "nodal"}, "'point' or 'moment'"),
        ({"discontinuous": "no"}, "True or False"),
        ({"dtype": complex}, "float32 or float64"),
        ({"dtype": np.float32, "degree": 11}, "use float64"),
    ],
)
def test_bad_arguments(change, message):
    for create in (tn.define, tn.create_element, tn.element):
        with pytest.raises(ValueError, match=message):
            create(**{"family": "N2E", "cell": "tetrahedron", "degree": 2} | change)


def test_immutable_and_picklable():
    ours = tn.define("BDM", "triangle", 2, interpolation="moment")
    with pytest.raises(dataclasses.FrozenInstanceError):
        ours.degree = 3
    names = [
        "wcoeffs",
        "points",
        "interpolation_matrix",
        "dof_points",
        "dof_vectors",
        "dual_vectors",
    ]
    copy = pickle.loads(pickle.dumps(ours))
    assert copy == ours and hash(copy) == hash(ours)
    for name in names:
        assert np.array_equal(getattr(copy, name), getattr(ours, name))
        assert not getattr(copy, name).flags.writeable
    ours.x[1].clear()
    ours.entity_dofs[1][0].clear()
    assert len(ours.x[1]) == len(ours.entity_dofs[1][0]) == 3
    assert not ours.M[1][0].flags.writeable


def test_points_as_people_pass_them():
    ours, x = tn.define("BDM", "tetrahedron", 2), inside(3, 5)
    expected = ours.tabulate(1, x)
    for given_points in (x.tolist(), np.asfortranarray(x), np.broadcast_to(x, x.shape)):
        assert relative(ours.tabulate(1, given_points), expected) < 1e-15
    assert relative(ours.tabulate(1, x.astype(np.float32)), expected) < 1e-6
    assert ours.tabulate(0, x[0]).shape == (1, 1, 30, 3)
    assert ours.tabulate(1, []).shape == (4, 0, 30, 3)
    assert not ours.tabulate(3, x)[10:].any()
    for bad, message in ((x.T, "transpose"), ([[0, 0, np.nan]], "finite"), (1j * x, "real")):
        with pytest.raises(ValueError, match=message):
            ours.tabulate(0, bad)
