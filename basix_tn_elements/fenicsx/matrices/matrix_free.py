"""The matrix-free operator and the multigrid cycle as PETSc matrices."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.matrices.assembly import fixed_dofs, require_scalars
from basix_tn_elements.fenicsx.preconditioners.coarsest import PetscBackend
from basix_tn_elements.fenicsx.spaces import coefficients
from basix_tn_elements.fenicsx.spaces.adapter import function_space
from basix_tn_elements.fenicsx.spaces.sorted_dofs import DolfinxBridge
from basix_tn_elements.matrix_free.mass_stiffness import Problem, pose, require_positive
from basix_tn_elements.matrix_free.transfers import Solver, as_function, image, join, split
from basix_tn_elements.multigrid.levels import Hierarchy
from basix_tn_elements.support.arrays import Array, sum_by_index
from basix_tn_elements.support.tables import Table, Tabular
from basix_tn_elements.support.threads import serial_blas


def preconditioner(V: Any, mass: Any = 1.0, stiffness: Any = 1.0, bcs: Iterable[Any] = ()) -> Any:
    """Return ``tn.preconditioner`` as a distributed ``PETSc.Mat`` P that approximates the inverse.

    Give it to a solver with ``ksp.setOperators(A, P)`` and ``ksp.getPC().setType("mat")``.
    ``P.view()`` prints its levels. It holds the coefficients and the mesh as they are now.

    Args:
        V: A DOLFINx space of BDM or N2E, ours or Basix's, or of N1curl or RT. Curved cells are
            taken as straight.
        mass: A positive coefficient, in any form that `assemble_matrix` takes.
        stiffness: Likewise, or zero throughout.
        bcs: Dirichlet conditions on V. P is the identity on their DoFs.
    """
    V = function_space(V)
    link, problem, fixed = connect(V, mass, stiffness, fixed_dofs(V, bcs), positive=True)
    require_positive(problem)
    return as_matrix(Cycle(link, problem, fixed))


def operator(V: Any, mass: Any = 1.0, stiffness: Any = 0.0, bcs: Iterable[Any] = ()) -> Any:
    """Return the matrix of `assemble_matrix` as a ``PETSc.Mat`` that stores no entries.

    It has products, transposed ones and ``getDiagonal``. V is as for `preconditioner`, on
    straight-sided cells.
    """
    V = function_space(V)
    if versions.geometry_degree(V.mesh) != 1:
        raise ValueError("the mesh has curved cells; assemble the matrix with fenicsx.form")
    link, problem, fixed = connect(V, mass, stiffness, fixed_dofs(V, bcs), positive=False)
    require_scalars(np.array(1j if problem.is_complex else 1.0))
    return as_matrix(Action(link, problem, fixed))


def connect(
    V: Any, mass: Any, stiffness: Any, fixed: Array, positive: bool
) -> tuple[DolfinxBridge, Problem, Array]:
    """Return the bridge, the form on its cells, and the owned DoFs that are fixed."""
    # Under MPI, petsc4py keeps what was dropped, such as an earlier cycle's factors, until asked.
    load("petsc4py.PETSc").garbage_cleanup(V.mesh.comm)
    with serial_blas():
        link = DolfinxBridge(V, fixed)
        terms = coefficients.terms(link.host, mass, stiffness, positive=positive)
        problem = pose(link.dofs.cells, link.host.family, link.host.degree, *terms)
    return link, problem, np.flatnonzero(fixed[: link.ranks.index_map.size_local])


def as_matrix(shell: "_Shell") -> Any:
    """Hand a shell to PETSc."""
    ranks = shell.link.ranks
    sizes = ((ranks.index_map.size_local, ranks.index_map.size_global),) * 2
    matrix = load("petsc4py.PETSc").Mat().createPython(sizes, shell, comm=ranks.comm)
    matrix.setUp()
    matrix.assemble()
    return matrix


class _Shell:
    """Applies a map of local vectors to PETSc's, and the identity on fixed DoFs."""

    def __init__(self, link: DolfinxBridge, fixed: Array) -> None:
        self.link, self._fixed, self._owned = link, fixed, link.ranks.index_map.size_local

    def apply(self, function: Callable[[Array], Array], x: Array) -> Array:
        """Go from owned entries to owned entries."""
        rows = split(x, self.link.size)
        rows[:, self._fixed] = 0
        self._share(rows)
        with serial_blas():
            rows = function(rows)
        self._share(rows)
        y = join(rows[:, : self._owned])
        y[self._fixed] = x[self._fixed]
        return y

    def _share(self, rows: Array) -> None:
        for row in rows:
            self.link.exchange.add_up(row)


