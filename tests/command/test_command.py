"""The command, as a user meets it. Walls of two layers give closed forms."""

import csv
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from helpers import ROOT, SELF, TESTS, errors_off, launch, started, values_at
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rmhmc_fenics as rf
from rmhmc_fenics_cli import results
from rmhmc_fenics_cli.main import main
from rmhmc_fenics_cli.problem.model import SECTIONS, Model
from rmhmc_fenics_cli.problem.table import Table, read_toml
from rmhmc_fenics_cli.problem.time_grid import first_grid

COMMAND = "-m", "rmhmc_fenics_cli"
NODES = np.linspace(0, 0.2, 9)
WALL = """
[mesh]
file = "wall.msh"
[readings]
file = "readings.csv"
noise_std = 0.5
[equation]
conductivity = 0.8
[regions."mineral wool"]
conductivity = 0.04
[boundaries.inside]
flux = "q"
[boundaries.outside]
transfer = 25
ambient = 273
[unknowns.q]
unit = "=W/m²"
prior = "normal"
mean = 10
std = 1
[sampling]
min_ess = 200
"""
# Per unit of flux, at the two sensors.
RESISTANCES = np.array([0.1 / 0.8, 0]) + 0.1 / 0.04 + 1 / 25
READINGS = np.array([302.0, 299.5])


