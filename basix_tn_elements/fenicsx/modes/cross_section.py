"""The modes of a waveguide's cross-section, from the traces on its facets.

For a field ``(e + jβ p n) exp(−jβz)``, with ``w = β² p`` and for all test functions v and q,

    (curl e / μ, curl v) − k² (ε e, v) + (grad w / μ, v) = −β² (e / μ, v),
    (ε e, grad q) − (ε w, q) = 0.

The second equation is Gauss's law. So no mode is spurious, and the problem is regular at a cut-off
and as k tends to zero, where the symmetric form in e and p is not. That form then refines the
modes: its product ``((e + grad p) / μ, v)``, times ``β / (k η₀)``, is the flux of ``v × H``.
"""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import constants, linalg, sparse
from scipy.sparse.linalg import splu

from basix_tn_elements.fenicsx.modes.port_traces import Traces
from basix_tn_elements.solvers.direct import Factors
from basix_tn_elements.solvers.eigensolvers import SciPyEigensolvers
from basix_tn_elements.solvers.nearest_modes import by_distance
from basix_tn_elements.solvers.pencil import Modes, Pencil
from basix_tn_elements.solvers.residual_check import EPS, Function
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.ranks import OneRank

_RTOL, _IMPEDANCE = 1e-8, constants.mu_0 * constants.c