class Inverse(_Shell):
    """Takes a solver on the sorted cells to the space."""

    def __init__(self, link: DolfinxBridge, fixed: Array, solve: Solver) -> None:
        super().__init__(link, fixed)
        self._solve = solve
        # A DoF that the cells of several ranks have is split evenly between those.
        holders = np.zeros((1, link.size))
        holders[0, link.table] = 1
        self._share(holders)
        self._weights = 1 / np.maximum(holders, 1)

    def precondition(self, x: Array) -> Array:
        """Apply the cycle to this rank's owned entries."""
        transfer, weights, solve = self.link.outward, self._weights, self._solve
        return self.apply(lambda r: weights * image(transfer, solve(transfer.back(weights * r))), x)


class Cycle(Tabular, Inverse):
    """The context of `preconditioner`, for any form that the hierarchy takes."""

    def __init__(self, link: DolfinxBridge, problem: Problem, fixed: Array) -> None:
        self._backend = PetscBackend(link.ranks.comm)
        with serial_blas():
            self._hierarchy = Hierarchy(problem, link.dofs, self._backend)
        super().__init__(link, fixed, self._hierarchy.solve)

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        y.array_w[:] = self.precondition(x.array_r)

    multTranspose = multHermitian = mult

    def destroy(self, matrix: Any = None) -> None:
        """PETSc would never free objects that are dropped while it collects this matrix."""
        self._backend.destroy()

    def view(self, matrix: Any, viewer: Any) -> None:
        viewer.printfASCII(f"{self}\n")

    def _table(self) -> Table:
        return self._hierarchy.table()


class Action(_Shell):
    """The context of `operator`."""

    def __init__(self, link: DolfinxBridge, problem: Problem, fixed: Array) -> None:
        super().__init__(link, fixed)
        self._problem, self._forward = problem, self._product(problem)

    def product(self, x: Array) -> Array:
        """Apply the form to this rank's owned entries."""
        return self.apply(self._forward, x)

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        y.array_w[:] = self.product(x.array_r)

    def multTranspose(self, matrix: Any, x: Any, y: Any) -> None:
        y.array_w[:] = self.apply(self._transposed, x.array_r)

    def multHermitian(self, matrix: Any, x: Any, y: Any) -> None:
        y.array_w[:] = self.apply(self._transposed, x.array_r.conj()).conj()

    def getDiagonal(self, matrix: Any, diagonal: Any) -> None:
        link, local = self.link, np.arange(self.link.table.shape[1])
        rows = np.zeros((1 + self._problem.is_complex, link.size))
        for row, form in zip(rows, self._problem.forms(link.dofs), strict=False):
            for members, embedding in link.embeddings():
                entries = np.zeros(link.table.shape)
                for cells, part in form.cell_entries(local, local, embedding):
                    entries[cells] += part
                row += sum_by_index(link.table[members], entries[members], link.size)
        self._share(rows)
        rows[:, self._fixed] = np.eye(len(rows), 1)
        diagonal.array_w[:] = join(rows[:, : self._owned])

    @cached_property
    def _transposed(self) -> Callable[[Array], Array]:
        return self._product(self._problem.mapped(lambda c: c.mapped(lambda t: t.swapaxes(-2, -1))))

    def _product(self, problem: Problem) -> Callable[[Array], Array]:
        transfer, action = self.link.inward, as_function(problem.operator(self.link.dofs))
        return lambda x: transfer.back(action(image(transfer, x)))
