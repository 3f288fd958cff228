"""Block preconditioners for mixed forms, with a recipe for each kind of form."""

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
_SCALAR_SHIFT = 1e-8
# From the four blocks to approximate inverses of the first one and of the Schur complement.
Recipe = Callable[[Any, Any, Any, Any], tuple[Function, Function]]


class Blocks(Owner):
    """A `Preconditioner` for a vector field with a potential, a multiplier or a pressure."""

    description, is_definite = "multigrid by blocks", False

    def __str__(self) -> str:
        return f"{self.description}\n{self._cycle}"

    def set_operator(self, A: Operator) -> None:
        """Split the matrix, and build the solvers of its blocks."""
        self.destroy()
        self._A, self.product, self._shells = A, A.check.product, list[GuardedShell]()
        kinds = load("petsc4py.PETSc").PC.FieldSplitSchurFactType
        if A.fields.has_pressure:
            name, self._apply = "Darcy flow", self._fieldsplit(self._darcy, kinds.FULL, -1)
        elif A.has_scalar_potential:
            name, self._apply = "an A-V form", self._fieldsplit(self._potential, kinds.UPPER, 1)
        else:
            name, self._apply = "a gauge by a multiplier", self._multiplier()
        self.description = f"blocks for {name}, with {self._cycle.description}"

    def apply(self, residual: Array) -> Array:
        """Return the correction for a residual."""
        correction = self._apply(residual)
        for shell in self._shells:
            shell.reraise()
        return correction

    def _index_sets(self) -> list[Any]:
        PETSc, first = load("petsc4py.PETSc"), self._A.matrix.getOwnershipRange()[0]
        rows = [(first + part.rows).astype(PETSc.IntType) for part in self._A.fields.parts]
        return [self.keep(PETSc.IS().createGeneral(part, comm=self.comm)) for part in rows]

    def _fieldsplit(self, recipe: Recipe, kind: int, order: int) -> Function:
        """Return PETSc's block factorisation of a kind, with the fields in order or reversed."""
        PETSc = load("petsc4py.PETSc")
        pc = self.keep(PETSc.PC().create(self.comm))
        pc.setOptionsPrefix("tn_blocks_")
        pc.setOperators(self._A.matrix)
        pc.setType("fieldsplit")
        pc.setFieldSplitIS(*zip("01", self._index_sets()[::order], strict=True))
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
        return self.function(pc.apply, self._A.matrix)

    def _potential(self, A00: Any, _: Any, __: Any, A11: Any) -> tuple[Function, Function]:
        """Each diagonal block stands for itself."""
        return self._multigrid(A00), self._scalar(A11)

    def _multiplier(self) -> Function:
        """Solve for the multiplier, for the field's curl, and for its gauge, in turn.

        Since ``K G = 0``, the first and the last are solves with the Laplacian ``B G``. A block
        factorisation with ``K + γ M`` takes four times the steps beside iron, as it spreads the
        cycle's errors over the plane.
        """
        A, (first, second) = self._A, self._index_sets()
        (_, rows), (scalars, others) = A.fields.parts
        space, free = A.fields.hierarchy.space, ~A.check.dirichlet
        if (
            not versions.same_mesh(scalars.mesh, space.space.mesh)
            or scalars.ufl_element().embedded_superdegree != space.potentials.degree
        ):
            raise UnsupportedError("the multiplier's space is not that of the potentials")
        K, B = (self.keep(A.matrix.createSubMatrix(part, first)) for part in (first, second))
        self.scale(G := self.keep(space.map_from(Numbered(scalars))), free[rows], free[others])
        cycle, inverse = self._multigrid(K), self._scalar(self.keep(B.matMult(G)))
        gradient, constraint = (self.function(C.mult, C) for C in (G, B))
        divergence, force = (self.function(C.multTranspose, C, transposed=True) for C in (G, B))

        def apply(residual: Array) -> Array:
            x, f, g = np.empty_like(residual), residual[rows], residual[others]
            x[others] = multiplier = inverse(np.where(free[others], divergence(f), g))
            field = cycle(f - force(multiplier))
            x[rows] = field + gradient(inverse(g - constraint(field)))
            return x

        return apply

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

    def _scalar(self, laplacian: Any) -> Function:
        """Solve with a Laplacian on the scalar field, and with the matrix on its Dirichlet rows."""
        rows = self._A.fields.parts[1].rows
        fixed, diagonal = self._A.check.dirichlet[rows], self.diagonal(self._A.matrix)[rows]
        kept = ~fixed & (self.diagonal(laplacian) != 0)
        solve = scalar_solver(self, laplacian, kept, _SCALAR_SHIFT)
        inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=fixed)
        return lambda residual: solve(residual) + inverse * residual
