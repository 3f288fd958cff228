"""Forms as users write them, for complex DOLFINx. Each function returns a, L and the conditions.

With ``rough``, the inner nodes are moved and everything is renumbered.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from circuit_mesh import GAP, HEIGHT, LENGTH, WIDTH
from dolfinx import fem, mesh
from ufl import cross, curl, div, dx, inner

from basix_tn_elements.fenicsx import versions

MU0 = 4e-7 * np.pi


def distributed(nodes, cells):
    share, geometry = (
        slice(None if MPI.COMM_WORLD.rank == 0 else 0),
        basix.ufl.element("P", "tetrahedron", 1, shape=(3,)),
    )
    links = [2] * (versions.release() >= (0, 11))
    ghosts = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, *links)
    return mesh.create_mesh(
        MPI.COMM_WORLD, cells[share].astype(np.int64), ufl.Mesh(geometry), nodes[share], ghosts
    )


def box(low, high, counts, rough, moves=lambda x: True):
    corners, counts = [np.broadcast_to(c, 3) for c in (low, high)], np.broadcast_to(counts, 3)
    if not rough:
        return mesh.create_box(MPI.COMM_WORLD, corners, counts)
    grid, rng = mesh.create_box(MPI.COMM_SELF, corners, counts), np.random.default_rng(0)
    x, step = grid.geometry.x, (corners[1] - corners[0]) / counts
    free = (
        (x > corners[0] + step / 2) & (x < corners[1] - step / 2) & np.reshape(moves(x.T), (-1, 1))
    )
    order = rng.permutation(len(x))
    cells = rng.permuted(np.argsort(order)[rng.permutation(versions.geometry_dofmap(grid))], axis=1)
    return distributed((x + free * step * rng.uniform(-0.15, 0.15, x.shape))[order], cells)


def arguments(domain, degree):
    V = fem.functionspace(domain, ("N1curl", degree))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)


def metal(V, facets=None):
    V.mesh.topology.create_connectivity(2, 3)
    facets = mesh.exterior_facet_indices(V.mesh.topology) if facets is None else facets
    return [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 2, facets))]


def by_cell(domain, function):
    values = fem.Function(fem.functionspace(domain, ("DG", 0)))
    values.interpolate(function)
    return values


def antenna(v, x):
    return inner(ufl.as_vector([0, 0, ufl.exp(-25 * ufl.dot(x, x))]), v) * dx(degree=4)


def open_box(domain, k, top, conductors, feeds, resistance, axis):
    """A substrate below ``top``, absorbing walls, and resistive ports of which the first is fed."""
    (V, E, v, _), n = arguments(domain, 2), ufl.FacetNormal(domain)
    k = fem.Constant(domain, complex(k))
    facets, tags = (
        np.concatenate(feeds),
        np.repeat(np.arange(len(feeds), dtype=np.int32), [len(f) for f in feeds]),
    )
    dS = ufl.Measure(
        "dS",
        domain,
        subdomain_data=mesh.meshtags(domain, 2, np.sort(facets), tags[np.argsort(facets)]),
    )
    epsilon, sheet = (
        by_cell(domain, lambda x: np.where(x[2] < top, 4.4 - 0.09j, 1)),
        1j * k * 376.73 / resistance,
    )
    a = (inner(curl(E), curl(v)) - k**2 * epsilon * inner(E, v)) * dx
    a += 1j * k * inner(cross(n, E), cross(n, v)) * ufl.ds
    a += sheet * inner(cross(n, E)("+"), cross(n, v)("+")) * dS(tuple(range(len(feeds))))
    return a, 2 * sheet * ufl.conj(v("+")[axis]) * dS(0), metal(V, conductors)


def port(rough=False):
    """A strip over a substrate, fed through a resistive sheet."""
    domain = box(
        [-4e-3, -2e-3, 0], [4e-3, 2e-3, 3.5e-3], [24, 12, 14], rough, lambda x: x[2] > 6e-4
    )

    def under(x, top):
        return (abs(x[0]) < 3.01e-3) & (abs(x[1]) < 0.34e-3) & (x[2] < top)

    strip = mesh.locate_entities(
        domain, 2, lambda x: under(x, 1) & np.isclose(x[2], 5e-4) | (x[2] == 0)
    )
    feeds = [
        mesh.locate_entities(domain, 2, lambda x, c=c: under(x, 5.1e-4) & np.isclose(x[0], c))
        for c in (-3e-3, 3e-3)
    ]
    return open_box(domain, 200.0, 5e-4, strip, feeds, 50 / 0.75, 2)


def circuit(path):
    """The coupler of circuit_mesh.py at 10 GHz, with four ports."""
    domain = distributed(*np.load(path).values())
    domain.topology.create_connectivity(2, 3)
    plane = mesh.locate_entities(domain, 2, lambda x: abs(x[2]) < 1e-6 * HEIGHT)
    x, y, _ = mesh.compute_midpoints(domain, 2, plane).T
    on_a_line, end = (abs(y) > GAP / 2) & (abs(y) < GAP / 2 + WIDTH), abs(x) - LENGTH / 2
    ground = (abs(y) > WIDTH + 1.5 * GAP) | (end > GAP)
    ports = on_a_line & (end > 0) & (end < GAP)
    feeds = [plane[ports & (i * x > 0) & (j * y > 0)] for i in (-1, 1) for j in (-1, 1)]
    return open_box(
        domain, 209.6, 0.0, plane[ground | on_a_line & (end < 0)], feeds, 50 * WIDTH / GAP, 0
    )


def absorbing(rough=False, cells=10, degree=3):
    """An antenna in an open box one wavelength across."""
    domain = box(-0.5, 0.5, cells, rough)
    (_, E, v, x), n, k = arguments(domain, degree), ufl.FacetNormal(domain), 2 * np.pi
    a = (inner(curl(E), curl(v)) - k**2 * inner(E, v)) * dx
    return a - 1j * k * inner(cross(n, E), cross(n, v)) * ufl.ds, antenna(v, x), []


def pml(rough=False):
    V, E, v, x = arguments(box(-1.0, 1.0, 14, rough), 2)
    s = [1 + 4j * ufl.max_value(ufl.real(abs(x[i])) - 4 / 7, 0) for i in range(3)]
    S = ufl.diag(ufl.as_vector([s[i - 1] * s[i - 2] / s[i] for i in range(3)]))
    a = inner(ufl.inv(S) * curl(E), curl(v)) - 25 * inner(S * E, v)
    return a * dx(degree=4), antenna(v, x), metal(V)


def eddy(rough=False, cells=26, degree=1):
    """A coil over an iron plate at 50 Hz. With no conductivity in the air, it is singular."""
    V, A, v, _ = arguments(domain := box(-0.15, 0.15, cells, rough), degree)
    iron, T = (
        by_cell(domain, lambda x: (np.hypot(*x[:2]) < 0.1) & (abs(x[2] + 0.02) < 0.02)),
        fem.Function(V),
    )
    T.interpolate(
        lambda x: np.outer([0, 0, 1e4], (np.hypot(*x[:2]) < 0.05) & (abs(x[2] - 0.04) < 0.02))
    )
    omega = fem.Constant(domain, 314 + 0j)
    a = inner(curl(A), curl(v)) / (MU0 * (1 + 499 * iron)) + 1e6j * omega * iron * inner(A, v)
    return a * dx, inner(T, curl(v)) * dx, metal(V)


def eddy_quadratic(rough=False):
    return eddy(rough, 14, 2)


def earth(rough=False, cells=8):
    """Magnetotellurics: cells grow away from the surface and the middle."""
    domain, grading = (
        box(-1.0, 1.0, [cells, cells, 2 * cells + 2], rough, lambda x: False),
        np.array([3, 3, 6]),
    )
    domain.geometry.x[:] = 5e4 * np.sinh(grading * domain.geometry.x) / np.sinh(grading)
    (V, E, v, _), sigma = (
        arguments(domain, 2),
        by_cell(domain, lambda x: np.where(x[2] < 0, 0.01, 1e-8)),
    )
    a = inner(curl(E), curl(v)) / MU0 + 6.28j * sigma * inner(E, v)
    return a * dx, sigma * ufl.conj(v[1]) * dx, metal(V)


def laminate(rough=False, cells=10):
    """Conductivity a million times smaller across the sheets."""
    V, A, v, x = arguments(box(-0.5, 0.5, cells, rough), 2)
    sigma = ufl.diag(ufl.as_vector([1e4, 1e4, 1e-2]))
    return (inner(curl(A), curl(v)) + inner(sigma * A, v)) * dx, antenna(v, x), metal(V)


def reservoir(rough=False):
    """Mixed Darcy in cells a hundred times wider than high."""
    domain = box(0.0, [1000.0, 1000.0, 5.0], [18, 18, 8], rough)
    parts = [basix.ufl.element(name, "tetrahedron", k) for name, k in (("BDM", 1), ("DG", 0))]
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    well = by_cell(domain, lambda x: np.hypot(x[0] - 500, x[1] - 500) < 70)
    return (inner(u, v) - inner(p, div(v)) - inner(div(u), q)) * dx, -inner(well, q) * dx, []
