"""Forecasts, the check on readings that are left out, and the warnings that follow from it."""

import functools

import numpy as np
import pytest
from helpers import errors_off, sample, unit_space
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats
from ufl import SpatialCoordinate, dx

import rmhmc_fenics as rf

X, TIMES = np.repeat([100.0, 700, 1500, 2200, 2900], 6), np.tile(3600.0 * np.arange(6), 5)
PRIOR = {"level": stats.norm(300, 20), "slope": stats.norm(0, 0.01)}
DEVIATIONS = np.array([20, 0.01])


@functools.cache
def line():
    V = unit_space(1, 2)
    V.mesh.geometry.x[:] *= 3000
    return V


@functools.cache
def straight_line(factor=1.0):
    """w = factor · (level + slope · x) on 3 km, so that every forecast is Gaussian."""
    V = line()
    (x,) = SpatialCoordinate(V.mesh)
    unknowns = dict.fromkeys(PRIOR, float)
    return rf.PDE(lambda w, p, v: (w - factor * (p.level + p.slope * x)) * v * dx, V, unknowns)


def simulated(pde, noise, seed, x=X, times=TIMES):
    sensors = rf.PointObservations(x, x, noise, times=times)
    return rf.synthetic_observations(pde, {"level": 310.0, "slope": 0.004}, sensors, seed=seed)


def errors_covariance(noise, x, times):
    drift = noise.drift**2 * np.exp(-abs(times - times[:, None]) / noise.drift_time)
    return noise.std**2 * np.eye(len(x)) + (noise.offset**2 + drift) * (x == x[:, None])


def conditioned(mean, covariance, values, out):
    """The mean and the deviation of the entries that are out, given the others' values."""
    gain = covariance[out][:, ~out] @ np.linalg.inv(covariance[~out][:, ~out])
    variances = (covariance[out][:, out] - gain @ covariance[~out][:, out]).diagonal()
    return mean[out] + gain @ (values - mean)[~out], np.sqrt(variances)


def joint(noise, x, times, factors, sets):
    """The prior mean and covariance of all readings. Sensors of different sets share no error."""
    design = factors[:, None] * np.column_stack([1 + 0 * x, x]) * DEVIATIONS
    errors = errors_covariance(noise, x, times) * (sets == sets[:, None])
    return 300 * factors, design @ design.T + errors


def two_experiments(noise, seed):
    pdes = [straight_line(), straight_line(2.0)]
    sets = [simulated(pde, noise, seed + index) for index, pde in enumerate(pdes)]
    numbers, values = np.repeat([0, 1], len(X)), np.concatenate([one.values for one in sets])
    law = joint(noise, np.tile(X, 2), np.tile(TIMES, 2), 1.0 + numbers, numbers)
    return rf.Posterior(pdes, sets, PRIOR), law, values, numbers


NOISE = rf.Noise(0.5, offset=2.0, drift=1.0, drift_time=7200.0)


@settings(max_examples=6, phases=[Phase.generate])
@given(st.integers(0, 10**6), st.floats(0.01, 30), st.sampled_from(["sensor", "experiment"]))
def test_the_quick_check_is_exact_for_a_linear_problem(seed, offset, kind):
    noise = rf.Noise(0.5, offset=offset, drift=1.0, drift_time=7200.0)
    posterior, law, values, numbers = two_experiments(noise, seed)
    found, folds = rf.cross_validate(posterior, kind), numbers
    if kind == "sensor":
        folds = numbers + np.tile(X, 2)
    parts = [conditioned(*law, values, folds == fold) for fold in dict.fromkeys(folds)]
    expected = stats.norm(*np.hstack(parts))
    ends = np.array([found.low, found.median, found.high])
    np.testing.assert_allclose(ends, expected.ppf([[0.025], [0.5], [0.975]]), atol=1e-5)
    assert found.log_score == pytest.approx(expected.logpdf(values).mean())
    assert found.width == pytest.approx(2 * 1.959964 * expected.std().mean())
    assert found.share == np.mean(abs(values - expected.mean()) < 1.959964 * expected.std())
    assert len(found.groups) == len(parts)


def test_sampling_again_gives_the_same_bands_there(tmp_path):
    posterior, *_ = two_experiments(NOISE, 1)
    quick = rf.cross_validate(posterior, "experiment")
    again = rf.cross_validate(posterior, "experiment", resample=True, draws=1500, progress=False)
    # The 2.5% point of n independent draws has a standard error of 2.67 deviations over √n.
    error = 2.67 * (quick.high - quick.low) / 3.92 / 1500**0.5
    assert np.abs([(again.low - quick.low) / error, (again.high - quick.high) / error]).max() < 4
    assert "set 1" in repr(again) and len(again.plot(tmp_path / "a.png").axes) >= 2


