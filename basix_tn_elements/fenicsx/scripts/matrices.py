"""Which spaces and which form a script's matrix belongs to."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

import ufl

from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.forms import hook

_ORIGIN = "basix_tn_origin"


@dataclass(eq=False)
class Origin:
    """The space of each block of a matrix, and the UFL form if a ``LinearProblem`` holds it."""

    spaces: list[Any]
    form: Any = None

    @property
    def suits_ilu(self) -> bool:
        """Whether the form is of one field, and is a mass or is on a Lagrange space."""
        if (
            not isinstance(self.form, ufl.Form)
            or (element := self.spaces[0].ufl_element()).is_mixed
        ):
            return False
        extract, lowered = ufl.algorithms.extract_type, ufl.algorithms.expand_derivatives(self.form)
        return element.pullback == ufl.identity_pullback or not any(
            extract(gradient, ufl.Argument) for gradient in extract(lowered, ufl.classes.Grad)
        )


# By their rows and their identity, for a matrix that a script has made from others.
_living: WeakValueDictionary[tuple[int, int], Origin] = WeakValueDictionary()


def note_spaces(matrix: Any, forms: Any) -> Any:
    """Keep the spaces of compiled C++ forms on their new matrix, and return that."""
    rows = forms if isinstance(forms, list) else [[forms]]
    tests = [next((f.function_spaces[0] for f in row if f is not None), None) for row in rows]
    spaces = [next((V for V in hook.spaces.values() if versions.wraps(V, W)), None) for W in tests]
    if not any(V is None for V in spaces) and len(set(matrix.getSize())) == 1:
        matrix.setAttr(_ORIGIN, origin := Origin(spaces))
        _living[matrix.getSize()[0], id(origin)] = origin
    return matrix


def note_form(matrix: Any, form: Any) -> None:
    """Keep a UFL form on its matrix."""
    if origin := matrix.getAttr(_ORIGIN):
        origin.form = form


def form_of(matrix: Any) -> Any:
    """Return the UFL form that was kept on a matrix, or None."""
    return (origin := matrix.getAttr(_ORIGIN)) and origin.form


def origin_of(matrices: list[Any]) -> Origin:
    """Return the origin of the first matrix that has one. This is collective.

    A copy or a sum has lost it, and takes that of another matrix of its size. If that is a wrong
    guess, multigrid fails its residual check, and the matrix is factorised.
    """
    matrix = matrices[0]
    origin = next(filter(None, (A.getAttr(_ORIGIN) for A in matrices)), None)
    if origin is None:
        others = [other for (size, _), other in _living.items() if size == matrix.getSize()[0]]
        origin = Origin(others[-1].spaces) if others else None
    maps = [V.dofmap for V in origin.spaces] if origin else []
    size = sum(dofmap.index_map.size_local * dofmap.index_map_bs for dofmap in maps)
    fits = origin and size == matrix.getLocalSize()[0]
    fits = fits and origin.spaces[0].mesh.comm.size == matrix.comm.size  # type: ignore[union-attr]
    return Origin([]) if matrix.comm.tompi4py().allreduce(not fits) or not origin else origin