def wall(folder, *changes, readings=None):
    """Brick, then wool, from x = 0."""
    groups = ['0 1 "inside"', '0 2 "outside"', '1 3 "brick"', '1 4 "mineral wool"', '1 5 "all"']
    elements = ["15 2 1 1 1", "15 2 2 2 9"]
    elements += [f"1 2 {tag} 1 {i + 1} {i + 2}" for i in range(8) for tag in (3 + i // 4, 5)]
    numbered = {"Nodes": [f"{x} 0 0" for x in NODES], "Elements": elements}
    blocks = {
        name: [f"{i} {row}" for i, row in enumerate(rows, 1)] for name, rows in numbered.items()
    }
    text = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
    for name, rows in ({"PhysicalNames": groups} | blocks).items():
        text += "\n".join([f"${name}", str(len(rows)), *rows, f"$End{name}\n"])
    (folder / "wall.msh").write_text(text)
    (folder / "readings.csv").write_text(readings or "x,T\n0,{}\n0.1,{}\n".format(*READINGS))
    text = WALL
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new, 1)
    (folder / "wall.toml").write_text(text)
    return folder / "wall.toml"


def command(*arguments):
    return main(list(map(str, arguments)))


def model_of(file):
    return Model(read_toml(file, (*SECTIONS, "sampling")), SELF)


def test_a_run_has_the_closed_forms_posterior_and_resumes(tmp_path, capsys):
    file, out = wall(tmp_path), tmp_path / "wall-results"
    assert command("run", file, "--draws", 20) == 3
    assert command("run", file) == 0
    q = rf.load(out / "run.zarr").quantities["q"]
    precision = 1 + RESISTANCES @ RESISTANCES / 0.5**2
    mean = (10 + RESISTANCES @ (READINGS - 273) / 0.5**2) / precision
    assert errors_off(q, mean) < 4 and errors_off((q - mean) ** 2, 1 / precision) < 4
    assert errors_off(q, mean + 0.5 / precision**0.5) > 4

    with (out / "summary.csv").open(encoding="utf-8-sig") as table:
        row = next(csv.DictReader(table))
    assert (row["name"], row["unit"], float(row["mean"])) == (
        "q",
        "'=W/m²",
        pytest.approx(q.mean()),
    )
    draws = np.loadtxt(out / "draws.csv", delimiter=",", skiprows=1, encoding="utf-8-sig")
    np.testing.assert_array_equal(draws[:, 2], q.ravel())
    capsys.readouterr()
    assert command("summary", out) == 0 and "q [=W/m²]" in capsys.readouterr().out
    assert command("run", wall(tmp_path, "0.04", "0.05")) == 2
    assert "holds another run" in capsys.readouterr().err


def test_the_file_states_sensors_errors_and_inferred_priors(tmp_path):
    noise = """noise_std = 0.5
noise_offset = { prior = "pc", unlikely_above = 2 }
noise_gain = 0.001
noise_drift = 0.3
noise_drift_time = { prior = "loguniform", low = 1, high = 100 }"""
    field = """[unknowns.k]
prior = "lognormal"
median = { prior = "lognormal", median = 0.8, factor = 2 }
factor = { prior = "pc", unlikely_above = 3, chance = 0.1 }
correlation_length = { prior = "pc", unlikely_below = 0.05 }
[sampling]"""
    changes = "noise_std = 0.5", noise, "conductivity = 0.8", 'conductivity = "k"'
    rows = "time,x,T\n0,0,302\n9,0,302.1\n0,0.1,299.5\n"
    model = model_of(wall(tmp_path, *changes, "[sampling]", field, readings=rows))
    target = model.posterior(model.pde(1, None)).target()
    priors = {one.name: one.prior for one in target.hyperparameters}
    quantiles = {
        "noise_offset": (0.95, 2),
        "noise_drift_time": (0.5, 10),
        "log_k_std": (0.9, np.log(3)),
        "log_k_correlation_length": (0.05, 0.05),
        "log_k_mean": (stats.norm.cdf(1), np.log(1.6)),
    }
    assert priors.keys() == quantiles.keys()
    for name, (share, value) in quantiles.items():
        assert priors[name].at(stats.norm.ppf(share))[0] == pytest.approx(value), name
    terms = target.data.noises[0].terms
    assert (terms["std"][0], terms["gain"], terms["drift"][0]) == (0.5, 0.001, 0.3)


def test_sources_decay_and_fixed_values(tmp_path):
    changes = ["conductivity = 0.04", "conductivity = 0.8", 'flux = "q"', 'value = "-q"']
    changes += [
        "[regions",
        "source = 300\ndecay = 20\n[regions",
        "transfer = 25\nambient = 273",
        "",
    ]
    changes += ["[sampling]", "[sources.outside]\nstrength = 7\n[sampling]"]
    state = model_of(wall(tmp_path, *changes)).pde(3, None).solve({"q": 2.0})
    x, level = 5 * NODES, 300 / 20
    expected = level + (-2 - level) * np.cosh(1 - x) / np.cosh(1) + 7 / 4 * np.sinh(x) / np.cosh(1)
    np.testing.assert_allclose(values_at(state, NODES), expected, atol=1e-6)


IN_TIME = (
    *(
        "[regions",
        "capacity = 2e3\n[regions",
        "[sampling]",
        "[time]\nunit = 's'\ninitial = 273\n[sampling]",
    ),
    *(
        "transfer = 25\nambient = 273",
        "flux = { times = [0, 40], values = [30, 0], between = 'steps' }",
    ),
)


def test_in_time_all_heat_that_enters_is_kept(tmp_path):
    model = model_of(wall(tmp_path, *IN_TIME, readings="time,x,T\n5,0,273\n100,0,274\n"))
    assert 40 in model.grid and model.grid[-1] == 100
    last = model.pde(1, model.grid).solve({"q": 10.0})(100.0)
    assert 2e3 * np.trapezoid(values_at(last, NODES) - 273, NODES) == pytest.approx(1000 + 1200)


def test_a_coarse_model_is_untrusted_also_when_opened_later(tmp_path, capsys):
    changes = *IN_TIME, "noise_std = 0.5", "noise_std = 1e-3", "[time]", "[time]\nsteps = 2"
    file = wall(tmp_path, *changes, readings="time,x,T\n100,0,276\n")
    assert command("run", file, "--draws", 10) == 3
    file.write_text(file.read_text().replace("[mesh]", "[mesh]\ncheck = false"))
    assert command("run", file, "--draws", 10) == 3
    capsys.readouterr()
    assert command("summary", tmp_path / "wall-results") == 3
    said = " ".join(capsys.readouterr().out.split())
    assert "Raise time.steps" in said and "set mesh.degree = 2" in said and "before min_ess" in said


@given(
    st.lists(st.floats(1e-9, 1), min_size=1, max_size=5),
    st.lists(st.floats(0.01, 0.99), max_size=3, unique_by=lambda share: round(share, 2)),
    st.sampled_from([(0.0, 1e-6), (0.0, 1.0), (-4e5, 1e7)]),
    st.sampled_from(["steps", "linear"]),
)
def test_the_grid_rises_through_a_tables_times_to_the_last_reading(readings, jumps, span, between):
    start, length = span
    readings, jumps = start + length * np.r_[readings, 1], start + length * np.sort(jumps)
    table = rf.TimeTable(np.r_[start, jumps], np.arange(len(jumps) + 1), between)
    grid = first_grid(Table(Path(), "time", {"start": start}, None), readings, [table])
    assert (grid[0], grid[-1]) == (start, readings.max()) and np.isin(jumps, grid).all()
    assert np.diff(grid).min() > 0 and np.diff(grid).max() < 1.51 * length / 40


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "noise_std",
            "noise_sd",
            r"readings.noise_sd is not a valid key. The nearest is 'noise_std'",
        ),
        ("[boundaries.inside]", "[boundary.inside]", "boundary is not .* nearest is 'boundaries'"),
        (
            "noise_std = 0.5",
            "noise_std = 0.5\nnoise_drift_time = 1",
            "noise_drift_time is given without noise_drift",
        ),
        (
            "noise_std = 0.5",
            "noise_std = 1\nnoise_drift = 1\nnoise_drift_time = 1",
            "needs .*times",
        ),
        ("0.5", "0.5\nnoise_gain = { prior = 'normal', mean = 1, std = 1 }", "gain.* of positive"),
        ("0.5", "0.5\nnoise_offset = 1\ncorrelation_time = 1", "correlation_time does not go with"),
        ("min_ess", "miness", "sampling.miness .* nearest is 'min_ess'"),
        ("boundaries.inside", "boundaries.insid", "boundaries.insid is .* Did you mean 'inside'"),
        ('"normal"', '"Normall"', "unknowns.q.prior cannot be 'Normall'. The nearest is 'normal'"),
        ("mean = 10", "median = 10", "unknowns.q.median is not .* nearest is 'mean'"),
        ('"q"', '"Q"', "boundaries.inside.flux is 'Q', .* nearest is 'q'"),
        ('"q"', "\"__import__('os').mkdir('ran')\"", "formulas are not evaluated"),
        ('"q"', "12", "unknowns.q is not used"),
        ("std = 1\n", "std = true\n", "unknowns.q.std is True, but must be a number"),
        ("std = 1\n", "std = nan\n", "unknowns.q.std must be finite"),
        ("0.04", "-0.04", "regions.mineral wool.conductivity must be positive"),
        ("0.04", '"q"', "cannot be negative, so give q a lognormal prior"),
        ("0.04", "0,04", r"not valid TOML: .*line 10"),
        ("conductivity = 0.8", "", "equation.conductivity is missing"),
        ("conductivity = 0.8", "conductivity = 0.8\ncapacity = 1", r"no effect without .*\[time\]"),
        ("ambient = 273", "", "boundaries.outside.ambient is missing"),
        ("transfer = 25\nambient = 273", "flux = 1", "a steady state has no level"),
        ("[boundaries", "[regions.all]\nsource = 1\n[boundaries", "regions.all overlaps"),
        ("wall.msh", "lost.msh", "mesh.file is refused: The file .*lost.msh does not exist"),
        (
            "[regions",
            "capacity = 1\n[time]\nunit = 's'\ninitial = 0\n[regions",
            "readings.file gives no times",
        ),
        ("[regions", "capacity = 1\n[time]\ninitial = 0\n[regions", "time.unit is missing"),
        ("[unknowns", "[boundaries.1]\nvalue = 1\n[unknowns", "boundaries.1 overlaps"),
        ('flux = "q"', 'value = 1\n[sources.inside]\nstrength = "q"', "inside is .* no effect"),
        ("[unknowns", "[sources.a]\npoint = 3\nstrength = 1\n[unknowns", "sources.a .* outside"),
        ("min_ess = 200", "chains = 1_000_000", "sampling.chains is 1,000,000, .* over the limit"),
        (
            "min_ess = 200",
            "min_ess = 0\ndraws = 10_000_000_000",
            "sampling.draws .* over the limit",
        ),
        ("[readings]", "degree = 50\n[readings]", "mesh.degree is 50, which is over the limit"),
        ("unknowns.q", "unknowns.lambda", "unknowns.lambda needs another name"),
        ("unknowns.q", "unknowns.time", "unknowns.time needs another name"),
    ],
    ids=lambda value: "",
)
def test_a_mistake_is_named_and_nothing_is_written(
    old, new, message, tmp_path, capsys, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    assert command("run", wall(tmp_path, old, new)) == 2
    assert re.search(f"wall.toml.*{message}", capsys.readouterr().err)
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize("name", ["run-format-1", "run-format-2"])
def test_a_released_run_is_reported_and_exported(name, tmp_path):
    path = TESTS / "data" / f"{name}.zarr"
    assert command("report", path, "--out", tmp_path / "a.pdf") == 3  # it is far too short
    assert command("export", path, "--out", tmp_path) == 3
    assert {"a.pdf", "summary.csv", "draws.csv"} < {file.name for file in tmp_path.iterdir()}
    assert len(list(tmp_path.glob("fields/*.pvd"))) == 1
    assert command("summary", tmp_path) == 2


def test_a_run_in_progress_is_reported_and_then_stopped(tmp_path, capsys):
    file = wall(tmp_path, "min_ess = 200", "min_ess = 0\ndraws = 1000000\nchains = 1")
    out, deadline = tmp_path / "wall-results", time.monotonic() + 120
    with started(1, *COMMAND, "run", file) as process:
        while not (out / "run.zarr" / "sample_stats" / "lp" / "0.0").exists():
            assert time.monotonic() < deadline and process.poll() is None
            time.sleep(0.05)
        assert command("report", out, "--out", tmp_path / "so_far.png") == 3
        process.send_signal(signal.SIGINT)
        assert "The same command resumes" in process.communicate(timeout=60)[0]
    assert process.returncode == 130 and "unfinished" in capsys.readouterr().err
    assert (tmp_path / "so_far.png").exists()


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.parallel)])
def test_sigterm_before_the_sampling_is_clean(ranks, tmp_path):
    command("example", tmp_path)
    with started(ranks, *COMMAND, "run", tmp_path / "problem.toml") as process:
        assert "A steady problem" in process.stdout.readline()
        process.send_signal(signal.SIGTERM)
        said = process.communicate(timeout=60)[0]
    assert "PETSC ERROR" not in said and "Traceback" not in said
    assert process.returncode == 143 or "Open MPI" in MPI.get_vendor()


