"""What a problem's forms tell of a singular system, beyond its matrix and its load."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.preconditioners.fields import Fields, is_block
from basix_tn_elements.spaces.sources import Wire, summands
from basix_tn_elements.support.arrays import Array

# The part of a wire's current that round-off may lose, and of a load's terms that it may leave.
_LEAK, _ROUND_OFF = 1e-8, 1e-12


class FormParts:
    """Assembles parts of the forms, with their data as it is now. Every method is collective.

    Args:
        a: The bilinear form, or a nested list of them.
        L: The linear form, or a list of them.
        fields: Their spaces.
        compiling: The arguments with which DOLFINx compiles them.

    Attributes:
        sources: The dipoles, wires and other sources that are added to L.
    """

    def __init__(self, a: Any, L: Any, fields: Fields, compiling: Mapping[str, Any]) -> None:
        self._a: Any = a if isinstance(a, Sequence) else [[a]]
        self._L: Any = L if isinstance(L, Sequence) else [L]
        self._fields, self._compiling = fields, compiling
        self.sources: Any = ()

    def has_mass(self, rows: Array) -> bool:
        """Tell whether the form has a mass in any of some rows, however small."""
        return bool(self._fields.ranks.sum(self._assembled(self._masses)[rows].any()))

    def current(self) -> Array:
        """Return the load without its boundary data and its magnets, which have no divergence."""
        return self._assembled(self._currents) + self._of_sources(self.sources)

    def current_norm(self) -> float:
        """Return the L2 norm of the current's means over the cells, or zero for a mixed problem.

        On slender cells, the space itself holds little of a current that jumps.
        """
        if self._cell_currents is None:
            return 0.0
        fem, V = load("dolfinx.fem"), self._fields.spaces[0]
        owned = V.mesh.topology.index_map(V.mesh.topology.dim).size_local * V.mesh.geometry.dim
        totals, volumes = (fem.assemble_vector(f).array[:owned].copy() for f in self._cell_currents)
        return float(self._fields.ranks.sum((np.abs(totals) ** 2 / volumes.real).sum()) ** 0.5)

    def is_round_off(self, free_load: Array) -> bool:
        """Tell whether all terms of a load have cancelled, but for those on the walls."""
        whole = self._assembled(self._loads) + self._of_sources(self.sources)
        left, terms = (self._fields.ranks.max(abs(b).max(initial=0)) for b in (free_load, whole))
        return left <= _ROUND_OFF * terms

    def check_wires(self, divergence: Callable[[Array], Array]) -> None:
        """Refuse a wire that is open. Its load is exact, so any divergence is a fault."""
        if wires := [part for part in summands(self.sources) if isinstance(part, Wire)]:
            leak = self._fields.ranks.max(abs(divergence(self._of_sources(wires))).max(initial=0))
            if leak > _LEAK * max(abs(wire.current) for wire in wires):
                raise ValueError(
                    "a Wire's current is not closed: it ends where there is no conductor, or has "
                    "no return path; close it by repeating its first point, or end it on a wall"
                )

    @cached_property
    def _masses(self) -> list[Any]:
        actions = []
        for i, V in enumerate(self._fields.spaces):
            form, action = self._a[i][i], None
            if is_block(form) and (cells := form.integrals_by_type("cell")):
                trial, field = form.arguments()[1], load("dolfinx.fem").Function(V)
                field.x.array[:] = 1 + np.random.default_rng(0).random(len(field.x.array))
                action = ufl.replace(_without_derivatives(ufl.Form(cells), trial), {trial: field})
            actions.append(action)
        return self._compiled(actions)

    @cached_property
    def _currents(self) -> list[Any]:
        parts = [_without_derivatives(f, *f.arguments()) if is_block(f) else None for f in self._L]
        return self._compiled(parts)

    @cached_property
    def _cell_currents(self) -> list[Any] | None:
        """The integrals of the current, and of one, over each cell."""
        L, mesh = self._L[0], self._fields.spaces[0].mesh
        if len(self._fields.parts) > 1 or not is_block(L) or not L.integrals_by_type("cell"):
            return None
        (test,), shape = L.arguments(), (mesh.geometry.dim,)
        mean = ufl.TestFunction(load("dolfinx.fem").functionspace(mesh, ("DG", 0, shape)))
        current = _without_derivatives(ufl.Form(L.integrals_by_type("cell")), test)
        ones = ufl.inner(ufl.as_vector([1] * shape[0]), mean) * ufl.dx
        forms = self._compiled([ufl.replace(current, {test: mean}), ones])
        return None if forms[0] is None else forms

    @cached_property
    def _loads(self) -> list[Any]:
        return self._compiled(self._L)

    def _compiled(self, forms: Sequence[Any]) -> list[Any]:
        fem = load("dolfinx.fem")
        return [
            fem.form(f, **self._compiling) if is_block(f) and f.arguments() else None for f in forms
        ]

    def _assembled(self, forms: Sequence[Any]) -> Array:
        parts = []
        for form, V in zip(forms, self._fields.spaces, strict=True):
            owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
            if form is not None:
                vector = load("dolfinx.fem").assemble_vector(form)
                vector.scatter_reverse(load("dolfinx.la").InsertMode.add)
            parts.append(np.zeros(owned) if form is None else vector.array[:owned].copy())
        return np.concatenate(parts)

    def _of_sources(self, sources: Any) -> Any:
        if not summands(sources):
            return 0
        from basix_tn_elements.fenicsx.solvers.sources import source_load

        return source_load(self._fields.spaces, (), sources)


def _without_derivatives(form: Any, argument: Any) -> Any:
    """Return the terms of a form that hold an argument itself, and not its derivative."""
    gradient, lowered = ufl.grad(argument), ufl.algorithms.expand_derivatives(form)
    return ufl.replace(lowered, {gradient: ufl.zero(*gradient.ufl_shape)})
