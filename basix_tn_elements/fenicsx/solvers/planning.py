"""The choice between factors and multigrid, and of when to build either anew."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Any

from basix_tn_elements.fenicsx.forms.expansion import UnsupportedError
from basix_tn_elements.fenicsx.libraries import is_complex_build
from basix_tn_elements.fenicsx.preconditioners.fields import Fields
from basix_tn_elements.fenicsx.preconditioners.operator import Operator
from basix_tn_elements.fenicsx.preconditioners.protocol import Preconditioner
from basix_tn_elements.solvers import costs
from basix_tn_elements.support.memory import available_memory


class Plan:
    """What multigrid there is for some fields, and whether it pays. Every method is collective.

    Args:
        fields: The fields behind the matrix's rows.
        form: The matrix's UFL form, if that is known.
    """

    def __init__(self, fields: Fields, form: Any = None) -> None:
        self.fields, self._form = fields, form

    @cached_property
    def structure(self) -> Any:
        """The form's coefficients, if the cycle that stores no matrix may serve it."""
        fields, form = self.fields, self._form
        if not hasattr(form, "integrals") or fields.obstacle or len(fields.parts) > 1:
            return None
        if fields.spaces[0].ufl_element().embedded_subdegree <= 0:
            return None
        from basix_tn_elements.fenicsx.preconditioners.form_structure import structure_of

        try:
            return structure_of(form)
        except UnsupportedError:
            return None

    def budget(self, symmetric: bool = True) -> float:
        """Return the multigrid steps that cost as much as factors, or inf if those do not fit."""
        fields = self.fields
        assert fields.fill is not None
        direct = costs.mumps_costs(fields.fill, fields.total, is_complex_build(), symmetric)
        if direct.memory > 2**27 and direct.memory > fields.ranks.sum(available_memory()):
            return inf
        return (direct.ordering + direct.factorisation - costs.LOADING) / fields.multigrid_step

    def why_factorise(self, A: Operator | None = None, loads: int = 1) -> str | None:
        """Say why multigrid is not worth a try for so many loads on a matrix, if it is not."""
        fields = self.fields
        if fields.obstacle:
            return fields.obstacle
        element, least = fields.parts[0].space.ufl_element(), costs.WORTH_TRYING
        least += (loads - 1) * costs.USUAL_STEPS
        budget, degree = self.budget(A is None or A.is_symmetric), element.embedded_superdegree
        # The cycle that stores no matrix is faster by about the degree.
        if budget <= least and not (budget * degree > least and degree > 2 and self.structure):
            many = f" and {loads} loads" if loads > 1 else ""
            return f"it is the faster for these {fields.total} unknowns{many}"
        if element.embedded_subdegree == 0:
            count, is_wave = fields.leading.total, False
            if A is not None:
                count -= fields.ranks.sum(int(A.check.dirichlet[fields.parts[0].rows].sum()))
                is_wave = A.masses.is_wave
            if fields.hierarchy.is_factorised(count, is_wave):
                return "multigrid would have to factorise the lowest order, which this is"
        return None

    def multigrid(self, A: Operator) -> tuple[Preconditioner, float]:
        """Build the fastest cycle that suits a matrix, or raise `UnsupportedError`.

        Returns:
            The cycle, and the seconds of a step with it.
        """
        step = self.fields.multigrid_step
        # These load Numba, which a small problem never needs.
        if self.structure and not A.is_gauged:
            from basix_tn_elements.fenicsx.preconditioners.form_multigrid import FormMultigrid

            with suppress(UnsupportedError):
                return _built(
                    FormMultigrid(self.structure), A
                ), step / self.fields.hierarchy.space.degree
        from basix_tn_elements.fenicsx.preconditioners.blocks import Blocks
        from basix_tn_elements.fenicsx.preconditioners.matrix_multigrid import MatrixMultigrid

        return _built((Blocks if len(self.fields.parts) > 1 else MatrixMultigrid)(A.comm), A), step

    def describe_multigrid(self) -> str:
        """Say which Krylov method and which cycle the form would get, as its coefficients are."""
        if len(self.fields.parts) > 1:
            return "GMRES with multigrid by blocks"
        if self.structure:
            from basix_tn_elements.fenicsx.preconditioners.form_multigrid import FormMultigrid

            with suppress(UnsupportedError):
                (cycle := FormMultigrid(self.structure)).sample()
                return f"{'CG' if cycle.is_definite else 'GMRES'} with {cycle.description}"
        return "CG or GMRES with multigrid on the assembled matrix"


def _built(preconditioner: Preconditioner, A: Operator) -> Preconditioner:
    try:
        preconditioner.set_operator(A)
    except BaseException:
        preconditioner.destroy()
        raise
    return preconditioner


@dataclass
class Usage:
    """What one preconditioner has cost since it was built, in the cost model's seconds.

    Attributes:
        set_up: The cost of building it again.
        step: The cost of a Krylov step with it.
        fresh_steps: The steps that it took on its own matrix.
        solves: How many solves it has served.
        steps: The steps of those solves, in all.
        extra: The steps that a new preconditioner would have spared.
    """

    set_up: float
    step: float
    fresh_steps: int = 1
    solves: int = 0
    steps: int = 0
    extra: int = 0

    @property
    def spare_steps(self) -> float:
        """How many more extra steps cost as much as a new preconditioner."""
        return self.set_up / self.step - self.extra

    @property
    def per_solve(self) -> float:
        """The mean cost of a solve, with its share of the set-up."""
        return (self.set_up + self.step * self.steps) / max(1, self.solves)

    def count(self, steps: int, is_fresh: bool) -> None:
        """Add a solve, on the preconditioner's own matrix or on a later one."""
        if is_fresh and not self.solves:
            self.fresh_steps = steps
        self.solves, self.steps = self.solves + 1, self.steps + steps
        self.extra += 0 if is_fresh else max(0, steps - self.fresh_steps)
