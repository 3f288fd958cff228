"""``basix-tn run``: a script with our elements and kernels, and a report of what that changed."""

import importlib.abc
import importlib.util
import os
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from basix_tn_elements.elements import registration
from basix_tn_elements.fenicsx.forms import hook

_RANKS = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK", "MV2_COMM_WORLD_RANK")


def run_script(target: str, arguments: list[str], module: bool, swap: bool, quiet: bool) -> None:
    """Run as ``python script arguments`` or ``python -m module arguments`` would."""
    prepare(swap)
    sys.argv = [target, *arguments]
    sys.path.insert(0, os.getcwd() if module else str(Path(target).resolve().parent))
    process = os.getpid()
    try:
        if module:
            runpy.run_module(target, run_name="__main__", alter_sys=True)
        else:
            runpy.run_path(target, run_name="__main__")
    finally:
        if not quiet and os.getpid() == process and _is_first_rank():
            print(*(f"basix-tn: {line}" for line in report()), sep="\n", file=sys.stderr)


def prepare(swap: bool) -> None:
    """Put our elements and kernels in place, here and in the workers that this process starts."""
    registration.register(replace=swap)

    def tell_workers(spawn: Any) -> None:
        original = spawn.get_preparation_data
        spawn.get_preparation_data = lambda name: original(name) | {"basix_tn": _Prepare(swap)}

    # Before it imports DOLFINx, the script may set up MPI or PETSc.
    _on_import("dolfinx.jit", lambda jit: hook.install(jit, everywhere=True))
    # A worker unpickles its data before it imports the script; a fork server must not do so first.
    _on_import("multiprocessing.spawn", tell_workers)
    _on_import("multiprocessing.forkserver", lambda server: server.set_forkserver_preload([]))


def _on_import(name: str, action: Callable[[Any], None]) -> None:
    if name in sys.modules:
        action(sys.modules[name])
    else:
        sys.meta_path.insert(0, _Watcher(name, action))


class _Prepare:
    def __init__(self, swap: bool) -> None:
        self.swap = swap

    def __reduce__(self) -> tuple[Any, ...]:
        return prepare, (self.swap,)


class _Watcher(importlib.abc.MetaPathFinder):
    """Acts on a module when the script imports it."""

    def __init__(self, name: str, action: Callable[[Any], None]) -> None:
        self.name, self.action = name, action

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != self.name:
            return None
        sys.meta_path.remove(self)
        spec: Any = importlib.util.find_spec(name)
        execute = spec.loader.exec_module

        def execute_and_hook(module: Any) -> None:
            execute(module)
            self.action(module)

        spec.loader.exec_module = execute_and_hook
        return spec


def report() -> list[str]:
    """Say what was swapped and what was accelerated."""
    swapped, kept = (
        [name for name, ours in registration.seen if ours == side] for side in (True, False)
    )
    lines = [
        f"swapped for the t-n basis: {', '.join(swapped) or 'none'}; "
        f"kept: {', '.join(kept) or 'none'}"
    ]
    others = {reason: count for reason, count in hook.tally.items() if reason != hook.ACCELERATED}
    lines.append(f"{hook.tally[hook.ACCELERATED]} of {hook.tally.total()} forms accelerated")
    lines += [f"{count} left to FFCx, as {reason}" for reason, count in others.items()]
    if swapped:
        lines.append(
            f"coefficient vectors of {' and '.join(swapped)} that were saved without this "
            "command mean "
            "something else under it, and the other way round; to keep them, pass --keep-basis"
        )
    return lines


def _is_first_rank() -> bool:
    MPI = sys.modules.get("mpi4py.MPI")
    if MPI is not None and MPI.Is_initialized() and not MPI.Is_finalized():
        return bool(MPI.COMM_WORLD.rank == 0)
    return all(os.environ.get(name, "0") == "0" for name in _RANKS)
