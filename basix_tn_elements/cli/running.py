"""``basix-tn run``: a script as ``python`` would run it, which must see no difference.

So nothing is imported here that a script might want to set up first, such as NumPy or MPI.
"""

import builtins
import importlib.util
import marshal
import os
import pkgutil
import sys
from importlib.machinery import PathFinder, SourceFileLoader, SourcelessFileLoader
from types import CodeType, ModuleType
from typing import Any

# Python would clear the module that started us once nothing refers to it.
_launchers: list[ModuleType] = []


def check(target: str, module: bool) -> None:
    """Refuse what is not there."""
    if not module:
        if not (os.path.isfile(target) or _main_of(target)):
            raise FileNotFoundError(f"there is no script at {target}; check the path")
    elif not (
        PathFinder.find_spec(top := target.partition(".")[0], [os.getcwd()])
        or importlib.util.find_spec(top)
    ):
        raise ModuleNotFoundError(f"there is no module named {top}; check the name")


def run_script(target: str, arguments: list[str], module: bool) -> None:
    """Run as ``python script arguments`` or ``python -m module arguments`` would."""
    main: Any = ModuleType("__main__")
    main.__builtins__, main.__annotations__ = builtins, {}
    _launchers.append(sys.modules["__main__"])
    sys.modules["__main__"], sys.argv = main, ["-m" if module else target, *arguments]
    try:
        exec(_load(main, target, module), vars(main))
    except Exception as error:
        frames = error.__traceback__
        while frames and frames.tb_frame.f_code.co_filename == __file__:
            frames = frames.tb_next
        sys.excepthook(type(error), error.with_traceback(frames), frames)
        raise SystemExit(1) from None


def _load(main: Any, target: str, module: bool) -> CodeType:
    """Set ``sys.path`` and the names that tell a script where it is, and return its code."""
    path = os.path.join(os.getcwd(), target)
    spec: Any = None if module else _main_of(path)
    if not sys.flags.safe_path:
        sys.path[0] = (
            os.getcwd() if module else path if spec else os.path.dirname(os.path.realpath(path))
        )
    if module:
        spec = importlib.util.find_spec(target)
        if spec and spec.submodule_search_locations is not None:
            spec = importlib.util.find_spec(target := f"{target}.__main__")
        if spec is None:
            raise SystemExit(f"{sys.executable}: No module named {target}")
        sys.argv[0] = spec.origin
    if spec:
        main.__file__, main.__cached__, main.__loader__ = spec.origin, spec.cached, spec.loader
        main.__package__, main.__spec__ = spec.parent, spec
        return spec.loader.get_code(spec.name)
    with open(path, "rb") as file:
        content = file.read()
    is_compiled = content.startswith(importlib.util.MAGIC_NUMBER)
    main.__file__, main.__cached__ = path, None
    main.__loader__ = (SourcelessFileLoader if is_compiled else SourceFileLoader)("__main__", path)
    return (
        marshal.loads(content[16:])
        if is_compiled
        else compile(content, path, "exec", dont_inherit=True)
    )


def _main_of(path: str) -> Any:
    """Find the ``__main__`` of a folder or a zip file."""
    finder = pkgutil.get_importer(path)
    return finder and finder.find_spec("__main__")
