"""Run every speed benchmark, and write the tables and the plot of docs/performance.md.

Needs the dolfinx and plot extras, and benchmarks/requirements.txt. Takes about 30 minutes.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import report
from common import publish

FAMILIES = ("N2E", "BDM")
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def measure(*job, ranks=1, **variables):
    environment = os.environ | ONE_THREAD | {"UCX_TLS": "self,sm"} | variables
    environment.pop("NUMBA_NUM_THREADS", None)
    command = [sys.executable, str(Path(__file__).with_name("jobs.py")), json.dumps(job)]
    if ranks > 1:
        launcher = [str(Path(sys.executable).with_name("mpiexec")), "-launcher", "fork"]
        command = [
            *launcher,
            "-localhost",
            "127.0.0.1",
            "-hosts",
            "127.0.0.1",
            "-n",
            str(ranks),
            *command,
        ]
    output = subprocess.check_output(command, env=environment, text=True)
    print(*job, output.splitlines()[-1], file=sys.stderr, flush=True)
    return json.loads(output.splitlines()[-1])


def assembly(dofs):
    keys = [(family, dim, k) for dim, family, k in product((3, 2), FAMILIES, (1, 2, 4, 6))]
    results = {
        key: measure("assembly", *key, dofs) | {"FEALPy": measure("fealpy", *key, dofs)}
        for key in keys
    }
    return report.assembly(results)


def parallel(dofs):
    petsc = {(f, n): measure("petsc", f, 3, 4, dofs, ranks=n) for f, n in product(FAMILIES, (1, 2))}
    return report.parallel(petsc, {f: measure("threads", f, 3, 4, dofs) for f in FAMILIES})


def scaling(dofs):
    def at_size(*key):
        # glibc recycles freed blocks of up to 32 MB, which spares a small mesh its page faults.
        fresh = measure("scaling", *key, MALLOC_MMAP_THRESHOLD_="131072")["first"]
        return measure("scaling", *key) | {"fresh": fresh}

    sizes = {
        (f, k): [at_size(f, 3, k, n) for n in (dofs, 10 * dofs)]
        for f, k in product(FAMILIES, (1, 2, 4, 6))
    }
    spaces = {(f, n): measure("mesh_and_space", f, n) for f, n in product(FAMILIES, (26, 56))}
    return report.scaling(sizes, spaces)


def elements(_):
    tables = {(f, k): measure("tabulation", f, k) for f, k in product(FAMILIES, (2, 4, 8))}
    first = {
        f: {name: min(measure("creation", f, name) for _ in range(5)) for name in ("ours", "Basix")}
        for f in FAMILIES
    }
    return report.elements(tables, first)


def startup(_):
    with tempfile.TemporaryDirectory() as cache:
        calls = [measure("first_call", NUMBA_CACHE_DIR=cache) for _ in range(2)]
    return report.startup(
        calls, {p: measure("study_split", p) for p in ("maxwell", "mixed-poisson")}
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (assembly, parallel, scaling, elements, startup)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--dofs", type=int, default=100_000)
    args = parser.parse_args()
    for name in args.only:
        blocks = parts[name](args.dofs) | {"machine": report.machine()}
        print(*blocks.values(), sep="\n\n")
        publish("performance.md", blocks)
