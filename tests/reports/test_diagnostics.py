"""Summaries, warnings, exports, pictures and progress."""

import sys
import warnings
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import sample, unit_fin, values_at
from matplotlib.image import imread
from paper_two_parameter import CASES, make_posterior
from scipy import stats

import rmhmc_fenics as rf
from rmhmc_fenics.approximation import peak
from rmhmc_fenics.model.readings.data import Data
from rmhmc_fenics.runs import progress

NODES = np.linspace(0, 1, 17)


@pytest.fixture(scope="module")
def healthy():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return sample(unit_fin(1, 16), draws=600, chains=2, warn=True)


def test_one_draw_as_a_function(healthy):
    np.testing.assert_allclose(values_at(healthy.field(1, 7), NODES), healthy.at(NODES)[1, 7])
    for wrong in ((2, 0), (0, 600), (0, -1)):
        with pytest.raises(ValueError, match=r"(chain|draw) must be"):
            healthy.field(*wrong)


def test_draws_that_mirror_each_other_are_warned_of():
    # Half a period: the means mix perfectly, and the deviations not at all.
    run = sample(unit_fin(1, 16, noise_std=1e3), rf.SplitHMC(step_size=1.55, steps=2), 1000, 0)
    assert min(run.summary().table["u(0)"][name] for name in ("ess_bulk", "ess_square")) < 100
    assert any(f"ESS) is only {run.summary().min_ess:.0f}" in w for w in run.summary().warnings)


def test_advice_names_only_arguments_that_the_sampler_has():
    run = sample(make_posterior(CASES[3]), rf.SimplifiedRMHMC(1.5, 10), 50, 0)
    (advice,) = (warning for warning in run.summary().warnings if "diverged" in warning)
    assert "`step_size`" in advice and "target_acceptance" not in advice


def test_a_healthy_run_has_no_warnings_and_arvizs_numbers(healthy):
    import arviz as az

    summary, tree = healthy.summary(), healthy.to_arviz()
    assert summary.warnings == [] and "Warning" not in str(summary)
    theirs = az.summary(tree, round_to="none")
    for column in ("mean", "mcse_mean", "ess_bulk", "r_hat"):
        ours = [row[column] for row in summary.table.values()][:17]
        np.testing.assert_allclose(ours, theirs[column].astype(float), rtol=1e-9)
    assert summary.min_ess <= theirs["ess_bulk"].min() * (1 + 1e-9)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_works_on_the_export_unchanged(healthy):
    import arviz as az

    tree = healthy.to_arviz()
    assert {"posterior", "observed_data", "log_likelihood", "posterior_predictive"} <= set(
        tree.children
    )
    stats_names = {"lp", "energy", "diverging", "acceptance_rate", "step_size", "n_steps"}
    assert stats_names <= set(tree["sample_stats"].data_vars)
    assert 0 < az.loo(tree).p < 12
    assert az.plot_trace(tree, backend="matplotlib").viz["figure"] is not None

    predicted, data = tree["predictions"]["readings"], tree["observed_data"]["readings"]
    expected = stats.norm.logpdf(data.values, predicted.values, 0.02)
    np.testing.assert_allclose(tree["log_likelihood"]["readings"], expected)
    noise = (tree["posterior_predictive"]["readings"] - predicted).values / 0.02
    assert abs(noise.std() - 1) < 4 / np.sqrt(2 * noise.size)


def test_the_log_likelihood_of_correlated_readings_is_conditional():
    matrix, values = np.array([[2.0, 0.8], [0.8, 1.0]]), np.array([0.3, -1.0])
    data = Data([(values, rf.PointObservations(values, values, noise_covariance=matrix).noise)])
    joint = stats.multivariate_normal.logpdf(values, cov=matrix)
    others = stats.norm.logpdf(values, scale=np.sqrt(matrix.diagonal()))[::-1]
    np.testing.assert_allclose(data.log_likelihood(np.zeros(2)), joint - others)


