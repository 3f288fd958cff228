"""Whether a form is worth iterating on, before it is assembled."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Any

import numpy as np
import ufl

from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.libraries import factor_package, load
from basix_tn_elements.fenicsx.ranks import global_numbers, together
from basix_tn_elements.fenicsx.spaces.recognition import piola_family, why_no_cycle
from basix_tn_elements.solvers.costs import Fill, estimate_fill, worst_fill
from basix_tn_elements.support.memory import available_memory

# A cycle is tried if a factorisation costs this many steps. Its set-up costs 20 and a failure
# shows in 8 more, so even then most of the time goes into the factors.
WORTH_TRYING = 65
# The seconds that a cycle's kernels take to load.
_LOADING = 0.8


@dataclass(frozen=True, eq=False)
class Plan:
    """What is known of a form, or of a nested list of forms. Each property is collective."""

    a: Any

    @cached_property
    def forms(self) -> list[Any]:
        """The blocks that are there."""
        rows = self.a if isinstance(self.a, Sequence) else [self.a]
        blocks = [f for row in rows for f in (row if isinstance(row, Sequence) else [row])]
        return [form for form in blocks if isinstance(form, ufl.Form) and not form.empty()]

    @cached_property
    def spaces(self) -> list[Any]:
        """Those of the test functions."""
        tests = [
            form.arguments()[0].ufl_function_space() for form in self.forms if form.arguments()
        ]
        return [V for i, V in enumerate(tests) if V not in tests[:i]]

    @cached_property
    def fields(self) -> list[Any]:
        """The spaces, or the parts of a mixed one."""
        if len(self.spaces) == 1 and self.spaces[0].ufl_element().is_mixed:
            return [self.spaces[0].sub(i) for i in range(self.spaces[0].num_sub_spaces)]
        return self.spaces

    @cached_property
    def order(self) -> list[int]:
        """The places of the fields, with that in H(curl) or H(div) first."""
        families = [piola_family(V.ufl_element()) for V in self.fields]
        return sorted(range(len(families)), key=lambda i: families[i] is None)

    @property
    def leading(self) -> Any:
        """The field that the cycle is for."""
        return self.fields[self.order[0]]

    @cached_property
    def obstacle(self) -> str | None:
        """Why no cycle serves these spaces, at any size."""
        if not self.forms or any(len(form.arguments()) != 2 for form in self.forms):
            return "the form is not bilinear"
        trials = [form.arguments()[1].ufl_function_space() for form in self.forms]
        rows = len(self.a) if isinstance(self.a, Sequence) else 1
        if any(V not in self.spaces for V in trials) or len(self.spaces) != rows:
            return "the test and trial spaces differ"
        if reason := why_no_cycle(self.leading):
            return reason
        if len(self.fields) > 1 and not _is_darcy_pair([self.fields[i] for i in self.order]):
            return "multigrid for a mixed problem needs BDM or RT, and DG of one degree less"
        return None

    @cached_property
    def why_factorise(self) -> str | None:
        """Why a cycle is not worth trying, if it is not."""
        if self.obstacle:
            return self.obstacle
        # Without facet terms, a high degree gets the cycle that stores no matrix.
        degree = self.leading.ufl_element().embedded_superdegree
        least = WORTH_TRYING / (degree if degree > 2 and not self.has_facet_terms else 1)
        vertices = self.leading.mesh.topology.index_map(0).size_global
        if self._in_steps(worst_fill(vertices, self._counts)) > least and self.budget > least:
            return None
        size = sum(V.dofmap.index_map.size_global * V.dofmap.index_map_bs for V in self.spaces)
        return f"it is the faster for these {size} unknowns"

    @cached_property
    def has_facet_terms(self) -> bool:
        """Ranks may differ in that, as when each builds its terms from the tags that it holds."""
        kinds = {integral.integral_type() for form in self.forms for integral in form.integrals()}
        return bool(self.leading.mesh.comm.allreduce(kinds != {"cell"}))

    @cached_property
    def budget(self) -> float:
        """The steps that cost as much as a factorisation, or inf if it would not fit in memory."""
        topology, comm = self.leading.mesh.topology, self.leading.mesh.comm
        topology.create_connectivity(1, 0)
        edges = topology.connectivity(1, 0).array.reshape(-1, 2)[: topology.index_map(1).size_local]
        edges = comm.gather(global_numbers(topology.index_map(0))[edges])
        with together(comm):
            fill = edges and estimate_fill(np.concatenate(edges), self._counts)
        return self._in_steps(comm.bcast(fill))

    @property
    def _counts(self) -> list[int]:
        return [len(dofs[0]) for dofs in self.leading.ufl_element().entity_dofs]

    def _in_steps(self, fill: Fill) -> float:
        """The rates are seconds on one core, fitted to the benchmark; only their ratios matter."""
        mesh, element = self.leading.mesh, self.leading.ufl_element()
        is_complex = np.dtype(load("petsc4py.PETSc").ScalarType).kind == "c"
        nbytes = fill.entries * (30 if is_complex else 15)
        if nbytes > 2**27 and nbytes > mesh.comm.allreduce(available_memory()):
            return inf
        entries = mesh.topology.index_map(mesh.topology.dim).size_global * element.dim**2
        factors = fill.work * (5e-10 if is_complex else 2e-10) + 1e-7 * entries
        step = (
            entries
            * (1.3e-8 if is_complex else 0.8e-8)
            * (2 if element.embedded_subdegree == 0 else 1)
        )
        return (factors - _LOADING) / step

    def direct(self, reason: str | None = None) -> str:
        """Describe a factorisation."""
        return f"{factor_package().upper()}, as {reason or self.why_factorise}"

    @cached_property
    def has_gauge(self) -> bool:
        """Whether this is a form in H(curl) that has no mass at all in some cells."""
        if (
            self.obstacle
            or len(self.fields) > 1
            or piola_family(self.leading.ufl_element()) != "N2E"
        ):
            return False
        fem, form = load("dolfinx.fem"), ufl.algorithms.expand_derivatives(self.forms[0])
        if len(versions.domains_of(form)) > 1:
            return False
        trial, field = form.arguments()[1], fem.Function(self.leading)
        field.x.array[:] = 1 + np.random.default_rng(0).random(len(field.x.array))
        slope = ufl.grad(trial)
        mass = ufl.replace(form, {slope: ufl.zero(*slope.ufl_shape)})
        if len(mass.arguments()) < 2:
            return True
        load_ = fem.assemble_vector(fem.form(ufl.action(mass, field)))
        load_.scatter_reverse(load("dolfinx.la").InsertMode.add)
        owned = load_.array[: self.leading.dofmap.index_map.size_local]
        return bool(self.leading.mesh.comm.allreduce(np.count_nonzero(owned == 0)))


def _is_darcy_pair(spaces: Sequence[Any]) -> bool:
    velocity, pressure = (V.ufl_element() for V in spaces[:2])
    return (
        len(spaces) == 2
        and piola_family(velocity) == "BDM"
        and spaces[0].mesh is spaces[1].mesh
        and not (pressure.is_mixed or pressure.is_quadrature or pressure.reference_value_shape)
        and pressure.discontinuous
        and pressure.pullback == ufl.identity_pullback
        and pressure.embedded_superdegree
        == pressure.embedded_subdegree
        == velocity.embedded_superdegree - 1
    )
