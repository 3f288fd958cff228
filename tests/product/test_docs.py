"""The manual and the notebooks run as they stand, and name what exists."""

import importlib
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def text(path):
    return path.read_text(encoding="utf-8")


def cases(paths):
    def marks(path):
        return [pytest.mark.dolfinx] if "from dolfinx import" in text(path) else []

    return [pytest.param(path, id=path.name, marks=marks(path)) for path in paths]


def test_the_readmes_first_listing_needs_no_dolfinx(tmp_path):
    program = re.search(r"```python\n(.*?)```", text(ROOT / "README.md"), re.DOTALL)[1]
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)


@pytest.mark.parametrize("page", cases(page for page in PAGES if "```" in text(page)))
def test_listings(page, tmp_path):
    """A page's Python runs as one program, after its commands. CI runs the two that install."""
    program = ""
    for language, body in re.findall(r"```(\w*)\n(.*?)```", text(page), re.DOTALL):
        assert language in ("python", "sh")
        if language == "python":
            program += body
            continue
        for line in body.splitlines():
            if page.name != "README.md":
                name, *arguments = line.split()
                assert name == "basix-tn"
                subprocess.run(
                    [sys.executable, "-m", "basix_tn_elements", *arguments],
                    cwd=tmp_path,
                    check=True,
                )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target in re.findall(r"\]\(([^)#]+)[^)]*\)", text(page)):
        assert (page.parent / target).exists()


def test_the_reference_lists_just_the_public_names():
    sections = re.findall(r"## `(\S+)`\n(.*?)(?=\n## )", text(ROOT / "docs/api.md"), re.DOTALL)
    assert len(sections) == 4
    for name, body in sections:
        module = importlib.import_module(name)
        assert sorted(re.findall(r"^\| `(\w+)", body, re.MULTILINE)) == sorted(module.__all__)
        assert all(getattr(module, public).__doc__ for public in module.__all__)


def test_the_map_of_the_paper_names_tests_that_exist():
    defined = {
        n for file in ROOT.glob("tests/*/*.py") for n in re.findall(r"def (test_\w+)", text(file))
    }
    named = set(re.findall(r"`(test_\w+)`", text(ROOT / "docs/paper.md")))
    assert named and named <= defined


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_are_committed_small_and_with_outputs(path):
    cells = [cell for cell in json.loads(text(path))["cells"] if cell["cell_type"] == "code"]
    assert path.stat().st_size < 10**6
    assert all(cell["execution_count"] for cell in cells) and any(cell["outputs"] for cell in cells)
    assert not re.search(r'[ "(]/(home|root|tmp|Users|work)/|"stderr"', text(path))


@pytest.mark.notebook
@pytest.mark.parametrize("path", cases(NOTEBOOKS))
def test_notebooks_run(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # or no picture is drawn
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    if "complex build" in text(path):
        importlib.import_module("mpi4py.MPI")
        if importlib.import_module("dolfinx").default_scalar_type(1).dtype.kind != "c":
            pytest.skip("DOLFINx is not complex")
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(
        notebook, timeout=600, resources={"metadata": {"path": tmp_path}}
    ).execute()
    assert any(cell.get("outputs") for cell in notebook.cells)
