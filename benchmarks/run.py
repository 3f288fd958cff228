"""Run the speed benchmarks. Print every table, and write the main ones into the docs.

Needs environment.yml and benchmarks/requirements.txt. All parts take up to three hours.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from functools import partial
from itertools import product
from pathlib import Path

import report
from common import agree, publish

HERE, FAMILIES = Path(__file__).parent, ("N2E", "BDM")
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def measure(*job, ranks=1, python=sys.executable, **variables):
    environment = os.environ | ONE_THREAD | {"UCX_TLS": "self,sm"} | variables
    # OpenBLAS chooses its own kernel, and FFCx finds the compiler of that Python's environment.
    for name in ("NUMBA_NUM_THREADS", "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        environment.pop(name, None)
    environment["PATH"] = f"{Path(python).parent}{os.pathsep}{environment['PATH']}"
    command = [python, str(HERE / "job.py"), json.dumps(job)]
    if ranks > 1:
        launcher = [str(Path(python).with_name("mpiexec")), "-launcher", "fork"]
        local = ["-localhost", "127.0.0.1", "-hosts", "127.0.0.1"]
        command = [*launcher, *local, "-n", str(ranks), *command]
    output = subprocess.check_output(command, env=environment, text=True)
    print(*job, output.splitlines()[-1], file=sys.stderr, flush=True)
    return json.loads(output.splitlines()[-1])


@contextmanager
def circuit_mesh():
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "circuit.npz"))
        subprocess.run([sys.executable, HERE / "circuit_mesh.py", path], check=True)
        yield path


def users(args):
    names = "port", "absorbing", "pml", "eddy", "eddy_quadratic", "earth", "laminate", "reservoir"
    run = partial(measure, "users.race", python=args.complex_python)
    run("absorbing", [False, 11, 2], [])  # compile
    with circuit_mesh() as circuit:
        cases = [("circuit", circuit), *product(names, [True])]
        return report.users({name: run(name, [mesh], ["lu", "cholesky"]) for name, mesh in cases})


def automatic(args):
    """Each script has its default size, after a run at a smaller one has compiled all."""
    small = {"resonator": "3", "saturation": "3", "transient": "", "filter": "1 2", "dipole": "3"}
    small |= {"antennas": "4", "ringing": "3", "forchheimer": "3", "grating": "3"}
    rows = {}
    for name, size in small.items():
        python = args.complex_python if name in ("antennas", "filter") else sys.executable
        job = str(HERE / "scripts" / f"{name}.py"), [], False, ["--solver", "auto"], size.split()
        rows[name] = measure("forms.script", *job, python=python)
    job = str(HERE / "scripts" / "transient.py"), [], True, ["--solver", "auto"]
    return report.automatic(rows | {"cold": measure("forms.script", *job)})


def sweeps(args):
    run = partial(measure, "peers.sweep", python=args.complex_python)
    with circuit_mesh() as circuit:
        keys = (
            ("filter", 101),
            ("filter", 1001),
            ("circuit", 201, circuit),
            ("eddy", 101, True, 11, 2),
        )
        return report.sweeps({key[:2]: run(*key) for key in keys})


def mixed(_):
    measure("peers.mixed", "A-V", 1, 22)  # compile
    keys = [(name, *size) for name in ("A-V", "multiplier") for size in ((1, 26), (2, 14))]
    return report.mixed({key[:2]: measure("peers.mixed", *key) for key in keys})


def ams(_):
    results = {}
    for degree, cells in (1, 28), (2, 16), (3, 11):
        ours, *hypre = runs = [
            measure("peers.ams", degree, cells, cycle) for cycle in (None, 1, 13)
        ]
        agree(dict(enumerate(result["work"] for result in runs)), 1e-6)
        results[degree] = ours, min(hypre, key=lambda result: result["seconds"])
    return report.ams(results)


def million(args):
    sizes = {"absorbing": [(14, 2), (29, 2)], "eddy": [(26, 1), (52, 1)]}
    run = partial(measure, "users.race", python=args.complex_python)
    keys = [(name, *size, n) for name in sizes for size, n in product(sizes[name], (1, 2))]
    return report.million({key: run(key[0], [False, *key[1:3]], [], ranks=key[3]) for key in keys})


def modes(_):
    keys = [(2, 5000), (2, 15_000), *product((1, 2), [30_000])]
    keys += [(k, n) for n, k in product((100_000, 300_000), (2, 4))]
    names = ["solve_modes", "eigenmodes", "slepc"]
    results = {key: measure("modes.race", *key, names) for key in keys}
    return report.modes(results | {(4, 10**6): measure("modes.race", 4, 10**6, names[:1])})


def solve(_):
    keys = [
        ("N2E", 3, 2),
        ("N2E", 3, 4),
        ("BDM", 3, 2),
        ("BDM", 3, 4),
        ("N2E", 2, 2),
        ("N2E", 2, 4),
    ]
    small = {key: measure("solve.whole", *key, 100_000, ["ours", "NGSolve"]) for key in keys}
    large = {k: measure("solve.whole", "N2E", 3, k, 350_000, ["ours"]) for k in (2, 4)}
    return report.solves(small, large)


def large(_):
    results = {}
    for k in (2, 4):
        results[k] = {name: measure("solve.alone", name, k, 10**6) for name in ("ours", "ngsolve")}
        agree({name: result["work"] for name, result in results[k].items()}, 1e-6)
    return report.large(results)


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
    for name, size in [
        *product(("scattering", "cavity", "magnetics", "darcy"), [""]),
        ("darcy", "8 1"),
    ]:
        python = args.complex_python if name == "scattering" else sys.executable
        job = str(HERE / "scripts" / f"{name}.py"), size.split(), False
        rows[name, size] = measure("forms.script", *job, python=python)
    cold = measure("forms.script", str(HERE / "scripts" / "cavity.py"), ["1"], True)
    return report.programs(rows, cold)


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
    keys = [(f, 3, k) for f, k in product(FAMILIES, (2, 4, 6))] + [(f, 2, 2) for f in FAMILIES]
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
    solve = "import basix_tn_elements as tn; tn.solve_maxwell(tn.Mesh.unit_cube(8), 2, [1, 0, 0])"
    runs = {
        "The README's study": [
            "-m",
            "basix_tn_elements",
            "convergence",
            "maxwell",
            "--degree",
            "2",
            "3",
        ],
        "`solve_maxwell` with multigrid, 32,000 DoFs": ["-c", solve],
    }
    return report.startup({name: measure("forms.first_runs", *run) for name, run in runs.items()})


if __name__ == "__main__":
    listed = users, automatic, sweeps, mixed, ams, million, modes, programs
    listed += solve, large, darcy, waves, steps, ranks, forms
    listed += assembly, fealpy, parallel, scaling, elements, files, startup
    parts = {part.__name__: part for part in listed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--dofs", type=int, default=100_000, help="for the assembly parts")
    parser.add_argument("--complex-python", help="a Python with complex DOLFINx")
    parser.add_argument("--meshes", nargs="+", default=[], help="files to count steps on")
    args = parser.parse_args()
    if not args.complex_python and {"users", "automatic", "sweeps", "million", "programs"} & set(
        args.only
    ):
        parser.error("users, automatic, sweeps, million and programs need --complex-python")
    for name in args.only:
        host = f"\n\n*Host: {report.host()}; {report.versions()}.*"
        blocks = {title: block + host for title, block in parts[name](args).items()}
        print(*(f"{title}\n{block}" for title, block in blocks.items()), sep="\n\n", flush=True)
        publish("performance.md", blocks)
