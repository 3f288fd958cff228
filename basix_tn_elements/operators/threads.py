"""How many threads to use, and running work on them."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from threading import Lock
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")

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
    """Do independent tasks. No thread outlives the call, so a later fork is safe."""
    if threads == 1 or len(tasks) <= 1:
        for task in tasks:
            work(task)
        return
    pending = iter(list(tasks))  # a list iterator hands out each item once, under the GIL

    def drain() -> None:
        for task in pending:
            work(task)

    with ThreadPoolExecutor(threads - 1) as pool:
        helpers = [pool.submit(drain) for _ in range(min(threads, len(tasks)) - 1)]
        drain()
        for helper in helpers:
            helper.result()


class _SerialBlas:
    """Keeps BLAS on one thread while any caller is inside.

    Our products are small, and BLAS threads would fight with ours and with other MPI ranks.
    """

    def __init__(self) -> None:
        self._lock, self._users = Lock(), 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = _libraries().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


_libraries = cache(ThreadpoolController)
serial_blas = _SerialBlas()
