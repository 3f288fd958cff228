"""Each test holds on any number of ranks."""

import pytest

pytestmark = [pytest.mark.dolfinx, pytest.mark.filterwarnings("error::UserWarning")]
dx = pytest.importorskip("dolfinx_helpers", reason="DOLFINx is not installed")

from contextlib import suppress
from functools import cache
from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx_helpers import IS_COMPLEX, WORLD, by_cell
from helpers import shuffle, without
from scipy import optimize
from scipy.spatial.transform import Rotation
from scipy.special import jvp, yvp

import basix_tn_elements as tn
from basix_tn_elements import fenicsx

ETA, TURN = 376.730313, Rotation.from_rotvec([0.4, -0.9, 0.6]).as_matrix()
A, B = 22.86e-3, 10.16e-3


def block(n, jitter=0.2):
    """One layer of cells on the unit square. The lines at each quarter stay straight."""
    cube = tn.Mesh.unit_cube(n)
    layer = without(cube, lambda x: x[2] > 1 / n)
    nodes = np.array(layer.nodes)
    moves = jitter / n * np.random.default_rng(0).uniform(-1, 1, (len(nodes), 2))
    nodes[:, :2] += moves * (abs(np.sin(4 * np.pi * nodes[:, :2])) > 1e-9)
    return tn.Mesh(nodes, layer.cells)


def guide(layer, shape, element=("N1curl", 2), alone=False, order=1):
    """Map a block, shuffle and turn it. The port is at z = 0, and the sides are metal."""
    nodes, cells = shuffle(np.array(layer.nodes), layer.cells)
    if order == 2:
        pairs = np.sort(cells[:, basix.topology(basix.CellType.tetrahedron)[1]]).reshape(-1, 2)
        edges, numbers = np.unique(pairs, axis=0, return_inverse=True)
        cells = np.hstack([cells, len(nodes) + numbers.reshape(-1, 6)])
        nodes = np.vstack([nodes, nodes[edges].mean(axis=1)])
    nodes = shape(nodes)
    if alone:
        domain = ufl.Mesh(basix.ufl.element("P", "tetrahedron", 1, shape=(3,)))
        mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, e=domain, x=nodes @ TURN.T)
    else:
        mesh = dx.make_mesh(
            nodes @ TURN.T, cells, order=order, ranks=2 if WORLD.size == 3 else None
        )
    V = dx.our_space(mesh, *element) if element[0] == "N2E" else fem.functionspace(mesh, element)
    outer, length = dx.boundary_facets(mesh)[1], nodes[:, 2].max()
    port, end = (
        dolfinx.mesh.locate_entities_boundary(
            mesh, 2, lambda x, z=z: abs(TURN[:, 2] @ x - z) < 1e-6 * length
        )
        for z in (0, length)
    )
    sides = np.setdiff1d(outer, np.append(port, end)).astype(np.int32)
    bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 2, sides))]
    tags = dolfinx.mesh.meshtags(mesh, 2, np.sort(port), 1)
    return SimpleNamespace(
        V=V,
        port=port,
        end=end,
        bcs=bcs,
        modes=lambda *args, **materials: fenicsx.port_modes(V, port, *args, bcs=bcs, **materials),
        ds=ufl.ds(1, domain=mesh, subdomain_data=tags, degree=6),
    )


@cache
def wr90():
    return guide(block(8), lambda x: x * [A, B, B])


def lines(holes, **options):
    layer = without(block(8, 0), lambda x: holes(*abs(x[:2] - 0.5)))
    return guide(layer, lambda x: 1e-3 * x, **options)


def integral(port, integrand):
    return port.V.mesh.comm.allreduce(fem.assemble_scalar(dx.form(integrand * port.ds)))


def tangential(E):
    n = ufl.FacetNormal(E.function_space.mesh)
    return E - ufl.dot(E, n) * n


def overlaps(port, fields):
    """Return ∫ E · conj(F) for all pairs of tangential fields."""
    return np.array([[integral(port, ufl.inner(tangential(E), F)) for E in fields] for F in fields])


def rectangle(k, a, b, count):
    te = [(m, n) for m in range(6) for n in range(6) if m or n]
    cutoffs = [np.hypot(m / a, n / b) * np.pi for m, n in te + [p for p in te if all(p)]]
    return k**2 - np.sort(cutoffs)[:count] ** 2


@pytest.mark.parametrize(
    ("element", "n", "size", "error"),
    [
        (("N1curl", 1), 12, 1.0, 5e-2),
        (("N1curl", 3), 4, 1.0, 1e-3),
        (("N2curl", 2), 8, 1e-4, 2e-3),
        (("N2E", 1), 12, 1.0, 8e-2),
        (("N2E", 4), 8, 1e-4, 1e-5),
    ],
)
def test_a_rectangular_guide_has_its_modes_and_no_other(element, n, size, error):
    k = 210 / size
    beta = guide(block(n), lambda x: size * x * [A, B, B], element).modes(k, 6).beta
    assert np.allclose(k**2 - beta**2, k**2 - rectangle(k, size * A, size * B, 6), rtol=error)
    assert beta[0].real > 0 and not beta[0].imag
    assert (beta[1:].imag < 0).all() and not beta[1:].real.any()


