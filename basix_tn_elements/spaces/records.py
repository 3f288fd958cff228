"""What a `Space` is made from, and what it offers the kernels. Neither is public."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import numpy.typing as npt

from basix_tn_elements.core.differential import operator_tensor
from basix_tn_elements.core.lagrange import LagrangeBasis
from basix_tn_elements.spaces.cell_frames import FrameSource
from basix_tn_elements.spaces.numbering import Numbering
from basix_tn_elements.support.arrays import Array, as_numbers
from basix_tn_elements.support.ranks import OneRank, Ranks

SCALAR_FAMILIES = ("Lagrange", "DG")


@dataclass(frozen=True, eq=False)
class Layout:
    """The numbering and the frames of a space: the paper's, or another library's.

    Attributes:
        family: The name of the family.
        basis: The scalar basis.
        numbering: The DoFs of each cell.
        frames: The DoF vectors and their duals.
        ranks: The processes that share the DoFs.
        source: The other library's space, if there is one.
        plain: Turns that library's coefficients into numbers, given a coefficient and its name.
            It serves callers who hand them straight to an operator.
    """

    family: str
    basis: LagrangeBasis
    numbering: Numbering
    frames: FrameSource
    ranks: Ranks = field(default_factory=OneRank)
    source: Any = None
    plain: Callable[[Any, str], Any] | None = None


@dataclass(frozen=True, eq=False)
class CellArrays:
    """All that the kernels know of a space.

    Attributes:
        basis: The scalar basis.
        ndofs: The number of DoFs.
        owned: The cells to integrate over. Under MPI the ghosts follow them.
        cell2dof: (ncells, value_size × npoints).
        duals: The dual frames as [cell, vector, component, point]; the points come last, for the
            kernels' vector loads.
        gradients: Of the barycentric coordinates, (ncells, dim + 1, dim).
        volumes: (ncells,).
    """

    basis: LagrangeBasis
    ndofs: int
    owned: int
    cell2dof: Array
    duals: Array
    gradients: Array
    volumes: Array

    @property
    def value_size(self) -> int:
        """The number of components."""
        return int(self.duals.shape[1])

    def by_frame(self, local: Array) -> Array:
        """Reshape one value for each local DoF to (ncells, value_size, npoints)."""
        return local.reshape(len(local), self.value_size, self.basis.size)

    def coefficients(self, u: npt.ArrayLike) -> Array:
        """Check a caller's coefficient vector."""
        array = as_numbers(u, "u")
        if array.shape != (self.ndofs,):
            raise ValueError(f"u must have shape ({self.ndofs},) in this space, not {array.shape}")
        return array

    def nodal(self, u: Array, cells: slice | Array) -> Array:
        """Return the Cartesian components at lattice points, (ncells, value_size, npoints)."""
        return np.einsum("cqp,cqxp->cxp", self.by_frame(u[self.cell2dof[cells]]), self.duals[cells])

    def operator(self, derivative: str | None, cells: slice | Array) -> Array:
        """Return ``B``, (ncells, size, P, value_size), with ``D(φ a) = Σ B[:, p, y] a_y ∂_p φ``.

        ``∂_p`` runs over the reference derivatives or, with no derivative, is the identity alone.
        """
        gradients = self.gradients[cells, 1:]
        if derivative is None:
            identity = np.eye(self.value_size)[:, None]
            return np.broadcast_to(identity, (len(gradients), *identity.shape))
        return gradients[:, None] @ operator_tensor(derivative, self.basis.dim, self.value_size)

    def tables(self, derivative: str | None, barycentric: Array) -> Array:
        """Return the ``∂_p φ`` of `operator` at some points, (P, npoints, basis.size)."""
        order = int(derivative is not None)
        return self.basis.tabulate(order, barycentric[:, 1:])[order:]
