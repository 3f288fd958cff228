from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from helpers import random_tensors, relative, rough_arrays, rough_mesh, smooth, without

import basix_tn_elements as tn

SIDES = {"left": (0, 0), "right": (0, 1), "front": (1, 0), "back": (1, 1)}
each_darcy = pytest.mark.parametrize(
    "solve",
    [
        tn.solve_multipoint_darcy,
        lambda mesh, *data, **options: tn.solve_mixed_poisson(
            mesh, 2, *data, solver="direct", **options
        ),
        lambda mesh, *data, **options: tn.solve_mixed_poisson(
            mesh, 2, *data, solver="iterative", rtol=1e-12, **options
        ),
    ],
    ids=["multipoint", "direct", "iterative"],
)


def side(name):
    axis, value = SIDES[name]
    return lambda x: x[axis] == value


def tagged(dim=2):
    """Two materials, four named sides, and the sides of one inner cell as group 9."""
    plain = tn.Mesh(*rough_arrays(3, dim))
    on = {name: side(name)(plain.nodes[plain.faces].T).all(axis=0) for name in SIDES}
    groups = {tag: plain.faces[on[name]][::-1, ::-1] for tag, name in enumerate(SIDES, 1)}
    groups[9] = plain.faces[
        plain.cell2face[np.argmin(abs(plain.nodes[plain.cells] - 0.5).max(axis=(1, 2)))]
    ]
    tags = np.where(plain.nodes[plain.cells].mean(axis=1)[:, 0] < 0.5, 10, 20)
    names = {
        "cell_names": {"air": 10, "silicon": 20},
        "facet_names": dict(zip(SIDES, range(1, 5), strict=True)),
    }
    return tn.Mesh(plain.nodes, plain.cells, tags, facet_groups=groups, **names)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("family", ["BDM", "N2E", "Lagrange"])
def test_tags_names_and_lists_select_as_positions_do(dim, family):
    mesh = tagged(dim)
    V = tn.Space(mesh, family, 2)
    assert (mesh.nodes[mesh.entities(dim - 1)[mesh.facet_groups[2]], 0] == 1).all()
    expected = {name: V.boundary_dofs(side(name)) for name in SIDES}
    assert np.array_equal(V.boundary_dofs("left"), expected["left"])
    assert np.array_equal(V.boundary_dofs(np.int32(2)), expected["right"])
    union = np.unique(np.concatenate([expected[name] for name in ("left", "right", "back")]))
    assert np.array_equal(V.boundary_dofs(["left", 2, side("back")]), union)
    assert len(V.boundary_dofs([])) == 0
    with pytest.raises(ValueError, match=r"no facet group 'top'; it has 1 'left', 2 'right'.*, 9$"):
        V.boundary_dofs("top")
    with pytest.raises(TypeError, match="a facet tag, a name"):
        V.boundary_dofs(True)


def test_a_metal_sheet_inside_shields_one_box_from_the_other():
    mesh = tn.Mesh.read(Path(__file__).parent.parent / "data" / "meshes" / "interior_sheet.msh")
    source, beyond = (
        {"air": [0, 1, 1], "substrate": 0},
        np.array([[1.5, 0.4, 0.3], [2.5, 0.6, 0.6]]),
    )
    V, E = tn.solve_maxwell(mesh, 2, source, where="metal sheet")
    assert abs(V.evaluate(E, beyond)).max() < 1e-13 < 0.01 < tn.l2_error(V, E)
    assert abs(V.evaluate(tn.solve_maxwell(mesh, 2, source, where=False).E, beyond)).max() > 0.01
    for call in (
        lambda: tn.boundary_flux(tn.Space(mesh, "BDM", 1), 1.0, 103),
        lambda: tn.solve_mixed_poisson(mesh, 1, flux_where=["metal sheet"]),
    ):
        with pytest.raises(ValueError, match="4 facets inside the mesh"):
            call()