def test_curved_cells_in_a_sector_of_a_coaxial_line():
    def sector(x):
        return np.column_stack([(1 + x[:, :1]) * np.cos(x[:, 1:2] - [0, np.pi / 2]), x[:, 2]])

    def cutoff(k):
        return jvp(np.pi, k) * yvp(np.pi, 2 * k) - jvp(np.pi, 2 * k) * yvp(np.pi, k)

    beta = guide(block(8), sector, order=2).modes(3.0).beta
    assert np.isclose(beta[0] ** 2, 9 - optimize.brentq(cutoff, 1.5, 2.5) ** 2, rtol=1e-4)


def test_the_first_field_is_a_sine_of_one_watt():
    port, k = wr90(), 210.0
    beta, (E, F) = port.modes(k, 2)
    x = ufl.dot(ufl.SpatialCoordinate(port.V.mesh), ufl.as_vector(TURN[:, 0]))
    peak = np.sqrt(4 * k * ETA / rectangle(k, A, B, 1)[0] ** 0.5 / (A * B))
    sine = ufl.sin(np.pi * x / A) * ufl.as_vector(TURN[:, 1])
    assert np.isclose(abs(integral(port, ufl.inner(E, sine))), peak * A * B / 2, rtol=1e-4)
    products = abs(beta) * overlaps(port, [E, F]) / (2 * k * ETA)
    assert np.allclose(products, np.eye(2), atol=1e-7)
    # The far end has the same sign, so that a transmission has the phase of the guide alone.
    far = fenicsx.port_modes(port.V, port.end, k, bcs=port.bcs).fields[0]
    assert along(E, TURN[:, 1]) == along(far, TURN[:, 1]) != 0


def along(E, direction):
    """Return the sign of a field's integral along a direction."""
    total = fem.assemble_scalar(dx.form(ufl.dot(E, ufl.as_vector(direction)) * ufl.dx))
    return np.sign(WORLD.allreduce(total).real)


@pytest.mark.parametrize("step", [1e-9, -1e-9])
def test_a_te_and_a_tm_mode_beside_their_cut_offs(step):
    port = wr90()
    cutoffs = 100.0**2 - port.modes(100.0, 5).beta ** 2
    for i in (0, 3, 4):
        k = np.sqrt(cutoffs[i].real * (1 + step))
        assert np.allclose(port.modes(k, 5).beta ** 2, k**2 - cutoffs, rtol=1e-3, atol=0)


@pytest.mark.parametrize("has_metal", [True, False])
@pytest.mark.parametrize("k", [1.0, 1e-6])
def test_modes_far_below_their_cut_offs(k, has_metal):
    """Magnetic walls swap the TE and the TM modes."""
    port = wr90()
    beta, fields = fenicsx.port_modes(port.V, port.port, k, 6, bcs=port.bcs if has_metal else ())
    assert np.allclose(beta**2, rectangle(k, A, B, 6), rtol=5e-3)
    admittance = abs(beta[0] / k) ** (1 if has_metal else -1) / ETA
    assert np.isclose(overlaps(port, fields[:1]).item() * admittance, 2, rtol=1e-6)


@pytest.mark.parametrize("k", [200.0, 1e-6])
def test_a_graded_coaxial_line_down_to_50_hz(k):
    def ring(x):
        plane = 2 * x[:, :2] - 1
        size = abs(plane).max(axis=1, keepdims=True)
        radii = 2e-3 * 1e3 ** ((size - 1) / 0.875)
        return np.hstack([radii * plane / np.linalg.norm(plane, axis=1)[:, None], 1e-3 * x[:, 2:]])

    layer = without(block(16, 0), lambda x: (abs(x[:2] - 0.5) < 1 / 16).all(axis=0))
    port = guide(layer, ring)
    beta, (E, _) = port.modes(k, 2, epsilon=2.25)
    assert np.isclose(beta[0], 1.5 * k, rtol=1e-8, atol=0) and beta[1].imag < 0
    assert np.isclose(overlaps(port, [E]).item() * 1.5 / (2 * ETA), 1, rtol=1e-7)
    # A watt in an impedance Z has the peak voltage √(2 Z), and E is V / (r log(b / a)).
    x = ufl.SpatialCoordinate(port.V.mesh)
    voltage = abs(integral(port, ufl.dot(E, x / ufl.dot(x, x)))) / (2 * np.pi)
    assert np.isclose(voltage**2 / 2, ETA / 1.5 / (2 * np.pi) * np.log(1e3), rtol=2e-2)


