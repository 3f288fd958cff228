"""DOLFINx's and UFL's coefficients as plain ones."""

from dataclasses import replace
from typing import Any, NamedTuple

import basix
import numpy as np

from basix_tn_elements.assembly.terms import Sampled, Term, make_term
from basix_tn_elements.core.differential import DERIVATIVES, operator_tensor
from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.forms.blocks import is_constant, numbers_of
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.ranks import together
from basix_tn_elements.meshes.mesh import Mesh
from basix_tn_elements.spaces import integration
from basix_tn_elements.support.arrays import Array, as_numbers


class Host(NamedTuple):
    """What a coefficient is for: DOLFINx's mesh, this rank's part of it, and the element."""

    source: Any
    mesh: Mesh
    family: str
    degree: int


def is_ufl(value: Any) -> bool:
    """Tell whether this is a UFL expression, which a Function and a Constant are too."""
    return isinstance(value, load("ufl").core.expr.Expr)


def cellwise(mesh: Any, coefficient: Any, name: str) -> Any:
    """Unwrap a Constant or a DG0 Function, which needs no other rank; pass on what is not UFL."""
    if not is_ufl(coefficient):
        return coefficient
    _check(mesh, coefficient, name)
    if (values := _stored_values(coefficient)) is None:
        raise ValueError(
            f"{name} must be a Constant or a DG0 Function here, not another UFL expression; "
            "fenicsx.assemble_matrix and fenicsx.operator take any"
        )
    return values


def terms(
    host: Host, mass: Any, stiffness: Any, degree: int | None = None, *, positive: bool = False
) -> tuple[Term, Term]:
    """Return both terms with plain coefficients. This is collective, as it may compile.

    Args:
        host: The space.
        mass: The coefficient of the mass term.
        stiffness: That of the other.
        degree: Of the rule for UFL expressions that vary inside cells. The default is what FFCx
            takes for both terms in one integral.
        positive: For a preconditioner: use a modest rule with positive weights.
    """
    source, mesh = host.source, host.mesh
    given = {"mass": mass, "stiffness": stiffness}
    derivatives = {"mass": None, "stiffness": DERIVATIVES[host.family]}
    with together(source.comm):
        integration.as_quadrature_degree(degree, 0)
        for name, value in given.items():
            if is_ufl(value):
                tensor = derivatives[name] and operator_tensor(derivatives[name], *[mesh.dim] * 2)
                _check(source, value, name, mesh.dim if tensor is None else len(tensor))
                given[name] = value if (plain := _stored_values(value)) is None else plain
    pending = [name for name, value in given.items() if is_ufl(value)]
    if len(set(source.comm.allgather(tuple(pending)))) > 1:
        raise ValueError("a coefficient is a UFL expression on some ranks only; give it on all")
    varying = [name for name in pending if not is_constant(given[name])]
    if varying:
        if degree is None:
            # UFL's estimate can be vast, and a preconditioner needs no such accuracy.
            degree = min(_estimate(host, given), 2 * host.degree + 2 if positive else 10**9)
        rule = _default_rule(source, degree)
        if positive and rule[1].min() <= 0:
            rule = integration.rule(mesh.dim, degree)
    for name in pending:
        points = rule[0] if name in varying else np.full((1, mesh.dim + 1), 1 / (mesh.dim + 1))
        values = _evaluate(host, given[name], points, name)
        sampled = name in varying and len(points) > 1
        given[name] = Sampled(*rule, values) if sampled else _by_cell(values[..., 0])
    with together(source.comm):
        both = [make_term(mesh, name, derivatives[name], mesh.dim, given[name]) for name in given]
    # Two coefficients that vary are assembled in one pass, so they need the same points.
    shared = next((term.rule for term in both if term.rule is not None), None)
    return replace(both[0], rule=shared), replace(both[1], rule=shared)


