"""Posteriors of measured data, and the demos' downloads. The data are not ours to ship."""

import hashlib
import json
import os
import socket
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import hydraulic_tomography
import measured_cases
import measured_rod
import numpy as np
import pumping_test
import pytest
from helpers import ROOT, SELF, TESTS, errors_off, launch, sample, slow
from scipy import special
from support import campaign, measured

import rmhmc_fenics as rf

SHARED = ROOT.parent / "shared"
ROD = SHARED / "measured" / "smith_rod" / "aluminium.csv"
needs_data = pytest.mark.skipif(not ROD.exists(), reason="the measured data are not here")


@needs_data
@pytest.mark.parametrize(
    ("name", "nu"), [("rod", None), ("rod_mistyped_gaussian", None), ("rod_mistyped_student_4", 4)]
)
def test_the_rod_matches_quadrature(name, nu):
    readings = rf.read_observations(ROD, measured_rod.NOISE_STD, degrees_of_freedom=nu)
    if "mistyped" in name:  # two digits of the reading at x = 30 are swapped
        readings = readings.with_values(readings.values + 3.6 * (readings.points[:, 0] == 30))
    run = sample(rf.Posterior(measured_rod.heated_rod(SELF), readings, measured_rod.PRIOR))
    expected = json.loads((SHARED / "reference" / "measured.json").read_text())[name]
    for scalar, moments in expected.items():
        scaled = (run.quantities[scalar] - moments["mean"]) / moments["std"]
        assert errors_off(np.stack([scaled, scaled**2], axis=-1), [0, 1]).max() < 4
    summary = run.summary()
    assert ["csv, line 7)" in text for text in summary.warnings] == [True] * ("gauss" in name)
    assert name != "rod" or run.pde_solves["sampling"] / summary.min_ess <= 15


def pumping_run(correlation_time):
    files = sorted((SHARED / "measured" / "pumping" / "oude_korendijk").glob("*.txt"))
    readings = pumping_test.read_heads(files, [30, 90], correlation_time)
    pde = pumping_test.aquifer(SELF, readings, 788, 7)
    return readings, sample(rf.Posterior(pde, readings, pumping_test.PRIOR), None, 250)


def theis_moments(readings, correlation_times):
    """Of the logarithms, by quadrature. Both priors of the noise are uniform in them."""
    k, storage = np.meshgrid(np.geomspace(25, 200, 90), np.geomspace(2e-6, 3e-4, 90))
    k, storage, levels = k.reshape(-1, 1), storage.reshape(-1, 1), np.geomspace(0.01, 1, 120)
    r, times = readings.points[:, 0], readings.times
    errors = 788 / (28 * np.pi * k) * special.exp1(r**2 * storage * 360 / (k * times))
    errors, logs = errors + readings.values, []
    for time in correlation_times:
        matrix = np.exp(-np.abs(times - times[:, None]) / time) * (r == r[:, None])
        squares = np.sum(errors @ np.linalg.inv(matrix) * errors, axis=1, keepdims=True)
        volume = len(r) * np.log(levels) + np.linalg.slogdet(matrix)[1] / 2
        logs.append(-squares / levels**2 / 2 - volume)
    prior = pumping_test.PRIOR["k"].pdf(k) * k * pumping_test.PRIOR["Ss"].pdf(storage) * storage
    weights = np.exp(logs - np.max(logs)) * prior
    axes = {"k": k, "Ss": storage, "noise_std": levels}
    for name, values in (axes | {"correlation_time": correlation_times[:, None, None]}).items():
        mean = np.sum(weights * np.log(values)) / weights.sum()
        yield name, mean, np.sum(weights * (np.log(values) - mean) ** 2) / weights.sum()


@needs_data
@pytest.mark.parametrize("is_correlated", [slow(False), True])
def test_the_pumping_test_matches_theis(is_correlated):
    readings, run = pumping_run(pumping_test.CORRELATION_TIME if is_correlated else None)
    times = 10 ** np.arange(0.05, 4, 0.1) if is_correlated else np.array([1e-9])
    for name, mean, variance in list(theis_moments(readings, times))[: 3 + is_correlated]:
        gaps = np.log(run.quantities[name]) - mean
        assert errors_off(np.stack([gaps, gaps**2], axis=-1), [0, variance]).max() < 4
    assert any("correlated" in text for text in run.summary().warnings) != is_correlated


@needs_data
def test_dalem_with_offsets_and_drift_matches_the_reference():
    posterior = measured_cases.dalem()
    runs = [sample(posterior, None, 400, seed=seed) for seed in (1, 2, 3)]
    expected = json.loads((SHARED / "reference" / "measured.json").read_text())
    for name, moments in expected["dalem_with_offsets_and_drift"].items():
        logs = np.log(np.concatenate([run.quantities[name] for run in runs]))
        scaled = (logs - moments["mean_of_log"]) / moments["std_of_log"]
        # The reference is good to about 0.05 of a deviation.
        assert errors_off(np.stack([scaled, scaled**2], -1), [0, 1], [0.05, 0.1]).max() < 4, name
    # The usual run's cost. One that enters the long tail of c, as the first does, costs more.
    assert np.median([run.pde_solves["sampling"] / run.summary().min_ess for run in runs]) < 20


