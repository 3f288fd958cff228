"""Measurements as tables. A gain says how many times faster we are, and a loss is in bold."""

import os
from importlib.metadata import version

from common import CELLS, markdown
from llvmlite import binding


def ms(seconds):
    return f"{1e3 * seconds:.{0 if seconds > 0.1 else 1}f}"


def gain(times, peer):
    if isinstance(times[peer], str):
        return times[peer]
    ratio = times[peer] / times["ours"]
    text = f"{ratio:.{0 if ratio > 20 else 1 if ratio > 1.5 else 2}f}×"
    return text if ratio >= 1 else f"**{text}**"


def host():
    return f"{binding.get_host_cpu_name()} processor, {os.cpu_count()} cores"


def versions():
    names = {"fenics-dolfinx": "DOLFINx", "petsc4py": "PETSc", "numpy": "NumPy", "numba": "Numba"}
    return ", ".join(f"{label} {version(name)}" for name, label in names.items())


def users(results):
    rows = [
        [
            f"`{name}`",
            f"{r['size']:,}",
            f"{r['ours']:.1f} ({'factorised' if r['method'] == 'preonly' else r['steps']})",
            *(gain(r, peer) for peer in ("lu", "cholesky")),
        ]
        for name, r in results.items()
    ]
    return {"users": markdown(["form", "unknowns", "ours, s (steps)", "LU", "LDLᵀ"], rows)}


def automatic(results):
    names = {
        "resonator": "A resonator's modes by SLEPc's default LU, N2curl 2, a graded mesh",
        "saturation": "Saturating iron by `NonlinearProblem` with MUMPS, N1curl 2",
        "transient": "Two time steps by its own KSP with MUMPS, N1curl 2",
        "filter": "A waveguide filter at 100 frequencies with MUMPS, N1curl 2",
        "dipole": "A wave with MUMPS, N1curl 1",
        "antennas": "Four antennas in an open box with MUMPS, N1curl 2",
        "ringing": "600 loads on a small matrix, by PETSc's default LU",
        "forchheimer": "40 Picard steps of H(div) flow in 2D with MUMPS",
        "grating": "A 2D sweep of 40 frequencies with MUMPS",
        "cold": "The two time steps, with empty caches",
    }
    rows = [
        [names[n], f"{r['plain']:.3g}", f"{r['ours']:.3g}", gain(r, "plain")]
        for n, r in results.items()
    ]
    return {"automatic": markdown(["script", "`python`, s", "the command, s", "gain"], rows)}


def sweeps(results):
    rows = [
        [
            f"`{name}`",
            f"{r['size']:,}",
            f"{count:,}",
            r["solved"],
            f"{r['ours']:.1f}",
            gain(r, "loop"),
            f"{r['error']:.0e}",
        ]
        for (name, count), r in results.items()
    ]
    header = ["form", "unknowns", "values", "solved", "ours, s", "loop", "error"]
    return {"sweeps": markdown(header, rows)}


def mixed(results):
    rows = [
        [name, degree, f"{r['size']:,}", f"{r['ours']:.1f} ({r['steps']})", gain(r, "cholesky")]
        for (name, degree), r in results.items()
    ]
    return {"mixed": markdown(["form", "degree", "unknowns", "ours, s (steps)", "LDLᵀ"], rows)}


def ams(results):
    rows = [
        [
            degree,
            f"{ours['size']:,}",
            *(f"{r['seconds']:.1f} ({r['steps']})" for r in (ours, hypre)),
            gain({"ours": ours["seconds"], "": hypre["seconds"]}, ""),
        ]
        for degree, (ours, hypre) in results.items()
    ]
    return {"ams": markdown(["degree", "DoFs", "ours, s (steps)", "AMS, s (steps)", "gain"], rows)}


def million(results):
    rows = [
        [f"`{name}`", degree, f"{one['size']:,}"]
        + [f"{r['ours']:.1f} ({r['steps']})" for r in (one, two)]
        + [gain({"ours": two["ours"], "": one["ours"]}, ""), f"{one['peak'] / 1e9:.1f}"]
        for (name, cells, degree, ranks), one in results.items()
        if ranks == 1 and (two := results[name, cells, degree, 2])
    ]
    header = ["form", "degree", "unknowns", "one rank, s (steps)", "two ranks", "gain", "peak GB"]
    return {"million": markdown(header, rows)}