def test_sigterm_waits_until_the_results_are_whole(tmp_path, monkeypatch):
    write = results._write_csv
    monkeypatch.setattr(
        results, "_write_csv", lambda *a: [signal.raise_signal(signal.SIGTERM), write(*a)]
    )
    with pytest.raises(SystemExit, match="143"):
        command("run", wall(tmp_path), "--draws", 5)
    assert (tmp_path / "wall-results" / "report.png").exists()


def test_the_outline_tells_what_was_passed_over_and_a_field_is_drawn_where_it_acts(
    tmp_path, capsys
):
    field = "std = 1\n[unknowns.s]\nprior = 'normal'\nmean = 0\nstd = 1\ncorrelation_length = 0.2\n"
    readings = "Wall 3\nx,value,volts\n0,302,12\n0.1,299.5,12\n"
    file = wall(tmp_path, "= 0.04", "= 0.04\nsource = 's'", "std = 1\n", field, readings=readings)
    command("run", file, "--draws", 5)
    assert (
        "Passed over: 1 line(s) above the table; the column(s) 'volts'" in capsys.readouterr().out
    )
    figure = rf.load(tmp_path / "wall-results" / "run.zarr").plot_report()
    x, y = figure.axes[0].lines[0].get_xydata().T
    assert [x[np.isfinite(y)].min(), x[np.isfinite(y)].max()] == pytest.approx([0.1, 0.2])


