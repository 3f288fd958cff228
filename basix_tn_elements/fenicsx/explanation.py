"""Whose kernel runs each term of a form, and which solver would get it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.libraries import factor_package, load
from basix_tn_elements.fenicsx.solvers.linear_problem import LinearProblem
from basix_tn_elements.support.tables import Table, Tabular

OURS, FFCX = "basix-tn", "FFCx"
_MEASURES = {
    "cell": "dx",
    "exterior_facet": "ds",
    "interior_facet": "dS",
    "vertex": "dP",
    "ridge": "dr",
}


class Row(NamedTuple):
    """One term: where it is integrated, what it is, whose kernel runs it, and why."""

    integral: str
    term: str
    kernel: str
    reason: str


@dataclass(frozen=True, repr=False)
class Explanation(Tabular):
    """The result of `explain`; it prints as a table.

    Attributes:
        terms: A `Row` for each term.
        solver: What `LinearProblem` would solve with, and why.
    """

    terms: list[Row]
    solver: str

    def __repr__(self) -> str:
        return str(self)

    def _table(self) -> Table:
        return Table(f"Solver: {self.solver}", ["integral", "term", "kernel", "why"], self.terms)


def explain(a: Any, *, dtype: Any = None) -> Explanation:
    """Say whose kernel `form` would give each term, and which solver `LinearProblem` would pick.

    Args:
        a: A UFL form or a nested list of them; or a `LinearProblem`, for what its last solve used.
            Under ``basix-tn run --solver auto``, that may be DOLFINx's own.
        dtype: As for `form`; the default is DOLFINx's scalar type.
    """
    versions.require_release()
    options = {"scalar_type": load("dolfinx").default_scalar_type if dtype is None else dtype}
    if isinstance(a, LinearProblem):
        return Explanation(list(_rows(a.ufl_form, options, "")), cast(Any, a).solver.account)
    if hasattr(a, "solver"):  # DOLFINx's own class, whose form the command has kept
        from basix_tn_elements.fenicsx.scripts import matrices, stand_in

        if form := matrices.form_of(a.A):
            account = stand_in.StandIn.of(a.solver).account
            return Explanation(list(_rows(form, options, "")), account)
    return Explanation(list(_rows(a, options, "")), _solver(a))


def _rows(a: Any, options: dict[str, Any], place: str) -> Iterator[Row]:
    from basix_tn_elements.fenicsx.forms import analysis, blocks, compiler

    ufl = load("ufl")
    if a is None or isinstance(a, ufl.ZeroBaseForm):
        return
    if not isinstance(a, ufl.Form):
        if isinstance(a, str | ufl.core.expr.Expr) or not isinstance(a, Iterable):
            raise TypeError(
                f"explain takes a UFL form before it is compiled, not {type(a).__name__}"
            )
        for i, item in enumerate(a):
            yield from _rows(item, options, f"{place}[{i}]")
        return

    def label(kind: str, ids: Any) -> str:
        tags = [
            str(i)
            for i in (ids if isinstance(ids, tuple) else [ids])
            if i not in ("everywhere", -1)
        ]
        listed = f"({', '.join(tags)})" if tags else ""
        return f"{place} {_MEASURES.get(kind, kind)}{listed}".strip()

    try:
        refusal = compiler.failures.get(a.signature())
        integrals = [] if refusal else compiler.read(a, options)
    except analysis.UnsupportedError as error:
        integrals, refusal = [], str(error)
    for integral in integrals:
        where = label("cell", integral.ids)
        for slots in integral.tensors:
            term = f"{slots[1].name} · {slots[0].name}"
            if not analysis.is_worthwhile(slots):
                yield Row(where, term, FFCX, compiler.TOO_SMALL)
            elif blocks.is_uniform(integral, slots):
                yield Row(where, term, OURS, "reference tensors, as nothing varies in a cell")
            else:
                yield Row(where, term, OURS, f"one product over {len(integral.points)} points")
        if integral.others:
            yield Row(where, "the rest", FFCX, compiler.OTHER_TERMS)
    left = [i for i in a.integrals() if refusal or i.integral_type() != "cell"]
    for where in dict.fromkeys(label(i.integral_type(), i.subdomain_id()) for i in left):
        yield Row(where, "all", FFCX, refusal or "it is not a cell integral")


def _solver(a: Any) -> str:
    from basix_tn_elements.fenicsx.preconditioners.fields import Fields
    from basix_tn_elements.fenicsx.solvers.planning import Plan

    package = factor_package().upper()
    if (fields := Fields.of_form(a)) is None:
        return f"{package}, as the form is not bilinear on one set of spaces"
    with fields:
        if reason := (plan := Plan(fields, a)).why_factorise():
            return f"{package}, as {reason}"
        return f"{plan.describe_multigrid()}; {package}, as the way out if that is slow"
