"""Measurements as tables. A gain says how many times faster we are, and a loss is in bold."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

from common import CELLS, markdown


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
    names = ("dolfinx-solver-real", "ngsolve", "numpy", "scipy", "numba", "pyamg")
    return (
        f"{named[1] if named else platform.machine()}, {os.cpu_count()} cores; Python "
        f"{platform.python_version()}, "
        + ", ".join(f"{name} {version(name)}" for name in names)
        + "."
    )


def solves(small, large, slowdowns):
    rows = []
    for (family, dim, degree), r in small.items():
        times = {name: result[0] for name, result in r.items()}
        ours = [f"{r['ours'][1]:,}", f"{times['ours']:.2f} ({r['ours'][2]})"]
        rows.append(
            [family, CELLS[dim], degree, *ours, gain(times, "NGSolve"), gain(times, "DOLFINx"), ""]
        )
    growth = []
    for degree in (2, 4):
        base, top = large[degree, 100_000]["ours"], large[degree, 1_000_000]
        ours, times = top["ours"], {name: r["seconds"] for name, r in top.items()}
        peaks = f"{ours['peak'] / 1e9:.2f} ({top['ngsolve']['peak'] / 1e9:.1f})"
        rows.append(
            [
                "N2E",
                CELLS[3],
                degree,
                f"{ours['dofs']:,}",
                f"{ours['seconds']:.1f} ({ours['steps']})",
                gain(times, "ngsolve"),
                "",
                peaks,
            ]
        )
        memory = ours["peak"] / ours["dofs"] / (base["peak"] / base["dofs"])
        growth.append([degree, f"{slowdowns[degree]:.2f}", f"{memory:.2f}"])
    header = [
        "family",
        "cell",
        "degree",
        "DoFs",
        "ours, s (steps)",
        "NGSolve",
        "DOLFINx",
        "peak GB (NGSolve's)",
    ]
    return {
        "solve": markdown(header, rows),
        "growth from 100,000 to a million DoFs": markdown(
            ["degree", "time a DoF", "memory a DoF"], growth
        ),
    }


def darcy(results):
    rows = [
        [medium, f"{r['ours'][1]:,}", *(f"{r[name][0]:.1f} ({r[name][2]})" for name in r)]
        for medium, r in results.items()
    ]
    return {"darcy": markdown(["medium", "unknowns", "ours, s (steps)", "NGSolve"], rows)}


def waves(results, direct):
    widths = sorted({width for _, width in results})
    rows = []
    for size in sorted({size for size, _ in results}):
        found = [results.get((size, width), "") for width in widths]
        rows.append(
            [
                f"{found[0][1]:,}",
                *(r if isinstance(r, str) else f"{r[0]:.0f} s ({r[2]})" for r in found),
            ]
        )
    seconds = [[degree, f"{r['ours'][0]:.0f}"] for degree, r in direct.items()]
    return {
        "waves": markdown(["DoFs", *(f"{width} λ" for width in widths)], rows),
        "SuperLU at 100,000 DoFs": markdown(["degree", "seconds"], seconds),
    }


def steps(ours, first_kind, meshes):
    cases = (
        "plain",
        "jumps of 1e4 around a box",
        "jumps of 1e4 from cell to cell",
        "flattened 100 times",
    )
    rows = []
    for dim in (3, 2):
        for i, case in enumerate(cases):
            worst = [max(ours[dim, family, k][i] for family in ("N2E", "BDM")) for k in range(1, 7)]
            rows.append([CELLS[dim], case, *worst])
        worst = [
            max(first_kind[dim, family, k] for family in ("N1curl", "RT")) for k in range(1, 5)
        ]
        rows.append([CELLS[dim], "N1curl and RT, plain, smooth load", *worst, "", ""])
    header = ["degree 1", *map(str, range(2, 7))]
    return {
        "steps": markdown(["cell", "case", *header], rows),
        "steps on files": markdown(["file", *header], [[name, *r] for name, r in meshes.items()]),
    }


def programs(scripts, cold, problem, one):
    def row(name, change, before, after):
        return [
            name,
            change,
            f"{before:.3g}",
            f"{after:.3g}",
            gain({"ours": after, "": before}, ""),
        ]

    names = {
        ("scattering", ""): "Scattering with a PML, N1curl 3",
        ("cavity", ""): "A cavity's modes by SLEPc, N2curl 4",
        ("magnetics", ""): "Saturating iron by Newton, N1curl 3",
        ("darcy", ""): "Mixed Darcy, BDM 3",
        ("darcy", "8 1"): "A small mixed Darcy, BDM 1",
    }
    rows = [
        row(
            names[key],
            "`basix-tn run`",
            r["plain"],
            r["ours"],
        )
        for key, r in scripts.items()
    ]
    rows.append(
        row("The cavity's first run, on six cells", "`basix-tn run`", cold["plain"], cold["ours"])
    )
    rows.append(
        row(
            "The README's problem, tuned",
            "`fenicsx.LinearProblem`",
            problem["mumps"][0],
            problem["problem"][0],
        )
    )
    change = "`fenicsx.operator` and `preconditioner`"
    rows.append(row("Its definite twin, tuned", change, one["mumps"][0], one["operator"][0]))
    return {"programs": markdown(["program", "change", "before, s", "after, s", "gain"], rows)}


def ranks(results):
    rows = [
        [f"{dofs:,}", f"{t['one']:.2f}", f"{t['all']:.2f}"]
        + [f"{ratio:.2f}×" for ratio in (t["one"] / t["all"], 2 * t["one"] / t["each"])]
        for dofs, t in results.items()
    ]
    header = ["DoFs", "one rank, s", "two ranks, s", "gain", "the cores' limit"]
    return {"ranks": markdown(header, rows)}


def forms(results):
    def both(key, peer):
        return ", ".join(gain(results[*key, varies], peer) for varies in (0, 1))

    rows = [
        [
            name,
            CELLS[dim],
            degree,
            both(key, "tuned"),
            both(key, "installed"),
            ", ".join(
                f"{results[*key, v]['ours'] / results[*key, v]['floor']:.1f}" for v in (0, 1)
            ),
        ]
        for key in dict.fromkeys(key[:3] for key in results)
        for name, dim, degree in [key]
    ]
    header = ["element", "cell", "degree", "tuned FFCx", "as installed", "our time over the floor"]
    return {"forms": markdown(header, rows)}


def assembly(results, petsc):
    def table(job, peers, keys=results, extra=lambda key: [], extra_header=()):
        rows = [
            [
                key[0],
                CELLS[key[1]],
                key[2],
                ms(r[job]["ours"]),
                *(gain(r[job], p) for p in peers),
                *extra(key),
            ]
            for key in keys
            if job in (r := results[key])
        ]
        return markdown(["family", "cell", "degree", "ours, ms", *peers, *extra_header], rows)

    def more(key):
        into = gain(petsc[key]["refill"], "DOLFINx") if key in petsc else ""
        return [into, gain(results[key]["first"], "NGSolve")]

    chosen = [key for key in results if key[2] > 1 and (key[1] == 3 or key[2] == 2)]
    peers, header = ["NGSolve", "DOLFINx"], ["DOLFINx, into PETSc", "NGSolve, first matrix"]
    return {
        "refill": table("refill", peers, chosen, more, header),
        "every refill": table("refill", [*peers, "floor"], results, more, header),
        "varying coefficients": table("varying", peers),
        "matrix-free action": table("action", ["DOLFINx", "CSR"]),
        "interpolation": table("interpolate", ["DOLFINx"]),
    }


def fealpy(results):
    rows = [
        [f, CELLS[dim], k, ms(r["ours"]), gain(r, "FEALPy")] for (f, dim, k), r in results.items()
    ]
    return {"first matrix": markdown(["family", "cell", "degree", "ours, ms", "FEALPy"], rows)}


def files(results):
    header = ["format", "ours, s", "meshio, s", "gain", "growth of time", "of memory"]
    rows = [
        [name, f"{r['ours']:.3f}", f"{r['meshio']:.3f}", gain(r, "meshio")]
        + [f"{factor:.2f}" for factor in r["growth"]]
        for name, r in results.items()
    ]
    return {"files": markdown(header, rows)}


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


def startup(calls):
    rows = [[job, *(f"{t:.1f}" for t in times)] for job, times in calls.items()]
    return {"startup": markdown(["first call", "new environment, s", "later processes, s"], rows)}
