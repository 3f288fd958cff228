"""The eigenvalue that two forms give to the fields without a curl."""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from basix_tn_elements.fenicsx.libraries import load


def gradient_value(a: Any, m: Any) -> tuple[complex, bool]:
    """Return c if a is a curl-curl plus c times m in the cells, and otherwise zero. Collective.

    The second result tells whether ``a − c m`` is the curl-curl alone, with no facet term either.
    A constant field has no curl, so it leaves just the masses of both forms.
    """
    fem, mesh = load("dolfinx.fem"), a.arguments()[0].ufl_function_space().mesh
    direction = np.sqrt([1, 2, 3], dtype=load("dolfinx").default_scalar_type)
    field = fem.Constant(mesh, direction[: mesh.geometry.dim])

    def masses(form: Any) -> Any:
        return expand_derivatives(ufl.replace(form, {form.arguments()[1]: field}))

    if (rest := masses(a)).empty():
        return 0.0, True
    parts = [ufl.Form(form.integrals_by_type("cell")) for form in (rest, masses(m))]
    if any(part.empty() for part in parts):
        return 0.0, False
    # Each cell's parts are in proportion, so the ranks need not add up what they share.
    left, right = (fem.assemble_vector(fem.form(part)).array.copy() for part in parts)
    value = mesh.comm.allreduce(np.vdot(right, left)) / (
        mesh.comm.allreduce(np.vdot(right, right).real) or 1
    )
    sizes = np.abs(value * right)
    bounds = 1e-10 * sizes + 1e-14 * sizes.max(initial=0)
    if mesh.comm.allreduce(np.count_nonzero(np.abs(left - value * right) > bounds)):
        return 0.0, False
    is_pure = all(integral.integral_type() == "cell" for integral in rest.integrals())
    return (value if abs(value.imag) > 1e-14 * abs(value) else value.real), is_pure
