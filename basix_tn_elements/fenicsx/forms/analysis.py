"""Which terms of a form our kernels take, and what is left for FFCx."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from ufl import classes

from basix_tn_elements.core.differential import DERIVATIVES, operator_tensor
from basix_tn_elements.elements.arguments import cell_name
from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.forms.expansion import (
    INTEGERS,
    TOO_LONG,
    Atom,
    Expander,
    Sum,
    UnsupportedError,
)
from basix_tn_elements.fenicsx.spaces.recognition import piola_family
from basix_tn_elements.support.arrays import Array

# With fewer DoFs than this in a cell, FFCx's unrolled code is as fast.
FEWEST_DOFS = 8
# Past this many products, the terms that go back to FFCx cost it more multiplied out than we gain.
_MOST_FOREIGN = 300
_FOREIGN = (classes.CoordinateDerivative, classes.BaseFormOperator)
_NOT_IN_CELLS = (
    classes.Restricted,
    classes.GeometricFacetQuantity,
    classes.CellAvg,
    classes.FacetAvg,
    classes.QuadratureWeight,
)


class Part(NamedTuple):
    """An element within an argument's, with its first component and its first DoF there."""

    element: Any
    family: str | None
    component: int
    dof: int


class Slot(NamedTuple):
    """The values of a part's functions, or their curls or divergences."""

    part: Part
    derivative: bool

    @property
    def name(self) -> str:
        """ "value", "curl" or "div"."""
        return DERIVATIVES[str(self.part.family)] if self.derivative else "value"

    @property
    def tensor(self) -> Array:
        """The operator tensor of the derivative."""
        dim = self.part.element.reference_value_size
        return operator_tensor(DERIVATIVES[str(self.part.family)], dim, dim)

    @property
    def size(self) -> int:
        """The number of components."""
        return len(self.tensor) if self.derivative else self.part.element.reference_value_size


class Entry(NamedTuple):
    """One component of a slot."""

    slot: Slot
    row: int


@dataclass(eq=False)
class Integral:
    """One cell integral of a form, as FFCx would integrate it.

    Attributes:
        ids: Its subdomains; −1 is all cells.
        points: The rule's points.
        weights: Its weights.
        tensors: For a test slot and a trial slot, the matrix of UFL scalars between them.
        others: The remaining terms, by test and trial `Atom` or `Entry`, with UFL scalars.
        source: The UFL integral with its rule written out.
    """

    ids: tuple[int, ...]
    points: Array
    weights: Array
    source: Any
    tensors: dict[tuple[Slot, Slot], list[list[Any]]] = field(default_factory=dict)
    others: dict[tuple[Any, Any], Any] = field(default_factory=dict)


def parts_of(argument: Any) -> list[Part]:
    """List the elements within an argument's."""
    domain, parts, component, dof = argument.ufl_function_space().ufl_domain(), [], 0, 0
    pending = [argument.ufl_element()]
    while pending:
        if (element := pending.pop(0)).is_mixed:
            pending[:0] = element.sub_elements
            continue
        parts.append(Part(element, piola_family(element), component, dof))
        component, dof = (
            component + ufl.FunctionSpace(domain, element).value_size,
            dof + element.dim,
        )
    return parts


def analyse(form: Any, is_complex: bool) -> list[Integral]:
    """Split the cell integrals of a form, or raise `UnsupportedError` to say why not."""
    arguments = form.arguments()
    if [argument.number() for argument in arguments] != [0, 1]:
        raise UnsupportedError("it is not bilinear")
    if len(versions.domains_of(form)) != 1:
        raise UnsupportedError("it spans several meshes")
    domain, cargo = form.ufl_domain(), form.ufl_domain().ufl_cargo()
    if cell_name(domain.ufl_cell()) not in ("triangle", "tetrahedron") or (
        cargo is not None and versions.has_mixed_cells(cargo)
    ):
        raise UnsupportedError("its cells are not triangles or tetrahedra")
    if len(set(versions.dimensions(domain))) > 1:
        raise UnsupportedError("its mesh is a surface")
    parts = [parts_of(argument) for argument in arguments]
    if not any(part.family for listed in parts for part in listed):
        raise UnsupportedError("its elements are not BDM, RT or Nédélec")
    if not (cells := form.integrals_by_type("cell")):
        raise UnsupportedError("it has no cell integral")
    if any(ufl.algorithms.analysis.extract_type(form, kind) for kind in _FOREIGN):
        raise UnsupportedError("it holds a shape derivative or an external operator")
    integrals = []
    for source, degree in versions.prepared_integrals(ufl.Form(cells), arguments, is_complex):
        if ufl.algorithms.analysis.extract_type(source, _NOT_IN_CELLS):
            raise UnsupportedError("a cell integral holds a facet quantity or an average")
        integrals.append(integral := _with_rule(source, degree))
        _split(integral, parts, is_complex)
    return integrals


def is_worthwhile(slots: tuple[Slot, Slot]) -> bool:
    """Tell whether our kernel is the faster for a term."""
    return min(slot.part.element.dim for slot in slots) >= FEWEST_DOFS


def remainder(integral: Integral, arguments: tuple[Any, ...]) -> Any:
    """Return the UFL integral of the terms that go to FFCx, or None."""
    if not any(map(is_worthwhile, integral.tensors)):
        return integral.source
    terms = dict(integral.others)
    for (test, trial), tensor in integral.tensors.items():
        for i, j in () if is_worthwhile((test, trial)) else np.ndindex(test.size, trial.size):
            terms[Entry(test, i), Entry(trial, j)] = tensor[i][j]
    integrand = sum(
        factor * _as_ufl(arguments[1], trial) * ufl.conj(_as_ufl(arguments[0], test))
        for (test, trial), factor in terms.items()
    )
    return integral.source.reconstruct(integrand=integrand) if terms else None