def test_an_example_never_overwrites_a_users_file(tmp_path):
    assert command("example", tmp_path) == command("example", tmp_path) == 0
    (tmp_path / "problem.toml").write_text("mine")
    assert command("example", tmp_path) == 2 and (tmp_path / "problem.toml").read_text() == "mine"


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("kind", "truth"),
    [("heat", {"h": 900}), pytest.param("groundwater", {"S": 0.002}, marks=pytest.mark.slow)],
)
def test_an_example_runs_as_it_is_and_finds_its_truth(kind, truth, tmp_path):
    launch(2, *COMMAND, "example", tmp_path, "--kind", kind, "--run", seconds=900)
    assert (tmp_path / "problem-results" / "report.png").exists()
    run = rf.load(tmp_path / "problem-results" / "run.zarr")
    assert all(abs(run.mean(name=n) - value) < 4 * run.std(name=n) for n, value in truth.items())


@pytest.mark.parallel
def test_on_a_split_mesh_a_mistake_is_told_once_and_a_run_agrees(tmp_path):
    file = wall(tmp_path, "boundaries.inside", "boundaries.left")
    said = launch(2, *COMMAND, "run", file, status=2, seconds=60)
    assert said.count("error:") == 1 and "Traceback" not in said
    file = wall(tmp_path, "min_ess = 200", "draws = 10\nchains = 1")
    launch(2, *COMMAND, "run", file, "--out", tmp_path / "two", status=3)
    command("run", file, "--out", tmp_path / "one")
    draws = [rf.load(tmp_path / name / "run.zarr").quantities["q"] for name in ("one", "two")]
    np.testing.assert_allclose(*draws, rtol=1e-7)


