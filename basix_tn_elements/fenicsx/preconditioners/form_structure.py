"""Reading the mass and the stiffness from a UFL form, for the cycle that stores no matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import ufl

from basix_tn_elements.fenicsx.forms.analysis import Entry, Integral
from basix_tn_elements.fenicsx.forms.blocks import numbers_of
from basix_tn_elements.fenicsx.forms.compiler import read
from basix_tn_elements.fenicsx.forms.expansion import Atom, UnsupportedError
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.solvers.planning import Plan

_OTHER = "the form has terms other than a mass and a curl-curl or div-div"


@dataclass(frozen=True, eq=False)
class Structure:
    """A form that multigrid serves.

    Attributes:
        spaces: The spaces of the solution: the field's, and in a mixed problem the pressure's, as
            spaces of their own or as views into a mixed one.
        mass: A number, an array or a UFL expression.
        stiffness: Likewise.
        coupling: In a mixed problem, the product of the factors of its two divergence terms.
        order: Of the spaces in the caller's list of blocks, or None for one form.
    """

    spaces: Sequence[Any]
    mass: Any
    stiffness: Any
    coupling: complex = 0
    order: Sequence[int] | None = None


def structure_of(plan: Plan) -> Structure:
    """Read a form whose spaces a cycle serves, or raise `UnsupportedError` to say why not."""
    forms, leaves = plan.forms, [plan.fields[i] for i in plan.order]
    if plan.has_facet_terms:
        raise UnsupportedError("the form has terms on facets")

    options = {"scalar_type": load("petsc4py.PETSc").ScalarType}
    sums = [ufl.as_ufl(0)] * 2
    couplings: dict[bool, list[Any]] = {False: [], True: []}
    for form in forms:
        for integral in read(form, options):
            for (test, trial), tensor in integral.tensors.items():
                if test != trial:
                    raise UnsupportedError(_OTHER)
                sums[test.derivative] = _add(
                    sums[test.derivative], _restricted(_compact(tensor), integral, form)
                )
            for pair, factor in integral.others.items():
                if len(leaves) == 1 or not _is_coupling(pair, factor) or integral.ids != (-1,):
                    raise UnsupportedError(_OTHER)
                couplings[isinstance(pair[0], Entry)].append(complex(factor))
    coupling = sum(couplings[False]) * sum(couplings[True])
    if len(leaves) > 1 and not coupling:
        raise UnsupportedError("the mixed form lacks a divergence term")
    mass, stiffness = (numbers_of(total) for total in sums)
    return Structure(
        leaves, mass, stiffness, coupling, plan.order if len(plan.spaces) > 1 else None
    )


def _is_coupling(pair: tuple[Any, Any], factor: Any) -> bool:
    """Tell whether a term is a number times a pressure times a divergence."""
    field, pressure = pair if isinstance(pair[0], Entry) else pair[::-1]
    return (
        isinstance(field, Entry)
        and field.slot.derivative
        and isinstance(pressure, Atom)
        and not pressure.axes
        and isinstance(factor, ufl.classes.ScalarValue)
    )


def _compact(tensor: list[list[Any]]) -> Any:
    """Return a multiple of the identity as its factor."""
    isotropic = all(
        entry == (tensor[0][0] if i == j else 0)
        for i, row in enumerate(tensor)
        for j, entry in enumerate(row)
    )
    return tensor[0][0] if isotropic else ufl.as_matrix(tensor)


def _add(*terms: Any) -> Any:
    """A scalar beside a tensor stands for its multiple of the identity."""
    shape = max(term.ufl_shape for term in terms)
    first, second = (t * ufl.Identity(shape[0]) if t.ufl_shape != shape else t for t in terms)
    return first + second


def _restricted(coefficient: Any, integral: Integral, form: Any) -> Any:
    """Set a coefficient to zero outside an integral's subdomains."""
    if integral.ids == (-1,):
        return coefficient
    fem, mesh = load("dolfinx.fem"), form.arguments()[0].ufl_function_space().mesh
    tags = form.subdomain_data()[mesh.ufl_domain()]["cell"][0]
    count = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    dofs = count.function_space.dofmap.list[:, 0]
    for tag in integral.ids:
        if tag < 0:
            count.x.array[:] += 1
        elif tags is not None:
            count.x.array[
                dofs[dict(tags).get(tag, []) if isinstance(tags, list) else tags.find(tag)]
            ] += 1
    return ufl.conditional(ufl.real(count) > 0.5, count * coefficient, 0 * coefficient)
