"""Reference elements for cells whose vertices are sorted, which need no DOF transformation.

Piola maps commute with grad, curl and div. So every map between two of these spaces is one small
matrix, the same on all cells: an evaluation of one basis at the other's points and vectors.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from basix_tn_elements.core.differential import DERIVATIVES, operator_tensor
from basix_tn_elements.core.indexing import closure, supports
from basix_tn_elements.core.lagrange import LagrangeBasis
from basix_tn_elements.core.layout import owned_dofs
from basix_tn_elements.core.simplex import reference_simplex
from basix_tn_elements.core.tn_frames import frames
from basix_tn_elements.elements.arguments import CELL_DIMS
from basix_tn_elements.elements.variants import lagrange_basis
from basix_tn_elements.support.arrays import Array

_LOWEST = {"BDM": "RT 1", "N2E": "N1curl 1"}


@dataclass(frozen=True)
class PiolaElement:
    """An element whose DoFs go by entity, in the order of `closure`.

    Attributes:
        family: "BDM", "N2E" or "Lagrange".
        basis: The scalar basis.
        lowest: At degree 1, keep one DoF an entity: the Raviart-Thomas or Whitney subspace.
    """

    family: str
    basis: LagrangeBasis
    lowest: bool = False

    def __str__(self) -> str:
        return _LOWEST[self.family] if self.lowest else f"{self.family} {self.basis.degree}"

    @property
    def degree(self) -> int:
        """That of the basis, or 0 for the lowest subspace."""
        return 0 if self.lowest else self.basis.degree

    @property
    def components(self) -> int:
        """The number of components of a field."""
        return 1 if self.family == "Lagrange" else self.basis.dim

    @cached_property
    def counts(self) -> list[int]:
        """The number of DoFs on an entity of each dimension."""
        owned = owned_dofs(self.family, self.basis.dim, self.basis.degree)
        counts = [len(owned[(*range(d + 1),)]) for d in range(self.basis.dim + 1)]
        return [min(count, 1) for count in counts] if self.lowest else counts

    @cached_property
    def slots(self) -> Array:
        """The lattice point of each DoF of the full element and its place in the frame there."""
        owned = owned_dofs(self.family, self.basis.dim, self.basis.degree)
        return np.concatenate([owned[f] for f in closure((*range(self.basis.dim + 1),))])

    @property
    def readings(self) -> Array:
        """The DoFs from a field's values at the lattice points, (ndofs, components, npoints)."""
        return self._matrices[0]

    @property
    def values(self) -> Array:
        """The basis at the lattice points, (ndofs, components, npoints)."""
        return self._matrices[1]

    @cached_property
    def _matrices(self) -> Array:
        dim, (points, slots) = self.basis.dim, self.slots.T
        matrices = np.zeros((2, len(points), self.components, self.basis.size))
        vectors = np.ones((self.basis.size, 2, 1, 1))
        if self.family != "Lagrange":
            inside = supports(dim, self.basis.degree)
            pairs = {e: frames(self.family, reference_simplex(dim), e)[:2] for e in set(inside)}
            vectors = np.array([pairs[e] for e in inside])
        matrices[:, np.arange(len(points)), :, points] = vectors[points, :, slots]
        if self.lowest:
            # All DoFs of an entity have the same vector, so equal ones mean a constant trace.
            each = 2 if self.family == "N2E" else dim
            grouped = matrices.reshape(2, -1, each, *matrices.shape[2:])
            return np.array([grouped[0].mean(axis=1), grouped[1].sum(axis=1)])
        return matrices

    def tabulate(self, points: Array) -> Array:
        """Return the basis at reference points, (ndofs, components, npoints)."""
        return self.values @ self.basis.tabulate(0, points)[0].T


@lru_cache(maxsize=64)
def piola_element(family: str, dim: int, degree: int, variant: str = "gll_warped") -> PiolaElement:
    """Return an element; degree 0 stands for the lowest-order subspace of degree 1."""
    if degree <= 2 or variant == "equispaced":
        return PiolaElement(family, LagrangeBasis(dim, max(degree, 1)), degree == 0)
    cell = next(name for name, size in CELL_DIMS.items() if size == dim)
    return PiolaElement(family, lagrange_basis(cell, degree, variant))


def potentials(element: PiolaElement) -> PiolaElement | None:
    """Return the element whose gradients or curls are the kernel of this one's derivative."""
    if element.family == "Lagrange":
        return None
    family = "N2E" if (element.family, element.basis.dim) == ("BDM", 3) else "Lagrange"
    degree = int(family == "Lagrange") if element.lowest else element.basis.degree + 1
    return piola_element(family, element.basis.dim, degree)


@lru_cache(maxsize=32)
def local_map(source: PiolaElement, target: PiolaElement) -> Array:
    """Return the target's DoFs of the source's basis or, for a potential, of its derivative."""
    points = target.basis.nodes[:, 1:]
    if source.family == target.family:
        fields = source.tabulate(points)
    else:
        tensor = operator_tensor(DERIVATIVES[source.family], source.basis.dim, source.components)
        slopes = np.einsum("rxy,xpa->yarp", tensor, source.basis.tabulate(1, points)[1:])
        fields = np.tensordot(source.values, slopes, axes=2)
        if (source.family, target.family) == ("Lagrange", "BDM"):
            fields = np.stack([fields[:, 1], -fields[:, 0]], axis=1)
    return np.tensordot(target.readings, fields, ([1, 2], [1, 2]))
