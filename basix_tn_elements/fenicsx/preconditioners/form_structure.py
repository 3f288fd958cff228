"""Reading the mass and the stiffness from a UFL form, for the cycle that stores no matrix."""

from typing import Any, NamedTuple

import ufl

from basix_tn_elements.fenicsx.forms.analysis import Integral
from basix_tn_elements.fenicsx.forms.blocks import numbers_of
from basix_tn_elements.fenicsx.forms.compiler import read
from basix_tn_elements.fenicsx.forms.expansion import UnsupportedError
from basix_tn_elements.fenicsx.libraries import load


class Structure(NamedTuple):
    """A space, and the coefficients of a form on it: numbers, arrays or UFL expressions."""

    space: Any
    mass: Any
    stiffness: Any


def structure_of(form: Any) -> Structure:
    """Read a form whose space a cycle serves, or raise `UnsupportedError`. This is collective."""
    V = form.arguments()[0].ufl_function_space()
    # Ranks may differ in this, as when each builds its terms from the tags that it holds.
    if V.mesh.comm.allreduce(any(i.integral_type() != "cell" for i in form.integrals())):
        raise UnsupportedError("the form has terms on facets")
    sums = [ufl.as_ufl(0)] * 2
    for integral in read(form, {"scalar_type": load("petsc4py.PETSc").ScalarType}):
        if integral.others or any(test != trial for test, trial in integral.tensors):
            raise UnsupportedError(
                "the form has terms other than a mass and a curl-curl or div-div"
            )
        for (test, _), tensor in integral.tensors.items():
            term = _restricted(_compact(tensor), integral, form)
            sums[test.derivative] = _add(sums[test.derivative], term)
    return Structure(V, *map(numbers_of, sums))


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