def test_fields_are_the_statistics_of_the_draws(healthy):
    draws = healthy.at(NODES).reshape(-1, 17)
    np.testing.assert_allclose(values_at(healthy.mean(), NODES), draws.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(values_at(healthy.std(), NODES), draws.std(axis=0, ddof=1))
    np.testing.assert_allclose(values_at(healthy.quantile(0.9), NODES), np.quantile(draws, 0.9, 0))
    tree = healthy.to_arviz(field=True)
    x = tree["constant_data"]["coordinates"].values[0]
    np.testing.assert_allclose(tree["posterior"]["u"], healthy.at(x), atol=1e-12)


def test_every_solve_is_in_the_runs_count(small_rod):
    before = small_rod.pde_solves
    run = sample(small_rod, draws=20, warmup=30, chains=2, thin=2)
    assert sum(run.pde_solves.values()) == small_rod.pde_solves - before


def warned(*args, **kwargs):
    with pytest.warns(rf.SamplingWarning) as caught:
        run = sample(*args, warn=True, **kwargs)
    assert [str(warning.message) for warning in caught] == run.summary().warnings
    return run, " ".join(run.summary().warnings)


def test_high_r_hat_and_low_ess(small_rod):
    _, text = warned(small_rod, rf.PCN(0.01), 200, 0, 2)
    assert "R-hat is" in text and "effective sample size (ESS) is only" in text


def test_a_chain_that_never_moved(small_rod):
    run, text = warned(small_rod, rf.SimplifiedRMHMC(3.0, 5), 50, 0)
    assert "never moved" in text and "trajectories diverged" in text
    assert np.isnan(run.summary().min_ess)


def test_overflow_is_counted_by_kind():
    run, text = warned(make_posterior(CASES[1]), rf.SimplifiedRMMALA(2000.0), 50, 0)
    assert run.failures["overflow"] > 0 and run.acceptance_rate == 0
    assert "failed or overflowed" in text


def test_implicit_steps_that_fail():
    run, text = warned(make_posterior(CASES[3]), rf.RMHMC(1.5, 3), 100, 0)
    assert run.failures["not_converged"] > 0 and "did not converge or did not reverse" in text


def test_a_rank_that_is_too_low(small_rod):
    assert "rank is too low" in warned(small_rod, rf.SplitHMC(rank=3), 20, 10)[1]


def test_data_that_cannot_be_fitted():
    right = unit_fin(1, 4)
    too_sure = rf.PointObservations(right.observations.points, right.observations.values, 0.002)
    _, text = warned(rf.Posterior(right.pde, too_sure, right.prior), draws=50, warmup=50)
    assert "cannot fit the data at the stated noise" in text


def test_a_map_search_that_fails(small_rod, monkeypatch):
    search = peak.minimise
    monkeypatch.setattr(peak, "minimise", lambda point, *_, **__: search(point, most=1))
    assert "MAP point did not converge" in warned(small_rod, draws=10, warmup=10)[1]


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_report_and_the_paraview_file(dim, tmp_path):
    run = sample(unit_fin(dim, 3), draws=30, warmup=10)
    run.plot_report(tmp_path / "new" / "report.png")
    assert imread(tmp_path / "new" / "report.png").std() > 0.1
    run.write_fields(tmp_path / "fields.pvd")
    (piece,) = tmp_path.glob("*.vtu")
    arrays = {
        a.get("Name"): a.text for a in ElementTree.parse(piece).iterfind(".//PointData/DataArray")
    }
    assert {"map", "mean", "std", "quantile_0.025", "quantile_0.975"} <= arrays.keys()
    np.testing.assert_allclose(np.array(arrays["mean"].split(), float), run.mean().x.array)


def test_progress_is_lines_in_a_log_a_bar_on_a_terminal_or_nothing(small_rod, capsys, monkeypatch):
    def shown(**options):
        sample(small_rod, rf.PCN(0.5), 300, 0, **options)
        return capsys.readouterr().err

    assert shown(progress=False) == ""
    monkeypatch.setattr(progress, "_FIRST_LINE_SECONDS", 0.0)
    log = shown(progress=True)
    assert "\r" not in log and " left" in log and "300/300, sampling, acceptance" in log
    assert log.count("\n") < 20
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    bar = shown(progress=True)
    assert "\r" in bar and "acceptance" in bar