def modes(results):
    def cell(r, name):
        against = f" ({gain({'ours': r[name], '': r['slepc']}, '')})" if "slepc" in r else ""
        return f"{r[name]:.1f}{against}"

    rows = [
        [degree, f"{r['dofs']:,}", f"{r['slepc']:.1f}" if "slepc" in r else ""]
        + [cell(r, name) if name in r else "" for name in ("eigenmodes", "solve_modes")]
        + [f"{r['peak'] / 1e9:.1f}"]
        for (degree, _), r in results.items()
    ]
    header = ["degree", "DoFs", "SLEPc, s", "`eigenmodes`, s", "`solve_modes`, s", "its peak GB"]
    return {"modes": markdown(header, rows)}


def solves(small, large):
    def against(r, n):
        return gain({"ours": r[f"ours {n}"][0], "": r[f"NGSolve {n}"][0]}, "")

    rows = [
        [
            family,
            CELLS[dim],
            degree,
            f"{r['ours 1'][1]:,}",
            f"{r['ours 1'][0]:.2f} ({r['ours 1'][2]})",
            against(r, 1),
            f"{r['ours 2'][0]:.2f}",
            against(r, 2),
        ]
        for (family, dim, degree), r in small.items()
    ]
    header = ["family", "cell", "degree", "DoFs", "one thread, s (steps)", "NGSolve"]
    threads = []
    for degree, r in large.items():
        (one, dofs, _), two = r["ours 1"], r["ours 2"][0]
        times = f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}×"
        threads.append([degree, f"{dofs:,}", *times])
    columns = ["one thread, s", "two, s", "gain"]
    return {
        "solve": markdown([*header, "two threads, s", "NGSolve"], rows),
        "cores": markdown(["degree", "DoFs", *columns], threads),
    }


def large(results):
    rows = [
        [
            degree,
            f"{ours['dofs']:,}",
            f"{ours['seconds']:.1f} ({ours['steps']})",
            gain({"ours": ours["seconds"], "": theirs["seconds"]}, ""),
            f"{ours['peak'] / 1000000000.0:.2f} ({theirs['peak'] / 1000000000.0:.1f})",
        ]
        for degree, r in results.items()
        for ours, theirs in [r.values()]
    ]
    header = ["degree", "DoFs", "ours, s (steps)", "NGSolve", "peak GB (NGSolve's)"]
    return {"large": markdown(header, rows)}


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


def programs(scripts, cold):
    names = {
        ("scattering", ""): "Scattering with a PML, N1curl 3",
        ("cavity", ""): "A cavity's modes by SLEPc, N2curl 4",
        ("magnetics", ""): "Saturating iron by Newton, N1curl 3",
        ("darcy", ""): "Mixed Darcy, BDM 3",
        ("darcy", "8 1"): "A small mixed Darcy, BDM 1",
    }
    results = {names[key]: r for key, r in scripts.items()}
    results["The cavity's first run, on six cells"] = cold
    rows = [
        [n, f"{r['plain']:.3g}", f"{r['ours']:.3g}", gain(r, "plain")] for n, r in results.items()
    ]
    return {"programs": markdown(["script", "`python`, s", "`basix-tn run`, s", "gain"], rows)}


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
    def table(job, peers, extra=lambda key: [], extra_header=()):
        rows = [
            [
                key[0],
                CELLS[key[1]],
                key[2],
                ms(r[job]["ours"]),
                *(gain(r[job], p) for p in peers),
                *extra(key),
            ]
            for key in results
            if job in (r := results[key])
        ]
        return markdown(["family", "cell", "degree", "ours, ms", *peers, *extra_header], rows)

    def more(key):
        into = gain(petsc[key]["refill"], "DOLFINx") if key in petsc else ""
        return [into, gain(results[key]["first"], "NGSolve")]

    peers, header = ["NGSolve", "DOLFINx"], ["DOLFINx, into PETSc", "NGSolve, first matrix"]
    return {
        "refill": table("refill", peers, more, header),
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
    header = ["format", "a quarter of a million, s", "a million, s", "meshio"]
    rows = [
        [n, f"{r['small']:.2f}", f"{r['ours']:.2f}", gain(r, "meshio")] for n, r in results.items()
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


def startup(runs):
    rows = [[name, f"{r['first']:.1f}", f"{r['later']:.1f}"] for name, r in runs.items()]
    return {"startup": markdown(["process", "first run, s", "later runs, s"], rows)}
