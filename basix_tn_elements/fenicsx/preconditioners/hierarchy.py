"""The spaces of the assembled matrix's cycle."""

from functools import cached_property
from typing import Any

import ufl

from basix_tn_elements.fenicsx.forms.hook import form
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.petsc_arrays import Owner
from basix_tn_elements.fenicsx.spaces.transfers import Numbered
from basix_tn_elements.solvers import costs
from basix_tn_elements.solvers.residual_check import Function
from basix_tn_elements.support.arrays import Array

# By dimension, the degree up to which a patch is a star. Above it, it is one entity.
STARS = {2: 8, 3: 3}


class SpaceHierarchy(Owner):
    """The spaces of the cycle and the maps between them, which outlast the matrices.

    Args:
        space: The finest space.
    """

    def __init__(self, space: Numbered) -> None:
        super().__init__(space.ranks.comm)
        self.space, self.dim = space, space.space.mesh.topology.dim

    def is_factorised(self, count: int, is_wave: bool) -> bool:
        """Tell whether the lowest order gets factors, given its free DoFs, or auxiliary spaces."""
        return is_wave or count <= costs.COARSE_ASSEMBLED[self.space.family, self.dim]

    @cached_property
    def of_potentials(self) -> "SpaceHierarchy":
        """The hierarchy of the potentials of H(div) in 3D."""
        return self.keep(SpaceHierarchy(self.space.potentials))

    @cached_property
    def below(self) -> "SpaceHierarchy":
        """The hierarchy from the next coarser space."""
        return self.keep(SpaceHierarchy(self.space.first_kind(max(1, self.space.degree // 2))))

    @cached_property
    def embedding(self) -> Any:
        """The prolongation from the next coarser space."""
        return self.keep(self.space.map_from(self.below.space))

    @cached_property
    def derivative(self) -> Any:
        """The gradient or the curl, as a map from the potentials."""
        return self.keep(self.space.map_from(self.space.potentials))

    @cached_property
    def derivative_squares(self) -> Function:
        """The product with the transpose of `derivative`, with its entries squared."""
        return self.squares(self.derivative)

    @cached_property
    def mass(self) -> Any:
        """The mass matrix with a coefficient of one and no boundary condition."""
        V, petsc = self.space.space, load("dolfinx.fem.petsc")
        products = form(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx)
        (matrix := self.keep(petsc.assemble_matrix(products))).assemble()
        return self.keep(self.space.renumbered(matrix))

    @cached_property
    def patches(self) -> list[tuple[Array, Array]]:
        """The patches of the space and of its potentials: stars, until they grow too large."""
        first = 1 if self.space.family == "N2E" else self.dim - 1
        return [
            space.patches(dim if space.degree <= STARS[self.dim] else None)
            for space, dim in ((self.space, first), (self.space.potentials, first - 1))
        ]

    @cached_property
    def components(self) -> list[Any]:
        """The interpolant of each axis times P1, in N1curl 1 or in RT 1."""
        return [self.keep(matrix) for matrix in self.space.axes_times_linears()]
