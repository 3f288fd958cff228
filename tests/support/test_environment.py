"""Caches, threads and memory limits, as clusters have them."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import basix_tn_elements as tn
from basix_tn_elements.support import memory

TABULATE = """
import numpy as np, basix_tn_elements as tn
from basix_tn_elements.elements import tabulation
for dim, cell in ((2, "triangle"), (3, "tetrahedron")):
    element = tn.define("BDM", cell, 2)
    values = element.tabulate(0, element.dof_points)[0]
    assert np.allclose(np.einsum("ijx,ix->ij", values, element.dof_vectors), np.eye(element.dim))
print(len(tabulation._spread.stats.cache_hits))
"""


def python(code, cwd=None, **variables):
    return subprocess.Popen(
        [sys.executable, "-c", code],
        cwd=cwd,
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def output(process):
    return process.communicate(timeout=200)[0].strip()


def test_the_cache_survives_a_race_damage_and_an_upgrade(tmp_path):
    package, cache = tmp_path / "basix_tn_elements", tmp_path / "cache"
    shutil.copytree(Path(tn.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))

    def start():
        return python(TABULATE, tmp_path, NUMBA_CACHE_DIR=str(cache))

    assert {output(process) for process in [start(), start(), start()]} <= {"0", "1"}
    assert output(start()) == "1"
    for entry in (entries := list(cache.rglob("*.nbc"))):
        entry.write_bytes(entry.read_bytes()[:-9] + bytes(9))
    assert output(start()) == "0"
    with (package / "support" / "simd.py").open("a") as source:
        source.write("# a later release\n")
    assert output(start()) == "0"
    assert len(list(cache.rglob("*.nbc"))) == len(entries)


def test_a_full_disk_does_not_stop_a_kernel(tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert output(python(full + TABULATE, NUMBA_CACHE_DIR=str(tmp_path))) == "0"
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_a_disabled_compiler_is_named():
    code = "import basix_tn_elements as tn; tn.assemble(tn.Space(tn.Mesh.unit_cube(1), 'BDM', 1))"
    assert "RuntimeError: NUMBA_DISABLE_JIT is set" in output(python(code, NUMBA_DISABLE_JIT="1"))


@pytest.mark.parametrize("first_leaves_first", [True, False])
def test_overlapping_threads_give_blas_back(first_leaves_first):
    code = f"""
from concurrent.futures import ThreadPoolExecutor
import numpy, threadpoolctl
from basix_tn_elements.support.threads import serial_blas
def counts():
    return {{library["num_threads"] for library in threadpoolctl.threadpool_info()}}
with threadpoolctl.threadpool_limits(2):
    pass
before = counts()
users = [(ThreadPoolExecutor(1), serial_blas()) for _ in range(2)]
for thread, context in users:
    thread.submit(context.__enter__).result()
inside = set().union(*(thread.submit(counts).result() for thread, _ in users))
for thread, context in users[:: 1 if {first_leaves_first} else -1]:
    thread.submit(context.__exit__, None, None, None).result()
print(inside, counts() == before)
"""
    assert output(python(code, OPENBLAS_NUM_THREADS="2")) == "{1} True"


@pytest.mark.dolfinx  # for conda's OpenBLAS, whose limit holds only in the thread that set it
@pytest.mark.skipif(os.cpu_count() == 1, reason="there is one core")
def test_blas_is_serial_in_workers_and_in_a_second_caller():
    code = """
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier
import numpy, threadpoolctl
from basix_tn_elements.support.threads import run, serial_blas
def count():
    pools = threadpoolctl.threadpool_info()
    return max(pool["num_threads"] for pool in pools if pool["user_api"] == "blas")
def work(_):
    both.wait(60)
    inside.append(count())
both, inside, second = Barrier(2), [], ThreadPoolExecutor(1)
before = count(), second.submit(count).result()
with serial_blas():
    run(work, range(2), 2)
    inside.append(second.submit(serial_blas()(count)).result())
print(inside, (count(), second.submit(count).result()) == before)
"""
    said = output(python(code, OMP_NUM_THREADS="2", OPENBLAS_NUM_THREADS="2"))
    assert said == "[1, 1, 1] True"


@pytest.mark.parametrize(
    ("line", "folder", "names"),
    [
        ("0::/slurm/job_7/step_0", "", ("memory.max", "memory.current", "inactive_file")),
        (
            "4:memory:/slurm/job_7/step_0",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_a_jobs_memory_limit_is_shared_by_its_ranks(tmp_path, monkeypatch, line, folder, names):
    job = tmp_path / folder / "slurm" / "job_7"
    (job / "step_0").mkdir(parents=True)
    (job / "step_0" / names[0]).write_text("max\n")
    (job / names[0]).write_text("900000000\n")
    (job / names[1]).write_text("500000000\n")
    (job / "memory.stat").write_text(f"anon 5\n{names[2]} 200000000\n")
    (tmp_path / "cgroup").write_text(f"1:cpu,cpuacct:/other\n{line}\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    assert memory.available_memory() == 600_000_000
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", "3(x2),2")
    assert memory.available_memory() == 200_000_000
    with pytest.raises(MemoryError, match="each of this node's 3 ranks"):
        memory.require_memory(3 * 10**8, "this", "ask for more")


def test_a_long_compilation_is_announced_once_and_only_on_a_terminal(tmp_path):
    (tmp_path / "three.py").write_text(
        "import sys\nfrom basix_tn_elements.support.jit import kernel\n"
        "sys.stderr.isatty = lambda: TERMINAL\n"
        "@kernel\ndef double(x): return 2 * x\n"
        "for x in (1, 1.0, 1j, True): double(x)\n"
    )
    for terminal, cache, count in ((True, "a", 1), (True, "a", 0), (False, "b", 0)):
        code = f"import builtins; builtins.TERMINAL = {terminal}; import three"
        said = output(python(code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / cache)))
        assert said.splitlines() == count * [
            "basix-tn: compiling kernels; they are kept for later runs"
        ]
