"""Block preconditioners for mixed forms: PETSc's fieldsplit, with a recipe for each kind of form.

A recipe gives approximate inverses of the first diagonal block and of the Schur complement.
"""

from collections.abc import Callable
from math import factorial
from typing import Any

import basix
import numpy as np
from scipy import sparse

from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.forms.expansion import UnsupportedError
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.petsc_arrays import GuardedShell, Owner
from basix_tn_elements.fenicsx.preconditioners.gamg import scalar_solver
from basix_tn_elements.fenicsx.preconditioners.matrix_multigrid import MatrixMultigrid
from basix_tn_elements.fenicsx.preconditioners.operator import Operator
from basix_tn_elements.fenicsx.spaces.transfers import Numbered
from basix_tn_elements.solvers.residual_check import Function
from basix_tn_elements.support.arrays import Array

# The part of its diagonal that keeps a scalar block regular if no condition fixes its constant.
_SCALAR_SHIFT = 1e-6


class Blocks(Owner):
    """A `Preconditioner` for a vector field with a potential, a multiplier or a pressure."""

    description, is_definite = "multigrid by blocks", False

    def __str__(self) -> str:
        return f"{self.description}\n{self._cycle}"

    def set_operator(self, A: Operator) -> None:
        """Split the matrix, and build the solvers of its blocks."""
        self.destroy()
        self._A, self.product, PETSc = A, A.check.product, load("petsc4py.PETSc")
        kinds, parts = PETSc.PC.FieldSplitSchurFactType, A.fields.parts
        recipe: Callable[[Any, Any, Any, Any], tuple[Function, Function]]
        if A.fields.has_pressure:
            name, recipe, kind, parts = "Darcy flow", self._darcy, kinds.FULL, parts[::-1]
        elif A.has_scalar_potential:
            name, recipe, kind = "an A-V form", self._potential, kinds.LOWER
        else:
            name, recipe, kind = "a gauge by a multiplier", self._multiplier, kinds.UPPER
        pc = self.keep(PETSc.PC().create(self.comm))
        pc.setOptionsPrefix("tn_blocks_")
        pc.setOperators(A.matrix)
        pc.setType("fieldsplit")
        for i, part in enumerate(parts):
            rows = (A.matrix.getOwnershipRange()[0] + part.rows).astype(PETSc.IntType)
            pc.setFieldSplitIS((str(i), self.keep(PETSc.IS().createGeneral(rows, comm=self.comm))))
        pc.setFieldSplitType(PETSc.PC.CompositeType.SCHUR)
        pc.setFieldSplitSchurFactType(kind)
        pc.setUp()
        solvers = [self.keep(ksp) for ksp in pc.getFieldSplitSubKSP()]
        schur, _ = map(self.keep, solvers[1].getOperators())
        A00, _, A01, A10, A11 = map(self.keep, schur.getSchurComplementSubMatrices())
        self._shells = [GuardedShell(solve) for solve in recipe(A00, A01, A10, A11)]
        for ksp, shell in zip(solvers, self._shells, strict=True):
            ksp.setType("preonly")
            (inner := self.keep(ksp.getPC())).setType("python")
            inner.setPythonContext(shell)
        self._apply = self.function(pc.apply, A.matrix)
        self.description = f"a fieldsplit for {name}, with {self._cycle.description}"

    def apply(self, residual: Array) -> Array:
        """Return the correction for a residual."""
        correction = self._apply(residual)
        for shell in self._shells:
            shell.reraise()
        return correction

    def _potential(self, A00: Any, _: Any, __: Any, A11: Any) -> tuple[Function, Function]:
        """Each diagonal block stands for itself."""
        return self._multigrid(A00), self._scalar(A11, A11)

    def _multiplier(self, K: Any, _: Any, B: Any, A11: Any) -> tuple[Function, Function]:
        """Beside ``K + γ M``, the Schur complement is the Laplacian ``B G`` over −γ."""
        fields = self._A.fields
        space, scalars = fields.hierarchy.space, fields.parts[1].space
        if (
            not versions.same_mesh(scalars.mesh, space.space.mesh)
            or scalars.ufl_element().embedded_superdegree != space.potentials.degree
        ):
            raise UnsupportedError("the multiplier's space is not that of the potentials")
        check, (rows, others) = self._A.check, (part.rows for part in fields.parts)
        free, M = ~check.dirichlet[rows], self.keep(fields.hierarchy.mass.copy())
        # Weyl's law gives the lowest eigenvalue from the ratios of the diagonals.
        ratios, power = (check.sizes[rows] / self.diagonal(M).real)[free], fields.hierarchy.dim / 2
        top = self.ranks.max(ratios.max(initial=0))
        lowest = top * self.ranks.sum(((ratios[ratios > 0] / top) ** -power).sum()) ** (-1 / power)
        phase = np.sign(self.ranks.sum(self._A.phases()[rows][free].real.sum()) or 1)
        self.scale(M, free, free)
        (shifted := self.keep(K.copy())).axpy(0.1 * lowest * phase, M)
        G = self.keep(space.map_from(Numbered(scalars)))
        self.scale(G, free, ~check.dirichlet[others])
        laplacian, masses = self.keep(B.matMult(G)), self.keep(shifted.ptap(G))
        sizes = self.diagonal(laplacian)
        ratio = np.divide(self.diagonal(masses), sizes, out=np.zeros_like(sizes), where=sizes != 0)
        self.scale(
            laplacian, -np.divide(1, ratio, out=np.zeros_like(ratio), where=ratio != 0), None
        )
        return self._multigrid(shifted), self._scalar(laplacian, A11)

    def _darcy(self, C: Any, B: Any, Bt: Any, M: Any) -> tuple[Function, Function]:
        """With a small storage term added to C, the pressure is eliminated cell by cell.

        That leaves ``M + w div div`` for the velocity. The weight w is Poincaré's constant times
        the largest resistance; a larger one magnifies the cycle's error, and gains nothing.
        """
        fields = self._A.fields
        velocity, pressure = fields.hierarchy.space, Numbered(fields.parts[1].space)
        mesh, dim = velocity.space.mesh, fields.hierarchy.dim
        owned = mesh.topology.index_map(dim).size_local
        numbers = pressure.numbers[pressure.space.dofmap.list[:owned]]
        rows = numbers - C.getOwnershipRange()[0]

        points, weights = basix.make_quadrature(pressure.element.cell_type, 2 * velocity.degree)
        q = pressure.element.tabulate(0, points)[0, :, :, 0]
        divergences = np.einsum("xpix->pi", velocity.element.tabulate(1, points)[1:])
        # On any cell, the divergence's matrix is the reference cell's times the form's factors.
        squares = self.diagonal(self.keep(B.matMult(Bt)))[rows].sum(axis=1)
        factors = squares / ((q.T * weights @ divergences) ** 2).sum()
        corners = mesh.geometry.x[versions.geometry_dofmap(mesh)[:owned, : dim + 1], :dim]
        volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / factorial(dim)
        w = self._largest_resistance(M) * (fields.diameter / np.pi) ** 2
        storage = (factors * volumes / w)[:, None, None] * (q.T * (weights / weights.sum()) @ q)

        entries = sparse.csr_array(C.getValuesCSR()[::-1], (rows.size, pressure.sizes[1]))
        places = np.broadcast_arrays(rows[:, :, None], numbers[:, None])
        given = entries[places[0].ravel(), places[1].ravel()] if owned else np.empty(0)
        with self.ranks.together():
            blocks = np.linalg.inv(given.reshape(storage.shape) - storage)
        order = np.argsort(rows.ravel())
        values, columns = (a.reshape(-1, q.shape[1])[order] for a in (blocks, places[1]))
        inverse = self.keep(pressure.matrix(values, columns, pressure.sizes))
        augmented = self.keep(Bt.matMult(self.keep(inverse.matMult(B))))
        augmented.aypx(-1, M, load("petsc4py.PETSc").Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return self.function(inverse.mult, inverse), self._multigrid(augmented)

    def _largest_resistance(self, M: Any) -> complex:
        """A cell's is the least ratio to the unit mass among its DoFs, which skips a Robin wall."""
        fields = self._A.fields
        space, rows = fields.hierarchy.space, fields.parts[0].rows
        ratios = self.diagonal(M) / self.diagonal(fields.hierarchy.mass)
        ratios[self._A.check.dirichlet[rows]] = 0
        sizes = np.zeros(len(space.numbers))
        sizes[: len(rows)] = np.abs(ratios)[space.numbers[: len(rows)] - M.getOwnershipRange()[0]]
        sizes = space.ranks.sum_shared(sizes)[space.space.dofmap.list]
        least = np.where(sizes > 0, sizes, np.inf).min(axis=1)
        if not (largest := self.ranks.max(least[least < np.inf].max(initial=0))):
            raise UnsupportedError("the mixed form is not that of Darcy's law")
        return largest * np.sign(self.ranks.sum(ratios.sum()))

    def _multigrid(self, block: Any) -> Function:
        operator = self.keep(Operator(block, self._A.fields.leading))
        self._cycle = self.keep(MatrixMultigrid(self.comm))
        self._cycle.set_operator(operator)
        return self._cycle.apply

    def _scalar(self, laplacian: Any, A11: Any) -> Function:
        """Solve with a Laplacian, and with the scalar block on its Dirichlet rows."""
        fixed, diagonal = self._A.check.dirichlet[self._A.fields.parts[1].rows], self.diagonal(A11)
        kept = ~fixed & (self.diagonal(laplacian) != 0)
        solve = scalar_solver(self, laplacian, kept, _SCALAR_SHIFT)
        inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=fixed)
        return lambda residual: solve(residual) + inverse * residual
