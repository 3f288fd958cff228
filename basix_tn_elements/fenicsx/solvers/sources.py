"""Which field of a problem each source drives, and the sources' part of the solver's vector."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.matrices.loads import check_parts, local_load
from basix_tn_elements.fenicsx.spaces.recognition import piola_family
from basix_tn_elements.spaces.sources import Dipole, summands
from basix_tn_elements.support.arrays import Array


def check_sources(spaces: Sequence[Any], sources: Any) -> None:
    """Refuse sources that no field of a problem takes, or that several could.

    Args:
        spaces: The space of each block; an ordinary or a mixed problem has one.
        sources: A `Dipole` whose moment is a number drives the one scalar field. Any other source
            of `load_vector` drives the one field in H(curl) or H(div).
    """
    _driven_fields(spaces, sources)


def source_load(spaces: Sequence[Any], bcs: Any, sources: Any) -> Array:
    """Return the sources' load in this rank's own entries of the solver's vector. Collective.

    Args:
        spaces: As for `check_sources`.
        bcs: The Dirichlet conditions, on whose DoFs the load is zero, or None.
        sources: As for `check_sources`.
    """
    sizes = [V.dofmap.index_map.size_local * V.dofmap.index_map_bs for V in spaces]
    blocks = [np.zeros(size, dtype=load("petsc4py.PETSc").ScalarType) for size in sizes]
    for block, V, parts in _driven_fields(spaces, sources):
        values = local_load(V, parts)
        for bc in bcs or ():
            if (dofs := versions.constrained_dofs(spaces[block], bc)) is not None:
                values[dofs] = 0
        blocks[block] += values[: sizes[block]]
    return np.concatenate(blocks)


def _driven_fields(spaces: Sequence[Any], sources: Any) -> list[tuple[int, Any, list[Any]]]:
    """Return the block, the space and the sources of each field that has any."""
    fields = [
        (block, V)
        for block, W in enumerate(spaces)
        for V in (map(W.sub, range(W.num_sub_spaces)) if W.ufl_element().is_mixed else [W])
    ]
    parts, driven = summands(sources), []
    if wells := [part for part in parts if _is_well(part)]:
        found = [field for field in fields if _is_scalar_field(field[1].ufl_element())]
        need = "a Dipole whose moment is a number needs one scalar field"
        driven.append((*_only(found, need, "give it a vector for its moment"), wells))
    if rest := [part for part in parts if not _is_well(part)]:
        found = [field for field in fields if piola_family(field[1].ufl_element())]
        need = "sources need one field in N1curl, N2curl, RT or BDM"
        hint = "a scalar field takes only Dipoles with a number for their moment, so put these in L"
        driven.append((*_only(found, need, hint), rest))
    for _, V, its_parts in driven:
        check_parts(V, its_parts)
    return driven


def _only(fields: list[tuple[int, Any]], need: str, hint_if_none: str) -> tuple[int, Any]:
    if len(fields) != 1:
        several = "with several, add fenicsx.load_vector to a right-hand side of your own"
        raise ValueError(
            f"{need}, and this problem has {len(fields)}; {several if fields else hint_if_none}"
        )
    return fields[0]


def _is_well(source: Any) -> bool:
    return isinstance(source, Dipole) and source.moment.size == 1


def _is_scalar_field(element: Any) -> bool:
    """A global constant, such as the multiplier of a mean pressure, is not a field."""
    return element.reference_value_shape == () and element.family_name != "real"
