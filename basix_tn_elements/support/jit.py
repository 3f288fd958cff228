"""Compilation of kernels with Numba, and a disk cache that is safe to share.

Numba's own cache stamps a kernel by its file alone, numbers its entries in an index that processes
overwrite without a lock, and lets a full disk end the call. Here each entry is one file, named by
all that it depends on and written atomically.
"""

import functools
import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher
from numba.core.serialize import dumps

from basix_tn_elements.support.files import atomic_path


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, without the GIL, and keep the machine code on disk.

    The cache lies beside the source or, in a read-only install, in the user's cache folder.
    """
    if numba.config.DISABLE_JIT:
        return functools.wraps(function)(lambda *_: _refuse())
    options = {"nopython": True, "nogil": True, "error_model": "numpy"}
    compiled = _Kernel(function, targetoptions=options)
    with suppress(RuntimeError, OSError):  # no folder is writable, so each process compiles
        compiled.enable_caching()
    return compiled


def _refuse() -> None:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, and these kernels use vector instructions that exist only "
        "compiled; unset it"
    )


class _Notice:
    """Says on a terminal, once, what the wait is for."""

    def __init__(self) -> None:
        self.missed, self._told = 0, False

    def tell_if_long(self) -> None:
        # A kernel takes about a second.
        if self.missed > 1 and not self._told and getattr(sys.stderr, "isatty", bool)():
            self._told = True
            print("basix-tn: compiling kernels; they are kept for later runs", file=sys.stderr)


_NOTICE = _Notice()


class _Kernel(CPUDispatcher):
    def compile(self, signature: Any) -> Any:
        _NOTICE.tell_if_long()
        return super().compile(signature)

    def enable_caching(self) -> None:
        self._cache = _Cache(self.py_func)


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._cache_file = _Entries(Path(self.cache_path), name)

    def load_overload(self, *args: Any) -> Any:
        with suppress(Exception):  # a missing or damaged entry is compiled again
            return super().load_overload(*args)

    def save_overload(self, *args: Any) -> None:
        _NOTICE.missed += 1
        with suppress(OSError):
            super().save_overload(*args)


class _Entries:
    """The files of one kernel."""

    def __init__(self, folder: Path, name: str) -> None:
        self.folder, self.name = folder, name

    def load(self, key: Any) -> Any:
        sealed = self._path(key).read_bytes()
        if hashlib.sha256(sealed[32:]).digest() != sealed[:32]:
            return None
        stored, data = pickle.loads(sealed[32:])
        return data if stored == key else None

    def save(self, key: Any, data: Any) -> None:
        content = dumps((key, data))
        with atomic_path(self._path(key)) as scratch:
            scratch.write_bytes(hashlib.sha256(content).digest() + content)
        for path in self.folder.glob(f"{self.name}-*.nbc"):
            if _source_stamp() not in path.name:
                path.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self.folder.glob(f"{self.name}-*.nbc"):
            path.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        signature, *rest = key  # the rest is the processor and the bytecode
        text = repr((list(map(str, signature)), rest, numba.__version__, sys.version))
        digest = hashlib.sha256(text.encode()).hexdigest()[:24]
        return self.folder / f"{self.name}-{_source_stamp()}-{digest}.nbc"


@functools.cache
def _source_stamp() -> str:
    """Hash every file that has a kernel or an intrinsic; kernels call nothing else."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        if b"@kernel" in (source := path.read_bytes()) or b"@intrinsic" in source:
            digest.update(source)
    return digest.hexdigest()[:16]
