import json
import os
import subprocess
import sys
from pathlib import Path

import basix
import pytest
import reference_errors

import basix_tn_elements as tn
from basix_tn_elements.cli import commands, main
from basix_tn_elements.meshes.summary import describe


def command(*arguments, **options):
    return subprocess.run(
        [sys.executable, "-m", "basix_tn_elements", *arguments],
        capture_output=True,
        text=True,
        **options,
    )


def test_verify(capsys):
    assert main(["verify"]) == 0
    assert capsys.readouterr().out.count(" ok\n") == 24
    assert main(["verify", "--degree", "2", "--discontinuous", "--dtype", "float32"]) == 0


def test_verify_fails_when_the_elements_differ(capsys, monkeypatch):
    other = basix.create_element(basix.ElementFamily.RT, basix.CellType.triangle, 1)
    monkeypatch.setattr(commands, "builtin_element", lambda *_: other)
    assert main(["verify", "--degree", "1"]) == 1
    assert "FAIL" in capsys.readouterr().out


def test_show(capsys, tmp_path):
    assert main(["show", "n2curl", "tetrahedron", "1", "--plot", str(tmp_path / "e.PNG")]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 14 and " ".join(lines[2].split()).startswith(
        "0 edge 0 (0, 1, 0) (0, -1, 1)"
    )
    assert (tmp_path / "e.PNG").read_bytes().startswith(b"\x89PNG")


def test_convergence(capsys, tmp_path):
    arguments = ["convergence", "maxwell", "--degree", "1", "--n", "4", "2"]
    assert main([*arguments, "--json", "--plot", str(tmp_path / "c.svg")]) == 0
    printed = capsys.readouterr()
    first, second = json.loads(printed.out)
    assert printed.err == "" and (first["dofs"], second["dofs"]) == (196, 1208)
    assert list(first) == ["problem", "degree", "n", "dofs", "errors"]
    assert "<svg" in (tmp_path / "c.svg").read_text()
    assert main(arguments) == 0
    assert capsys.readouterr().out.split()[-4:] == ["1.0519e-03", "1.69", "1.2007e-02", "0.85"]


def test_a_terminal_gets_a_progress_bar():
    import termios

    reader, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    arguments = ["-m", "basix_tn_elements", "convergence", "maxwell", "--degree", "1", "--n", "1"]
    subprocess.run(
        [sys.executable, *arguments], stderr=terminal, stdout=subprocess.DEVNULL, check=True
    )
    assert b"0/1" in os.read(reader, 4096)
    os.close(reader)
    os.close(terminal)


def test_run(tmp_path):
    (tmp_path / "beside.py").write_text("DEGREE = 2")
    (tmp_path / "script.py").write_text(
        "import sys, beside\nfrom basix.ufl import element\n"
        "ours = element('BDM', 'triangle', beside.DEGREE).is_custom_element\n"
        "print(__name__, ours, *sys.argv[1:])\n"
        "sys.exit(7 if sys.argv[1:] else int('its own error'))"
    )
    done = command("run", str(tmp_path / "script.py"), "--help", "-n", "3")
    assert (done.returncode, done.stdout) == (7, "__main__ True --help -n 3\n")
    done = command("run", str(tmp_path / "script.py"))
    assert done.returncode == 1 and "Traceback" in done.stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("show BDM triangle two", "invalid int"),
        ("show RT triangle 1", "no t-n basis"),
        ("show ABC triangle 1", "unknown family"),
        ("show BDM triangle 1000", "from 1 to 20"),
        ("show BDM triangle 1 --plot picture", "picture format"),
        ("export BDM triangle 1 -o missing/e.json", "folder does not exist"),
        ("export BDM triangle 1 -o .", "is a folder"),
        ("export BDM triangle 1 --format cpp -o bdm-1.hpp", "not a C++ identifier"),
        ("export BDM triangle 1 --format c -o e.h", "invalid choice"),
        ("verify --cell square", "unsupported cell"),
        ("run missing.py", "no script"),
        ("run -m missing.part", "no module named missing"),
        ("mesh missing.msh", "no mesh file"),
        ("convergence heat", "invalid choice"),
        ("convergence maxwell --n 0", "n must be"),
        ("convergence maxwell --degree 0", "degree"),
    ],
)
def test_mistakes_get_one_line_and_status_2(tmp_path, line, message):
    done = command(*line.split(), cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert message in done.stderr and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("missing", "line", "hint"),
    [
        ("matplotlib", "show BDM triangle 1 --plot e.png", "pip install matplotlib"),
        ("mpi4py", "convergence maxwell --backend dolfinx", "conda install -c conda-forge"),
    ],
)
def test_a_missing_extra_gives_the_install_command(tmp_path, missing, line, hint):
    code = f"import sys; sys.modules[{missing!r}] = None\n"
    code += "from basix_tn_elements.cli import main; sys.exit(main())"
    done = subprocess.run(
        [sys.executable, "-c", code, *line.split()], capture_output=True, text=True, cwd=tmp_path
    )
    assert done.returncode == 2 and hint in done.stderr


