"""What `modes.by_cycle` needs, for a curl-curl and a mass in DOLFINx."""

from dataclasses import replace
from typing import Any

import numpy as np

from basix_tn_elements.fenicsx.forms.expansion import UnsupportedError
from basix_tn_elements.fenicsx.matrices.matrix_free import Action, Cycle, connect
from basix_tn_elements.fenicsx.ranks import global_numbers
from basix_tn_elements.fenicsx.solvers.form_structure import structure_of
from basix_tn_elements.fenicsx.solvers.petsc_arrays import Owner
from basix_tn_elements.fenicsx.solvers.planning import Plan
from basix_tn_elements.matrix_free.mass_stiffness import Problem, require_positive
from basix_tn_elements.matrix_free.sorted_cells import Dofs
from basix_tn_elements.matrix_free.sorted_elements import piola_element
from basix_tn_elements.solvers.judgement import Function, Judge
from basix_tn_elements.support.arrays import Array


class ModeCycles:
    """Raises `UnsupportedError` unless the forms are these two, and positive. All is collective.

    Args:
        owner: Keeps the cycles.
        forms: The stiffness and the mass.
        judges: Those of their matrices.
        fixed: Whether each local DoF is.

    Attributes:
        products: Of the matrices, without reading them where that gives the same.
        gradient: As for `modes.by_cycle`.
    """

    def __init__(self, owner: Owner, forms: list[Any], judges: list[Judge], fixed: Array) -> None:
        a, m = (structure_of(Plan(form)) for form in forms)
        V, self._latest = a.spaces[0], owner.keep(Owner(owner.comm))
        try:
            self._link, problem, self._fixed = connect(V, m.mass, a.stiffness, fixed, True)
            require_positive(problem)
        except (RuntimeError, ValueError) as error:
            raise UnsupportedError(str(error)) from error
        assert problem.mass is not None
        self._problem, self._mass, cells = problem, problem.mass, problem.cells
        self.products: list[Function] = []
        parts = replace(problem, mass=None), replace(problem, stiffness=None)
        for part, judge in zip(parts, judges, strict=True):
            product = Action(self._link, part, self._fixed).product
            errors = product(judge.noise) - judge.probe
            same = _is_round_off(judge, errors, judge.noise)
            self.products.append(product if same else judge.product)

        # Without a wall, one vertex fixes the potentials.
        pinned = cells.fixed[0].copy()
        if not problem.ranks.sum(pinned.any()):
            pinned[global_numbers(V.mesh.topology.index_map(0)) == 0] = True
        cells = replace(cells, fixed=[pinned, *cells.fixed[1:]])
        scalars = piola_element("Lagrange", cells.mesh.dim, V.ufl_element().embedded_subdegree + 1)
        laplacian = Problem(cells, "Lagrange", None, self._mass)
        cycle = owner.keep(Cycle(self._link, laplacian, self._fixed, Dofs(cells, scalars)))
        self.gradient, (K, M) = cycle.precondition, judges
        x = self.gradient(np.where(fixed[: len(M.probe)], 0, M.probe))
        if not _is_round_off(K, K.product(x), x):
            raise UnsupportedError("the gradients are not static")

    def shifted(self, shift: float) -> Function:
        """Return the cycle of ``K + shift × M``, and free the last one."""
        self._latest.destroy()
        problem = replace(self._problem, mass=self._mass.mapped(lambda tensors: shift * tensors))
        return self._latest.keep(Cycle(self._link, problem, self._fixed)).precondition


def _is_round_off(judge: Judge, errors: Array, x: Array) -> bool:
    """Judge the errors in a matrix's product with x."""
    return judge.norm(judge.weights * errors) <= 1e-12 * judge.norm(np.sqrt(judge.sizes) * x)
