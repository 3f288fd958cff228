"""The modes of two UFL forms on a Nédélec space, alone or mixed with a Lagrange one."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import ufl

from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.forms.expansion import UnsupportedError
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.matrices.assembly import fixed_dofs, listed_bcs
from basix_tn_elements.fenicsx.modes.gradients import gradient_value
from basix_tn_elements.fenicsx.modes.matrices import ModeMatrices
from basix_tn_elements.fenicsx.modes.slepc import SlepcEigensolvers
from basix_tn_elements.fenicsx.petsc_arrays import Owner
from basix_tn_elements.fenicsx.preconditioners.fields import Fields
from basix_tn_elements.fenicsx.solvers.planning import Plan
from basix_tn_elements.fenicsx.spaces.recognition import piola_family
from basix_tn_elements.solvers import modes
from basix_tn_elements.solvers.mode_search import as_request, is_small
from basix_tn_elements.solvers.pencil import Modes
from basix_tn_elements.support.arrays import Array
from basix_tn_elements.support.threads import serial_blas

_RTOL = 1e-8


class Eigenmodes(NamedTuple):
    """The eigenvalues, and a ``Function`` for each."""

    values: Array
    functions: list[Any]


def eigenmodes(
    a: Any, m: Any, count: int, *, bcs: Sequence[Any] = (), near: complex | None = None
) -> Eigenmodes:
    """Find modes of ``a = value × m`` that are not static, in rising order.

    They are orthonormal in m, as those of `solve_modes` are. LOBPCG with multigrid finds them
    where that is faster, and otherwise SLEPc with MUMPS. The static fields are those with the value
    zero; on a Nédélec space where a is a curl-curl plus c times m, they are those with the value c.

    Args:
        a: A bilinear UFL form on N1curl, N2curl or our N2E, such as a curl-curl, or on a mixed
            element of one of these and a Lagrange element, in either order.
        m: Another on the same space, with a mass in every cell. On a mixed element, both forms
            may be singular or indefinite, and a mode's product with itself in m may be −1.
        count: How many modes, with each copy of a repeated one.
        bcs: Dirichlet conditions, on whose DoFs the modes vanish.
        near: A value, to get the nearest modes in place of the lowest. A mixed element needs it.

    Raises:
        ValueError: If the space has fewer than ``count`` modes, or ``near`` is far above them all.
        numpy.linalg.LinAlgError: If the eigensolver does not converge.
    """
    versions.require_release()
    V, (count, near), PETSc = _space(a, m), as_request(count, near), load("petsc4py.PETSc")
    if near and near.imag and np.dtype(PETSc.ScalarType).kind != "c":
        raise ValueError("near is complex, and so needs a complex build of DOLFINx")
    if (is_mixed := V.ufl_element().is_mixed) and near is None:
        raise ValueError(
            "a mixed element needs near, as its forms may have values of either sign; pass a value "
            "beside those that you want, such as -k0**2 * max(epsilon) for a guide's -beta**2"
        )
    near = near if near is None or near.imag else near.real
    offset, is_pure = (0.0, False) if is_mixed else gradient_value(a, m)
    bcs = listed_bcs(bcs)
    fixed, found = fixed_dofs(V, bcs), None
    free = ~fixed[: V.dofmap.index_map.size_local]
    with Owner(V.mesh.comm) as owner, serial_blas():
        assembled = cache(lambda: ModeMatrices(owner, (a, m), bcs, free, count, offset))
        size = int(owner.ranks.sum(free.sum()))
        if near is None and not offset and _should_iterate(Fields(owner.comm, [V]), size, count):
            from basix_tn_elements.fenicsx.modes.cycles import ModeCycles

            with suppress(UnsupportedError, np.linalg.LinAlgError), Owner(owner.comm) as cycles:
                found = ModeCycles(cycles, (a, m), fixed).lowest(count, _RTOL, assembled)
        if found is None:
            matrices = assembled()
            pencil, solvers = matrices.pencil(), SlepcEigensolvers(matrices.K)
            near = None if near is None else near - offset
            values, vectors = modes.by_factors(
                pencil, count, near, 1.0, matrices.factorise, solvers, _RTOL, is_pure=is_pure
            )
            found = Modes(values + offset, vectors)
    return _as_functions(V, found)


def _should_iterate(fields: Fields, size: int, count: int) -> bool:
    if is_small(size, count) or fields.obstacle:
        return False
    element, mesh = fields.spaces[0].ufl_element(), fields.spaces[0].mesh
    if mesh.topology.dim == 2 or mesh.comm.size > 1:
        # Triangles' factors are thin, and SLEPc's LOBPCG takes four products for each of SciPy's.
        steps = 15
    else:
        # On the second kind above degree 1, the cycle has a start and needs no matrix.
        steps = 1 if element.embedded_subdegree == element.embedded_superdegree > 1 else 5
    return Plan(fields).budget() > steps * count


def _space(a: Any, m: Any) -> Any:
    if not all(isinstance(f, ufl.Form) and len(f.arguments()) == 2 for f in (a, m)):
        raise TypeError("a and m must be bilinear UFL forms, not compiled ones or matrices")
    V, *others = (u.ufl_function_space() for f in (a, m) for u in f.arguments())
    if any(W != V for W in others):
        raise ValueError("a and m must have all their test and trial functions in one space")
    element = V.ufl_element()
    kinds = sorted(map(_kind, element.sub_elements if element.is_mixed else [element]))
    if kinds not in (["N2E"], ["Lagrange", "N2E"]):
        raise ValueError(
            "eigenmodes needs a Nédélec space, N1curl or N2curl, on triangles or tetrahedra, alone "
            "or mixed with one scalar Lagrange element; for any other, use SLEPc itself"
        )
    return V


def _kind(element: Any) -> str:
    if element.is_mixed or element.is_quadrature or element.discontinuous:
        return "other"
    is_scalar = element.sobolev_space == ufl.H1 and not element.reference_value_shape
    return "Lagrange" if is_scalar else piola_family(element) or "other"


def _as_functions(V: Any, found: Modes) -> Eigenmodes:
    functions = [load("dolfinx.fem").Function(V) for _ in found.values]
    for function, vector in zip(functions, found.vectors, strict=True):
        function.x.array[: len(vector)] = vector
        function.x.scatter_forward()
    return Eigenmodes(found.values, functions)
