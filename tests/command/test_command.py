"""The command's runs, as a user meets them."""

import csv
import re
import signal
import time

from mpi4py import MPI

import numpy as np
import pytest
from helpers import TESTS, always_followed, errors_off, launch, started
from walls import (
    COMMAND,
    IN_TIME,
    NODES,
    READINGS,
    RESISTANCES,
    command,
    wall,
    write_mesh,
)

import rmhmc_fenics as rf
from rmhmc_fenics_cli import results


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


def test_a_run_follows_the_files_guide_or_says_why_it_cannot(tmp_path, capsys):
    field = "std = 1\n[unknowns.s]\nprior = 'normal'\nmean = 0\nstd = 1\ncorrelation_length = 0.2\n"
    changes = "= 0.04", "= 0.04\nsource = 's'", "std = 1\n", field + "[guide]\nfile = 'a.msh'\n"
    file, coarse = wall(tmp_path, *changes), tmp_path / "a.msh"
    write_mesh(coarse, NODES[::2] + 0.05)
    assert command("run", file) == 2 and "guide cannot give" in capsys.readouterr().err
    write_mesh(coarse, NODES[::2])
    coarse.write_text(coarse.read_text().replace("mineral", "rock"))
    assert command("run", file) == 2
    assert re.search("guide.file is no coarser twin .*'mineral wool'", capsys.readouterr().err)
    assert not (tmp_path / "wall-results").exists()
    write_mesh(coarse, NODES[::2])
    with always_followed():
        command("run", file, "--draws", 5)
    assert "followed the guide that was given" in " ".join(capsys.readouterr().out.split())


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
