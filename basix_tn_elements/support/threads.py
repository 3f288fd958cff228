"""How many threads to use, and running work on them."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import cache, partial
from itertools import pairwise
from threading import Lock
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Other = TypeVar("Other")

_SETTINGS = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_RANK_COUNTS = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


def thread_count(distributed: bool = False) -> int:
    """Return the first setting in the environment; else one under MPI, or else all our cores."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for name in _SETTINGS:
        if count := _setting(name):
            return min(count, cores or 1)
    under_mpi = distributed or any(_setting(name) > 1 for name in _RANK_COUNTS)
    return 1 if under_mpi else cores or 1


def _setting(name: str) -> int:
    value = os.environ.get(name, "").partition(",")[0].strip()  # OpenMP allows a list
    return int(value) if value.isdecimal() else 0


def run(work: Callable[[Task], Any], tasks: Sequence[Task], threads: int) -> None:
    """Do independent tasks, here and on those helpers that are free."""
    pending = iter(list(tasks))  # a list iterator hands out each item once, under the GIL

    def drain() -> None:
        for task in pending:
            work(task)

    helpers = []
    with suppress(RuntimeError):  # no thread starts once the interpreter is shutting down
        for _ in range(min(threads, len(tasks)) - 1):
            helpers.append(_pool().submit(drain))
    try:
        drain()
    finally:
        wait(started := [helper for helper in helpers if not helper.cancel()])
    for helper in started:
        helper.result()


def shares(cuts: Any, most: int) -> list[tuple[int, int]]:
    """Join the spans between some cuts into at most so many."""
    count = min(most, len(cuts) - 1)
    return list(pairwise(int(cuts[i * (len(cuts) - 1) // count]) for i in range(count + 1)))


def beside(
    here: Callable[[], Task], there: Callable[[], Other], threads: int
) -> tuple[Task, Other]:
    """Return two results. The first is this thread's work, as a caller's function must be."""
    helper = None
    with suppress(RuntimeError):
        helper = _pool().submit(there) if threads > 1 else None
    try:
        first = here()
    finally:
        wait(started := [] if helper is None or helper.cancel() else [helper])
    return first, started[0].result() if started else there()


@cache
def _pool() -> ThreadPoolExecutor:
    limit = partial(_blas_openmp().limit, limits=1)  # for the life of each worker
    return ThreadPoolExecutor(os.cpu_count(), "basix-tn", limit)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS on one thread; its threads would fight with ours and with other MPI ranks.

    Most libraries have one limit for the process, and only the thread that set it can lift it. So
    the first caller sets and lifts it, and callers that overlap with that one leave it alone.
    OpenMP has a limit for each thread, so those callers set and lift their own.
    """
    if not _LIMITING.acquire(blocking=False):
        with _blas_openmp().limit(limits=1):
            yield
        return
    try:
        with _libraries().limit(limits=1, user_api="blas"):
            yield
    finally:
        _LIMITING.release()


@cache
def _blas_openmp() -> ThreadpoolController:
    """Select the OpenMP runtimes if OpenBLAS runs on one, as conda-forge's does, or else none."""
    blas = _libraries().select(internal_api="openblas").info()
    used = any(library["threading_layer"] == "openmp" for library in blas)
    return _libraries().select(user_api=["openmp"] if used else [])


_LIMITING, _libraries = Lock(), cache(ThreadpoolController)
