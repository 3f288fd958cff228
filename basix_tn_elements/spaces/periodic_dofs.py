"""DoFs that a lattice ties to others, and the rows of the constraint matrix that they give."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from basix_tn_elements.meshes.matching import Matching
from basix_tn_elements.support.arrays import Array, as_numbers, chunks, distinct

# Entries below this part of their row's largest are round-off.
_NOISE = 1e-12


class Trace(NamedTuple):
    """The DoFs that fix the trace on some facets, whose vertices come in a given order.

    Attributes:
        dofs: (nfacets, n).
        owners: Each DoF's entity, as a bit mask of those vertices.
        values: The trace of each basis function, in terms that a shift keeps, (nfacets, m, n).
        readings: The DoFs of such a trace, (nfacets, n, m).
    """

    dofs: Array
    owners: Array
    values: Array
    readings: Array


TraceSource = Callable[[Array, Array], Trace]


@dataclass(frozen=True, eq=False)
class Ties:
    """``u[rows] = Σ Π phases ^ steps[pairs] × weights × u[columns]``, found once for all phases."""

    rows: Array
    columns: Array
    weights: Array
    pairs: Array
    matching: Matching

    def constraint(
        self, phases: Any, fixed: Array, start: int, stop: int, size: int
    ) -> tuple[sparse.csr_array, int]:
        """Return some rows of P, and how many of those DoFs have a column.

        Args:
            phases: The caller's.
            fixed: DoFs that are zero, as all their copies then are.
            start: The first row.
            stop: The end of the rows.
            size: The number of all DoFs.
        """
        factors = _as_phases(phases, self.matching)
        dofs, places = np.unique(np.concatenate([self.rows, self.columns]), return_inverse=True)
        rows, columns = places.reshape(2, -1)
        weights = self.weights * (factors**self.matching.steps).prod(axis=1)[self.pairs]
        follows = np.isin(np.arange(len(dofs)), rows)
        step = sparse.coo_array((weights, (rows, columns)), (len(dofs),) * 2) + sparse.diags_array(
            1.0 - follows
        )
        resolved = step = sparse.csr_array(step)
        while follows[resolved.indices].any():  # a corner follows an edge that follows another
            resolved = step @ resolved
        resolved = sparse.coo_array(resolved)
        kept = (
            np.abs(resolved.data)
            > _NOISE * abs(resolved).max(axis=1).toarray().ravel()[resolved.row]
        )
        row, column, values = (
            dofs[resolved.row[kept]],
            dofs[resolved.col[kept]],
            resolved.data[kept],
        )
        gone = distinct(np.concatenate([dofs[follows], fixed, column[np.isin(row, fixed)]]))
        kept = (row >= start) & (row < stop) & (row != column) & ~np.isin(column, gone)
        leaders = np.delete(np.arange(start, stop), gone[(gone >= start) & (gone < stop)] - start)
        row, column = np.append(leaders, row[kept]) - start, np.append(leaders, column[kept])
        entries = (
            np.append(np.ones(len(leaders)), values[kept]),
            (row, column - np.searchsorted(gone, column)),
        )
        return sparse.coo_array(entries, (stop - start, size - len(gone))).tocsr(), len(leaders)


def find_ties(matching: Matching, sources: Sequence[TraceSource]) -> Ties:
    """Read each following DoF off the trace on its pair's other facet."""
    found, dim = [], matching.orders.shape[1]
    for trace in sources:
        cost = trace(matching.sources[:1], np.arange(dim)[None]).values.size
        for part in chunks(len(matching.sources), cost, 2**19):
            orders = matching.orders[part]
            source = trace(matching.sources[part], np.broadcast_to(np.arange(dim), orders.shape))
            target = trace(matching.targets[part], orders)
            weights = target.readings @ source.values
            # A DoF sees only the DoFs on the closure of its own entity.
            kept = source.owners[:, None] & ~target.owners[:, :, None] == 0
            kept &= np.take_along_axis(matching.defines[part], target.owners, axis=1)[:, :, None]
            kept &= np.abs(weights) > _NOISE * np.abs(weights).max(axis=2, keepdims=True)
            pairs, i, j = np.nonzero(kept)
            found.append(
                (target.dofs[pairs, i], source.dofs[pairs, j], weights[kept], part.start + pairs)
            )
    rows, columns, weights, pairs = (np.concatenate(arrays) for arrays in zip(*found, strict=True))
    return Ties(rows, columns, weights, pairs, matching)


def as_shifts(shifts: Any, dim: int) -> Array:
    """Check a caller's lattice vectors."""
    vectors = as_numbers(shifts, "shifts", real=True)
    vectors = vectors.reshape(1, dim) if vectors.size == dim and vectors.ndim < 2 else vectors
    if (
        vectors.ndim != 2
        or vectors.shape[1] != dim
        or not len(vectors)
        or not vectors.any(axis=1).all()
    ):
        raise ValueError(
            f"shifts must hold one nonzero lattice vector a row, (n, {dim}), not {vectors.tolist()}"
        )
    return vectors


def _as_phases(phases: Any, matching: Matching) -> Array:
    count = matching.steps.shape[1]
    factors = np.ones(count) if phases is None else np.atleast_1d(as_numbers(phases, "phases"))
    if factors.shape != (count,) or not factors.all():
        raise ValueError(
            f"phases must hold one nonzero factor for each of the {count} shifts, such as "
            f"exp(1j * k @ shift), not {factors.tolist()}"
        )
    for loop in matching.loops:
        if abs((factors**loop).prod() - 1) > 1e-9:
            raise ValueError(
                f"the shifts times {loop.tolist()} add up to zero, and the phases to those powers "
                "do not multiply to one; take them all from one wave vector"
            )
    return factors
