"""Meshes, fields and plain quadrature that the tests share."""

from itertools import product
from math import factorial

import numpy as np
from scipy.special import roots_legendre

import basix_tn_elements as tn

FAMILIES = ("BDM", "N2E")
MU0, EPS0 = 4e-7 * np.pi, 8.854e-12
CELLS = {1: "interval", 2: "triangle", 3: "tetrahedron"}


def relative(a, b):
    """The largest difference, relative to the largest entry of b. Takes sparse matrices too."""
    assert a.shape == b.shape
    return abs(a - b).max() / abs(b).max()


def shuffle(nodes, cells, seed=0):
    """Renumber the nodes, the cells and each cell's vertices."""
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(nodes))
    return nodes[order], rng.permuted(np.argsort(order)[rng.permutation(cells)], axis=1)


def rough_arrays(n, dim, seed=0):
    """The unit cube with nodes moved, on the boundary within it, and everything renumbered."""
    cube = tn.Mesh.unit_cube(n, dim)
    free = (cube.nodes > 0) & (cube.nodes < 1)
    moves = np.random.default_rng(seed).uniform(-0.45, 0.45, cube.nodes.shape) / (n * dim)
    return shuffle(cube.nodes + free * moves, cube.cells, seed)


def rough_mesh(n, dim, seed=0):
    return tn.Mesh(*rough_arrays(n, dim, seed))


def random_simplex(dim, seed=0):
    return tn.core.reference_simplex(dim) + np.random.default_rng(seed).uniform(
        -0.2, 0.2, (dim + 1, dim)
    )


class Polynomial:
    """A random field of full degree k, as a sum of powers of affine functions."""

    def __init__(self, dim, degree, size=None, seed=0):
        rng = np.random.default_rng(seed)
        self.dim, self.degree = dim, degree
        self.slopes = rng.uniform(-1, 1, (dim + 2, dim))
        self.mix = rng.uniform(-1, 1, (size or dim, dim + 2))

    def __call__(self, x):
        return self.mix @ (0.3 + self.slopes @ x[: self.dim]) ** self.degree

    def grad(self, x):
        """[component, direction, point]"""
        powers = self.degree * (0.3 + self.slopes @ x[: self.dim]) ** max(self.degree - 1, 0)
        return np.einsum("yt,tx,tp->yxp", self.mix, self.slopes, powers)

    def div(self, x):
        return np.trace(self.grad(x))

    def curl(self, x):
        return curl_of(self.grad(x))


def curl_of(g):
    dim = len(g)
    if dim == 3:
        return np.array([g[2, 1] - g[1, 2], g[0, 2] - g[2, 0], g[1, 0] - g[0, 1]])
    pairs = [g[j, i] - g[i, j] for i in range(dim) for j in range(i + 1, dim)]
    return np.array(pairs or [0 * g[0, 0]])


def smooth(x):
    return np.sin(1 + np.arange(1, len(x) + 1)[:, None] * x[::-1] + x[0])


def random_tensors(count, size, seed=0):
    """Full tensors that are not symmetric, and have a positive definite symmetric part."""
    return 2 * np.eye(size) + np.random.default_rng(seed).uniform(-1, 1, (count, size, size)) / size


