"""What ``basix-tn run`` says at exit."""

import atexit
import os
import sys
import time
from contextlib import suppress
from typing import Any

from basix_tn_elements.cli.hooks import on_import

_RANKS = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK", "MV2_COMM_WORLD_RANK")
_EVENTS = ("MatLUFactorSym", "MatLUFactorNum", "MatCholFctrSym", "MatCholFctrNum")
# Factorisations that take this many seconds, and this part of the run, are worth a hint.
_LONG, _SHARE = 2.0, 0.3


class Report:
    """Starts the clock, and prints after the script's own exit handlers."""

    def __init__(self, auto: bool) -> None:
        self._auto, self._start, self._process = auto, time.perf_counter(), os.getpid()
        on_import("dolfinx.jit", lambda _: (PETSc := _petsc()) and PETSc.Log.begin())
        atexit.register(self._print)

    def _print(self) -> None:
        if os.getpid() == self._process and _is_first_rank():
            lines = [*_elements_and_forms(), *self._solvers()]
            with suppress(ValueError, OSError):  # the script has closed the stream
                print(*(f"basix-tn: {line}" for line in lines), sep="\n", file=sys.stderr)

    def _solvers(self) -> list[str]:
        if self._auto:
            counts = _recorded("fenicsx.scripts.stand_in", "tally")
            listed = [f"{count} {way}" for way, count in counts.items()]
            return listed or ["no solve by PETSc was seen, so no solver was replaced"]
        if not (PETSc := _petsc()):
            return []
        seconds = sum(PETSc.Log.Event(name).getPerfInfo(0)["time"] for name in _EVENTS)
        share = seconds / (time.perf_counter() - self._start)
        lines = [f"factorisations took {seconds:.1f} s, {share:.0%} of the run"] * (seconds > 0)
        if seconds > _LONG and share > _SHARE and _recorded("elements.registration", "seen"):
            lines.append("multigrid or kept factors may be faster: pass --solver auto")
        return lines


def _petsc() -> Any:
    PETSc = sys.modules.get("petsc4py.PETSc")
    return PETSc if PETSc and PETSc.Sys.isInitialized() and not PETSc.Sys.isFinalized() else None


def _recorded(module: str, name: str) -> Any:
    """Return what one of our modules has counted, if the script led to its import."""
    return getattr(sys.modules.get(f"basix_tn_elements.{module}"), name, {})


def _elements_and_forms() -> list[str]:
    seen, tally = (
        _recorded("elements.registration", "seen"),
        dict(_recorded("fenicsx.forms.hook", "tally")),
    )
    swapped, kept = ([name for name, ours in seen if ours == side] for side in (True, False))
    total, accelerated = sum(tally.values()), tally.pop(None, 0)
    lines = [
        f"swapped for the t-n basis: {', '.join(swapped) or 'none'}; "
        f"kept: {', '.join(kept) or 'none'}",
        f"{accelerated} of {total} forms accelerated",
        *(f"{count} left to FFCx, as {reason}" for reason, count in tally.items()),
    ]
    if swapped:
        lines.append(
            f"coefficient vectors of {' and '.join(swapped)} that were saved without this command "
            "mean something else under it, and the other way round; to keep them, pass --keep-basis"
        )
    return lines


def _is_first_rank() -> bool:
    MPI = sys.modules.get("mpi4py.MPI")
    if MPI is not None and MPI.Is_initialized() and not MPI.Is_finalized():
        return bool(MPI.COMM_WORLD.rank == 0)
    return all(os.environ.get(name, "0") == "0" for name in _RANKS)
