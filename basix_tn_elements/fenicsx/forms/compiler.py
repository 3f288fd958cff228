"""Compiling a form with our kernels, or saying why FFCx keeps all of it."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl

from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.forms import library, recipes
from basix_tn_elements.fenicsx.forms.analysis import Integral, analyse, is_worthwhile, remainder
from basix_tn_elements.fenicsx.forms.blocks import blocks_of
from basix_tn_elements.fenicsx.forms.expansion import UnsupportedError
from basix_tn_elements.fenicsx.forms.plans import Linked
from basix_tn_elements.fenicsx.forms.recipes import Recipe, job_of, part_of
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.fenicsx.ranks import together

Options = dict[str, Any]

TOO_SMALL = "FFCx is as fast for so few DoFs in a cell"
OTHER_TERMS = "other elements or derivatives"
_linked: dict[str, Linked] = {}


def read(form: Any, options: Options) -> list[Integral]:
    """Return a form's cell integrals, given FFCx's options, or raise `UnsupportedError`."""
    if untested := versions.untested_for_forms():
        raise UnsupportedError(f"{untested} is not tested")
    dtype = np.dtype(options["scalar_type"])
    if dtype not in (np.float64, np.complex128):
        raise UnsupportedError("it is in single precision")
    if options.get("part", "full") != "full" or options.get("language", "C") != "C":
        raise UnsupportedError("FFCx is asked for a part of it, or for another language")
    try:
        return analyse(form, dtype.kind == "c")
    except UnsupportedError:
        raise
    except versions.form_errors() as error:  # if it is wrong, FFCx will say how
        raise UnsupportedError(f"we could not read it ({type(error).__name__})") from error


def compile_form(
    comm: Any, form: Any, given: Any, jit_options: Any, ffcx_jit: Callable[..., Any]
) -> Linked:
    """Return what DOLFINx needs of a form, or raise `UnsupportedError` on all ranks."""
    options, jit = load("ffcx").get_options(given), load("dolfinx.jit").get_options(jit_options)
    if len(form.arguments()) != 2:
        raise UnsupportedError("it is not bilinear")
    key = repr((form.signature(), sorted(options.items()), sorted(jit.items()), _rules(form)))
    # A rank may know the form from another communicator, and must still join the others.
    if all(comm.allgather(key in _linked)):
        return _linked[key]
    folder = jit["cache_dir"]
    if not all(comm.allgather(bool(recipe := recipes.recall(folder, key)))) or recipe is None:
        recipe = _recipe(comm, form, options, jit, lambda f: ffcx_jit(comm, f, given, jit_options))
        if comm.rank == 0:
            recipes.remember(folder, key, recipe)
    if recipe.reason:
        raise UnsupportedError(recipe.reason)
    with _or_ffcx():
        path = load("dolfinx.jit").mpi_jit_decorator(library.build)(comm, folder)
        with together(comm):
            linked = Linked(form, recipe, np.dtype(options["scalar_type"]), path)
    return _linked.setdefault(key, linked)


def _rules(form: Any) -> list[bytes]:
    """A form's signature has its arrays as they print: rounded, and cut short."""
    arrays = [value for integral in form.integrals() for value in integral.metadata().values()]
    for function in (*form.arguments(), *form.coefficients()):
        if getattr(element := function.ufl_element(), "has_custom_quadrature", False):
            arrays += element.custom_quadrature()
    return [np.asarray(array).tobytes() for array in arrays]


@contextmanager
def _or_ffcx() -> Iterator[None]:
    try:
        yield
    except versions.form_errors() as error:
        raise UnsupportedError(f"its parts did not compile ({type(error).__name__})") from error


def _recipe(comm: Any, form: Any, options: Options, jit: Options, ffcx: Any) -> Recipe:
    refusal = None
    try:
        integrals = read(form, options)
        if not any(is_worthwhile(slots) for integral in integrals for slots in integral.tensors):
            raise UnsupportedError(
                TOO_SMALL if any(i.tensors for i in integrals) else f"it has only {OTHER_TERMS}"
            )
    except UnsupportedError as error:
        refusal = str(error), error.__cause__ is not None
    if refusals := list(filter(None, comm.allgather(refusal))):
        reason, may_pass = refusals[0]
        if may_pass:  # such as a lack of memory, which no later run should inherit
            raise UnsupportedError(reason)
        return Recipe([], reason=reason)
    with _or_ffcx():
        return _compile(comm, form, integrals, options, jit, ffcx)


def _compile(
    comm: Any, form: Any, integrals: list[Integral], options: Options, jit: Options, ffcx: Any
) -> Recipe:
    with together(comm):
        blocks = [block for integral in integrals for block in blocks_of(integral)]
        left = [integral for integral in form.integrals() if integral.integral_type() != "cell"]
        for integral in integrals:
            if (source := remainder(integral, form.arguments())) is not None:
                left += [
                    source.reconstruct(subdomain_id="everywhere" if i < 0 else i)
                    for i in integral.ids
                ]
    # FFCx's cache knows a set of points by its printed form, which is rounded and cut short.
    stamp = hashlib.sha256(b"".join(block.points.tobytes() for block in blocks)).hexdigest()

    def compile_ours() -> Any:
        expressions = [(block.values, block.points) for block in blocks]
        compile_all = load("ffcx.codegeneration.jit").compile_expressions
        return compile_all(expressions, options=options | {"tn_points": stamp}, **jit)[:2]

    records, module = load("dolfinx.jit").mpi_jit_decorator(compile_ours)(comm)
    other = ufl.Form(left)
    rest = part_of(form, other, *ffcx(other)[:2]) if left else None
    with together(comm):
        pairs = zip(blocks, records, strict=True)
        return Recipe([job_of(b, part_of(form, b.values, r, module)) for b, r in pairs], rest)
