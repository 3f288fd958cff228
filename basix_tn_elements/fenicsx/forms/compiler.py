"""Compiling a form with our kernels, or saying why FFCx keeps all of it."""

import hashlib
import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import ufl

from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.forms import library
from basix_tn_elements.fenicsx.forms.analysis import Integral, analyse, is_worthwhile, remainder
from basix_tn_elements.fenicsx.forms.blocks import blocks_of
from basix_tn_elements.fenicsx.forms.expansion import UnsupportedError
from basix_tn_elements.fenicsx.forms.parts import Job, job_of, part_of
from basix_tn_elements.fenicsx.forms.plans import Linked
from basix_tn_elements.fenicsx.libraries import load

Options = dict[str, Any]

TOO_SMALL = "FFCx is as fast for so few DoFs in a cell"
OTHER_TERMS = "other elements or derivatives"
# By signature, why a form that we could read was left to FFCx after all.
failures: dict[str, str] = {}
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
    """Return what DOLFINx needs of a form, or raise `UnsupportedError` on all ranks.

    The ranks' forms may differ, so no collective call depends on one.
    """
    options, jit = load("ffcx").get_options(given), load("dolfinx.jit").get_options(jit_options)
    if comm.allreduce(len(form.arguments()) != 2):
        raise UnsupportedError("it is not bilinear")
    key = repr((form.signature(), sorted(options.items()), sorted(jit.items()), _rules(form)))
    # A rank may know the form from another communicator, and must still join the others.
    if not comm.allreduce(key not in _linked):
        return _linked[key]
    integrals, refusal = [], None
    try:
        integrals = read(form, options)
        if not any(is_worthwhile(slots) for integral in integrals for slots in integral.tensors):
            refusal = (
                TOO_SMALL if any(i.tensors for i in integrals) else f"it has only {OTHER_TERMS}"
            )
    except UnsupportedError as error:
        refusal = str(error)
    if refusal := next(filter(None, comm.allgather(refusal)), None):
        raise UnsupportedError(refusal)
    folder = jit["cache_dir"] / f"tn_{hashlib.sha256(key.encode()).hexdigest()[:32]}"
    own = jit | {"cache_dir": folder}

    def build() -> Linked:
        with _compiling(folder):
            jobs = _jobs(form, integrals, options, own)
            alone = load("mpi4py.MPI").COMM_SELF
            rests = [
                part_of(form, f, *ffcx_jit(alone, f, given, own)[:2])
                for f in _rests(form, integrals)
            ]
        return Linked(
            form, jobs, rests, np.dtype(options["scalar_type"]), library.build(jit["cache_dir"])
        )

    try:
        linked = load("dolfinx.jit").mpi_jit_decorator(build)(comm)
    except versions.form_errors() as error:
        failures[form.signature()] = f"its parts did not compile ({type(error).__name__})"
        raise UnsupportedError(failures[form.signature()]) from error
    failures.pop(form.signature(), None)
    return _linked.setdefault(key, linked)


def _rules(form: Any) -> list[Any]:
    """A form's signature has its arrays as they print: rounded, and cut short."""

    def exact(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return list(map(exact, value))
        return value.tobytes() if isinstance(value, np.ndarray) and value.dtype != object else None

    arrays = [value for integral in form.integrals() for value in integral.metadata().values()]
    for function in (*form.arguments(), *form.coefficients()):
        if getattr(element := function.ufl_element(), "has_custom_quadrature", False):
            arrays += element.custom_quadrature()
    return exact(arrays)


@contextmanager
def _compiling(folder: Path) -> Iterator[None]:
    """Hold a form's folder. A source with no module then comes from a compiler that was killed.

    FFCx would wait for it until its timeout, and keeps the root logger's handlers if it fails.
    """
    handlers, done = logging.root.handlers.copy(), folder / "done"
    with ExitStack() as stack:
        stack.callback(setattr, logging.root, "handlers", handlers)
        if not done.exists():
            folder.mkdir(parents=True, exist_ok=True)
            with suppress(ImportError, OSError):  # not every system has locks
                import fcntl

                fcntl.flock(stack.enter_context((folder / "lock").open("w")), fcntl.LOCK_EX)
                for source in folder.glob("*.c"):
                    if not source.with_suffix(".c.cached").exists():
                        source.unlink()
        yield
        if not done.exists():
            done.touch()


def _jobs(form: Any, integrals: list[Integral], options: Options, jit: Options) -> list[Job]:
    blocks = [block for integral in integrals for block in blocks_of(integral)]
    # FFCx names an expression by its signature, so those that differ only in their data share code.
    sign = load("ffcx.naming").compute_signature
    names = [(sign([(b.values, b.points)], ""), b.points.tobytes()) for b in blocks]
    unique = {name: (block.values, block.points) for name, block in zip(names, blocks, strict=True)}
    compile_all = load("ffcx.codegeneration.jit").compile_expressions
    records, module = compile_all(list(unique.values()), options=options, **jit)[:2]
    compiled = dict(zip(unique, records, strict=True))
    pairs = zip(blocks, names, strict=True)
    return [
        job_of(block, part_of(form, block.values, compiled[name], module)) for block, name in pairs
    ]


def _rests(form: Any, integrals: list[Integral]) -> list[Any]:
    """Return forms of the terms that FFCx keeps. It would let a rule of one point reach others."""
    groups = [[integral for integral in form.integrals() if integral.integral_type() != "cell"]]
    for integral in integrals:
        if (source := remainder(integral, form.arguments())) is not None:
            if len(integral.points) == 1:
                groups.append([])
            groups[-(len(integral.points) == 1)] += [
                source.reconstruct(subdomain_id="everywhere" if i < 0 else i) for i in integral.ids
            ]
    return [ufl.Form(group) for group in groups if group]
