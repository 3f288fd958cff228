"""The fields behind a matrix's rows, and all that depends on their spaces alone."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from math import factorial
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl

from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.libraries import is_complex_build
from basix_tn_elements.fenicsx.petsc_arrays import Owner
from basix_tn_elements.fenicsx.preconditioners.hierarchy import SpaceHierarchy
from basix_tn_elements.fenicsx.spaces.recognition import piola_family, why_no_cycle
from basix_tn_elements.fenicsx.spaces.transfers import Numbered
from basix_tn_elements.solvers import costs
from basix_tn_elements.support.arrays import Array


class Field(NamedTuple):
    """A space that is not mixed, and the rows that it has among this rank's, in rising order."""

    space: Any
    rows: Array


class Fields(Owner):
    """One description of ordinary, mixed and blocked problems. Every property is collective.

    Args:
        comm: The matrix's communicator.
        spaces: The space of each block of rows, or none if they are not known. The DoFs of a part
            of a mixed space keep their order.

    Attributes:
        parts: The fields, with one in H(curl) or H(div) first.
        size: The number of rows on this rank.
    """

    def __init__(self, comm: Any, spaces: Sequence[Any] = ()) -> None:
        super().__init__(comm)
        self.spaces, self.parts, self.size = spaces, list[Field](), 0
        for V in spaces:
            leaves = list(_leaves(V))
            marks = [_owned_dofs(leaf) for leaf in leaves]
            rows = self.size + np.cumsum(whole := np.any(marks, axis=0)) - 1
            self.parts += [Field(leaf, rows[own]) for leaf, own in zip(leaves, marks, strict=True)]
            self.size += int(whole.sum())
        # A multiplier or a pressure, which may have no diagonal, is scalar.
        self.parts.sort(key=lambda part: _precedence(part.space.ufl_element()))

    @classmethod
    def of_form(cls, a: Any) -> "Fields | None":
        """Return the fields of a bilinear form, or of a list of blocks, if its matrix is square."""
        rows = [
            r if isinstance(r, Sequence) else [r] for r in (a if isinstance(a, Sequence) else [a])
        ]
        tests, trials = {}, {}
        for i, row in enumerate(rows):
            for j, form in enumerate(row):
                if is_block(form):
                    if len(form.arguments()) != 2:
                        return None
                    tests[i], trials[j] = (u.ufl_function_space() for u in form.arguments())
        if tests != trials or len(tests) != len(rows):
            return None
        return cls(tests[0].mesh.comm, [tests[i] for i in range(len(rows))])

    def destroy(self) -> None:
        """Free the maps between the spaces. They are made again if they are needed."""
        super().destroy()
        for name in ("leading", "hierarchy"):
            vars(self).pop(name, None)

    @cached_property
    def total(self) -> int:
        """The number of rows on all ranks."""
        return int(self.ranks.sum(self.size))

    @cached_property
    def family(self) -> str | None:
        """The family of the first field, "N2E" or "BDM", if multigrid serves its space."""
        if not self.parts or why_no_cycle(self.parts[0].space):
            return None
        return piola_family(self.parts[0].space.ufl_element())

    @cached_property
    def obstacle(self) -> str | None:
        """Why no multigrid serves these fields, at any size."""
        if not self.parts:
            return "the matrix's space is not known"
        if reason := why_no_cycle(self.parts[0].space):
            return reason
        if len(self.parts) == 1 or self.has_potential or self.has_pressure:
            return None
        return (
            "multigrid for a mixed problem needs Nédélec with Lagrange, or BDM or RT with DG of "
            "one degree less"
        )

    @property
    def has_potential(self) -> bool:
        """Whether these are a Nédélec field and a continuous scalar one."""
        scalar = self._scalar_element
        return self.family == "N2E" and scalar is not None and not scalar.discontinuous

    @property
    def has_pressure(self) -> bool:
        """Whether these are the velocity and the pressure of Darcy's law."""
        if self.family != "BDM" or (scalar := self._scalar_element) is None:
            return False
        velocity, pressure = (part.space for part in self.parts)
        degree = velocity.ufl_element().embedded_superdegree - 1
        return (
            scalar.discontinuous
            and versions.same_mesh(velocity.mesh, pressure.mesh)
            and scalar.embedded_superdegree == scalar.embedded_subdegree == degree
        )

    @property
    def _scalar_element(self) -> Any:
        if len(self.parts) != 2:
            return None
        element = self.parts[1].space.ufl_element()
        plain = not (element.is_quadrature or element.reference_value_shape)
        return element if plain and element.pullback == ufl.identity_pullback else None

    @cached_property
    def leading(self) -> "Fields":
        """The first field as a problem of its own."""
        return self if len(self.parts) == 1 else self.keep(Fields(self.comm, [self.parts[0].space]))

    @cached_property
    def hierarchy(self) -> SpaceHierarchy:
        """The spaces of the first field's cycle."""
        if self.leading is not self:
            return self.leading.hierarchy
        return self.keep(SpaceHierarchy(Numbered(self.parts[0].space)))

    @cached_property
    def groups(self) -> Array | None:
        """For each row, a number that only the rows of one field on one mesh entity share."""
        groups, start = np.arange(self.size), self.size
        for i, (V, rows) in enumerate(self.parts):
            if not why_no_cycle(V):
                entities = (Numbered(V) if i else self.hierarchy.space).entities
                groups[rows], start = start + entities, start + entities.max(initial=0) + 1
        return groups if self.family else None

    @cached_property
    def fill(self) -> costs.Fill | None:
        """An estimate for the factors, if the fields lie on a mesh in 2D or 3D."""
        if not self.parts or (mesh := self.parts[0].space.mesh).topology.dim < 2:
            return None
        dim, corners = mesh.topology.dim, len(basix.geometry(mesh.basix_cell()))
        counts = np.zeros(dim + 1, dtype=int)
        for V, _ in self.parts:
            if versions.same_mesh(V.mesh, mesh):
                element = V.ufl_element()
                counts += [max(n) for n in element.num_entity_dofs]
        # The DoFs inside cells are coupled across facets, or else cost nothing.
        if not counts[:-1].any():
            counts[-2] = counts[-1]
        simplices = corners == dim + 1
        cut = _cells_in_a_cut(mesh, corners) / (factorial(dim) if simplices else 1)
        vertices = mesh.topology.index_map(0).size_global
        return costs.fill_from_cut(vertices, cut, counts.tolist(), simplices)

    @cached_property
    def diameter(self) -> float:
        """The diagonal of the box around the mesh."""
        x = self.parts[0].space.mesh.geometry.x
        ends = self.comm.allgather((x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)))
        low, high = np.array(ends).swapaxes(0, 1)
        return float(np.linalg.norm(high.max(axis=0) - low.min(axis=0)))

    @cached_property
    def multigrid_step(self) -> float:
        """The seconds of a Krylov step with the cycle of the assembled matrix."""
        V = self.parts[0].space
        cells, element = V.mesh.topology.index_map(V.mesh.topology.dim), V.ufl_element()
        lowest = element.embedded_subdegree == 0
        return costs.multigrid_step(
            cells.size_global * element.dim**2, lowest, self.has_pressure, is_complex_build()
        )


