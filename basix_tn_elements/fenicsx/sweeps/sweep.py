"""The fields of a problem at many values of a parameter, from a few full solves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from tqdm import tqdm

from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.matrices.assembly import listed_bcs
from basix_tn_elements.fenicsx.solvers.linear_problem import zero_load
from basix_tn_elements.fenicsx.sweeps.dependence import Parameter, interpolation
from basix_tn_elements.fenicsx.sweeps.full_model import FullModel
from basix_tn_elements.fenicsx.sweeps.reduced_model import ReducedModel, SweptFields
from basix_tn_elements.solvers.choice import Options
from basix_tn_elements.support.arrays import Array, as_integer


def sweep(
    a: Any,
    L: Any,
    parameter: Any,
    values: Any,
    *,
    bcs: Sequence[Any] = (),
    sources: Any = (),
    rtol: float = 1e-6,
    progress: bool = False,
) -> "SweepResult":
    """Solve ``a == L`` at each value of a parameter, such as a frequency.

    It solves in full at a few values, and projects on those solutions at the others. If the forms
    are sums of fixed forms times expressions in ``Constant``s, nothing is assembled there.

    Args:
        a: A bilinear UFL form on one space, which may be mixed.
        L: A linear form, or a list of them, as with one for each port. With sources it may be None.
        parameter: A scalar ``Constant``, which afterwards holds what it held before; or a function
            that takes one value, and sets any ``Constant``s and ``Function``s. That is called more
            than once for a value, in any order, and on all ranks.
        values: The parameter's values, the same on all ranks.
        bcs: Dirichlet conditions, whose data may depend on the parameter.
        sources: As for `LinearProblem`. They are added to each load.
        rtol: The tolerance for each field, as its own residual shows it.
        progress: Show how many values are done.

    Raises:
        ValueError: If there are no values, or one is not finite.
        numpy.linalg.LinAlgError: If the system is singular at a value, which it names.
    """
    versions.require_release()
    Options(rtol=rtol)
    if not (isinstance(a, ufl.Form) and len(a.arguments()) == 2):
        raise TypeError("a must be one bilinear UFL form; for several fields, use a mixed element")
    V, is_list = a.arguments()[0].ufl_function_space(), isinstance(L, Sequence)
    loads = [zero_load(a) if _is_zero(form) else form for form in (L if is_list else [L])]
    if not loads or not all(isinstance(f, ufl.Form) and len(f.arguments()) == 1 for f in loads):
        raise TypeError("L must be a linear UFL form, or a list of one or more")
    if any(u.ufl_function_space() != V for form in (a, *loads) for u in form.arguments()):
        raise ValueError("a and L must have all their test and trial functions in one space")
    swept, hidden = Parameter(parameter, values), not progress or V.mesh.comm.rank > 0
    with (
        swept.restored(),
        FullModel(a, loads, swept, listed_bcs(bcs), sources) as full,
        tqdm(desc="sweep", total=len(swept.values), unit=" values", disable=hidden) as bar,
    ):
        model = ReducedModel(full, rtol, lambda done: bar.update(done - bar.n))
        fields = model.run(interpolation([a, *loads], swept, full.boundary_values))
    return SweepResult(V, swept, fields, len(loads) if is_list else None)


class SweepResult:
    """What `sweep` returns: a basis and each field's coordinates. Every method is collective.

    Attributes:
        values: The parameter's values.
        solved: The values at which it solved in full, in the order of ``values``.
    """

    def __init__(
        self, V: Any, parameter: Parameter, fields: SweptFields, loads: int | None
    ) -> None:
        self._V, self._parameter, self._fields, self._loads = V, parameter, fields, loads
        self.values, self.solved = parameter.values.copy(), parameter.values[sorted(fields.solved)]

    def __repr__(self) -> str:
        return (
            f"<sweep of {len(self.values)} values, of which {len(self.solved)} were solved in full>"
        )

    def field(self, i: int, load: int = 0) -> Any:
        """Return a new ``Function`` that holds the field of one load at ``values[i]``."""
        count, loads = len(self.values), self._loads or 1
        i, j = as_integer(i, "i", -count, count - 1), as_integer(load, "load", -loads, loads - 1)
        return _as_function(self._V, self._fields.vector(i % count, j))

    def output(self, form: Any) -> Array:
        """Apply a linear form to every field, without building the fields.

        The field takes the place of the form's argument, as in ``ufl.action``. So in a complex
        build, write it in a ``TrialFunction`` to get a result that is linear in the field, such as
        an S-parameter; a ``TestFunction`` is conjugated. Data that depends on the parameter has
        each field's own value.

        Returns:
            An array by value, and then by load if L was a list.
        """
        if not (isinstance(form, ufl.Form) and len(form.arguments()) == 1):
            raise TypeError("output takes a UFL form with one TrialFunction or TestFunction")
        (argument,), parameter = form.arguments(), self._parameter
        if argument.ufl_function_space() != self._V:
            raise ValueError("the form's argument must be in the space of the sweep")
        if is_trial := argument.number() == 1:
            tested = ufl.replace(form, {argument: ufl.TestFunction(self._V)})
            form = ufl.Form(
                [i.reconstruct(integrand=ufl.conj(i.integrand())) for i in tested.integrals()]
            )
        fem = load("dolfinx.fem")
        compiled = fem.form(form)

        def functional(i: int) -> Array:
            parameter.set(i)
            vector = fem.assemble_vector(compiled)
            vector.scatter_reverse(load("dolfinx.la").InsertMode.add)
            return vector.array[: len(self._fields.scales)].conj()

        def at(i: int, places: Any) -> Array:
            return self._fields.applied(functional(i), places)

        with parameter.restored():
            places, results = np.arange(len(self.values)), None
            if affine := interpolation([form], parameter):
                terms = [at(i, places) for i in affine.points.tolist()]
                results = np.einsum("ij,jil->il", affine.weights.conj(), terms)
                sizes = np.einsum("ij,jil->il", np.abs(affine.weights), np.abs(terms))
                # UFL and the compiled form may take different branches of a root.
                spread = np.argsort(self.values.real)[np.linspace(0, places[-1], 9).astype(int)]
                for i in np.unique(spread).tolist():
                    if (np.abs(at(i, [i])[0] - results[i]) > 1e-9 * sizes[i]).any():
                        results = None
                        break
            if results is None:
                results = np.vstack([at(i, [i]) for i in places.tolist()])
        results = results if is_trial else results.conj()
        return results[:, 0] if self._loads is None else results


def _is_zero(form: Any) -> bool:
    is_empty = (
        isinstance(form, ufl.Form)
        and not form.arguments()
        and all(isinstance(i.integrand(), ufl.classes.Zero) for i in form.integrals())
    )
    return form is None or is_empty or isinstance(form, ufl.ZeroBaseForm)


def _as_function(V: Any, entries: Array) -> Any:
    function = load("dolfinx.fem").Function(V)
    function.x.array[: len(entries)] = entries
    function.x.scatter_forward()
    return function