@pytest.mark.parametrize(
    "build", [tn.assemble, tn.operator, tn.lumped_mass, tn.mass_preconditioner]
)
def test_coefficients_by_group(build):
    mesh, tensor = tagged(), random_tensors(1, 2)[0]
    V, air = tn.Space(mesh, "BDM", 1), (mesh.cell_tags == 10)[:, None, None]
    u = np.random.default_rng(0).standard_normal(V.ndofs)
    expected = build(V, np.where(air, 2j * np.eye(2), tensor)) @ u
    for silicon in (tensor, lambda x: tensor[:, :, None] + 0 * x[0]):
        assert relative(build(V, {"air": 2j, 20: silicon}) @ u, expected) < 1e-13


def test_sources_by_group_and_bad_keys():
    mesh = tagged()
    V, air = tn.Space(mesh, "N2E", 2), mesh.cell_tags == 10
    parts = tn.load_vector(V, {"air": smooth, 20: 0}), tn.load_vector(V, {10: 0, "silicon": smooth})
    assert relative(sum(parts), tn.load_vector(V, smooth)) < 1e-14
    assert not parts[0][np.setdiff1d(V.cell2dof[~air], V.cell2dof[air])].any()
    for call in (tn.assemble, tn.load_vector):
        for data, message in (
            ({"air": 0}, f"covers {(~air).sum()} cells, which have the tags 20 'silicon'"),
            ({"air": 0, 10: 0, 20: 0}, "'air' and 10 of .* both cover"),
            ({"air": 0, "Silicon": 0}, "no cell group 'Silicon'; it has 10 'air', 20 'silicon'"),
        ):
            with pytest.raises(ValueError, match=message):
                call(V, data)


@each_darcy
def test_darcy_by_names(solve):
    mesh, walls = tagged(), {"flux_where": ["front", "back"]}
    V, _, u, *_ = solve(
        mesh, permeability={"air": 3, 20: 3}, pressure={"left": 1, "right": 0}, **walls
    )
    assert tn.l2_error(V, u, [3, 0]) < 1e-10
    V, _, u, *_ = solve(
        mesh, flux={"left": -2, "front": 0, 4: 0}, flux_where=["left", "front", "back"]
    )
    assert tn.boundary_flux(V, {"right": 1.0}, "right") @ u == pytest.approx(2)
    for pressure, message in (
        ({"left": 1}, "no key of pressure covers the facet .* group 2 'right'"),
        ({"left": 1, 1: 1, "right": 0}, "all cover the facet"),
        ({"left": 1, "right": 0, "back": 5}, "would be ignored"),
    ):
        with pytest.raises(ValueError, match=message):
            solve(mesh, pressure=pressure, **walls)


def test_maxwells_boundary_by_names():
    mesh = tagged()
    port = {"left": lambda x: (0, np.sin(np.pi * x[1])), "right": 0, "front": 0, "back": 0}
    expected = tn.solve_maxwell(
        mesh, 2, boundary=lambda x: (0, np.sin(np.pi * x[1]) * (x[0] == 0))
    ).E
    assert relative(tn.solve_maxwell(mesh, 2, boundary=port).E, expected) < 1e-13
    with pytest.warns(UserWarning, match=r"boundary\['back'\] would be ignored"):
        tn.solve_maxwell(mesh, 1, boundary=port, where=["left", "right", "front"])
    with pytest.raises(ValueError, match=r"V\.boundary_dofs\('left'\)"):
        tn.preconditioner(tn.Space(mesh, "N2E", 1), fixed="left")


def test_one_function_for_several_walls_warns():
    mesh, data = tn.Mesh.unit_cube(2), {"pressure": lambda x: 1 - x[0]}
    walls = [lambda x, i=i, value=value: x[i] == value for i in (1, 2) for value in (0, 1)]

    def discharge(where):
        V, _, u, _ = tn.solve_mixed_poisson(mesh, 1, flux_where=where, **data)
        return tn.boundary_flux(V, 1.0, lambda x: x[0] == 1) @ u

    with pytest.warns(UserWarning, match=r"selects 4 facets.*flux_where=\[") as caught:
        assert discharge(lambda x: np.any([wall(x) for wall in walls], axis=0)) == pytest.approx(
            0.898, abs=1e-3
        )
    assert caught[0].filename == __file__
    assert discharge(walls) == pytest.approx(1)


