"""The matrix-free operator: frames, then scalar matrix products over many cells, then frames."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from basix_tn_elements.assembly.action_kernels import gather, scatter, weigh
from basix_tn_elements.assembly.reference import expansion
from basix_tn_elements.assembly.terms import Term
from basix_tn_elements.spaces.space import Space
from basix_tn_elements.support import threads
from basix_tn_elements.support.arrays import Array, as_numbers, chunks, sum_by_index


@dataclass(frozen=True, eq=False)
class Stage:
    """One term on some cells, as ``tableᵀ weights table`` on Cartesian nodal values.

    Attributes:
        cells: The cells.
        table: ``∂_p φ_α`` at samples, (npoints, P, nsamples). The samples are orthonormal modes
            or, for a coefficient that varies inside cells, quadrature points.
        operator: ``B``, (ncells, size, value_size × P).
        weights: The coefficient times the measure, (ncells, s, s, nsamples or 1).
        identity: Whether ``B`` is the identity, as in the mass term.
    """

    cells: Any
    table: Array
    operator: Array
    weights: Array
    identity: bool


def stages(V: Space, term: Term, quadrature_degree: int | None) -> list[Stage]:
    """Cut a term into stages that fit in the cache and share no cell."""
    factor, modes, *_ = expansion(V.basis, term.derivative is not None)

    def stage(cells: Any, table: Array, values: Array) -> Stage:
        operator = V.arrays.operator(term.derivative, cells).swapaxes(2, 3)
        weights = values * V.mesh.cell_volumes[cells, None, None, None]
        operator = operator.reshape(*operator.shape[:2], -1)
        return Stage(cells, table, operator, weights, term.derivative is None)

    if term.function is None:
        parts = chunks(0 if term.vanishes else V.arrays.owned, V.arrays.duals[:1].size, 2**15)
        return [stage(part, factor, term.on(part)[..., None]) for part in parts]
    result = []
    for cells, basis, values in term.samples(V.basis, quadrature_degree):
        table = factor @ (modes @ basis)
        for part in chunks(len(cells), V.value_size * table[0].size, 2**15):
            result.append(stage(cells[part], table, np.moveaxis(values[:, :, part], 2, 0)))
    return result


def point_matrices(V: Space, stage: Stage) -> Array:
    """Return the entries between basis functions at the same point, (ncells, npoints, v, v)."""
    table, operator, weights = stage.table, stage.operator, stage.weights
    if weights.shape[-1] == 1:
        squares = np.einsum("apm,aqm->apq", table, table)[..., None]
    else:
        squares = np.einsum("apm,aqm->apqm", table, table)
    sums = np.tensordot(weights, squares, (3, 3))
    operator = operator.reshape(*operator.shape[:2], V.value_size, -1)
    fields = np.einsum("crxp,cixa->cairp", operator, V.arrays.duals[stage.cells])
    if weights.shape[1] == 1:
        weighted = fields @ sums[:, 0, 0, :, None]
    else:
        weighted = np.einsum("cairp,crsapq->caisq", fields, sums)
    fields, weighted = (a.reshape(*a.shape[:3], -1) for a in (fields, weighted))
    return weighted @ fields.swapaxes(2, 3)


def _weighted(stage: Stage, samples: Array) -> Array:
    """Return ``Bᵀ weights B samples``, (ncells, value_size × P, nsamples)."""
    operator, weights = stage.operator, stage.weights
    if weights.shape[1:] == (1, 1, 1) and not stage.identity:
        out, components = np.zeros_like(samples), (0,) * operator.shape[2]
        weigh(np.ascontiguousarray(operator), weights.ravel(), components, samples, out)
        return out
    fields = samples if stage.identity else operator @ samples
    if weights.shape[1] == 1:
        fields = weights[:, 0] * fields
    else:
        fields = (weights * fields[:, None]).sum(axis=2)
    return fields if stage.identity else operator.swapaxes(1, 2) @ fields


class Operator(LinearOperator):
    """The matrix of `assemble`, never stored. Made by `operator`."""

    def __init__(self, V: Space, terms: list[list[Stage]]) -> None:
        self._space, self._terms = V, terms
        dtype = np.result_type(float, *{stage.weights.dtype for term in terms for stage in term})
        super().__init__(dtype, (V.ndofs, V.ndofs))

    def diagonal(self) -> Array:
        """Return the diagonal of the matrix, (ndofs,)."""
        V = self._space
        local = np.zeros((V.arrays.owned, V.value_size, V.basis.size), dtype=self.dtype)
        for stage in (stage for term in self._terms for stage in term):
            local[stage.cells] += np.einsum("caii->cia", point_matrices(V, stage))
        return sum_by_index(V.cell2dof[: V.arrays.owned], local, V.ndofs)

    def _matvec(self, x: Array) -> Array:
        V = self._space
        given = as_numbers(np.asarray(x).ravel(), "the vector")
        u = np.array(given, dtype=np.result_type(given, self.dtype))
        axes = (0,) * V.value_size
        nodal = np.empty((V.arrays.owned, V.value_size, V.basis.size), dtype=u.dtype)
        gather(u, V.cell2dof, V.arrays.duals, axes, nodal)
        tested = np.zeros_like(nodal)

        def apply(stage: Stage) -> None:
            values, matrix = nodal[stage.cells], stage.table.reshape(V.basis.size, -1)
            samples = values.reshape(-1, V.basis.size) @ matrix
            fields = _weighted(stage, samples.reshape(len(values), -1, stage.table.shape[2]))
            tested[stage.cells] += (fields.reshape(samples.shape) @ matrix.T).reshape(values.shape)

        with threads.serial_blas():
            for term in self._terms:
                threads.run(apply, term, threads.thread_count(V.ranks.distributed))
        result = np.zeros_like(u)
        scatter(tested, V.cell2dof, V.arrays.duals, axes, result)
        return result

    def _adjoint(self) -> "Operator":
        terms = [
            [replace(stage, weights=stage.weights.conj().swapaxes(1, 2)) for stage in term]
            for term in self._terms
        ]
        return Operator(self._space, terms)
