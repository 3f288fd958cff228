"""The two matrices of an eigenproblem in DOLFINx, and their factors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from basix_tn_elements.fenicsx.forms.hook import form
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.petsc_arrays import Owner
from basix_tn_elements.fenicsx.preconditioners.factors import Factors
from basix_tn_elements.fenicsx.preconditioners.fields import Fields
from basix_tn_elements.fenicsx.preconditioners.operator import Operator
from basix_tn_elements.solvers.pencil import Pencil
from basix_tn_elements.solvers.residual_check import Function
from basix_tn_elements.support.arrays import Array


class ModeMatrices:
    """All is collective.

    Args:
        owner: Keeps the matrices.
        forms: The stiffness and the mass.
        bcs: The Dirichlet conditions.
        free: Whether each owned DoF is.
        count: How many modes are wanted.
        offset: The multiple of the mass that is taken from the stiffness.

    Attributes:
        K: The stiffness matrix, with the identity on what is fixed.
        checks: Those of both matrices.
    """

    def __init__(
        self,
        owner: Owner,
        forms: Sequence[Any],
        bcs: Any,
        free: Array,
        count: int,
        offset: complex = 0,
    ) -> None:
        V, assemble = (
            forms[0].arguments()[0].ufl_function_space(),
            load("dolfinx.fem.petsc").assemble_matrix,
        )
        self._owner, self._free, self._shape = owner, free, (V.mesh.topology.dim, count)
        self._latest = owner.keep(Owner(owner.comm))
        self.K, self._M = matrices = [owner.keep(assemble(form(f), bcs=bcs)) for f in forms]
        for matrix in matrices:
            matrix.assemble()
        if offset:
            self.K.axpy(-offset, self._M)
            owner.set_diagonal(self.K, np.where(free, owner.diagonal(self.K), 1))
        self._is_mixed = V.ufl_element().is_mixed
        groups = Fields(owner.comm, [V]).groups
        self.checks = K, M = [owner.residual_check(A, groups=groups) for A in matrices]
        masses = free * np.abs(owner.diagonal(self._M))
        ratios = np.divide(K.sizes, M.sizes, out=np.zeros(len(free)), where=masses > 0)
        if self._is_mixed and (top := owner.ranks.max(ratios.max(initial=0))):
            # A field without a mass, such as a multiplier, takes its scale from the stiffness.
            scaled = free & (masses == 0) & (K.weights > 0)
            masses[scaled] = K.weights[scaled] ** -2 / top
        if owner.ranks.sum(np.count_nonzero(free & (masses == 0))):
            raise ValueError("m vanishes in some cells; give it a mass everywhere")
        self._sizes = ratios * masses, masses

    def pencil(self, products: Sequence[Function] = ()) -> Pencil:
        """Return the problem, with the matrices' products or with faster ones."""
        products, dtype = products or [j.product for j in self.checks], self.checks[0].probe.dtype
        owner = self._owner
        return Pencil(
            products, self._sizes, dtype, *self._shape, owner.ranks, owner.comm.rank, self._is_mixed
        )

    def factorise(self, shift: complex, is_low: bool, keeps_last: bool) -> Function:
        """Return a solver of ``K − shift × M``, and free the last one unless it is to be kept."""
        owner = self._latest
        if not keeps_last:
            owner.destroy()
        (matrix := owner.keep(self.K.copy())).axpy(-shift, self._M)
        owner.set_diagonal(matrix, np.where(self._free, owner.diagonal(matrix), 1))
        # Below the spectrum the gradients' pivots are small, and to delay them only adds fill.
        threshold = 1e-7 if is_low else None
        factors = owner.keep(Factors(owner.comm, threshold=threshold, prefix="tn_modes_"))
        factors.set_operator(owner.keep(Operator(matrix)))
        return factors.apply
