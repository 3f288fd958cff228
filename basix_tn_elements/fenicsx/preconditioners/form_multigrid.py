"""The multigrid preconditioner of a form that `structure_of` has read."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import basix
import numpy as np

from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.forms.expansion import UnsupportedError
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.matrices.matrix_free import Cycle, connect
from basix_tn_elements.fenicsx.preconditioners.form_structure import Structure
from basix_tn_elements.fenicsx.ranks import DolfinxRanks
from basix_tn_elements.matrix_free.coefficients import Coefficient, is_invertible
from basix_tn_elements.matrix_free.mass_stiffness import Problem
from basix_tn_elements.multigrid import tuning
from basix_tn_elements.support.arrays import Array


class FormMultigrid:
    """Evaluates the coefficients as they are now. It raises `UnsupportedError` if they do not suit.

    Attributes:
        is_definite: Whether CG serves.
    """

    description, is_gauged = "multigrid from the form's coefficients", False

    def __init__(self, structure: Structure, bcs: Sequence[Any]) -> None:
        tensors = any(
            np.shape(c) if isinstance(c, np.ndarray) else c.ufl_shape
            for c in (structure.mass, structure.stiffness)
        )
        if (
            tensors
            and len(structure.spaces) == 1
            and load("dolfinx").default_scalar_type(0).dtype.kind == "c"
        ):
            raise UnsupportedError("a complex tensor, as in a PML, needs the matrix's own cycle")
        self._structure, (view, *others) = structure, structure.spaces
        self._places: Any
        V, self._places = view.collapse() if len(view.component()) else (view, None)
        ranks = DolfinxRanks(V.mesh.comm, V.dofmap.index_map)
        whole = view.dofmap.index_map
        marks = np.zeros((whole.size_local + whole.num_ghosts) * view.dofmap.index_map_bs)
        for bc in bcs:
            if (dofs := versions.constrained_dofs(view, bc)) is not None:
                marks[dofs] = 1
        if self._places is not None:
            self._places = np.ravel(self._places)
            marks = marks[self._places]
        fixed = ranks.sum_shared(marks) > 0
        try:
            self._link, problem, self._fixed = connect(
                V,
                structure.mass,
                structure.stiffness,
                fixed,
                True,
            )
        except (RuntimeError, ValueError) as error:
            raise UnsupportedError(f"its coefficients cannot be sampled ({error})") from error
        if ranks.sum(problem.mass is None or not problem.mass.everywhere(is_invertible)):
            raise UnsupportedError("the mass vanishes in some cells")
        if others:
            if not problem.is_definite or problem.stiffness is not None:
                raise UnsupportedError("the mixed form is not that of Darcy's law")
            problem = self._augment(problem)
        elif not problem.is_definite:
            # These lack the phases and the patches that the matrix's own cycle has.
            gaps = ranks.sum(not all(c.everywhere(is_invertible) for c in problem.coefficients))
            if tensors or gaps or self._link.host.degree < 3:
                raise UnsupportedError("the matrix's own cycle suits it better")
        self._problem, self.is_definite = problem, problem.is_definite and not others
        # How many of its steps cost as much as one on the assembled matrix.
        self.speed = 1.5 if others else self._link.host.degree

    def __call__(self, residual: Array) -> Array:
        return self._apply(residual)

    def __str__(self) -> str:
        return str(self._cycle)

    def destroy(self) -> None:
        """Free PETSc's objects."""
        self._cycle.destroy()

    def build(self, product: Callable[[Array], Array]) -> None:
        """Make the levels, given the product with the matrix."""
        self.product = product
        self._cycle = cycle = Cycle(self._link, self._problem, self._fixed)
        if len(self._structure.spaces) == 1:
            self._apply: Callable[[Array], Array] = cycle.precondition
            return
        velocity, pressure = self._entries
        element = self._structure.spaces[1].ufl_element().basix_element
        points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
        values = element.tabulate(0, points)[0, :, :, 0]
        inverse = np.linalg.inv(values.T * (weights / weights.sum()) @ values)
        volumes = self._link.host.mesh.cell_volumes[: len(pressure), None]
        scale = -self._weight / self._structure.coupling
        scales = (scale if scale.imag else scale.real) / volumes

        def precondition(x: Array) -> Array:
            # One half of the 2 augments the system, and the other is its triangular block.
            y = np.zeros_like(x)
            y[pressure] = x[pressure] @ inverse * scales
            y[velocity] = cycle.precondition((x - 2 * product(y))[velocity])
            return y

        self._apply = precondition

    def _augment(self, problem: Problem) -> Problem:
        """Beside a large div-div term, the Schur complement is the pressure's mass matrix."""
        assert problem.mass is not None
        largest = problem.ranks.max(problem.mass.traces.max(initial=0))
        # Poincaré's constant: a larger weight magnifies the cycle's error, and gains nothing.
        self._weight = largest * (tuning.diameter(problem) / np.pi) ** 2
        stiffness = Coefficient(np.full((len(problem.cells.cells), 1, 1), self._weight))
        return Problem(problem.cells, problem.family, problem.mass, stiffness)

    @cached_property
    def _entries(self) -> tuple[Array, Array]:
        """Where the owned velocity is in the solver's vector, and each own cell's pressure."""
        count, order = self._link.ranks.index_map.size_local, self._structure.order
        pressure = self._structure.spaces[1].dofmap.list[: self._link.host.mesh.topology.owned]
        if order is None:
            assert self._places is not None
            return self._places[:count], pressure
        first = order[0] == 0
        return np.arange(count) + (0 if first else pressure.size), pressure + (
            count if first else 0
        )
