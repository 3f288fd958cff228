"""Exported headers, and the program in docs/cpp, under a real compiler."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [pytest.mark.dolfinx, pytest.mark.cpp]

import basix_tn_elements as tn
from basix_tn_elements.elements.export import export

PREFIX = Path(sys.prefix)
PATH = f"{PREFIX / 'bin'}{os.pathsep}{os.environ['PATH']}"
COMPILE = ["c++", "-std=c++20", "-Wall", "-Wextra", "-Wpedantic", "-Werror"]
COMPILE += ["-isystem", PREFIX / "include"]
# Some of these names are also those of variables in the header.
ELEMENTS = {
    "edges": ("N2E", "tetrahedron", 2, {}),
    "values": ("BDM", "tetrahedron", 4, {"interpolation": "moment"}),
    "x": ("BDM", "interval", 3, {"dtype": "float32"}),
    "vector": ("BDM", "interval", 1, {"interpolation": "moment"}),
    "index": ("BDM", "triangle", 2, {"discontinuous": True}),
    "N2E": ("N2E", "triangle", 4, {"interpolation": "moment", "dtype": "float32"}),
    "high": ("N2E", "tetrahedron", 8, {"lagrange_variant": "gll_warped"}),
}


@pytest.fixture(autouse=True)
def toolchain():
    needed = ("fenics-libdolfinx-0.11.*", "petsc-*-real_*")
    if not all(any(PREFIX.glob(f"conda-meta/{package}.json")) for package in needed):
        pytest.skip("DOLFINx is not conda's real 0.11")
    if not all(shutil.which(tool, path=PATH) for tool in ("c++", "cmake", "make")):
        pytest.skip("there is no C++ toolchain")


def run(folder, *command, timeout=300):
    variables = os.environ | {"PATH": PATH, "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}
    done = subprocess.run(
        command, cwd=folder, env=variables, capture_output=True, text=True, timeout=timeout
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_headers_give_pythons_elements_without_warnings(tmp_path):
    includes, calls, expected = "", "", []
    for name, (*key, options) in ELEMENTS.items():
        export(tn.define(*key, **options), tmp_path / f"{name}.hpp", format="cpp")
        element = tn.create_element(*key, **options)
        real = "float" if "dtype" in options else "double"
        includes += 2 * f'#include "{name}.hpp"\n'
        calls += f"show<{real}>(basix_tn::{name}());"
        # The hash is blind to the interpolant, which the number of points tells.
        expected.append(f"{element.hash()} {len(element.points)} {element.discontinuous:d}")
    (tmp_path / "other.cpp").write_text(includes + "int other() { return basix_tn::x().dim(); }\n")
    (tmp_path / "main.cpp").write_text(f"""{includes}#include <iostream>
int other();
template <class T> void show(const basix::FiniteElement<T>& e)
{{ std::cout << e.hash() << ' ' << e.points().second[0] << ' ' << e.discontinuous() << '\\n'; }}
int main() {{ {calls} std::cout << other(); }}
""")
    link = [f"-L{PREFIX / 'lib'}", f"-Wl,-rpath,{PREFIX / 'lib'}", "-lbasix"]
    run(tmp_path, *COMPILE, "main.cpp", "other.cpp", *link)
    assert run(tmp_path, "./a.out").splitlines() == [*expected, "4"]


def test_no_header_is_named_after_a_macro_that_it_sees(tmp_path):
    definition, accepted = tn.define("BDM", "interval", 1), []
    export(definition, tmp_path / "edges.hpp", format="cpp")
    listing = run(tmp_path, *COMPILE, "-std=gnu++20", "-dM", "-E", "edges.hpp")
    macros = re.findall(r"^#define ([A-Za-z]\w*)", listing, re.MULTILINE)
    for name in macros:
        try:
            export(definition, tmp_path / f"{name}.hpp", format="cpp")
        except ValueError:
            continue
        accepted.append(name)
    assert "errno" in macros and not accepted


def test_the_program_has_pythons_error_on_two_ranks(tmp_path):
    source = Path(__file__).parents[2] / "docs" / "cpp"
    run(tmp_path, "cmake", "-S", source, "-B", ".")
    run(tmp_path, "cmake", "--build", ".")
    launcher = [PREFIX / "bin" / "mpiexec", "-launcher", "fork"]
    launcher += ["-localhost", "127.0.0.1", "-hosts", "127.0.0.1", "-n", "2"]
    printed = run(tmp_path, *launcher, "./maxwell", timeout=60)
    (error,) = re.findall(r"L2 error of E: (\S+)", printed)
    (record,) = tn.convergence_study("maxwell", [2], [4], solver="direct").records
    assert float(error) == pytest.approx(record["errors"]["E"], rel=1e-6)
