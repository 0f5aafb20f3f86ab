"""The manual's code runs, its links lead somewhere, and it names all that is public."""

import json
import re

import pytest
from helpers import ROOT, launch

import rmhmc_fenics as rf

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOK = ROOT / "docs" / "notebook.md"


def code_of(page):
    return "\n".join(
        re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_of(page) and page != NOTEBOOK], ids=lambda p: p.name
)
def test_the_pages_code_runs_without_a_warning(page, tmp_path):
    (tmp_path / "page.py").write_text(code_of(page))
    (tmp_path / "demos").symlink_to(ROOT / "demos")
    assert not re.search("Warning|TOO COARSE", launch(1, "page.py", cwd=tmp_path))


def test_the_notebook_shows_tables_figures_and_a_bar_in_a_real_kernel(tmp_path):
    program = (
        "import sys, jupytext, nbclient, nbformat\n"
        "notebook = nbclient.execute(jupytext.read(sys.argv[1]), kernel_name='python3')\n"
        "nbformat.write(notebook, 'done.ipynb')"
    )
    launch(1, "-c", program, NOTEBOOK, cwd=tmp_path)
    cells = json.loads((tmp_path / "done.ipynb").read_text())["cells"]
    outputs = [output for cell in cells for output in cell.get("outputs", ())]
    shown = [output.get("data", {}) for output in outputs]
    assert sum("<table>" in "".join(one.get("text/html", "")) for one in shown) == 2
    assert sum("image/png" in one for one in shown) == 3
    said = "".join("".join(output.get("text", "")) for output in outputs)
    assert re.search(r"\rAutoHMC: 100%\|", said) and "Warning" not in said


def test_the_gallery_has_every_demo():
    text = (ROOT / "docs" / "gallery.md").read_text()
    assert [demo.name for demo in (ROOT / "demos").glob("*.py") if demo.name not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text()
    names = [*rf.__all__, *(name for name in vars(rf.Run) if not name.startswith("_"))]
    assert [name for name in names if not re.search(rf"`[\w.]*\b{name}\b", text)] == []