@pytest.mark.parametrize("loss", [0, -0.2j, 0.2j] if IS_COMPLEX else [0])
def test_a_half_filled_guide(loss):
    port, k, filling = wr90(), 210.0, 4 + loss
    epsilon = by_cell(port.V.mesh, lambda x: np.where(TURN[:, 0] @ x < A / 2, filling, 1))

    def equation(square):
        p, q = (np.sqrt(k**2 * material - square + 0j) for material in (filling, 1))
        return p / np.tan(p * A / 2) + q / np.tan(q * A / 2)

    beta, fields = port.modes(k, 6, epsilon=epsilon)
    assert np.isclose(beta[0], np.sqrt(optimize.newton(equation, 3 * k**2 + 0j)), rtol=1e-4)
    assert beta[0].real > 0 and (beta.imag * (np.imag(loss) or -1) >= 0).all()
    assert (np.diff((beta**2).real) <= 1e-9 * k**2).all() and abs(beta[-1].imag) > k / 2
    # This mode has no axial E, so its H is β z × E / (k η).
    assert np.isclose(beta[0].real * overlaps(port, fields[:1]).item(), 2 * k * ETA, rtol=1e-4)


def test_a_layered_line_at_a_low_frequency_has_its_static_speed():
    port = wr90()
    mesh, k = port.V.mesh, 1e-6
    plates = dolfinx.mesh.locate_entities_boundary(
        mesh, 2, lambda x: abs(abs(TURN[:, 0] @ x - A / 2) - A / 2) < 1e-9
    )
    bc = fem.dirichletbc(fem.Function(port.V), fem.locate_dofs_topological(port.V, 2, plates))
    epsilon, mu = (by_cell(mesh, lambda x, c=c: 1 + c * (TURN[:, 0] @ x < A / 2)) for c in (3, 2))
    beta = fenicsx.port_modes(port.V, port.port, k, epsilon=epsilon, mu=mu, bcs=[bc]).beta
    assert np.isclose(beta[0], k * np.sqrt(2 / (1 + 1 / 4) * (1 + 3) / 2), rtol=1e-7, atol=0)


@pytest.mark.parametrize("k", [100.0, 1e-4])
def test_copies_are_orthogonal_and_depend_on_no_partition_or_count(k):
    def holes(x, y):
        return (abs(x - 3 / 16) < 1 / 16) & (abs(y - 3 / 16) < 1 / 16)

    ports = lines(holes), lines(holes, alone=True)
    beta, fields = ports[0].modes(k, 4)
    assert np.allclose(beta, k, rtol=1e-8, atol=0)
    assert np.allclose(overlaps(ports[0], fields) / (2 * ETA), np.eye(4), atol=1e-7)
    moments = []
    for port, found in zip(ports, (fields[:2], ports[1].modes(k, 2).fields), strict=True):
        x = 1e3 * ufl.SpatialCoordinate(port.V.mesh)
        moments.append([integral(port, ufl.dot(tangential(E), x * x[0] * x[1])) for E in found])
    assert np.allclose(*moments, rtol=1e-6, atol=0)


def test_facets_that_are_no_port_and_other_refusals():
    port = wr90()
    V, outer = port.V, dx.boundary_facets(port.V.mesh)[1]
    every = np.arange(V.mesh.topology.index_map(2).size_local)
    refused = [([], "empty"), (outer, "not plane"), (np.append(port.port, port.end), "not plane")]
    refused += [(every, "not on the boundary"), ([-1] * (WORLD.rank == 0), "local indices")]
    for facets, message in refused:
        with pytest.raises(ValueError, match=message):
            fenicsx.port_modes(V, facets, 210.0)
    with pytest.raises(ValueError, match="out of bcs"):
        fenicsx.port_modes(V, port.port, 210.0, bcs=dx.walls(V))
    with pytest.raises(ValueError, match="Nédélec"):
        fenicsx.port_modes(fem.functionspace(V.mesh, ("RT", 1)), port.port, 210.0)
    with pytest.raises(ValueError, match="positive"):
        port.modes(0.0)
    with pytest.raises(ValueError, match="zero"):
        port.modes(210.0, epsilon=0)
    with pytest.raises(ValueError, match="both signs" if IS_COMPLEX else "complex"):
        port.modes(210.0, epsilon=2 - 1j, mu=1 + 1j)


def test_a_sweep_keeps_no_communicator():
    port, held = guide(block(4), lambda x: x, ("N1curl", 1)), []
    epsilon = by_cell(port.V.mesh, lambda x: 2 + 0 * x[0])
    try:
        with suppress(MPI.Exception):
            while len(held) < 2100:
                held.append(MPI.COMM_SELF.Dup())
        for _ in range(20):
            held.pop().Free()
        betas = [port.modes(k, epsilon=epsilon).beta[0].real for k in np.linspace(3, 4, 30)]
    finally:
        for comm in held:
            comm.Free()
    assert (np.diff(betas) > 0).all()
