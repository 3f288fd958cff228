"""The problem of a sweep in all its unknowns, at one value of the parameter after another."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from basix_tn_elements.fenicsx.forms.hook import form
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.petsc_arrays import Owner
from basix_tn_elements.fenicsx.preconditioners.fields import Fields
from basix_tn_elements.fenicsx.preconditioners.operator import Operator
from basix_tn_elements.fenicsx.solvers.automatic import AutomaticSolver, Control
from basix_tn_elements.fenicsx.solvers.form_parts import FormParts
from basix_tn_elements.fenicsx.sweeps.dependence import Parameter
from basix_tn_elements.spaces.sources import summands
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.notices import warn


class FullModel(Owner):
    """Assembles and solves, with zeros on the Dirichlet DoFs. Every method is collective.

    Args:
        a: The bilinear form.
        loads: The linear forms.
        parameter: The parameter, with its values.
        bcs: The Dirichlet conditions.
        sources: The dipoles, wires and other sources that are added to each load.

    Attributes:
        operator: The matrix at the latest value.
        loads: The right-hand sides there, one a row.
        error: The estimated error of the latest solutions.
    """

    def __init__(
        self, a: Any, loads: Sequence[Any], parameter: Parameter, bcs: Any, sources: Any
    ) -> None:
        self.space = V = a.arguments()[0].ufl_function_space()
        super().__init__(V.mesh.comm)
        self.fields, self.parameter, self._bcs = Fields(self.comm, [V]), parameter, bcs
        self._a, self._L, self._index = form(a), [form(L) for L in loads], -1
        self.solver = self.keep(AutomaticSolver(self.fields, a))
        self._matrix = self.keep(load("dolfinx.fem.petsc").create_matrix(self._a))
        self._parts = [FormParts(a, L, self.fields, {}) for L in loads]
        for parts in self._parts:
            parts.sources = sources
        self._sources, self._scratch = sources, load("dolfinx.fem").Function(V).x.array.copy()
        self.free = np.isnan(self.boundary_values(np.nan))

    def boundary_values(self, elsewhere: float = 0.0) -> Array:
        """Return this rank's entries of the Dirichlet data, as it is now."""
        self._scratch[:] = elsewhere
        for bc in self._bcs:
            bc.set(self._scratch)
        return self._scratch[: self.fields.size].copy()

    def assemble(self, index: int) -> None:
        """Go to one of the values."""
        if index == self._index:
            return
        self.parameter.set(index)
        self._index, fem = index, load("dolfinx.fem")
        self._matrix.zeroEntries()
        load("dolfinx.fem.petsc").assemble_matrix(self._matrix, self._a, bcs=self._bcs).assemble()
        self.solver.set_operator(self._matrix)
        assert self.solver.operator is not None
        self.operator: Operator = self.solver.operator
        has_data, extra, rows = self.ranks.sum(self.boundary_values().any()), 0, []
        if summands(self._sources):
            from basix_tn_elements.fenicsx.solvers.sources import source_load

            extra = source_load([self.space], (), self._sources)  # type: ignore[assignment]
        for L, parts in zip(self._L, self._parts, strict=True):
            vector = fem.assemble_vector(L)
            if has_data:
                fem.apply_lifting(vector.array, [self._a], bcs=[self._bcs])
            vector.scatter_reverse(load("dolfinx.la").InsertMode.add)
            b, balance = (
                self.free * (vector.array[: self.fields.size] + extra),
                self.operator.balance,
            )
            self.solver.guarantees.forms = parts
            with self._naming_the_value():
                if self.ranks.sum(
                    not (np.isfinite(b).all() and np.isfinite(self.operator.check.probe).all())
                ):
                    raise np.linalg.LinAlgError("the forms are not finite")
                rows.append(self.solver.guarantees.admissible(self.operator, balance * b) / balance)
        self.loads, self.solver.guarantees.forms = np.array(rows), None

    def solve(self, rtol: float, guesses: Array | None) -> Array:
        """Solve for each load at the latest value."""
        starts = [None] * len(self.loads) if guesses is None else guesses
        fields, self.error = [], 0.0
        with self._naming_the_value():
            for b, x in zip(self.loads, starts, strict=True):
                fields.append(self.free * self.solver.solve(b, control=Control(rtol, guess=x)))
                self.error = max(self.error, self.solver.error)
        return np.array(fields)

    @contextmanager
    def _naming_the_value(self) -> Iterator[None]:
        place = f"at the value {self.parameter.values[self._index].item()!r}"
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", UserWarning)
            try:
                yield
            except np.linalg.LinAlgError as error:
                raise np.linalg.LinAlgError(f"{place}, {error}") from None
        for message in said:
            warn(f"{place}, {message.message}")
