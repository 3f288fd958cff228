import numpy as np
import pytest
from helpers import FAMILIES, plain_matrix, random_tensors, relative, rough_mesh
from scipy.sparse.linalg import cg

import basix_tn_elements as tn

pytestmark = pytest.mark.parametrize("family", FAMILIES)


def same_point(V):
    return np.linalg.norm(V.dof2point[:, None] - V.dof2point, axis=2) < 1e-12


@pytest.mark.parametrize("dim", [2, 3])
def test_lumping_is_vertex_quadrature(family, dim):
    V = tn.Space(rough_mesh(2, dim), family, 1)
    mesh, tensors = V.mesh, random_tensors(len(V.mesh.cells), dim) * (1 + 2j)
    M, (u, v) = tn.lumped_mass(V, tensors), np.random.default_rng(0).random((2, V.ndofs))
    cells = np.repeat(np.arange(len(tensors)), dim + 1)
    a, b = (V.evaluate(w, mesh.nodes[mesh.cells.ravel()], cells) for w in (v, u))
    expected = np.einsum("px,pxy,py,p", a, tensors[cells], b, mesh.cell_volumes[cells]) / (dim + 1)
    assert v @ M @ u == pytest.approx(expected, rel=1e-13)
    assert not M.toarray()[~same_point(V)].any()
    assert (
        relative((tn.lumped_mass(V, tensors, inverse=True) @ M).toarray(), np.eye(V.ndofs)) < 1e-12
    )


@pytest.mark.parametrize(("dim", "degree"), [(2, 4), (3, 1), (3, 3)])
def test_the_preconditioner_inverts_the_point_blocks(family, dim, degree):
    V = tn.Space(rough_mesh(4 - dim, dim), family, degree)
    tensors = random_tensors(len(V.mesh.cells), dim)
    for mass in (tensors, lambda x: 1 + x[0], lambda x: tensors[0, ..., None] * (1 + x[0])):
        blocks = plain_matrix(V, mass, 0.0) * same_point(V)
        assert relative(tn.mass_preconditioner(V, mass) @ blocks, np.eye(V.ndofs)) < 1e-12


@pytest.mark.parametrize("height", [1, 0.01])
def test_cg_steps_ignore_the_cell_shape(family, height):
    cube = rough_mesh(4, 3)
    V = tn.Space(tn.Mesh(cube.nodes * [1, 1, height], cube.cells), family, 3)
    M, steps = tn.assemble(V), []
    b = M @ np.random.default_rng(0).standard_normal(V.ndofs)
    x, _ = cg(M, b, rtol=1e-8, M=tn.mass_preconditioner(V), callback=steps.append)
    assert len(steps) <= 40 and np.linalg.norm(M @ x - b) < 1.1e-8 * np.linalg.norm(b)


def test_refusals(family):
    mesh = rough_mesh(2, 2)
    with pytest.raises(ValueError, match="not accurate enough"):
        tn.lumped_mass(tn.Space(mesh, family, 2))
    for mass in (0.0, np.arange(8), [[1, 0], [0, 0]]):
        with pytest.raises(np.linalg.LinAlgError, match="singular"):
            tn.mass_preconditioner(tn.Space(mesh, family, 3), mass)