SPAWNING = """
import multiprocessing, sys
import basix.ufl
ELEMENT = basix.ufl.element("N2curl", "triangle", 1)
KEPT = basix.ufl.element("N1curl", "triangle", 1), basix.ufl.element("Lagrange", "triangle", 1)
def swapped(_):
    return ELEMENT.is_custom_element
if __name__ == "__main__":
    for method in ("spawn", "forkserver"):
        with multiprocessing.get_context(method).Pool(1) as pool:
            print(swapped(0), *pool.map(swapped, [0]), *sys.argv[1:])
"""


def test_run_reaches_workers_and_reports(tmp_path):
    (tmp_path / "script.py").write_text(SPAWNING)
    done = command("run", "script.py", cwd=tmp_path)
    assert done.stdout == "True True\n" * 2
    assert "swapped for the t-n basis: N2curl; kept: N1curl\n" in done.stderr
    assert done.stderr.count("0 of 0 forms") == 1 and "--keep-basis" in done.stderr
    done = command("run", "--keep-basis", "-m", "script", "--quiet", cwd=tmp_path)
    assert done.stdout == "False False --quiet\n" * 2
    assert "basis: none; kept: N2curl, N1curl" in done.stderr and "--keep" not in done.stderr
    assert command("run", "--quiet", "-m", "script", cwd=tmp_path).stderr == ""


@pytest.mark.parametrize("name", ["interior_sheet.msh", "plane_z05.msh", "fluent.msh"])
def test_mesh(tmp_path, capsys, name):
    path = Path(__file__).parent.parent / "data" / "meshes" / name
    assert main(["mesh", str(path), "--plot", str(tmp_path / "groups.png")]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    expected = {
        "interior_sheet.msh": "cells 20 substrate 24 2 facets 103 metal sheet 4 1 4 inside",
        "plane_z05.msh": "area 3 group tag name count measure cells 10 sand 14 1",
        "fluent.msh": "3D: 23 nodes, 48 cells, 116 facets, 40 of them on the boundary; volume 3 no",
    }
    assert expected[name] in printed and "worst cell" in printed
    assert (tmp_path / "groups.png").stat().st_size > 10_000


def test_mesh_gives_a_warning_one_line(capsys):
    assert main(["mesh", str(Path(__file__).parent.parent / "data/meshes/truncated.inp")]) == 0
    lines = capsys.readouterr().err.splitlines()
    assert lines and all(line.startswith("basix-tn: warning: ") for line in lines)


def test_the_quality_of_the_worst_cell():
    nodes = [[0, 0], [2, 0], [1, 3**0.5], [1, -1]]
    assert "worst cell: 0 at (1, 0.5774), of quality 1," in describe(tn.Mesh(nodes, [[0, 1, 2]]))
    # A right isosceles triangle's inradius is (√2 − 1) / 2 of its longest edge.
    expected = f"worst cell: 1 at (1, -0.3333), of quality {3**0.5 * (2**0.5 - 1):.3g},"
    assert expected in describe(tn.Mesh(nodes, [[0, 1, 2], [0, 1, 3]]))


@pytest.mark.parametrize("problem", ["maxwell", "mixed-poisson"])
def test_convergence_takes_a_solver(capsys, problem):
    line = f"convergence {problem} --degree 1 2 3 4 --n 2 4 --json --solver iterative"
    assert main(line.split()) == 0
    reference_errors.check(json.loads(capsys.readouterr().out))


def test_a_name_that_the_locale_lacks_is_escaped():
    path = Path(__file__).parent.parent / "data" / "meshes" / "parametric_22.msh"
    done = command("mesh", str(path), env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert done.returncode == 0 and "\\xd8" in done.stdout
