"""`operator`: the batched action where it serves, and the nodal one for all other spaces."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from basix_tn_elements.assembly.nodal_action import Operator, stages
from basix_tn_elements.assembly.terms import Term, mass_term, stiffness_term
from basix_tn_elements.matrix_free.mass_stiffness import Problem, pose
from basix_tn_elements.matrix_free.space_link import EQUISPACED_DEGREE, embedding, why_no_multigrid
from basix_tn_elements.matrix_free.transfers import Solver, as_function, image, join, split
from basix_tn_elements.spaces.space import Space, as_space
from basix_tn_elements.support.arrays import Array, as_numbers
from basix_tn_elements.support.threads import serial_blas


class BatchedOperator(LinearOperator):
    """The matrix of `assemble` on BDM or N2E, never stored. Made by `operator`."""

    def __init__(self, V: Space, terms: tuple[Term, Term]) -> None:
        self._space, self._terms, (self._dofs, self._inward) = V, terms, embedding(V)
        self._problem = pose(self._dofs.cells, V.family, V.degree, *terms)
        self._forward = self._action(self._problem)
        dtype = np.result_type(
            float, *(term.values.dtype for term in terms if term.values is not None)
        )
        super().__init__(dtype, (V.ndofs, V.ndofs))

    def diagonal(self) -> Array:
        """Return the diagonal of the matrix, (ndofs,)."""
        return _nodal(self._space, self._terms, None).diagonal()

    def _matvec(self, x: Array) -> Array:
        return self._apply(self._forward, x)

    def _rmatvec(self, x: Array) -> Array:
        return self._apply(self._backward, x)

    @cached_property
    def _backward(self) -> Solver:
        problem = self._problem.mapped(lambda c: c.mapped(lambda t: t.conj().swapaxes(-2, -1)))
        return self._action(problem)

    def _action(self, problem: Problem) -> Solver:
        return as_function(problem.operator(self._dofs))

    def _apply(self, action: Solver, x: Array) -> Array:
        given = as_numbers(np.asarray(x).ravel(), "the vector")
        rows = split(given.astype(np.result_type(given, self.dtype), copy=False), len(given))
        with serial_blas():
            return join(self._inward.back(action(image(self._inward, rows))))


def operator(
    V: Space, mass: Any = 1.0, stiffness: Any = 0.0, *, quadrature_degree: int | None = None
) -> BatchedOperator | Operator:
    """Return the matrix of `assemble` as a matrix-free ``LinearOperator`` with ``diagonal()``."""
    terms = mass_term(as_space(V), mass), stiffness_term(V, stiffness)
    by_cell = all(term.function is None for term in terms)
    if (
        by_cell
        and V.layout.source is None
        and V.degree <= EQUISPACED_DEGREE
        and not why_no_multigrid(V)
    ):
        return BatchedOperator(V, terms)
    return _nodal(V, terms, quadrature_degree)


def _nodal(V: Space, terms: tuple[Term, Term], degree: int | None) -> Operator:
    return Operator(V, [stages(V, term, degree) for term in terms])
