"""The definition of an element on Basix's reference cell."""

from dataclasses import astuple, dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import basix
import numpy as np
import numpy.typing as npt

from basix_tn_elements.core.indexing import Subsimplex, supports
from basix_tn_elements.core.lagrange import LagrangeBasis, as_degree
from basix_tn_elements.core.layout import owned_dofs
from basix_tn_elements.core.simplex import reference_simplex
from basix_tn_elements.core.tn_frames import frames
from basix_tn_elements.elements import arguments, functionals
from basix_tn_elements.elements.variants import lagrange_basis
from basix_tn_elements.support.arrays import Array, as_points, frozen
from basix_tn_elements.support.tables import Table, Tabular

ENTITY_NAMES = ("vertex", "edge", "face")
MAX_FLOAT32_DEGREE = 10


class DofTable(NamedTuple):
    """Where an element's DoFs lie, in Basix's order.

    Attributes:
        basis: The scalar basis.
        nodes: The lattice point of each DoF.
        slots: Its place in that point's frame.
        owners: The entity that it is tied to in the conforming element.
    """

    basis: LagrangeBasis
    nodes: Array
    slots: Array
    owners: list[Subsimplex]


@dataclass(frozen=True)
class ElementDefinition(Tabular):
    """An element whose DoF ``i`` is ``u(dof_points[i]) · dof_vectors[i]``. Made by `define`.

    Basis function ``i`` is the Lagrange function of ``dof_points[i]`` times ``dual_vectors[i]``.
    Arrays are read-only, and lists are new on each access.
    """

    family: str
    cell: str
    degree: int
    lagrange_variant: str
    interpolation: str
    discontinuous: bool
    dtype: np.dtype[Any]

    def __post_init__(self) -> None:
        family = arguments.as_family(self.family)
        cell = arguments.as_cell(self.cell, family)
        if self.discontinuous not in (True, False):
            raise ValueError(f"discontinuous must be True or False, not {self.discontinuous!r}")
        vars(self).update(
            family=family,
            cell=cell,
            degree=as_degree(self.degree, arguments.CELL_DIMS[cell]),
            lagrange_variant=arguments.as_variant(self.lagrange_variant),
            interpolation=arguments.as_interpolation(self.interpolation),
            discontinuous=bool(self.discontinuous),
            dtype=arguments.as_dtype(self.dtype),
        )
        if self.dtype == np.float32 and self.degree > MAX_FLOAT32_DEGREE:
            raise ValueError(
                f"float32 keeps too few digits above degree {MAX_FLOAT32_DEGREE}; use float64"
            )

    def __reduce__(self) -> tuple[Any, ...]:
        # Stored pickles name the class, so it must stay importable from this module.
        *options, dtype = astuple(self)
        return ElementDefinition, (*options, dtype.name)

    @property
    def tdim(self) -> int:
        """The dimension of the cell, which is also the number of components."""
        return arguments.CELL_DIMS[self.cell]

    @property
    def dim(self) -> int:
        """The number of DoFs."""
        return self.tdim * self._dofs.basis.size

    @cached_property
    def dof_points(self) -> Array:
        """The point of each DoF, (ndofs, tdim)."""
        return self._typed(self._dofs.basis.nodes[self._dofs.nodes, 1:])

    @cached_property
    def dof_vectors(self) -> Array:
        """The direction of each DoF, (ndofs, tdim)."""
        return self._typed(self._frames[0])

    @cached_property
    def dual_vectors(self) -> Array:
        """The constant vector of each basis function, (ndofs, tdim)."""
        return self._typed(self._frames[1])

    @property
    def entity_dofs(self) -> list[list[list[int]]]:
        """The DoFs of each entity, indexed by dimension and by Basix's entity number."""
        owners = [self._topology[-1][0]] * self.dim if self.discontinuous else self._dofs.owners
        return [
            [[i for i, owner in enumerate(owners) if owner == f] for f in entities]
            for entities in self._topology
        ]

    @cached_property
    def wcoeffs(self) -> Array:
        """The span in Basix's orthonormal polynomials: the identity, as it is all of P_k."""
        return self._typed(np.eye(self.dim))

    @property
    def x(self) -> list[list[Array]]:
        """The interpolation points of each entity, (npoints, tdim)."""
        return [[x for x, _ in entities] for entities in self._functionals]

    @property
    def M(self) -> list[list[Array]]:
        """The interpolation weights of each entity, (ndofs, tdim, npoints, 1)."""
        return [[weights for _, weights in entities] for entities in self._functionals]

    @cached_property
    def points(self) -> Array:
        """All interpolation points, (npoints, tdim)."""
        return self._typed(np.concatenate([x for entities in self.x for x in entities]))

    @cached_property
    def interpolation_matrix(self) -> Array:
        """The map from values at `points`, component by component, to DoFs."""
        matrix = np.zeros((self.dim, self.tdim, len(self.points)))
        row = column = 0
        for weights in (weights for entities in self.M for weights in entities):
            rows, _, columns, _ = weights.shape
            matrix[row : row + rows, :, column : column + columns] = weights[..., 0]
            row, column = row + rows, column + columns
        return self._typed(matrix.reshape(self.dim, -1))

    def tabulate(self, n: int, points: npt.ArrayLike) -> Array:
        """Evaluate the basis and its derivatives up to order ``n``, in Basix's layout.

        Args:
            n: The highest order of derivative.
            points: Reference coordinates, (npoints, tdim).

        Returns:
            Values, (nderivatives, npoints, ndofs, tdim).
        """
        from basix_tn_elements.elements.tabulation import tabulate  # this loads Numba

        basis = (self.cell, self.degree, self.lagrange_variant)
        return tabulate(
            *basis, self._dofs.nodes, self.dual_vectors, n, as_points(points, self.tdim)
        )

    @cached_property
    def _dofs(self) -> DofTable:
        return dof_table(self)

    @cached_property
    def _topology(self) -> list[list[Subsimplex]]:
        return basix_entities(self.cell)

    @cached_property
    def _frames(self) -> Array:
        """The DoF vectors and the dual vectors in double precision, (2, ndofs, tdim)."""
        inside = supports(self.tdim, self.degree)
        cell = reference_simplex(self.tdim)
        pairs = {e: frames(self.family, cell, e)[:2] for e in set(inside)}
        by_point = np.array([pairs[e] for e in inside]).swapaxes(0, 1)
        return by_point[:, self._dofs.nodes, self._dofs.slots]

    @cached_property
    def _functionals(self) -> list[list[functionals.Functionals]]:
        nodes = self._dofs.basis.nodes[:, 1:]
        by_moments = self.interpolation == "moment"
        builtin = by_moments and functionals.builtin_element(self.family, self.cell, self.degree)

        def of_entity(f: Subsimplex, dofs: list[int]) -> functionals.Functionals:
            at, vectors = self._dofs.nodes[dofs], self._frames[0][dofs]
            if by_moments:
                x, weights = functionals.moment_functionals(builtin, nodes[at], vectors, set(f))
            else:
                x, weights = functionals.point_functionals(nodes, at, vectors)
            return self._typed(x), self._typed(weights)

        rows = zip(self._topology, self.entity_dofs, strict=True)
        padding: list[list[functionals.Functionals]] = [[]] * (3 - self.tdim)  # Basix has four rows
        return [list(map(of_entity, *row)) for row in rows] + padding

    def _typed(self, array: Array) -> Array:
        return frozen(np.array(array, dtype=self.dtype, order="C"))

    def _label(self) -> str:
        broken = "discontinuous " if self.discontinuous else ""
        return f"{broken}TN-{self.family}, {self.cell}, degree {self.degree}"

    def _table(self) -> Table:
        def text(vector: Array) -> str:
            return "(" + ", ".join(f"{round(float(x), 4) + 0.0:g}" for x in vector) + ")"

        names = [*ENTITY_NAMES[: self.tdim], "cell"]
        vectors = (self.dof_points, self.dof_vectors, self.dual_vectors)
        rows = [
            [str(i), f"{names[dim]} {number}", *(text(array[i]) for array in vectors)]
            for dim, entities in enumerate(self.entity_dofs)
            for number, dofs in enumerate(entities)
            for i in dofs
        ]
        title = f"{self._label()}, {self.lagrange_variant}: {self.dim} DoFs"
        return Table(title, ["dof", "owner", "point", "vector", "dual vector"], rows)