@pytest.mark.filterwarnings("error:This run was fitted")
def test_a_forecast_under_another_pde_has_the_sensors_errors():
    pde, other = straight_line(), straight_line(2.0)
    posterior = rf.Posterior(pde, readings := simulated(pde, NOISE, 1), PRIOR)
    x, times = np.array([700.0, 700, 3000]), np.array([0.0, 3600, 0])
    wanted = rf.PointObservations(x, 0 * x, NOISE, times=times)
    drawn = posterior.forecast(sample(posterior, None, 800, 40, 2), wanted, other)
    sets = np.repeat([0, 1], [len(X), 3])
    law = joint(NOISE, np.r_[X, x], np.r_[TIMES, times], 1.0 + sets, sets)
    mean, std = conditioned(*law, np.r_[readings.values, 0 * x], sets == 1)
    assert drawn.shape == (2, 800, 3) and errors_off(drawn, mean).max() < 4
    assert errors_off((drawn - mean) ** 2, std**2).max() < 4
    # One sensor's two readings share its offset, and part of its drift.
    change = 2 * 0.5**2 + 2 * (1 - np.exp(-0.5))
    assert errors_off(np.square(drawn[..., 0] - drawn[..., 1]), change) < 4
    assert errors_off(np.square(drawn[..., 0] - drawn[..., 1]), change + 2 * 2.0**2) > 4


def test_a_forecast_takes_each_draws_inferred_levels():
    pde, noise = straight_line(), rf.Noise(stats.loguniform(0.01, 100))
    values = 300 + np.array([1.0, -2, 3])
    posterior = rf.Posterior(pde, rf.PointObservations([0, 0, 0], values, noise), PRIOR)
    run = sample(posterior, None, 400, 40)
    drawn = posterior.forecast(run, rf.PointObservations([0], [0], noise))[..., 0]
    scaled = (drawn - run.quantities["level"]) / run.quantities["noise_std"]
    assert errors_off(scaled**2, 1.0) < 4
    with pytest.raises(ValueError, match="no such level"):
        posterior.forecast(run, rf.PointObservations([0], [0], stats.loguniform(1, 2)))
    again = rf.Posterior(pde, rf.PointObservations([0, 0, 0], values, rf.Noise(1, 1)), PRIOR)
    with pytest.warns(rf.SamplingWarning, match="fitted to other readings or another noise"):
        again.forecast(run, again.observations)
    other = rf.PDE(lambda w, p, v: (w - p.height) * v * dx, pde.state_space, {"height": float})
    with pytest.raises(ValueError, match=r"other unknowns .* the scalar 'height'"):
        posterior.forecast(run, posterior.observations, other)


LONG = np.repeat(np.linspace(0, 3000, 12), 20), np.tile(600.0 * np.arange(20), 12)
TERMS = {
    "offset": {"offset": 3.0},
    "drift": {"drift": 3.0, "drift_time": 2000.0},
    "nothing": {},
}


@pytest.mark.filterwarnings("ignore:The readings are curves in time")
@pytest.mark.parametrize("term", TERMS)
def test_a_run_names_the_term_that_its_noise_lacks_and_is_quiet_once_it_has_it(term):
    pde, true = straight_line(), rf.Noise(0.5, **TERMS[term])
    values = simulated(pde, true, 3, *LONG).values

    def said(noise):
        readings = rf.PointObservations(LONG[0], values, noise, times=LONG[1])
        run = sample(rf.Posterior(pde, readings, PRIOR), None, 200, 20)
        assert "With each sensor left out" in repr(run.summary())
        return " ".join(run.summary().warnings)

    assert "error bars" not in said(true)
    advice = f"each sensor's own {term}" if TERMS[term] else "a std that is"
    found = said(0.5 if TERMS[term] else 0.2)
    assert "The error bars do not hold" in found and advice in found
    assert term != "offset" or "outlier:" not in found


@pytest.mark.filterwarnings("ignore::rmhmc_fenics.SamplingWarning")
@pytest.mark.parametrize(
    ("std", "length", "message"),
    [
        (stats.lognorm(0.2, scale=0.2), 0.3, "u_std runs to the upper edge"),
        (1.0, stats.loguniform(0.01, 1), "u_correlation_length runs to the mesh's size"),
    ],
)
def test_a_field_that_soaks_up_the_sensors_errors_is_warned_of(std, length, message):
    V, x = unit_space(1, 20), np.linspace(0, 1, 21)
    readings = rf.PointObservations(x, np.random.default_rng(0).normal(size=21), 0.05)
    prior = rf.GaussianPrior.matern(V, std, length)
    run = sample(
        rf.Posterior(rf.PDE(lambda w, u, v: (w - u) * v * dx, V), readings, prior), None, 60
    )
    assert any(message in one and "soaking up" in one for one in run.summary().warnings)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"leave_out": "experiment"}, ValueError, "only one experiment"),
        ({"leave_out": "sensors"}, ValueError, "leave_out"),
        ({"resampel": True}, TypeError, "unexpected keyword argument 'resampel'"),
        ({"draws": 10}, TypeError, "needs resample=True"),
        ({"resample": True, "path": "a"}, TypeError, "cannot be used here"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    pde = straight_line()
    with pytest.raises(error, match=message):
        rf.cross_validate(rf.Posterior(pde, simulated(pde, NOISE, 1), PRIOR), **arguments)
