"""kernels.c, compiled once into FFCx's cache. Unlike Numba, it loads in a millisecond."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from threading import Lock

from basix_tn_elements.support.files import atomic_path

_SOURCE, _ENTRIES = Path(__file__).with_name("kernels.c"), 64
_copies: list[ctypes.CDLL] = []
_plans: list[ctypes.Structure] = []
_lock = Lock()


def build(folder: Path) -> Path:
    """Return the library for this processor; compile it if the folder does not have it."""
    flags = ["-O3", "-std=gnu11", "-ffp-contract=fast", "-shared", "-fPIC", *_vector_flags()]
    key = repr((flags, platform.machine(), platform.system())).encode() + _SOURCE.read_bytes()
    path = folder / f"libtn_kernels_{hashlib.sha256(key).hexdigest()[:24]}.so"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
        with atomic_path(path) as scratch:
            subprocess.run(
                [*compiler, *flags, _SOURCE, "-o", scratch], check=True, capture_output=True
            )
    return path


def entry_point(path: Path, plan: ctypes.Structure) -> int:
    """Return the address of a kernel that runs a plan. Like FFCx's, it is never unloaded."""
    with _lock:
        slot = len(_plans) % _ENTRIES
        if not _plans:
            _copies.append(ctypes.CDLL(str(path)))
        elif slot == 0:
            # A file is loaded only once, so more entry points need a copy of it.
            with tempfile.TemporaryDirectory(dir=path.parent) as folder:
                _copies.append(ctypes.CDLL(str(shutil.copy(path, folder))))
        _plans.append(plan)
        (ctypes.c_void_p * _ENTRIES).in_dll(_copies[-1], "plans")[slot] = ctypes.addressof(plan)
        return ctypes.cast(_copies[-1][f"entry_{slot:02o}"], ctypes.c_void_p).value or 0


@cache
def _vector_flags() -> list[str]:
    """Named, not -march=native, since the nodes of a cluster share the cache."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        features = next((line.split() for line in lines if line.startswith("flags")), [])
        if "avx2" in features and "fma" in features:
            return ["-mavx2", "-mfma"]
    return []
