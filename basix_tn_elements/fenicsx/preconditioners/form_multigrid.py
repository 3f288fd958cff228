"""The cycle that stores no matrix, for a form that `structure_of` has read."""

import numpy as np

from basix_tn_elements.fenicsx.forms.expansion import UnsupportedError
from basix_tn_elements.fenicsx.libraries import is_complex_build
from basix_tn_elements.fenicsx.matrices.matrix_free import Cycle, connect
from basix_tn_elements.fenicsx.petsc_arrays import Owner
from basix_tn_elements.fenicsx.preconditioners.form_structure import Structure
from basix_tn_elements.fenicsx.preconditioners.operator import Operator
from basix_tn_elements.fenicsx.ranks import DolfinxRanks
from basix_tn_elements.matrix_free.coefficients import is_invertible
from basix_tn_elements.support.arrays import Array


class FormMultigrid(Owner):
    """A `Preconditioner` from the form's coefficients, as they are when it gets its operator."""

    description, is_definite = "multigrid from the form's coefficients", False

    def __init__(self, structure: Structure) -> None:
        super().__init__(structure.space.mesh.comm)
        self._structure = structure

    def __str__(self) -> str:
        return str(self._cycle)

    def set_operator(self, A: Operator) -> None:
        """Build the levels. The matrix tells only which rows are fixed."""
        self.destroy()
        if A.is_gauged:
            raise UnsupportedError("the mass vanishes in some cells")
        self.sample(A.check.dirichlet)
        self._cycle, self.product = self.keep(Cycle(*self._connection)), A.check.product

    def apply(self, residual: Array) -> Array:
        """Return the correction for a residual."""
        return self._cycle.precondition(residual)

    def sample(self, dirichlet: Array | None = None) -> None:
        """Evaluate the coefficients, and raise `UnsupportedError` if they do not suit."""
        V, mass, stiffness = self._structure
        tensors = any(
            np.shape(c) if isinstance(c, np.ndarray) else c.ufl_shape for c in (mass, stiffness)
        )
        if tensors and is_complex_build():
            raise UnsupportedError("a complex tensor, as in a PML, needs the matrix's own cycle")
        index_map = V.dofmap.index_map
        marks = np.zeros(index_map.size_local + index_map.num_ghosts)
        marks[: index_map.size_local] = 0 if dirichlet is None else dirichlet
        fixed = DolfinxRanks(self.comm, index_map).sum_shared(marks) > 0
        try:
            self._connection = link, problem, _ = connect(V, mass, stiffness, fixed, positive=True)
        except (RuntimeError, ValueError) as error:
            raise UnsupportedError(f"its coefficients cannot be sampled ({error})") from error
        if self.ranks.sum(problem.mass is None or not problem.mass.everywhere(is_invertible)):
            raise UnsupportedError("the mass vanishes in some cells")
        self.is_definite = problem.is_definite
        if not self.is_definite:
            # These lack the phases and the patches that the matrix's own cycle has.
            gaps = self.ranks.sum(
                not all(c.everywhere(is_invertible) for c in problem.coefficients)
            )
            if tensors or gaps or link.host.degree < 3:
                raise UnsupportedError("the matrix's own cycle suits it better")
