"""Taking the divergence out of a current, where a curl-curl matrix has no mass to carry it."""

from functools import cached_property
from typing import Any

import numpy as np

from basix_tn_elements.fenicsx.petsc_arrays import Owner
from basix_tn_elements.fenicsx.preconditioners.operator import Operator
from basix_tn_elements.fenicsx.solvers.krylov import run_krylov
from basix_tn_elements.solvers.choice import StagnationTest
from basix_tn_elements.solvers.current_balance import check_divergence, check_net_current
from basix_tn_elements.solvers.residual_check import Function
from basix_tn_elements.support.arrays import Array, distinct

# The part of a load whose divergence no solver notices.
_NEGLIGIBLE = 1e-12
# How much better than the air a wall conducts the current that is taken out.
_WALLS = 1e6
_PATHS = "or leaves through a boundary that has no Dirichlet condition"


class CurrentProjection(Owner):
    """Projects a load in L2 onto the range of a matrix. Every method is collective.

    The null space holds the gradients of the potentials that are constant on each *conductor*: a
    connected set of walls and of cells with mass. So a current must have no divergence at the
    other potentials, and must add up to zero over each conductor.

    Args:
        A: The matrix.
        insulating: Whether each row is off the conductors.
    """

    def __init__(self, A: Operator, insulating: Array) -> None:
        super().__init__(A.comm)
        self._spaces, self._rows = A.fields.hierarchy, A.fields.parts[0].rows
        self._insulating, self._fixed = insulating, A.check.dirichlet[self._rows]
        G = self._spaces.derivative
        self._gradient = self.function(G.mult, G)
        self._divergence = self.function(G.multTranspose, G, transposed=True)
        self._tied = ~self._insulating[self._rows]
        self._conducts = self._spaces.derivative_squares(self._tied) > 0

    def suits(self, A: Operator, insulating: Array) -> bool:
        """Tell whether another matrix has the same walls, and the same insulating rows."""
        pairs = (insulating, self._insulating), (A.check.dirichlet[self._rows], self._fixed)
        return not self.ranks.sum(not all(np.array_equal(*pair) for pair in pairs))

    def apply(self, A: Operator, b: Array, forms: Any, round_off: float) -> Array:
        """Return the projected load, or raise ``LinAlgError`` if that would change it much.

        A divergence up to ``round_off``, in the weighed norm, is taken out without a word.
        """
        check, rows, squares = A.check, self._rows, self._spaces.derivative_squares
        load = check.lifted(b)[1]
        size, bounds = check.norm(check.weights * load), squares(check.sizes[rows])
        if not 0 < size < np.inf:
            return b
        sources, nets, spreads = self._sources(load[rows])
        weights = np.divide(1, np.sqrt(bounds), out=np.zeros(len(bounds)), where=bounds > 0)
        if (excess := check.norm(weights * sources)) <= _NEGLIGIBLE * size:
            return b
        if forms and forms.is_round_off(load):
            return b - load
        potential = self._solve(sources, max(1e-11, _NEGLIGIBLE / 10 * size / excess))
        stray = self._mass(gradient := self._gradient(potential))
        if excess > round_off:
            current = ~self._fixed * (forms.current() if forms else load)[rows]
            lost = abs(self.ranks.sum(np.vdot(gradient, stray))) ** 0.5
            # A rough norm is enough for a current that is far from any warning.
            if lost > 0.01 * (whole := self._norm(current, 0.1)):
                whole = max(self._norm(current, 1e-3), forms.current_norm() if forms else 0)
            norms = lost, whole
            # The current through the cells around each potential.
            local = np.sqrt(squares(np.abs(current) ** 2))
            gross = self._by_conductor(local) + self.ranks.max(local.max(initial=0))
            try:
                if forms:
                    forms.check_wires(lambda load: self._sources(~self._fixed * load[rows])[0])
                for parts in zip(nets, spreads, gross, strict=True):
                    check_net_current(*parts, min(0.1, norms[0] / (norms[1] or np.inf)))
                check_divergence(*norms, _PATHS)
            except ValueError as error:
                raise np.linalg.LinAlgError(f"the system is singular, and {error}") from None
        b = b.copy()
        b[rows] -= ~self._fixed * stray
        return b

    def _sources(self, load: Array) -> tuple[Array, Array, Array]:
        """Return the divergence to remove, and each conductor's net current and its terms' sum."""
        divergence, (labels, _) = self._divergence(load), self._conductors
        nets, spreads = self._by_conductor(divergence), self._by_conductor(np.abs(divergence))
        # A net current is taken out where it enters.
        shares = np.append(np.divide(nets, spreads, out=0 * nets, where=spreads > 0), 0)
        return (
            np.where(self._conducts, shares[labels] * np.abs(divergence), divergence),
            nets,
            spreads,
        )

    def _by_conductor(self, values: Array) -> Array:
        labels, count = self._conductors
        np.add.at(sums := np.zeros(count + 1, dtype=values.dtype), labels, values)
        return self.ranks.sum(sums[:count])

    @cached_property
    def _conductors(self) -> tuple[Array, int]:
        """Each potential's conductor, and their number. The ground and the air have the label −1.

        The ground is the conductor with the most wall. It takes up any net current.
        """
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        def components(pairs: Array, count: int) -> tuple[int, Array]:
            graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (count, count))
            return connected_components(graph, directed=False) if count else (0, pairs[0])

        G = self._spaces.derivative
        (starts, columns, _), (first, last) = G.getValuesCSR(), G.getOwnershipRangeColumn()
        chosen = np.repeat(self._tied, np.diff(starts))
        ends = np.array([columns[np.repeat(starts[:-1], np.diff(starts))], columns])[:, chosen]
        own = first + np.flatnonzero(self._conducts)
        nodes = distinct(np.append(ends[1], own))
        count, pieces = components(np.searchsorted(nodes, ends), len(nodes))
        counts = self.comm.allgather(count)
        pieces = pieces + sum(counts[: self.comm.rank])
        # The pieces of two ranks join where one has a potential that the other owns.
        foreign = (nodes < first) | (nodes >= last)
        asked = np.hstack(self.comm.allgather(np.array([nodes[foreign], pieces[foreign]])))
        asked = asked[:, (asked[0] >= first) & (asked[0] < last)]
        joins = np.unique([asked[1], pieces[np.searchsorted(nodes, asked[0])]], axis=1)
        count, merged = components(np.hstack(self.comm.allgather(joins)), sum(counts))
        labels = np.full(last - first, -1)
        labels[own - first] = merged[pieces[np.searchsorted(nodes, own)]]
        on_wall = self._spaces.derivative_squares(self._fixed) > 0
        walls = self.ranks.sum(np.bincount(labels[on_wall], minlength=count))
        self._grounded = on_wall & (labels == (np.argmax(walls) if walls.any() else -2))
        if walls.any():
            labels[labels == np.argmax(walls)] = -1
        elif first == 0:  # any one potential fixes the constant
            self._grounded[:1] = True
        return labels, count

    @cached_property
    def _mass(self) -> Function:
        return self.function(self._spaces.mass.mult, self._spaces.mass)

    @cached_property
    def _laplacian(self) -> tuple[Any, tuple[Function, Function], Array]:
        from basix_tn_elements.fenicsx.preconditioners.gamg import scalar_solver

        M, G, free = self._spaces.mass.copy(), self._spaces.derivative, ~self._grounded
        self.set_diagonal(M, self.diagonal(M) * np.where(self._fixed, _WALLS, 1))
        matrix = self.keep(M.ptap(G))
        M.destroy()
        weights = np.abs(self.diagonal(matrix)) ** -0.5
        self.scale(matrix, free, free)
        return (
            matrix,
            (self.function(matrix.mult, matrix), scalar_solver(self, matrix, free, 1e-12)),
            weights,
        )

    def _solve(self, sources: Array, tolerance: float) -> Array:
        potential, stalled = run_krylov(
            "cg", *self._laplacian, ~self._grounded * sources, tolerance, StagnationTest()
        )
        if stalled:
            raise np.linalg.LinAlgError(
                "the system is singular, and the current's divergence could not be projected away; "
                "look for very flat cells, or give the current as the curl of a field"
            )
        return potential

    def _norm(self, current: Array, tolerance: float) -> float:
        """Return the L2 norm of the field that has this load, from below."""
        if not self.ranks.sum(current.any()):
            return 0.0
        M, free = self._spaces.mass, ~self._fixed
        sizes = self.diagonal(M).real
        steps = (lambda x: free * self._mass(x)), (lambda r: r / sizes)
        field, _ = run_krylov("cg", M, steps, sizes**-0.5, current, tolerance, StagnationTest())
        return float(abs(self.ranks.sum(np.vdot(field, current))) ** 0.5)