def is_block(form: Any) -> bool:
    """Tell whether an item of a list of forms is a form with terms."""
    return isinstance(form, ufl.Form) and not form.empty()


def _leaves(V: Any) -> Iterator[Any]:
    if V.ufl_element().is_mixed:
        for i in range(V.num_sub_spaces):
            yield from _leaves(V.sub(i))
    else:
        yield V


def _owned_dofs(V: Any) -> Array:
    """Mark a space's DoFs among those of its root space that this rank owns."""
    index_map, width = V.dofmap.index_map, V.dofmap.index_map_bs
    marks = np.full(width * (index_map.size_local + index_map.num_ghosts), not len(V.component()))
    if len(V.component()):
        marks.reshape(-1, V.dofmap.bs)[V.dofmap.list] = True
    return marks[: width * index_map.size_local]


def _precedence(element: Any) -> tuple[bool, bool]:
    return piola_family(element) is None, not element.reference_value_shape


def _cells_in_a_cut(mesh: Any, corners: int) -> int:
    """Count the cells on the best of the planes across an axis that halve the mesh."""
    comm, owned = mesh.comm, mesh.topology.index_map(mesh.topology.dim).size_local
    cells, counts = versions.geometry_dofmap(mesh)[:owned, :corners].T, []
    for axis in mesh.geometry.x.T[: mesh.geometry.dim]:
        low, high = axis[cells].min(axis=0), axis[cells].max(axis=0)
        # Each rank speaks for its cells by a few quantiles of their centres.
        centres = np.quantile(low + high, np.arange(1, 32, 2) / 32) / 2 if owned else low
        middle = np.quantile(np.concatenate(comm.allgather(centres)), 0.5, method="lower")
        counts.append(comm.allreduce(np.count_nonzero((low <= middle) & (middle < high))))
    return min(filter(None, counts), default=1)