def basix_entities(cell: str) -> list[list[Subsimplex]]:
    """List a reference cell's entities by dimension, in Basix's order."""
    return [list(map(tuple, row)) for row in basix.topology(basix.CellType[cell])]


@lru_cache(maxsize=64)
def dof_table(element: ElementDefinition) -> DofTable:
    """Return the lattice points, slots and owners of an element's DoFs."""
    owned = owned_dofs(element.family, element.tdim, element.degree)
    entities = [f for row in basix_entities(element.cell) for f in row]
    nodes, slots = frozen(np.concatenate([owned[f] for f in entities])).T
    basis = lagrange_basis(element.cell, element.degree, element.lagrange_variant)
    return DofTable(basis, nodes, slots, [f for f in entities for _ in owned[f]])


def define(
    family: Any,
    cell: Any,
    degree: int,
    *,
    lagrange_variant: Any = "equispaced",
    interpolation: str = "point",
    discontinuous: bool = False,
    dtype: npt.DTypeLike = np.float64,
) -> ElementDefinition:
    """Define a BDM or second-kind Nédélec element whose DoFs are points and directions.

    Args:
        family: "BDM" or "N2E", any of Basix's names or enums for them, with or without "TN-".
        cell: "triangle", "tetrahedron" or, for BDM, "interval"; or the Basix or UFL cell.
        degree: From 1 to 15 on tetrahedra and to 20 on the other cells; to 10 in float32.
        lagrange_variant: Where the points lie. "equispaced" is the paper's lattice. Above degree
            8 or so, pick "gll_warped", "gll_isaac" or "gll_centroid", which keep more digits.
        interpolation: "point" samples a field at the DoF points, which is cheapest. "moment"
            gives the built-in element's interpolant, which commutes with div and curl. The basis
            is the same.
        discontinuous: Give all DoFs to the cell, in the same order.
        dtype: float32 or float64: the real type of the mesh.
    """
    dtype = arguments.as_dtype(dtype)
    return ElementDefinition(
        family, cell, degree, lagrange_variant, interpolation, discontinuous, dtype
    )
