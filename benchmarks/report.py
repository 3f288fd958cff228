"""Measurements as the tables and the plot of docs/performance.md. Ratios below one are in bold."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import numpy as np
from common import CELLS, DOCS, markdown
from matplotlib.figure import Figure

from basix_tn_elements.plot.canvas import COLOURS
from basix_tn_elements.support.files import atomic_path


def ms(seconds):
    return f"{1e3 * seconds:.{0 if seconds > 0.1 else 1}f}"


def gain(times, peer):
    if isinstance(times[peer], str):
        return times[peer]
    ratio = times[peer] / times["ours"]
    text = f"{ratio:.{0 if ratio > 20 else 1 if ratio > 1.5 else 2}f}×"
    return text if ratio >= 1 else f"**{text}**"


def machine():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    names = ("dolfinx-solver-real", "ngsolve", "fealpy", "numpy", "scipy", "numba")
    return (
        f"{named[1] if named else platform.machine()}, {os.cpu_count()} cores; Python "
        f"{platform.python_version()}, "
        + ", ".join(f"{name} {version(name)}" for name in names)
        + "."
    )


def assembly(results):
    def table(job, peers, extra=lambda result: [], extra_header=()):
        rows = [
            [
                CELLS[dim],
                family,
                degree,
                ms(r[job]["ours"]),
                *(gain(r | r[job], p) for p in peers),
                *extra(r),
            ]
            for (family, dim, degree), r in results.items()
            if job in r
        ]
        return markdown(["cell", "family", "degree", "ours, ms", *peers, *extra_header], rows)

    def size(result):
        times = result["refill"]
        return [f"{times['ours'] / times['floor']:.1f}×", result["dofs"]]

    plot(results)
    return {
        "refill": table("refill", ["NGSolve", "DOLFINx"], size, ["over the floor", "DoFs"]),
        "first": table("first", ["NGSolve", "FEALPy"]),
        "varying": table("varying", ["NGSolve", "DOLFINx"]),
        "action": table("action", ["DOLFINx", "CSR"]),
        "interpolate": table("interpolate", ["DOLFINx"]),
    }


def plot(results):
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    panels = {key[:2]: None for key in results}
    for ax, (family, dim) in zip(figure.subplots(2, 2, sharey="row").flat, panels, strict=True):
        runs = {key[2]: r["refill"] for key, r in results.items() if key[:2] == (family, dim)}
        styles = {"DOLFINx": ("s-", 1), "NGSolve": ("D-", 2), "ours": ("o-", 0), "floor": (":", 6)}
        for name, (line, colour) in styles.items():
            times = 1e3 * np.array([run[name] for run in runs.values()])
            ax.semilogy(list(runs), times, line, color=COLOURS[colour], label=name)
        ax.set(
            title=f"{family}, {CELLS[dim]}", xticks=list(runs), xlabel="degree", ylabel="refill, ms"
        )
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    with atomic_path(DOCS / "images" / "refill.png") as scratch:
        figure.savefig(scratch, dpi=90)


def parallel(petsc, threads):
    header = ["family", "ranks", "new, ms", "DOLFINx", "refill, ms", "DOLFINx"]
    rows = [
        [*key, *(text for job in r.values() for text in (ms(job["ours"]), gain(job, "DOLFINx")))]
        for key, r in petsc.items()
    ]
    pairs = [[f, ms(t["1"]), ms(t["2"]), f"{t['1'] / t['2']:.2f}×"] for f, t in threads.items()]
    return {
        "petsc": markdown(header, rows),
        "threads": markdown(["family", "one thread, ms", "two threads, ms", "gain"], pairs),
    }


def scaling(sizes, spaces):
    columns = {
        "first matrix, µs a DoF": lambda r: f"{1e6 * r['first'] / r['dofs']:.2f}",
        "the same in fresh memory": lambda r: f"{1e6 * r['fresh'] / r['dofs']:.2f}",
        "refill, µs a DoF": lambda r: f"{1e6 * r['refill'] / r['dofs']:.2f}",
        "peak, bytes a DoF": lambda r: f"{r['peak'] / r['dofs']:.0f}",
        "peak over matrix": lambda r: f"{r['peak'] / r['matrix']:.2f}",
    }
    rows = [
        [*key, *(" → ".join(map(c, pair)) for c in columns.values())] for key, pair in sizes.items()
    ]
    built = [
        [family, r["cells"], f"{r['seconds']:.2f}", f"{r['peak'] / 1e9:.2f}"]
        for (family, _), r in spaces.items()
    ]
    return {
        "scaling": markdown(["family", "degree", *columns], rows),
        "spaces": markdown(["family", "cells", "seconds", "peak, GB"], built),
    }


def elements(tables, first):
    rows = [
        [*key, ms(t["ours"]), gain(t, "Basix"), f"{t['ours'] / t['floor']:.1f}×"]
        for key, t in tables.items()
    ]
    created = [[f, ms(t["ours"]), ms(t["Basix"]), gain(t, "Basix")] for f, t in first.items()]
    return {
        "tabulation": markdown(["family", "degree", "ours, ms", "Basix", "over the floor"], rows),
        "creation": markdown(["family", "ours, ms", "built-in, ms", "Basix"], created),
    }


def startup(calls, splits):
    parts = ("factorisation", "assembly", "integrals")
    rows = [
        [problem, f"{s['total']:.2f}", *(f"{s[part] / s['total']:.0%}" for part in parts)]
        for problem, s in splits.items()
    ]
    return {
        "startup": markdown(
            ["new environment, s", "later processes, s"], [[f"{t:.1f}" for t in calls]]
        ),
        "split": markdown(["problem", "seconds", *parts], rows),
    }
