"""Run the speed benchmarks. Print every table, and write the main ones into the docs.

Needs the dolfinx extra and benchmarks/requirements.txt. All parts take about an hour.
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
from common import agree, publish

HERE, FAMILIES = Path(__file__).parent, ("N2E", "BDM")
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def measure(*job, ranks=1, python=sys.executable, **variables):
    environment = os.environ | ONE_THREAD | {"UCX_TLS": "self,sm"} | variables
    environment.pop("NUMBA_NUM_THREADS", None)
    command = [python, str(HERE / "job.py"), json.dumps(job)]
    if ranks > 1:
        launcher = [str(Path(python).with_name("mpiexec")), "-launcher", "fork"]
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


def solve(_):
    keys = [("N2E", 3, k) for k in (2, 4, 6)] + [
        ("BDM", 3, 2),
        ("BDM", 3, 4),
        ("N2E", 2, 2),
        ("N2E", 2, 4),
    ]
    small = {
        key: measure("solve.whole", *key, 100_000, ["ours", "NGSolve", "DOLFINx"]) for key in keys
    }
    large = {}
    for degree, dofs in product((2, 4), (100_000, 1_000_000)):
        large[degree, dofs] = {
            name: measure("solve.alone", name, degree, dofs) for name in ("ours", "ngsolve")
        }
        agree({name: result["work"] for name, result in large[degree, dofs].items()}, 1e-6)
    return report.solves(small, large, {k: measure("solve.growth", k) for k in (2, 4)})


def darcy(_):
    return report.darcy(
        {medium: measure("solve.darcy", medium, 1_000_000) for medium in ("layers", "scattered")}
    )


def waves(_):
    sizes = {100_000: (1, 2, 3, 4, 5), 1_000_000: (1, 2)}
    results = {(n, w): measure("solve.wave", w, n) for n, listed in sizes.items() for w in listed}
    return report.waves(results, {k: measure("solve.direct", k) for k in (4,)})


def steps(args):
    keys = product((3, 2), FAMILIES, range(1, 7))
    ours = {(d, f, k): measure("solve.steps", f, d, k, 40_000) for d, f, k in keys}
    keys = product((3, 2), ("N1curl", "RT"), range(1, 5))
    first_kind = {(d, f, k): measure("solve.first_kind_steps", f, d, k) for d, f, k in keys}
    return report.steps(
        ours, first_kind, {Path(p).name: measure("solve.steps_on", p) for p in args.meshes}
    )


def programs(args):
    rows = {}
    for name, size in (
        ("scattering", ""),
        ("cavity", ""),
        ("magnetics", ""),
        ("darcy", ""),
        ("darcy", "8 1"),
    ):
        python = args.complex_python if name == "scattering" else sys.executable
        if python:
            job = str(HERE / "scripts" / f"{name}.py"), size.split()
            rows[name, size] = measure("forms.script", *job, False, python=python)
    cold = measure("forms.script", str(HERE / "scripts" / "cavity.py"), ["1"], True)
    problem = measure("solve.in_dolfinx", ["problem", "mumps"], -1.0)
    one = measure("solve.in_dolfinx", ["operator", "mumps"], 1.0)
    return report.programs(rows, cold, problem, one)


def ranks(_):
    return report.ranks({n: measure("solve.ranks", n, ranks=2) for n in (100_000, 1_000_000)})


def forms(_):
    keys = [(name, 3, k) for k in (2, 4, 6) for name in ("N2E", "N1curl")]
    keys += [("BDM", 3, 1), ("BDM", 3, 4), ("RT", 2, 2), ("N2E", 2, 2), ("N2E", 2, 4)]
    sizes = {2: 30_000, 4: 10_000, 6: 5000}
    return report.forms(
        {
            (*key, v): measure(
                "forms.refill", *key, v, sizes.get(key[2], 50_000) if key[1] == 3 else 50_000
            )
            for key in keys
            for v in (0, 1)
        }
    )


def assembly(args):
    keys = [(f, dim, k) for dim, f, k in product((3, 2), FAMILIES, (1, 2, 4, 6))]
    results = {key: measure("assembly.assembly", *key, args.dofs) for key in keys}
    petsc = {
        key: measure("assembly.petsc", *key, args.dofs)
        for key in keys
        if key[1] == 3 and key[2] in (2, 4)
    }
    return report.assembly(results, petsc)


def fealpy(args):
    keys = [(f, dim, k) for dim, f, k in product((3, 2), FAMILIES, (1, 2, 4, 6))]
    return report.fealpy({key: measure("assembly.fealpy", *key, args.dofs) for key in keys})


def parallel(args):
    petsc = {
        (f, n): measure("assembly.petsc", f, 3, 4, args.dofs, ranks=n)
        for f, n in product(FAMILIES, (1, 2))
    }
    return report.parallel(
        petsc, {f: measure("assembly.threads", f, 3, 4, args.dofs) for f in FAMILIES}
    )


def scaling(args):
    def at_size(*key):
        # glibc recycles freed blocks of up to 32 MB, which spares a small mesh its page faults.
        fresh = measure("assembly.scaling", *key, MALLOC_MMAP_THRESHOLD_="131072")["first"]
        return measure("assembly.scaling", *key) | {"fresh": fresh}

    sizes = {
        (f, k): [at_size(f, 3, k, n) for n in (args.dofs, 10 * args.dofs)]
        for f, k in product(FAMILIES, (1, 2, 4, 6))
    }
    spaces = {
        (f, n): measure("assembly.mesh_and_space", f, n) for f, n in product(FAMILIES, (26, 56))
    }
    return report.scaling(sizes, spaces)


def elements(_):
    tables = {(f, k): measure("assembly.tabulation", f, k) for f, k in product(FAMILIES, (2, 4, 8))}
    first = {
        f: {
            name: min(measure("assembly.creation", f, name) for _ in range(5))
            for name in ("ours", "Basix")
        }
        for f in FAMILIES
    }
    return report.elements(tables, first)


def files(_):
    from jobs_files import FORMATS

    return report.files({name: measure("files.reading", name, 55, 35) for name in FORMATS})


def startup(_):
    calls = {}
    for job in ("assemble", "solve"):
        with tempfile.TemporaryDirectory() as cache:
            calls[job] = [
                measure("assembly.first_call", job, NUMBA_CACHE_DIR=cache) for _ in range(2)
            ]
    return report.startup(calls)


if __name__ == "__main__":
    listed = solve, darcy, waves, steps, programs, ranks, forms, assembly, fealpy, parallel
    parts = {part.__name__: part for part in (*listed, scaling, elements, files, startup)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--dofs", type=int, default=100_000, help="for the assembly parts")
    parser.add_argument("--complex-python", help="a Python with complex DOLFINx, for scattering")
    parser.add_argument("--meshes", nargs="+", default=[], help="files to count steps on")
    args = parser.parse_args()
    for name in args.only:
        blocks = parts[name](args) | {"machine": report.machine()}
        print(*(f"{title}\n{block}" for title, block in blocks.items()), sep="\n\n", flush=True)
        for page in ("performance.md", "solvers.md"):
            publish(page, blocks)
