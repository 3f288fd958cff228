"""The lowest modes of a curl-curl and a mass in DOLFINx, by multigrid."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl

from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.forms.expansion import UnsupportedError
from basix_tn_elements.fenicsx.matrices.matrix_free import Action, Inverse, connect
from basix_tn_elements.fenicsx.modes.matrices import ModeMatrices
from basix_tn_elements.fenicsx.modes.slepc import SlepcEigensolvers
from basix_tn_elements.fenicsx.petsc_arrays import Owner
from basix_tn_elements.fenicsx.preconditioners.coarsest import PetscBackend
from basix_tn_elements.fenicsx.preconditioners.form_structure import structure_of
from basix_tn_elements.fenicsx.ranks import global_numbers
from basix_tn_elements.matrix_free.mass_stiffness import require_positive
from basix_tn_elements.matrix_free.transfers import image
from basix_tn_elements.multigrid.mode_levels import ModeLevels
from basix_tn_elements.solvers.eigensolvers import SciPyEigensolvers
from basix_tn_elements.solvers.lobpcg import Cycles, by_cycle
from basix_tn_elements.solvers.mode_search import Eigensolvers
from basix_tn_elements.solvers.pencil import Modes
from basix_tn_elements.solvers.residual_check import Function, ResidualCheck
from basix_tn_elements.support.arrays import Array


class ModeCycles:
    """Raises `UnsupportedError` unless the forms are these two, and positive. All is collective.

    Args:
        owner: Keeps the cycles.
        forms: The stiffness and the mass.
        fixed: Whether each local DoF is.
    """

    def __init__(self, owner: Owner, forms: Sequence[Any], fixed: Array) -> None:
        a, m = (structure_of(form) for form in forms)
        V = a.space
        try:
            self._link, problem, self._fixed = connect(V, m.mass, a.stiffness, fixed, True)
            require_positive(problem)
        except (RuntimeError, ValueError) as error:
            raise UnsupportedError(str(error)) from error
        if problem.stiffness is None:
            raise UnsupportedError("there is no curl-curl")
        # Without a wall, one vertex fixes the potentials.
        has_wall = problem.ranks.sum(problem.cells.fixed[0].any())
        pins = (global_numbers(V.mesh.topology.index_map(0)) == 0) & (not has_wall)
        self._levels = ModeLevels(problem, pins, owner.keep(PetscBackend(owner.comm)))
        self._degree = V.ufl_element().embedded_subdegree + 1
        # Then the levels' own products are those of the forms, and no matrix is needed.
        self._is_plain = (
            not problem.ranks.distributed
            and V.ufl_element().dim == self._link.dofs.table.shape[1]
            and versions.geometry_degree(V.mesh) == 1
            and all(_is_zero(c) for c in (a.mass, m.stiffness))
            and all(_is_cellwise(c) for c in (a.stiffness, m.mass))
            and not any(integral.metadata() for form in forms for integral in form.integrals())
        )

    def lowest(self, count: int, rtol: float, assembled: Callable[[], ModeMatrices]) -> Modes:
        """Return the modes' owned entries."""
        link, levels = self._link, self._levels
        solvers: Eigensolvers = SciPyEigensolvers()
        if self._is_plain:
            return self._outward(levels.lowest(link.dofs, count, solvers, rtol))
        matrices, start = assembled(), None
        pencil = matrices.pencil(self._products(matrices.checks))
        gradient = Inverse(link, self._fixed, levels.gradient(link.dofs, self._degree)).precondition
        K, M = matrices.checks
        x = gradient((pencil.weights > 0) * M.probe)
        if not (pencil.is_hermitian and _is_round_off(K, K.product(x), x)):
            raise UnsupportedError("the forms are not Hermitian, or the gradients are not static")
        if link.ranks.distributed:
            solvers = SlepcEigensolvers(matrices.K)
        elif (rough := levels.start(link.dofs, count, solvers)) is not None:
            start = self._outward(rough)

        def shifted(shift: float) -> Function:
            return Inverse(link, self._fixed, levels.shifted(link.dofs, shift)).precondition

        cycles = Cycles(shifted, gradient, levels.guess(count))
        return by_cycle(pencil, count, cycles, start, solvers, rtol)

    def _products(self, checks: Sequence[ResidualCheck]) -> list[Function]:
        """Return those of the matrices, without reading them where that gives the same."""
        products = []
        for part, check in zip(self._levels.parts, checks, strict=True):
            product = Action(self._link, part, self._fixed).product
            same = _is_round_off(check, product(check.noise) - check.probe, check.noise)
            products.append(product if same else check.product)
        return products

    def _outward(self, modes: Modes) -> Modes:
        vectors = image(self._link.outward, np.ascontiguousarray(modes.vectors))
        vectors[:, self._fixed] = 0
        return Modes(modes.values, vectors[:, : self._link.ranks.index_map.size_local])


def _is_zero(coefficient: Any) -> bool:
    return isinstance(coefficient, np.ndarray | np.number | float | int) and not np.any(coefficient)


def _is_cellwise(coefficient: Any) -> bool:
    return not isinstance(coefficient, ufl.core.expr.Expr) or ufl.checks.is_cellwise_constant(
        coefficient
    )


def _is_round_off(check: ResidualCheck, errors: Array, x: Array) -> bool:
    """ResidualCheck the errors in a matrix's product with x."""
    return check.norm(check.weights * errors) <= 1e-12 * check.norm(np.sqrt(check.sizes) * x)