def _as_ufl(argument: Any, atom: Atom | Entry) -> Any:
    if isinstance(atom, Entry):
        return sum(weight * _as_ufl(argument, part) for part, weight in _atoms(atom))
    index = tuple(map(int, np.unravel_index(atom.component, argument.ufl_shape))) + atom.axes
    for _ in atom.axes:
        argument = ufl.grad(argument)
    return argument[index] if index else argument


def _atoms(entry: Entry) -> Iterator[tuple[Atom, float]]:
    first = entry.slot.part.component
    if not entry.slot.derivative:
        yield Atom(first + entry.row), 1.0
        return
    tensor = entry.slot.tensor[entry.row]
    for axis, component in np.argwhere(tensor).tolist():
        yield Atom(first + component, (axis,)), float(tensor[axis, component])


def _with_rule(source: Any, degree: int) -> Integral:
    """Choose the rule as FFCx does."""
    metadata, cell = (
        dict(source.metadata()),
        basix.CellType[cell_name(source.ufl_domain().ufl_cell())],
    )
    metadata["quadrature_degree"] = degree
    elements = ufl.algorithms.extract_elements(source)
    if rules := [e.custom_quadrature() for e in elements if e.has_custom_quadrature]:
        if not all(
            np.allclose(a, b) for rule in rules for a, b in zip(rule, rules[0], strict=True)
        ):
            raise UnsupportedError("its quadrature elements differ")
        metadata |= {
            "quadrature_rule": "custom",
            "quadrature_points": rules[0][0],
            "quadrature_weights": rules[0][1],
        }
    scheme, polyset = metadata.get("quadrature_rule", "default"), basix.PolysetType.standard
    if any(
        e.polyset_type != polyset
        for e in (a.ufl_element() for a in ufl.algorithms.extract_arguments(source))
    ):
        raise UnsupportedError("it holds a macro element")
    if scheme == "custom":
        points, weights = metadata["quadrature_points"], metadata["quadrature_weights"]
    elif scheme == "vertex":
        points = basix.geometry(cell)
        weights = np.full(len(points), basix.cell.volume(cell) / len(points))
    else:
        kind = basix.quadrature.string_to_type(scheme)
        points, weights = basix.make_quadrature(cell, metadata["quadrature_degree"], kind)
    ids = tuple(-1 if i == "otherwise" else int(i) for i in source.subdomain_id())
    if any(i != "otherwise" and i < 0 for i in source.subdomain_id()):
        raise UnsupportedError("a subdomain's tag is negative")
    points, weights = (np.array(given, dtype=np.float64, order="C") for given in (points, weights))
    return Integral(ids, points, weights, source.reconstruct(metadata=metadata))


def _split(integral: Integral, parts: list[list[Part]], is_complex: bool) -> None:
    expander = Expander(integral.source.integrand(), is_complex)
    terms = _gather(_gather(expander.terms, parts[0], 1), parts[1], 2)
    foreign = sum(not (isinstance(key[1], Entry) and isinstance(key[2], Entry)) for key in terms)
    if foreign and expander.divides_by_integer:
        raise UnsupportedError(INTEGERS)
    if _MOST_FOREIGN < foreign < len(terms):
        raise UnsupportedError(TOO_LONG)
    polynomials = defaultdict(list)
    for (monomial, test, trial), number in sorted(terms.items(), key=lambda item: item[0][0]):
        polynomials[test, trial].append((monomial, number))
    for (test, trial), polynomial in polynomials.items():
        if isinstance(test, Entry) and isinstance(trial, Entry):
            zeros = [[ufl.as_ufl(0)] * trial.slot.size for _ in range(test.slot.size)]
            tensor = integral.tensors.setdefault((test.slot, trial.slot), zeros)
            tensor[test.row][trial.row] = expander.expression(polynomial)
        else:
            integral.others[test, trial] = expander.expression(polynomial)


def _gather(terms: Sum, parts: list[Part], side: int) -> Sum:
    """Turn one argument's atoms into entries, where they are values, or add up to a curl or div."""
    found: Sum = {}
    gradients: dict[Any, dict[Atom, complex]] = defaultdict(dict)

    def put(key: Any, atom: Any, number: complex) -> None:
        found[(*key[:side], atom, *key[side + 1 :])] = number

    for key, number in terms.items():
        atom: Any = key[side]
        part = next(part for part in reversed(parts) if part.component <= atom.component)
        if part.family is None or len(atom.axes) > 1:
            found[key] = number
        elif atom.axes:
            gradients[Slot(part, True), (*key[:side], None, *key[side + 1 :])][atom] = number
        else:
            put(key, Entry(Slot(part, False), atom.component - part.component), number)
    for (slot, key), numbers in gradients.items():
        rows: dict[Entry, complex] = {}
        expected: dict[Atom, complex] = {}
        for entry in (Entry(slot, row) for row in range(slot.size)):
            first, sign = next(_atoms(entry))
            if first in numbers:
                rows[entry] = sign * numbers[first]
                expected |= {atom: weight * rows[entry] for atom, weight in _atoms(entry)}
        for atom, number in (rows if expected == numbers else numbers).items():
            put(key, atom, number)
    return found
