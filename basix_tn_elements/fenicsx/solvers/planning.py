"""Whether a form is worth iterating on, before it is assembled."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Any, NamedTuple

import numpy as np
import ufl

from basix_tn_elements.fenicsx.libraries import factor_package, load
from basix_tn_elements.fenicsx.ranks import global_numbers
from basix_tn_elements.fenicsx.spaces.recognition import piola_family, why_no_cycle
from basix_tn_elements.support.memory import available_memory

# By dimension, the unknowns below which a factorisation is over before a cycle has loaded.
SMALLEST = {2: 200_000, 3: 15_000}
# The steps that a cycle's set-up costs, those that a solve may be expected to take, and the seconds
# of loading it.
SET_UP, EXPECTED, _LOADING = 12, 20, 0.5


class Costs(NamedTuple):
    """Seconds on one nominal core, of which only the ratios matter. Too large a factor is inf."""

    factors: float
    step: float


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
        size = sum(V.dofmap.index_map.size_global * V.dofmap.index_map_bs for V in self.spaces)
        if size >= SMALLEST[self.leading.mesh.topology.dim] and self.budget > SET_UP + EXPECTED:
            return None
        return f"it is the faster for these {size} unknowns"

    @property
    def budget(self) -> float:
        """The steps that cost as much as a factorisation."""
        return (self.costs.factors - _LOADING) / self.costs.step

    @cached_property
    def costs(self) -> Costs:
        """The rates were fitted to MUMPS's LDLᵀ and the cycles on the benchmark's forms."""
        from basix_tn_elements.solvers.costs import estimate_fill

        mesh, element = self.leading.mesh, self.leading.ufl_element()
        topology, comm = mesh.topology, mesh.comm
        topology.create_connectivity(1, 0)
        edges = topology.connectivity(1, 0).array.reshape(-1, 2)[: topology.index_map(1).size_local]
        edges = comm.gather(global_numbers(topology.index_map(0))[edges])
        counts = [len(dofs[0]) for dofs in element.entity_dofs]
        fill = comm.bcast(edges and estimate_fill(np.concatenate(edges), counts))
        is_complex = np.dtype(load("petsc4py.PETSc").ScalarType).kind == "c"
        entries = topology.index_map(topology.dim).size_global * element.dim**2
        if fill.entries * (30 if is_complex else 15) > comm.allreduce(available_memory()):
            seconds = inf
        else:
            seconds = fill.work * (5e-10 if is_complex else 1.4e-10) + 1e-7 * entries
        step = entries * (2.2e-8 if is_complex else 1e-8) * (1.7 if counts[2] == 0 else 1)
        # A mixed problem takes three times the steps.
        return Costs(seconds, step * (3 if len(self.fields) > 1 else 1))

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
        if len(ufl.domain.extract_domains(form)) > 1:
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
