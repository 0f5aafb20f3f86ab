"""What a run hands over is whole, and says what it is of."""

import resource

import numpy as np
import pytest
import ufl
import xarray as xr
from dolfinx import fem
from helpers import sample, unit_space

import rmhmc_fenics as rf

V = unit_space(1, 4)


def experiment(place):
    def residual(w, w_t, p, v, t):
        return (w_t * v + ufl.exp(p.m) * w.dx(0) * v.dx(0)) * ufl.dx

    times = np.linspace(0, 1, 5)
    return rf.TransientPDE(residual, V, {"m": V}, times=times, point_sources=[(place, 1.0)])


def logged(folder, text):
    (folder / "log.csv").write_text(text)
    return rf.read_observations(folder / "log.csv", 0.05, sensors={"Mid": 0.5, "End": 1.0})


@pytest.fixture
def posterior(tmp_path):
    readings = logged(tmp_path, "time,Mid,End\n0.5,0.45,0.4\n1,0.95,0.9\n")
    prior = {"m": rf.GaussianPrior.matern(V, 0.3, 0.5)}
    return rf.Posterior([experiment(0.0), experiment(0.25)], [readings] * 2, prior)


def test_arviz_has_a_named_fields_probes(posterior, tmp_path):
    run = sample(posterior, rf.PCN(), 10, 5, probes=[0.25, 0.75], path=tmp_path / "run")
    for tree in (run.to_arviz(), xr.open_datatree(tmp_path / "run", engine="zarr")):
        np.testing.assert_allclose(tree["posterior"].data_vars["m_probe"], run.at([0.25, 0.75]))


def test_a_legend_names_each_sensor_and_set_and_text_stays_text(posterior, tmp_path):
    unit = r"$\mathdefault{\oops$"
    figure = sample(posterior, rf.PCN(), 10, 0).plot_report(tmp_path / "a.png", units={"x": unit})
    labels = {text.get_text() for text in figure.findobj(lambda one: hasattr(one, "get_text"))}
    assert {"(0.5) Mid, set 0", "(0.5) Mid, set 1", "(1) End, set 1", f"x [{unit}]"} <= labels


def test_messages_name_the_sensor_the_time_and_the_line(tmp_path):
    pde, prior = experiment(0.0), {"m": rf.GaussianPrior.matern(V, 0.1, 0.5)}
    times = np.linspace(0.25, 1, 10)
    truth = pde.solve({"m": fem.Function(V)})
    values = [[np.interp(t, pde.times, curve) for curve in truth.at([0.5, 1]).T] for t in times]
    values[9][1] += 1
    text = "time,Mid,End\n" + "".join(
        f"{t},{a},{b}\n" for t, (a, b) in zip(times, values, strict=True)
    )
    run = sample(rf.Posterior(pde, logged(tmp_path, text), prior), rf.PCN(), 10, 0)
    assert f"outlier: the reading of 'End' at t = 1 ({tmp_path}/log.csv, line 11)" in " ".join(
        run.summary().warnings
    )
    with pytest.raises(ValueError, match=r"'End' at t = 2 \(.*line 3\) is outside the time grid"):
        rf.Posterior(pde, logged(tmp_path, "time,Mid,End\n1,1,1\n2,,1\n"), prior)
    outside = rf.read_observations(tmp_path / "log.csv", 1, sensors={"Mid": 0.5, "End": 6.0})
    with pytest.raises(
        ValueError, match=r"'End' at t = 1 \(.*line 2\), at \(6\), is outside the mesh"
    ):
        outside.matrix(V)


@pytest.mark.parametrize("room", [100, 1200])
def test_a_full_disk_is_an_error_for_paraview_too(room, posterior, tmp_path):
    run, history = sample(posterior, rf.PCN(), 5, 0), posterior.pde[0].solve({"m": fem.Function(V)})
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for write in (run.write_fields, history.write):
        resource.setrlimit(
            resource.RLIMIT_FSIZE, (room // (1 + (write == history.write)), limits[1])
        )
        try:
            with pytest.raises(rf.StorageError, match="Is the disk full"):
                write(tmp_path / "m.pvd")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("size", ["draws", "chains", "thin", "warmup"])
def test_a_size_past_its_limit_leaves_the_stored_run_alone(size, posterior, tmp_path):
    def content():
        return {file: file.read_bytes() for file in (tmp_path / "run").rglob("*") if file.is_file()}

    settings = {"draws": 5, "warmup": 0, "path": tmp_path / "run"}
    sample(posterior, rf.PCN(), **settings)
    before = content()
    with pytest.raises(ValueError, match=f"{size}.* is 1,000,000,000,000, which is over the limit"):
        sample(posterior, rf.PCN(), **settings | {size: 10**12})
    assert content() == before