def test_bad_groups():
    nodes, cells = [[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [3, 2, 1]]
    for options, message in (
        ({"facet_groups": {1: [[0, 3]]}}, r"\[0, 3\], which are not a facet"),
        ({"facet_groups": {1: [[0, -1]]}}, "not a facet"),
        ({"facet_groups": {1: [0, 1, 2]}}, "one facet a row"),
        ({"facet_groups": {"wall": [[0, 1]]}}, "must be an integer"),
        ({"cell_groups": {1: [2]}}, "cells from 0 to 1"),
        ({"cell_names": {"air": 3}}, "cell tags are"),
    ):
        with pytest.raises(ValueError, match=message):
            tn.Mesh(nodes, cells, **options)
    assert tn.Mesh(nodes, cells, cell_groups={7: [0, 1], 5: [1]}).cell_tags.tolist() == [7, 5]


def test_any_text_names_a_field(tmp_path):
    V, path = tn.Space(mesh := tagged(), "DG", 0), tmp_path / "f.vtu"
    names = ["Feldstärke", "ε_r", 'a<b & "c"\n', '"/><evil a="', "&amp;"]
    tn.write_vtu(path, dict.fromkeys(names, (V, np.ones(V.ndofs))))
    assert [array.get("Name") for array in ElementTree.parse(path).find(".//PointData")] == names
    assert np.array_equal(meshio.read(path).cell_data["cell_tags"][0], mesh.cell_tags)
    for name, message in ((3, "must be a string"), ("a\0", "control character")):
        with pytest.raises(ValueError, match=message):
            tn.write_vtu(path, {name: (V, np.ones(V.ndofs))})


@each_darcy
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_sealed_box(solve, dim):
    mesh = rough_mesh(3, dim)
    closed = {"flux_where": lambda x: x[0] > -1, "flux": lambda x: (x[0] == 1) - 1.0 * (x[0] == 0)}
    V, Q, u, p, *_ = solve(mesh, mean_pressure=7.0, **closed)
    centres = mesh.nodes[mesh.cells].mean(axis=1)
    assert tn.l2_error(V, u, np.eye(dim)[0]) < 1e-10
    assert Q.evaluate(p, centres) == pytest.approx(7.5 - centres[:, 0], abs=1e-10)
    with pytest.raises(ValueError, match=r"exceed the outflow by 0\.25,"):
        solve(mesh, 0.25, mean_pressure=0.0, **closed)
    with pytest.raises(ValueError, match=r"fall short of the outflow by 0\.5,"):
        solve(mesh, -0.5, mean_pressure=0.0, **closed)
    with pytest.raises(np.linalg.LinAlgError, match="mean_pressure"):
        solve(mesh, **closed)


@each_darcy
def test_two_wells_in_each_of_three_pieces_of_which_one_is_open(solve):
    mesh = without(rough_mesh(5, 2), lambda x: (5 * x[0]).astype(int) % 2 == 1)
    piece, source = (
        (5 * mesh.nodes[mesh.cells, 0].mean(axis=1)).astype(int) // 2,
        np.zeros(len(mesh.cells)),
    )
    for wells in (np.flatnonzero(piece == i)[:2] for i in range(3)):
        source[wells] = [1, -1] / mesh.cell_volumes[wells]
    V, Q, u, p, *_ = solve(
        mesh, source, pressure=5.0, flux_where=lambda x: x[0] < 0.7, mean_pressure=2.0
    )
    assert abs(tn.divergence_matrix(V, Q) @ u - tn.load_vector(Q, source)).max() < 1e-12
    means = [
        tn.load_vector(Q, piece == i) @ p / mesh.cell_volumes[piece == i].sum() for i in range(3)
    ]
    assert means[:2] == pytest.approx([2, 2]) and means[2] == pytest.approx(5, abs=0.1)