def duffy_rule(dim, degree):
    """Gauss-Legendre points collapsed onto the simplex; independent of the package's rules."""
    t, w = roots_legendre((degree + dim) // 2 + 1)
    points, weights = [], []
    for index in product(range(len(t)), repeat=dim):
        point, left, weight = [], 1.0, float(factorial(dim))
        for i in index:
            point.append(left * (t[i] + 1) / 2)
            weight *= left * w[i] / 2
            left -= point[-1]
        points.append(point)
        weights.append(weight)
    return np.array(points), np.array(weights)


def cell_bases(V, degree):
    """Yield each cell's DoFs, points, weights, values and gradients, from the public arrays."""
    points, weights = duffy_rule(V.mesh.dim, degree)
    table, n = V.basis.tabulate(1, points), V.basis.size
    for dofs, vertices in zip(V.cell2dof, V.mesh.nodes[V.mesh.cells], strict=True):
        edges = vertices[1:] - vertices[0]
        frames = V.dof2vector[dofs].reshape(V.value_size, n, -1).swapaxes(0, 1)
        duals = np.linalg.inv(frames).transpose(2, 0, 1).reshape(len(dofs), -1)
        scalars = np.tile(table, V.value_size)
        gradients = np.einsum("xp,pqi->xiq", np.linalg.inv(edges), scalars[1:])
        yield (
            dofs,
            (vertices[0] + points @ edges).T,
            weights * abs(np.linalg.det(edges)) / factorial(len(edges)),
            duals.T[:, :, None] * scalars[0].T,
            duals.T[:, None, :, None] * gradients,
        )


def plain_matrix(V, mass, stiffness):
    """Assemble a dense matrix by quadrature, cell by cell."""
    matrix = np.zeros((V.ndofs, V.ndofs), dtype=complex)
    for cell, (dofs, x, w, values, gradients) in enumerate(cell_bases(V, 2 * V.degree + 2)):
        derived = {"BDM": lambda g: np.trace(g)[None], "N2E": curl_of}.get(
            V.family, lambda g: g.reshape(-1, *g.shape[2:])
        )(gradients)
        for fields, given in ((values, mass), (derived, stiffness)):
            if callable(given):
                c = np.asarray(given(x))
            else:
                c = np.asarray(given[cell] if np.ndim(given) % 2 else given)[..., None]
            weighted = c * fields if c.ndim == 1 else (c[:, :, None] * fields).sum(axis=1)
            matrix[np.ix_(dofs, dofs)] += np.tensordot(fields * w, weighted, ([0, 2], [0, 2]))
    return matrix


def largest_jump(V, u, seed=0):
    """The largest jump of the continuous components over inner facets, relative to the field."""
    mesh, faces = V.mesh, V.mesh.cell2face.ravel()
    order = np.argsort(faces, kind="stable")
    inner = np.flatnonzero(np.diff(faces[order]) == 0)
    corners = mesh.nodes[mesh.faces[faces[order[inner]]]]
    weights = np.random.default_rng(seed).dirichlet(np.ones(mesh.dim), len(inner))
    points = np.einsum("fi,fix->fx", weights, corners)
    left, right = (V.evaluate(u, points, order[inner + side] // (mesh.dim + 1)) for side in (0, 1))
    jump = left - right
    if V.family in FAMILIES:
        directions = np.linalg.svd(corners - corners[:, :1])[2]
        chosen = directions[:, -1:] if V.family == "BDM" else directions[:, :-1]
        jump = np.einsum("fix,fx->fi", chosen, jump)
    return abs(jump).max(initial=0) / abs(left).max()


def without(mesh, removed):
    """Drop the cells whose centroids a function selects, and renumber everything."""
    kept = mesh.cells[~removed(mesh.nodes[mesh.cells].mean(axis=1).T)]
    used, cells = np.unique(kept, return_inverse=True)
    return tn.Mesh(*shuffle(mesh.nodes[used], cells.reshape(kept.shape)))


def l_shape(n):
    """[−1, 1]² without its lower right quarter."""
    square = tn.Mesh.unit_cube(n, dim=2)
    return without(tn.Mesh(2 * square.nodes - 1, square.cells), lambda x: (x[0] > 0) & (x[1] < 0))


def periodic_cell(n, dim, seed=0):
    """Nodes, cells and lattice vectors of a sheared cell, perturbed alike on opposite faces."""
    cube, rng = tn.Mesh.unit_cube(n, dim), np.random.default_rng(seed)
    places = np.rint(n * cube.nodes).astype(int) % n
    moves = rng.uniform(-0.4, 0.4, (n,) * dim + (dim,))[tuple(places.T)] * (places > 0) / (n * dim)
    shifts = np.eye(dim) + np.tril(rng.uniform(-0.4, 0.4, (dim, dim)), -1)
    return *shuffle((cube.nodes + moves) @ shifts, cube.cells, seed), shifts