def _check(mesh: Any, expression: Any, name: str, size: int | None = None) -> None:
    ufl = load("ufl")
    if ufl.algorithms.extract_arguments(expression) or expression.ufl_free_indices:
        raise ValueError(f"{name} holds a test or a trial function, or a free index; leave it out")
    if size is not None and expression.ufl_shape not in ((), (size, size)):
        tensors = f" or a tensor {(size, size)}" if size > 1 else ""
        raise ValueError(f"{name} has shape {expression.ufl_shape}; give a scalar{tensors}")
    for function in ufl.algorithms.extract_coefficients(expression):
        Q = function.function_space
        if not versions.same_mesh(Q.mesh, mesh):
            raise ValueError(f"{name} is on another mesh; interpolate it to DG0 on this one")
        element = Q.ufl_element()
        if function is expression and element.embedded_superdegree == 0 and not _is_dg0(element):
            raise ValueError(
                f"{name} is in a {element.family_name} space of degree 0, whose DoFs are not the "
                "tensor's entries; interpolate it to a DG0 space of the same shape"
            )


def _is_dg0(element: Any) -> bool:
    return (
        element.embedded_superdegree == 0
        and not element.is_mixed
        and element.map_type == basix.MapType.identity
    )


def _stored_values(expression: Any) -> Array | None:
    """Return plain numbers, a Constant's value, or a DG0 function's value or tensor by cell."""
    fem = load("dolfinx.fem")
    if isinstance(expression, fem.Constant):
        return expression.value
    if not is_ufl(numbers := numbers_of(expression)):
        return numbers
    if not isinstance(expression, fem.Function) or not _is_dg0(expression.ufl_element()):
        return None
    Q = expression.function_space
    if Q.dofmap.list.shape[1] != 1:
        return None
    values = expression.x.array.reshape(-1, Q.dofmap.bs)[Q.dofmap.list[:, 0]]
    if Q.ufl_element().is_symmetric:
        # Only the lower triangle is stored, row by row.
        high, low = (pick(*np.indices(expression.ufl_shape)) for pick in (np.maximum, np.minimum))
        return values[:, high * (high + 1) // 2 + low]
    return values.reshape(len(values), *expression.ufl_shape)


def _estimate(host: Host, given: dict[str, Any]) -> int:
    algorithms = load("ufl.algorithms")
    degrees = [
        algorithms.estimate_total_polynomial_degree(algorithms.expand_derivatives(value))
        if is_ufl(value)
        else 4 * callable(value)
        for value in given.values()
    ]
    degree = 2 * host.degree + max(degrees[0], degrees[1] - 2 * is_ufl(given["stiffness"]))
    return min(degree, integration.MAX_QUADRATURE_DEGREE)


def _default_rule(mesh: Any, degree: int) -> tuple[Array, Array]:
    points, weights = basix.make_quadrature(mesh.basix_cell(), degree)
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()


def _evaluate(host: Host, expression: Any, barycentric: Array, name: str) -> Array:
    """Return a UFL expression at points of this rank's own cells, (s, s, ncells, npoints)."""
    source, cells = host.source, np.arange(host.mesh.topology.owned, dtype=np.int32)
    ufl, real = load("ufl"), source.geometry.x.dtype
    is_complex = np.dtype(load("dolfinx").default_scalar_type).kind == "c"
    leaves = ufl.algorithms.extract_coefficients(expression)
    dtype = (
        leaves[0].dtype if leaves else np.result_type(real, np.complex64 if is_complex else real)
    )
    source.topology.create_entity_permutations()
    compiled = load("dolfinx.fem").Expression(
        expression, barycentric[:, 1:].astype(real), comm=source.comm, dtype=dtype
    )
    side = (*expression.ufl_shape, 1)[0]
    with together(source.comm):
        values = compiled.eval(source, cells).reshape(len(cells), len(barycentric), side, side)
        return as_numbers(values, name).transpose(2, 3, 0, 1)


def _by_cell(values: Array) -> Array:
    return values[0, 0] if len(values) == 1 else np.moveaxis(values, 2, 0)
