"""Refusal of allocations that the machine cannot hold."""

from contextlib import suppress
from pathlib import Path

import psutil

_NEGLIGIBLE = 2**27
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory() -> int:
    """Return the bytes that this process can still take, within its container and ulimit."""
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available]
    for name in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            room.append(int(Path(name).read_text()) - used.rss)
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room.append(limit - used.vms)
    return max(0, min(room))


def require_memory(nbytes: int, what: str, mend: str) -> None:
    """Raise ``MemoryError`` now; Linux would grant the allocation and kill the process later."""
    if nbytes > _NEGLIGIBLE and nbytes > (room := available_memory()):
        raise MemoryError(
            f"{what} needs {nbytes / 1e9:.3g} GB and {room / 1e9:.3g} GB is available; {mend}"
        )
