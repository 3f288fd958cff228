"""Our compiler in place of ``dolfinx.jit.ffcx_jit``, through which DOLFINx compiles every form."""

import functools
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any
from weakref import WeakValueDictionary

from basix_tn_elements.fenicsx import versions
from basix_tn_elements.fenicsx.libraries import load
from basix_tn_elements.support.notices import warn

# How many forms were left to FFCx for each reason, and under None how many were not.
tally: Counter[str | None] = Counter()
# The test spaces of the forms that a script has compiled, for as long as it holds them.
spaces: WeakValueDictionary[int, Any] = WeakValueDictionary()
_inside = ContextVar("inside", default=False)


class _Hook:
    """Once in place it stays, and passes on whatever is not asked of us."""

    everywhere = False

    def __init__(self, original: Any) -> None:
        functools.update_wrapper(self, original)
        self.original = original

    def __call__(self, comm: Any, ufl_object: Any, *args: Any, **kwargs: Any) -> Any:
        if (_Hook.everywhere or _inside.get()) and isinstance(ufl_object, load("ufl").Form):
            for V in (test.ufl_function_space() for test in ufl_object.arguments()[:1]):
                spaces[id(V)] = V
            if untested := versions.untested_for_forms():
                _warn_once(untested)
                tally[f"{untested} is not tested"] += 1
            elif compiled := self._compile(comm, ufl_object, *args, **kwargs):
                return compiled
        return self.original(comm, ufl_object, *args, **kwargs)

    def _compile(
        self, comm: Any, form: Any, form_compiler_options: Any = None, jit_options: Any = None
    ) -> Any:
        from basix_tn_elements.fenicsx.forms.compiler import UnsupportedError, compile_form

        try:
            linked = compile_form(comm, form, form_compiler_options, jit_options, self.original)
        except UnsupportedError as reason:
            tally[str(reason)] += 1
            return None
        tally[None] += 1
        return linked.record, linked, (None, None)


@functools.cache
def _warn_once(untested: str) -> None:
    warn(f"our form kernels are not tested with {untested}, so FFCx compiles all forms")


def install(jit: Any, everywhere: bool | None = None) -> None:
    """Put the hook into the module ``dolfinx.jit``, and say whether it takes every form."""
    if not isinstance(jit.ffcx_jit, _Hook):
        jit.ffcx_jit = _Hook(jit.ffcx_jit)
    if everywhere is not None:
        _Hook.everywhere = everywhere


@contextmanager
def accelerated() -> Iterator[None]:
    """Take the forms that this thread compiles meanwhile."""
    versions.require_release()
    install(load("dolfinx.jit"))
    token = _inside.set(True)
    try:
        yield
    finally:
        _inside.reset(token)


def form(form: Any, *args: Any, **kwargs: Any) -> Any:
    """Compile as ``dolfinx.fem.form`` does, with our kernels for the terms that they take.

    Those are the cell terms of a bilinear form in the values, curls and divergences of BDM, RT and
    both Nédélec families, with any coefficient. FFCx compiles the rest into the same
    ``dolfinx.fem.Form``. `explain` says which is which.
    """
    with accelerated():
        return load("dolfinx.fem").form(form, *args, **kwargs)


def accelerate(on: bool = True) -> None:
    """Have every form that DOLFINx compiles from now on go through `form`, or stop that.

    Forms that are already compiled stay as they are.
    """
    versions.require_release()
    install(load("dolfinx.jit"), bool(on))
