"""The projection of N2E onto its fields with no curl."""

from dataclasses import replace

import numpy as np

from basix_tn_elements.matrix_free.coefficients import Coefficient, magnitude
from basix_tn_elements.matrix_free.mass_stiffness import Problem
from basix_tn_elements.matrix_free.sorted_cells import Dofs
from basix_tn_elements.matrix_free.sorted_elements import piola_element
from basix_tn_elements.matrix_free.transfers import as_function, between, image, on_vectors
from basix_tn_elements.multigrid.coarsest import SciPyBackend
from basix_tn_elements.multigrid.levels import Hierarchy
from basix_tn_elements.problems.maxwell.cohomology import harmonic_fields
from basix_tn_elements.solvers.choice import Options
from basix_tn_elements.solvers.krylov import Iteration
from basix_tn_elements.support.arrays import Array


class Gauge:
    """Solves ``Zᵀ M Z c = Zᵀ r``, where Z holds the gradients and the harmonic fields.

    Args:
        dofs: N2E's.
        direct: Factorise the Laplacian, in place of multigrid.
        weight: The coefficient of M; the default is one.

    Attributes:
        mass: Applies M.
        moments: Applies Zᵀ.
        potentials: How many of Z's columns are gradients. The harmonic fields follow them.
    """

    def __init__(self, dofs: Dofs, direct: bool, weight: Coefficient | None = None) -> None:
        cells, dim = dofs.cells, dofs.cells.mesh.dim
        fields, pins = harmonic_fields(cells)
        pinned = cells.fixed[0].copy()
        pinned[pins] = True
        scalar_cells = replace(cells, fixed=[pinned, *cells.fixed[1:]])
        scalars = Dofs(scalar_cells, piola_element("Lagrange", dim, dofs.element.basis.degree + 1))
        weight = weight or Coefficient(np.ones((len(cells.cells), 1, 1)))
        form = Problem(cells, "N2E", weight, None)
        mass, self._definite = as_function(form.operator(dofs)), form.is_definite
        positive = weight if form.is_definite else weight.mapped(magnitude)
        energy = as_function(replace(form, mass=positive).operator(dofs))
        cycle = Hierarchy(
            Problem(scalar_cells, "Lagrange", None, positive), scalars, SciPyBackend(), direct
        )
        gradient, lowest = between(scalars, dofs), Dofs(cells, piola_element("N2E", dim, 0))
        prolongation, size = between(lowest, dofs), scalars.size
        harmonic = np.ascontiguousarray(np.pad(fields, [(0, lowest.size - len(fields)), (0, 0)]).T)
        energies = [np.vdot(x := image(prolongation, field[None]), energy(x)) for field in harmonic]

        def expand(c: Array) -> Array:
            field = image(gradient, np.ascontiguousarray(c[:, :size]))
            if energies:
                prolongation.add(c[:, size:] @ harmonic, field)
            return field

        def restrict(r: Array) -> Array:
            return np.hstack(
                [gradient.back(r), prolongation.back(r) @ harmonic.T if energies else r[:, :0]]
            )

        def precondition(r: Array) -> Array:
            return np.hstack(
                [cycle.solve(np.ascontiguousarray(r[:, :size])), r[:, size:] / energies]
            )

        self.potentials, self._diagonal = size, np.append(cycle.diagonal, energies)
        self.mass, self._expand, self.moments = (
            on_vectors(f, form.is_complex) for f in (mass, expand, restrict)
        )
        self._steps = (
            on_vectors(lambda c: restrict(mass(expand(c))), form.is_complex),
            on_vectors(precondition),
        )
        self._cycle = on_vectors(cycle.solve)

    def project(self, residual: Array, rtol: float) -> Array:
        """Return the field z with no curl for which ``residual − M z`` vanishes on all such."""
        iteration = Iteration(
            Options("iterative", rtol), *self._steps, self._definite, self._diagonal
        )
        return self._expand(iteration.solve(self.moments(residual), "use solver='direct'").x)

    def gradient_part(self, residual: Array, rtol: float) -> Array:
        """Return the gradient z for which ``residual − M z`` vanishes on all gradients."""
        size = self.potentials
        padding = 0, len(self._diagonal) - size

        def laplacian(c: Array) -> Array:
            return self._steps[0](np.pad(c, padding))[:size]

        options, diagonal = Options("iterative", rtol), self._diagonal[:size]
        iteration = Iteration(options, laplacian, self._cycle, self._definite, diagonal)
        c = iteration.solve(self.moments(residual)[:size], "use solver='direct'").x
        return self._expand(np.pad(c, padding))

    def harmonic_field(self, index: int, rtol: float) -> Array:
        """Return a harmonic field of unit circulation that is orthogonal to the gradients."""
        field = self._expand(np.eye(1, len(self._diagonal), self.potentials + index)[0])
        return field - self.gradient_part(self.mass(field), rtol)

    def compatible(self, load: Array) -> Array:
        """Return a load less its part on the fields with no curl, to round-off of what is left.

        Round-off is relative to the terms of a load. Where those cancel, it puts much of their sum
        outside the range of the curl-curl matrix, and no iteration would converge.
        """
        for _ in range(8):
            load = load - (part := self.mass(self.project(load, 1e-4)))
            if np.abs(part).max() <= 1e-10 * np.abs(load).max():
                return load
        # Each pass has removed nearly all that was left, so none of the load is in the range.
        return np.zeros_like(load)
