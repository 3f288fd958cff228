"""What each subcommand does. Each returns the exit status.

Imports are late, so that each loads only what it needs.
"""

import json
import sys
import warnings
from argparse import Namespace
from itertools import product
from pathlib import Path
from typing import Any

from basix_tn_elements.elements.definition import ElementDefinition, define
from basix_tn_elements.elements.functionals import builtin_element
from basix_tn_elements.support.files import atomic_path, writable_path
from basix_tn_elements.support.optional import require
from basix_tn_elements.support.tables import Table


def verify(args: Namespace) -> int:
    """Print one row of residuals for each element."""
    from basix_tn_elements.elements.comparison import CHECKS, compare

    definitions = [_define(args, *key) for key in product(args.family, args.cell, args.degree)]
    rows = []
    for ours in definitions:
        builtin = builtin_element(ours.family, ours.cell, ours.degree, ours.discontinuous)
        report = compare(ours, builtin)
        residuals = [f"{report.residuals[c]:.1e}" if c in report.residuals else "-" for c in CHECKS]
        rows.append(
            [ours.family, ours.cell, str(ours.degree), *residuals, "ok" if report.ok else "FAIL"]
        )
    header = ["family", "cell", "degree", *CHECKS, "result"]
    title = f"Residuals against Basix's built-ins; tolerance {report.tolerance:.1e}"
    print(Table(title, header, rows))
    passed = sum(row[-1] == "ok" for row in rows)
    print(f"{passed} of {len(rows)} elements agree")
    return int(passed < len(rows))


def show(args: Namespace) -> int:
    """Print the DoFs, and draw the frames if asked."""
    definition = _define(args, args.family, args.cell, args.degree)
    if args.plot:
        from basix_tn_elements import plot

        figure = _figure(args.plot)
        projection = "3d" if definition.tdim == 3 else None
        for dual in (False, True):
            axes = figure.add_subplot(1, 2, 1 + dual, projection=projection)
            plot.frames(definition, dual=dual, ax=axes)
        _save(figure, args.plot)
    print(definition)
    return 0


def export(args: Namespace) -> int:
    """Write the JSON file or the C++ header."""
    from basix_tn_elements.elements.export import export as write

    write(_define(args, args.family, args.cell, args.degree), args.output, format=args.format)
    return 0


def mesh(args: Namespace) -> int:
    """Print a mesh file's counts, groups and worst cell, and draw the groups if asked."""
    from basix_tn_elements.meshes.mesh import Mesh
    from basix_tn_elements.meshes.summary import describe

    figure = _figure(args.plot) if args.plot else None
    try:
        with warnings.catch_warnings(record=True) as notes:
            found = Mesh.read(args.file, straighten=args.straighten)
    except ValueError as error:
        advice = "Mesh.read(path, straighten=True)"
        raise ValueError(str(error).replace(advice, f"--straighten, or {advice},")) from error
    for note in notes:
        print(f"basix-tn: warning: {note.message}", file=sys.stderr)
    if figure is not None:
        from basix_tn_elements.plot.meshes import draw_groups

        draw_groups(found, figure)
        _save(figure, args.plot)
    print(describe(found))
    return 0


def convergence(args: Namespace) -> int:
    """Run a study, and report it from the first MPI rank alone."""
    figure = _figure(args.plot) if args.plot else None  # fail now, not after the solves
    speaks = args.backend != "dolfinx" or require("mpi4py.MPI").COMM_WORLD.rank == 0
    from basix_tn_elements.problems.studies.convergence import convergence_study

    study = convergence_study(
        args.problem, args.degree, args.n, backend=args.backend, solver=args.solver, progress=speaks
    )
    if speaks:
        print(json.dumps(study.records, indent=1) if args.json else study)
        if figure is not None:
            from basix_tn_elements import plot

            for i, field in enumerate(study.records[0]["errors"]):
                plot.convergence(study, field, ax=figure.add_subplot(1, 2, 1 + i))
            _save(figure, args.plot)
    return 0


def _define(args: Namespace, family: str, cell: str, degree: int) -> ElementDefinition:
    names = ("lagrange_variant", "interpolation", "discontinuous", "dtype")
    return define(family, cell, degree, **{name: getattr(args, name) for name in names})


def _figure(path: str) -> Any:
    """Return an empty figure that needs no display, if it can be saved at ``path``."""
    writable_path(path)
    figure = require("matplotlib.figure").Figure(figsize=(11, 5.2), layout="constrained")
    formats = figure.canvas.get_supported_filetypes().keys() - {"pgf"}  # that one needs TeX
    if Path(path).suffix[1:].lower() not in formats:
        raise ValueError(f"cannot tell a picture format from {path}; end it in .png, .svg or .pdf")
    return figure


def _save(figure: Any, path: str) -> None:
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=120)
