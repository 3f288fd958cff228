"""What ``basix-tn run`` changes in the modules that a script imports, once it has imported them."""

import importlib.abc
import importlib.util
import sys
from collections.abc import Callable
from typing import Any


def prepare(swap: bool, auto: bool) -> None:
    """Put our elements, kernels and solver in place, here and in the workers that start here."""

    def elements(_: Any) -> None:
        from basix_tn_elements.elements import registration

        registration.register(replace=swap)

    def forms(jit: Any) -> None:
        from basix_tn_elements.fenicsx.forms import hook

        hook.install(jit, everywhere=True)

    def solvers(name: str) -> Callable[[Any], None]:
        module = "basix_tn_elements.fenicsx.scripts.patches"
        return lambda loaded: getattr(importlib.import_module(module), name)(loaded)

    def workers(spawn: Any) -> None:
        original, ours = spawn.get_preparation_data, {"basix_tn": _Prepare(swap, auto)}
        spawn.get_preparation_data = lambda name: original(name) | ours

    on_import("basix.ufl", elements)
    on_import("dolfinx.jit", forms)
    if auto:
        on_import("dolfinx.fem.petsc", solvers("patch_dolfinx"))
        on_import("slepc4py.lib", solvers("patch_slepc"))
    # A worker unpickles its data before it imports the script; a fork server must not do so first.
    on_import("multiprocessing.spawn", workers)
    on_import("multiprocessing.forkserver", lambda server: server.set_forkserver_preload([]))


def on_import(name: str, action: Callable[[Any], None]) -> None:
    """Act on a module now, or when it has been imported."""
    if name in sys.modules:
        action(sys.modules[name])
    else:
        sys.meta_path.insert(0, _Watcher(name, action))


class _Prepare:
    def __init__(self, *flags: bool) -> None:
        self.flags = flags

    def __reduce__(self) -> tuple[Any, ...]:
        return prepare, self.flags


class _Watcher(importlib.abc.MetaPathFinder):
    def __init__(self, name: str, action: Callable[[Any], None]) -> None:
        self.name, self.action, self.is_looking = name, action, False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != self.name or self.is_looking:
            return None
        self.is_looking = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self.is_looking = False
        if spec is None:
            return None
        execute = spec.loader.exec_module

        # A script may only ask whether the module is there, so this waits until it is run.
        def execute_and_act(module: Any) -> None:
            execute(module)
            if self in sys.meta_path:
                sys.meta_path.remove(self)
                parent, _, last = name.rpartition(".")
                setattr(sys.modules[parent], last, module)
                self.action(module)

        spec.loader.exec_module = execute_and_act
        return spec
