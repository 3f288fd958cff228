"""Refusal of allocations that the machine cannot hold."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_NEGLIGIBLE = 2**27
_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# The limit, the use, and the part of the use that is page cache, in cgroups of version 2 and 1.
_FILES = {
    "": ("memory.max", "memory.current", ("active_file", "inactive_file")),
    "memory": (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}
_LOCAL_RANKS = (
    "MPI_LOCALNRANKS",
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
)


def available_memory() -> int:
    """Return this process's share of the free bytes, within its job, container and ulimit.

    MPI ranks allocate at the same moment, so those on one node get equal shares.
    """
    import psutil  # late, since a short script never gets here

    process = psutil.Process()
    used = process.memory_info()
    room = min([psutil.virtual_memory().available, *_cgroup_rooms(used.rss)]) // local_ranks()
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room = min(room, limit - used.vms)
    return int(max(0, room))


def local_ranks() -> int:
    """Return the number of MPI ranks on this node, as the launcher tells it."""
    for name in _LOCAL_RANKS:
        # SLURM lists all nodes, as in "4(x2),3".
        if counts := re.findall(r"(?:^|,)(\d+)", os.environ.get(name, "")):
            return max(1, *map(int, counts))
    return 1


def _cgroup_rooms(own: int) -> Iterator[int]:
    """Yield what is left in each cgroup that holds this process, up to the root."""
    paths = dict.fromkeys(_FILES, "")
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            paths |= {name: path.strip("/") for name in controllers.split(",") if name in _FILES}
    for controller, (limit_file, use_file, cached) in _FILES.items():
        for part in (Path(paths[controller]), *Path(paths[controller]).parents):
            folder, used = _CGROUPS / controller / part, own
            with suppress(OSError, ValueError):
                words = (folder / "memory.stat").read_text().split()
                counts = dict(zip(words[::2], words[1::2], strict=True))
                reclaimable = sum(int(counts.get(name, 0)) for name in cached)
                used = int((folder / use_file).read_text()) - reclaimable
            with suppress(OSError, ValueError):
                yield int((folder / limit_file).read_text()) - used


def require_memory(nbytes: int, what: str, hint: str) -> None:
    """Raise ``MemoryError`` now; Linux would grant the allocation and kill the process later."""
    if nbytes > _NEGLIGIBLE and nbytes > (room := available_memory()):
        share = f" to each of this node's {count} ranks" if (count := local_ranks()) > 1 else ""
        raise MemoryError(
            f"{what} needs {nbytes / 1e9:.3g} GB and {room / 1e9:.3g} GB is available{share}; "
            + hint
        )
