"""The manual's code runs, its links lead somewhere, and it names all that is public."""

import re

import pytest
from helpers import ROOT, launch

import rmhmc_fenics as rf

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(
        re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    )


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda p: p.name)
def test_the_pages_code_runs_without_a_warning(page, tmp_path):
    (tmp_path / "page.py").write_text(code_of(page))
    (tmp_path / "demos").symlink_to(ROOT / "demos")
    assert not re.search("Warning|TOO COARSE", launch(1, "page.py", cwd=tmp_path))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text()
    names = [*rf.__all__, *(name for name in vars(rf.Run) if not name.startswith("_"))]
    assert [name for name in names if not re.search(rf"`[\w.]*\b{name}\b", text)] == []