@contextmanager
def serving(folder, source, content):
    file = folder / "site" / source.repository / source.commit / source.path
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(content)
    handler = partial(SimpleHTTPRequestHandler, directory=folder / "site")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(measured.pooch, "os_cache", lambda _: tmp_path / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def test_a_download_is_checked_and_kept(tmp_path, own_cache):
    source = measured.Source("a/b", "c0ffee", "d/e.csv", hashlib.sha256(b"x,T").hexdigest())
    with serving(tmp_path, source, b"x,y") as mirror:
        with pytest.raises(SystemExit, match="checksum differs"):
            measured.download(source, mirror)
        (tmp_path / "site/a/b/c0ffee/d/e.csv").write_bytes(b"x,T")
        assert measured.download(source, mirror).read_bytes() == b"x,T"
    assert measured.download(source, mirror).read_bytes() == b"x,T"


def test_without_a_network_it_says_how_to_pass_the_file(own_cache):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(SystemExit, match=r"no network.*pass it with --data"):
            measured.download(measured_rod.TABLE, f"http://127.0.0.1:{deaf.getsockname()[1]}")


@needs_data
@pytest.mark.parallel
def test_the_rods_demo_downloads_its_table(tmp_path):
    (tmp_path / "fenics").symlink_to(rf.fem.jit._settings()[0].parent)
    env = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "no_proxy": "127.0.0.1"}
    with serving(tmp_path, measured_rod.TABLE, ROD.read_bytes()) as mirror:
        flags = "--mirror", mirror, "--out", tmp_path, "--draws", 20, "--warmup", 20
        output = launch(2, ROOT / "demos" / "measured_rod.py", *flags, env=env)
    assert output.count("95% interval") == 3 and (tmp_path / "report.png").exists()


# Theis's drawdowns to the millimetre, for T = 0.01 m²/s and S = 0.01, as welltestpy 1.0 saves them.
SIMULATED = TESTS / "data" / "simulated.cmp"


def test_a_campaign_is_read_from_its_archive_and_from_tables(tmp_path):
    found = campaign.read_campaign(SIMULATED)
    rows = found.drawdowns.query("well != test")
    r = np.array([np.linalg.norm(found.wells[a] - found.wells[b]) for a, b in rows.values[:, :2]])
    theis = rows.test.map(found.rates) / (0.04 * np.pi) * special.exp1(r**2 / (4 * rows.time))
    assert len(rows) > 80 and np.abs(rows.drawdown - theis).max() <= 5e-4
    found.drawdowns.to_csv(tmp_path / "drawdowns.csv", index=False)
    (tmp_path / "wells.csv").write_text("well,x,y\nA,0,0\nB,10,0\nC,0,14\n")
    (tmp_path / "rates.csv").write_text("test,rate\nA,0.005\n")
    with pytest.raises(ValueError, match="no rate for the test 'B'"):
        campaign.read_campaign(tmp_path)
    (tmp_path / "rates.csv").write_text("test,rate\nA,0.005\nB,0.004\n")
    again = campaign.read_campaign(tmp_path)
    assert again.rates == found.rates and (again.drawdowns.values == found.drawdowns.values).all()
    with pytest.raises(ValueError, match="no campaign that welltestpy has written"):
        campaign.read_campaign(tmp_path / "wells.csv")


def test_the_tomographys_demo_downloads_its_campaign_and_checks_its_forecasts(tmp_path):
    (tmp_path / "fenics").symlink_to(rf.fem.jit._settings()[0].parent)
    env = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "no_proxy": "127.0.0.1"}
    with serving(tmp_path, hydraulic_tomography.CAMPAIGN, SIMULATED.read_bytes()) as mirror:
        flags = "--mirror", mirror, "--out", tmp_path, "--draws", 8, "--warmup", 2, "--chains", 1
        output = launch(1, ROOT / "demos" / "hydraulic_tomography.py", *flags, env=env)
    assert "Each of 2 experiments, forecast from the others" in output
    assert {"transmissivity.png", "left_out.png"} < {file.name for file in tmp_path.iterdir()}


@needs_data
def test_lauswiesens_bands_hold_each_test_that_is_left_out():
    site = campaign.read_campaign(measured_cases.FOLDER / "lauswiesen")
    posterior = hydraulic_tomography.posterior_of(site, list(site.rates), False)
    found = rf.cross_validate(posterior, "experiment")
    assert 0.88 <= found.share <= 0.98 and found.width < 0.045
