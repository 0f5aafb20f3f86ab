"""The demos, run briefly as a user runs them."""

import os

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import ROOT, SELF, launch
from support import fin_geometry

DATA = ROOT / "demos" / "data"
BRACKET = ["--mesh", DATA / "bracket.msh", "--readings", DATA / "bracket.csv", "--noise-std", 0.005]
FIELDS = {"fields.png", "report.png", "fields.pvd"}


def demo(name, ranks, folder, *flags, **options):
    no_screen = {key: value for key, value in os.environ.items() if key != "DISPLAY"}
    brief = ["--out", folder, "--draws", 10, "--warmup", 4, "--seed", 2]
    return launch(ranks, ROOT / "demos" / f"{name}.py", *brief, *flags, env=no_screen, **options)


def on_two(*values):
    return pytest.param(*values, marks=pytest.mark.parallel)


@pytest.mark.parametrize(
    ("name", "ranks", "flags", "files"),
    [
        on_two("paper_two_parameter", 2, ["--cases", 3], {"posteriors.png", "scatter_3.png"}),
        ("paper_multi_parameter", 1, [], {"spectra.png", "metrics.png", "traces.png", "table.txt"}),
        ("full_rmhmc", 1, ["--chains", 1], {"posterior.png"}),
        ("fin_2d", 1, ["--resolution", 1], FIELDS),
        on_two("fin_3d", 2, ["--si"], FIELDS),
        on_two("invert_readings", 2, [*BRACKET, "--root", "root", "--ranks-per-chain", 1], FIELDS),
        ("subsurface", 1, [], {"report.png"}),
        ("advection", 1, ["--chains", 1], {"fields.png", "report.png", "plume.pvd"}),
        ("radiating_plate", 1, [], {"fields.png"}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_it_writes_its_results(name, ranks, flags, files, tmp_path):
    assert "min ESS" in demo(name, ranks, tmp_path, *flags)
    assert files <= {file.name for file in tmp_path.iterdir()}


def test_an_unknown_root_is_a_plain_message(tmp_path):
    output = demo("invert_readings", 1, tmp_path, *BRACKET, "--root", "base", status=1)
    assert "1 ('root'), 2 ('cooled')" in output and "Traceback" not in output


@pytest.mark.parametrize(("dim", "surface"), [(2, 50), (3, 68)])
def test_the_classical_fins_measures(dim, surface):
    fin = fin_geometry.fin_mesh(SELF, 1, dim)
    found = [fem.assemble_scalar(fem.form(1 * measure(fin))) for measure in (ufl.dx, ufl.ds)]
    np.testing.assert_allclose(found, [4 + 8 * 2.5 * 0.25, surface])
    assert len(fin_geometry.root_facets(fin)) == {2: 4, 3: 32}[dim]
