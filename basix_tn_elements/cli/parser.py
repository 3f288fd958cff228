"""The command's arguments."""

import argparse
from typing import NoReturn

from basix_tn_elements import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"basix-tn: error: {message}; see {self.prog} --help\n")


def parse(argv: list[str]) -> argparse.Namespace:
    """Read the arguments. All that follows a script is the script's, even ``--``."""
    end = len(argv)
    for i, word in enumerate(argv[1:] if argv[:1] == ["run"] else [], 1):
        is_value = len(argv[i - 1]) > 2 and "--solver".startswith(argv[i - 1])
        if argv[i - 1] == "--" or not (word.startswith("-") or is_value):
            end = i + 1
            break
    return _parser().parse_args(argv[:end], argparse.Namespace(args=argv[end:]))


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="basix-tn", description="Nodal BDM and Nédélec elements for Basix.")
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return subparsers.add_parser(name, help=text, description=text)

    verify = command("verify", "compare the elements with Basix's built-ins")
    _several(verify, "--family", str, ["BDM", "N2E"])
    _several(verify, "--cell", str, ["triangle", "tetrahedron"])
    _several(verify, "--degree", int, [1, 2, 3, 4, 5, 6])
    show = command("show", "list an element's DoFs with owner, point and vector")
    show.add_argument("--plot", metavar="FILE", help="also draw the frames, as PNG, SVG or PDF")
    export = command("export", "write an element for plain Basix, as JSON or as a C++ header")
    export.add_argument("-o", "--output", metavar="FILE", required=True, help="the file to write")
    export.add_argument(
        "--format",
        choices=("json", "cpp"),
        default="json",
        help="json by default; with cpp, NAME.hpp defines basix_tn::NAME()",
    )
    for single in (show, export):
        single.add_argument("family", help="BDM or N2E")
        single.add_argument("cell", help="interval, triangle or tetrahedron")
        single.add_argument("degree", type=int)
    for any_element in (verify, show, export):
        option = any_element.add_argument
        option(
            "--lagrange-variant",
            "--variant",
            default="equispaced",
            help="equispaced, or one of Basix's GLL variants, such as gll_warped",
        )
        option("--interpolation", default="point", help="point or moment")
        option("--discontinuous", action="store_true", help="give all DoFs to the cell")
        option("--dtype", default="float64", help="float64 or float32")

    mesh = command("mesh", "print a mesh file's counts, groups and worst cell")
    mesh.add_argument("file")
    mesh.add_argument("--straighten", action="store_true", help="keep the vertices of curved cells")
    mesh.add_argument("--plot", metavar="FILE", help="also draw the groups, as PNG, SVG or PDF")

    run = command("run", "run a script with our form kernels, and our basis for BDM and N2E")
    run.add_argument("-m", dest="module", action="store_true", help="the script is a module's name")
    run.add_argument("--keep-basis", action="store_true", help="swap no element")
    run.add_argument("--quiet", action="store_true", help="print no report at the end")
    text = "put our choice of solver in place of each factorisation, where it is faster"
    run.add_argument("--solver", choices=["auto"], help=text)
    run.add_argument("script", help="and after it, its own arguments")

    study = command("convergence", "run one of the paper's convergence studies")
    study.add_argument("problem", choices=["mixed-poisson", "maxwell"])
    _several(study, "--degree", int, [2, 3, 4])
    _several(study, "--n", int, [1, 2, 4])
    study.add_argument("--backend", choices=["scipy", "dolfinx"], default="scipy")
    study.add_argument("--solver", choices=["auto", "direct", "iterative"], default="auto")
    study.add_argument("--json", action="store_true", help="print the errors as JSON, and no table")
    study.add_argument("--plot", metavar="FILE", help="also draw the errors, as PNG, SVG or PDF")
    return parser


def _several(parser: argparse.ArgumentParser, flag: str, kind: type, default: list[object]) -> None:
    text = f"one or more; default: {' '.join(map(str, default))}"
    parser.add_argument(flag, type=kind, nargs="+", default=default, help=text)
