"""``basix-tn run`` beside ``python``."""

import py_compile
import subprocess
import sys
from pathlib import Path

import pytest

NAMES = """import sys
print(sorted(globals()), __name__, __file__, __package__, __spec__ and __spec__.name, __cached__)
print(sys.argv, sys.path[0], sys.modules["__main__"].__dict__ is globals(), type(__builtins__))
print(type(__loader__).__name__, __doc__)
"""
PICKLES = """import atexit, pickle
class Result: pass
atexit.register(lambda: print(pickle.loads(pickle.dumps(Result())).__class__))
"""
THREADS = """import os, sys
print({"numpy", "basix", "mpi4py"} & set(sys.modules))
os.environ["OPENBLAS_NUM_THREADS"] = "2"
import basix.ufl, threadpoolctl
print(sorted(p["num_threads"] for p in threadpoolctl.threadpool_info()))
"""
ASKS = """import importlib.util
print(bool(importlib.util.find_spec("basix.ufl")))
from basix.ufl import element
print(element("N2curl", "triangle", 1).dim)
"""


@pytest.mark.parametrize(
    ("source", "line"),
    [
        (NAMES, "sub/../sub/script.py -- -x --quiet"),
        (NAMES, "link.py a -- b"),
        (NAMES, "-m sub.script -- a"),
        (NAMES, "-m sub"),
        (NAMES, "sub 1"),
        (NAMES, "compiled.pyc"),
        (PICKLES, "sub/script.py"),
        (THREADS, "sub/script.py"),
        (ASKS, "sub/script.py"),
        ("def f():\n    raise KeyError(1)\nf()", "sub/script.py"),
        ("x = (", "sub/script.py"),
        ("import sys; sys.exit('in words')", "sub/script.py"),
        (
            "import threading; threading.Timer(0.1, lambda: print(__name__)).start()",
            "sub/script.py",
        ),
    ],
    ids=lambda value: value.split()[-1][:20],
)
def test_a_script_sees_no_difference(tmp_path, source, line):
    (tmp_path / "sub").mkdir()
    for name in ("script", "__main__"):
        (tmp_path / "sub" / f"{name}.py").write_text(source)
    (tmp_path / "link.py").symlink_to("sub/script.py")
    if "pyc" in line:
        py_compile.compile(tmp_path / "link.py", tmp_path / "compiled.pyc")
    plain, ours = (
        subprocess.run([*way, *line.split()], capture_output=True, text=True, cwd=tmp_path)
        for way in (
            [sys.executable],
            [Path(sys.executable).with_name("basix-tn"), "run", "--quiet"],
        )
    )
    assert plain.stdout or plain.stderr
    assert (ours.returncode, ours.stdout, ours.stderr) == (
        plain.returncode,
        plain.stdout,
        plain.stderr,
    )