class TestCheck:
    def checked(self, status, **settings):
        return launch(1, *COMMAND, "check", status=status, env=os.environ | settings)

    def test_a_missing_compiler_and_complex_petsc(self, tmp_path):
        (tmp_path / "sitecustomize.py").write_text(
            "import importlib, numpy\n"
            "load = importlib.import_module\n"
            "def with_complex_scalars(name, *more):\n"
            "    module = load(name, *more)\n"
            "    if name == 'petsc4py.PETSc': module.ScalarType = numpy.cdouble\n"
            "    return module\n"
            "importlib.import_module = with_complex_scalars\n"
        )
        said = self.checked(4, CC="no-such-cc", PYTHONPATH=str(tmp_path))
        assert "no C compiler 'no-such-cc'" in said and "complex128 scalars" in said

    def test_a_second_mpi_library(self, tmp_path):
        other = tmp_path / "libmpi.so.99"
        subprocess.run(["gcc", "-shared", "-xc", os.devnull, "-o", other], check=True)
        assert re.search(f"Mismatched MPI .*{other}", self.checked(4, LD_PRELOAD=str(other)))

    def test_the_launcher_of_another_mpi(self, tmp_path):
        (tmp_path / "mpirun").write_text('#!/bin/sh\nshift 2\n"$@"\n"$@"\n')
        (tmp_path / "mpirun").chmod(0o755)
        said = self.checked(4, PATH=f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
        assert "is solved rightly" in said and "FAULT: The launcher belongs to another MPI" in said

    @pytest.mark.parallel
    def test_a_sound_install_under_its_launcher(self):
        said = launch(2, *COMMAND, "check")
        assert said.count("The install works") == 1 and "dolfinx 0." in said
        assert "2 ranks on 1 host solve a PDE together" in said

    @pytest.mark.parallel
    def test_ranks_that_hang_are_given_up_with_the_setting_that_helps(self, tmp_path):
        (tmp_path / "sitecustomize.py").write_text(
            "import os, sys, time\n"
            "ranks = [os.environ.get(name) for name in ('PMI_RANK', 'OMPI_COMM_WORLD_RANK')]\n"
            "if 'ranks' in sys.orig_argv and '1' in ranks: time.sleep(100)\n"
        )
        settings = {"env": os.environ | {"PYTHONPATH": str(tmp_path)}, "status": 4, "seconds": 90}
        said = launch(2, *COMMAND, "check", "--seconds", 3, **settings)
        assert re.search("FAULT: Could not .* in 3 s.*MPIR_CVAR_CH4_NETMOD=ofi", said)


@pytest.mark.slow
def test_the_installed_package_has_the_command_and_its_examples(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "tests", "results"))
    pip = sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"
    subprocess.run([*pip, "--target", site, source], check=True)
    call = site / "bin" / "rmhmc-fenics", "example", "--run"
    subprocess.run(call, check=True, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)})
    assert (tmp_path / "heat" / "problem-results" / "report.png").exists()