class CrossSection:
    """The matrices of a whole port, on one rank.

    Args:
        traces: Those of all its facets.
        k0: The wave number in vacuum.

    Attributes:
        dofs: The global numbers of the DoFs that are not metal, in rising order.
    """

    def __init__(self, traces: Traces, k0: float) -> None:
        self._traces, self._k0 = traces, k0
        self.dofs = np.unique(traces.dofs[~traces.fixed])
        columns = np.where(traces.fixed, -1, np.searchsorted(self.dofs, traces.dofs))
        lattice = traces.nodes.reshape(-1, traces.nodes.shape[2])
        nodes = np.unique(lattice, axis=0, return_inverse=True)[1].reshape(traces.grounded.shape)
        free = np.setdiff1d(nodes, nodes[traces.grounded])
        nodes = np.where(np.isin(nodes, free), np.searchsorted(free, nodes), -1)
        self._values, self._curls = (_at_points(t, columns) for t in (traces.values, traces.curls))
        potentials, gradients = (
            _at_points(t, nodes) for t in (traces.potentials, traces.gradients)
        )
        values, epsilon, nu = self._values, traces.epsilon, 1 / traces.mu
        self._reluctances = sparse.diags_array((traces.weights * nu).ravel())
        self._electric = self._product(values, epsilon, values)
        self._magnetic = self._product(values, nu, values)
        self._coupling = self._product(values, nu, gradients)
        self._gauss = self._product(gradients, epsilon, values)
        self._axial = self._product(potentials, epsilon, potentials)
        laplacian = self._product(gradients, nu, gradients)
        # Without metal, the constant's pivot could vanish at a low frequency.
        laplacian += sparse.diags_array(4 * EPS * laplacian.diagonal())
        self._helmholtz = splu(sparse.csc_array(laplacian - k0**2 * self._axial, dtype=complex))
        self._light = k0**2 * max(epsilon.real.max(), 0) * max(traces.mu.real.max(), 0)
        shares = traces.weights.ravel() / traces.weights.sum()
        offsets = (points := traces.points.reshape(-1, 3)) - shares @ points
        radius = np.sqrt(shares @ (offsets**2).sum(axis=1))
        self._offsets, self._bound = offsets / radius, self._light + 0.1 / radius**2

    def modes(self, count: int, loss: int) -> tuple[Array, Array]:
        """Return β and the fields, (count, ndofs). ``loss`` is the sign of ε's imaginary part."""
        clusters, width = self._clusters(count)
        found = [mode for cluster in clusters for mode in self._refined(cluster, width, loss)]
        betas, fields = zip(*found[:count], strict=True)
        return np.array(betas), np.array(fields)

    def _clusters(self, count: int) -> tuple[list[Modes], float]:
        """Return β² and e of the first modes in whole clusters, and the least gap between those."""
        size = len(self.dofs)
        stiffness = self._product(self._curls, 1 / self._traces.mu, self._curls)
        blocks = [[-(self._k0**2) * self._electric, self._coupling], [self._gauss, -self._axial]]
        rest = sparse.block_array(blocks, format="csr", dtype=complex)
        K = rest + sparse.block_diag([stiffness, 0 * self._axial], format="csr")
        M = sparse.block_diag([self._magnetic, 0 * self._axial], format="csr", dtype=complex)
        material = np.abs(self._traces.epsilon * self._traces.mu).min()
        masses = np.append(M.diagonal()[:size], self._axial.diagonal() / material / self._bound)
        sizes = np.pad(np.abs(stiffness.diagonal()), (0, len(masses) - size)), np.abs(masses)
        pencil = Pencil((K.dot, M.dot), sizes, complex, 2, count, OneRank(), is_mixed=True)

        solves: list[Function] = []

        @cache
        def factorise(shift: complex, *_: bool) -> Function:
            factors = Factors(sparse.csr_array(K - shift * M), "check epsilon and mu")
            solves.append(factors.apply)
            return lambda b: factors.apply(b[:, None])[:, 0]

        wanted, solvers = min(count + 2, size), SciPyEigensolvers()
        while True:
            values, vectors = by_distance(
                pencil, wanted, -self._bound, 1.0, factorise, solvers, _RTOL, has_statics=False
            )
            energies = np.abs(vectors[:, :size]) ** 2
            noise = EPS * (energies @ sizes[0][:size] / (energies @ sizes[1][:size])).max()
            width = 1e-6 * self._bound + 1e3 * noise
            starts = np.flatnonzero(np.diff(values.real) > width) + 1
            if wanted == size or (starts >= count).any():
                break
            wanted = min(2 * wanted, size)
        # The round-off of the assembled curl-curl gives a TEM mode a curl, which this corrects.
        for _ in range(2):
            residuals = rest @ vectors.T - values * (M @ vectors.T)
            residuals[:size] += self._curls.T @ (
                self._reluctances @ (self._curls @ vectors.T[:size])
            )
            vectors = vectors - solves[-1](residuals).T
        groups = np.split(np.arange(wanted), starts)[: np.count_nonzero(starts < count) + 1]
        return [Modes(-values[group], vectors[group, :size]) for group in groups], width

    def _refined(self, cluster: Modes, width: float, loss: int) -> Iterator[tuple[complex, Array]]:
        """Yield β and the final field of each mode of a cluster."""
        squares, fields = cluster
        basis = linalg.orth(fields.T).T
        fluxes = basis @ self._flux(basis.T)
        scale = np.linalg.norm(basis.conj() @ (self._magnetic @ basis.T), 2)
        # Far below its cut-off, a TM mode's e and grad p cancel. Its equation then gives its flux.
        cancels = linalg.svdvals(fluxes).min() < 1e-3 * scale and np.abs(squares).min() > width
        if not cancels:
            squares, mixes = linalg.eig(basis @ self._transverse(basis.T), fluxes)
            fields = mixes.T @ basis
        slack = _RTOL * (self._light + np.abs(squares).max())
        # The modes of a lossless guide may be a conjugate pair, which round-off must not order.
        left = list(np.argsort(-squares.real + 1e-3 * squares.imag))
        while left:
            copies = [i for i in left if abs(squares[i] - squares[left[0]]) <= slack]
            left, square = [i for i in left if i not in copies], squares[copies].mean()
            is_real = not loss and abs(square.imag) <= slack
            square = square.real if is_real else square
            flux = partial(self._transverse, divisor=square) if cancels else self._flux
            for field in self._canonical(fields[copies], flux):
                field = field.real if is_real else field
                yield self._forward(square, field, flux(field), loss)

    def _canonical(self, fields: Array, flux: Function) -> Array:
        """Return an orthogonal basis of some copies that depends on their span alone.

        It is dual to fixed plane waves about the port's centre, which share no mode's symmetry.
        """
        waves = np.random.default_rng(0).uniform(0.2, 1, (len(fields), 7))
        numbers = waves[:, :3] * np.sqrt(1 + np.arange(len(fields)))[:, None]
        numbers[1::2, 0] *= -1
        amplitudes = (
            np.cos(numbers @ self._offsets.T - waves[:, 3:4]) * self._traces.weights.ravel()
        )
        probes = (amplitudes[:, :, None] * waves[:, None, 4:]).reshape(len(fields), -1)
        fields = np.linalg.solve(fields @ (self._values.T @ probes.T), fields)
        for i, field in enumerate(fields):
            # This phase makes the field as nearly real as it can be.
            field /= np.sqrt(field @ (self._magnetic.real @ field))
            products = fields[i:] @ flux(field)
            fields[i + 1 :] -= np.outer(products[1:] / products[0], field)
        return fields

    def _forward(
        self, square: complex, field: Array, flux: Array, loss: int
    ) -> tuple[complex, Array]:
        """Return the root of β² that carries power forward or decays, and the scaled field."""
        beta, flux = np.sqrt(square + 0j), flux / (2 * self._k0 * _IMPEDANCE)
        if square.real > 0 and (loss or not square.imag):
            power = (beta * np.vdot(field, flux)).real
            beta = beta * np.sign(power)
        else:
            power = abs(beta * (field @ flux))
            beta = beta if beta.imag * (loss or -1) > 0 else -beta
        if not abs(power) > 0:
            raise ValueError("k0 is a mode's cut-off to all digits, so it has no power; move k0")
        # Round-off may outweigh a tiny loss.
        return complex(beta.real, (loss or -1) * abs(beta.imag)), field / np.sqrt(abs(power))

    def _flux(self, fields: Array) -> Array:
        """Return ``((e + grad p) / μ, v)`` for each column e and each basis function v."""
        potentials = self._helmholtz.solve(self._coupling.T @ (fields + 0j))
        return self._magnetic @ fields - self._coupling @ potentials

    def _transverse(self, fields: Array, divisor: complex = 1.0) -> Array:
        """Return ``k² (ε e, v) − (curl e / μ, curl v)``, which is β² times a mode's flux."""
        # To take the curls first keeps their round-off below k², at any frequency.
        curls = self._curls @ fields
        curls[np.abs(curls) < 100 * EPS * (abs(self._curls) @ np.abs(fields))] = 0
        stiffness = self._curls.T @ (self._reluctances @ curls)
        return (self._k0**2 * (self._electric @ fields) - stiffness) / divisor

    def _product(self, left: Any, material: Array, right: Any) -> Any:
        weights = (self._traces.weights * material).ravel()
        weights = np.repeat(weights, left.shape[0] // len(weights))
        return sparse.csr_array(left.T @ (sparse.diags_array(weights) @ right))


def _at_points(table: Array, columns: Array) -> sparse.csr_array:
    """Return the matrix from coefficients to values at all points. A column of −1 is left out."""
    spread = np.broadcast_to(columns[:, None, None], table.shape)
    kept = spread >= 0
    starts = np.append(0, kept.sum(axis=3).cumsum())
    return sparse.csr_array(
        (table[kept], spread[kept], starts), (len(starts) - 1, columns.max() + 1)
    )
