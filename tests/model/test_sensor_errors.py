"""`Noise`: its likelihood against a dense Gaussian's, its derivatives, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_derivatives, errors_off, sample, unit_space
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from ufl import dx

import rmhmc_fenics as rf
from rmhmc_fenics.core.maps import composed
from rmhmc_fenics.model.readings.data import Data

SIZES = st.sets(st.sampled_from(["offset", "gain", "drift"]))
LEVEL = stats.lognorm(0.5)


def scattered(seed, terms, unit=1.0, **options):
    """Three sensors' readings at uneven times, in no order, with some missing; and predictions."""
    rng = np.random.default_rng(seed)
    levels = {
        term: rng.lognormal(-1, 1) * (1 if term == "gain" else unit) for term in sorted(terms)
    }
    levels |= {"drift_time": rng.lognormal(7, 2)} if "drift" in terms else {}
    noise = rf.Noise(unit * rng.uniform(0.1, 0.5, 12), **levels)
    values = np.ma.array(unit * rng.uniform(1, 3, 12), mask=np.arange(12) % 5 == 3)
    times = 1.7e9 + 100 * rng.integers(0, 30, 12)  # a sensor may be read twice at one time
    readings = rf.PointObservations(rng.integers(0, 3, 12), values, noise, times=times, **options)
    return readings, unit * rng.uniform(1, 3, len(readings.values))


def covariance(readings, signal):
    noise, times, x = readings.noise.stated, readings.times, readings.points[:, 0]
    shared = (noise.offset or 0) ** 2 + (noise.gain or 0) ** 2 * np.outer(signal, signal)
    shared += (noise.drift or 0) ** 2 * np.exp(
        -abs(times - times[:, None]) / (noise.drift_time or 1)
    )
    return np.diag(
        (noise.std or 0 * times) ** 2 if np.ndim(noise.std) == 0 else noise.std**2
    ) + shared * (x == x[:, None])


def log_density(readings, prediction):
    law, f = (
        readings.noise,
        Data([(readings.values, readings.noise)]).residual_maps(prediction)[-1].value,
    )
    return law.log_normaliser(readings.values) - law.count * np.log(law.width) - f @ f / 2


@given(st.integers(0, 10**6), SIZES, st.sampled_from([1e-9, 1.0, 1e7]), st.sampled_from([1, 0.3]))
def test_the_likelihood_is_a_dense_gaussians(seed, terms, unit, weight):
    readings, prediction = scattered(seed, terms, unit, weight=weight)
    dense = stats.multivariate_normal(prediction, covariance(readings, prediction))
    assert log_density(readings, prediction) == pytest.approx(
        weight * dense.logpdf(readings.values)
    )


@given(st.integers(0, 10**6), SIZES)
def test_relative_errors_are_those_of_the_logarithms(seed, terms):
    readings, prediction = scattered(seed, terms, relative=True)
    dense = stats.multivariate_normal(np.log(prediction), covariance(readings, 1 + 0 * prediction))
    logs = np.log(readings.values)
    assert log_density(readings, prediction) == pytest.approx(dense.logpdf(logs) - logs.sum())


@given(st.integers(0, 10**6), st.floats(10, 1e5))
def test_a_correlation_time_is_a_drift_alone(seed, time):
    rng = np.random.default_rng(seed)
    x, times, std = rng.integers(0, 3, 8), 1000 * rng.random(8), rng.uniform(1, 2, 8)
    values, prediction = rng.normal(size=(2, 8))
    readings = rf.PointObservations(x, values, std, times=times, correlation_time=time)
    matrix = np.outer(std, std) * np.exp(-abs(times - times[:, None]) / time) * (x == x[:, None])
    dense = stats.multivariate_normal.logpdf(values, prediction, matrix)
    assert log_density(readings, prediction) == pytest.approx(dense)
    spelled = [
        rf.PointObservations(x, values, 1.5, times=times, correlation_time=time),
        rf.PointObservations(x, values, rf.Noise(0, drift=1.5, drift_time=time), times=times),
    ]
    assert log_density(spelled[0], prediction) == pytest.approx(log_density(spelled[1], prediction))


@given(st.integers(0, 10**6), SIZES)
def test_simulations_and_leave_one_out_densities_have_that_covariance(seed, terms):
    readings, prediction = scattered(seed, terms)
    law, matrix, values = readings.noise, covariance(readings, prediction), readings.values
    errors = law.simulate(prediction, np.eye(len(values))) - prediction
    np.testing.assert_allclose(errors.T @ errors, matrix, atol=1e-9)
    np.testing.assert_allclose(law.std(prediction) ** 2, matrix.diagonal())
    precision = np.linalg.inv(matrix)
    deviations = precision.diagonal() ** -0.5
    conditional = stats.norm.logpdf(
        precision @ (values - prediction) * deviations**2, 0, deviations
    )
    np.testing.assert_allclose(law.log_likelihood(values, prediction), conditional, 1e-7, 1e-7)


@given(st.integers(0, 10**6), SIZES)
def test_each_sensors_offset_and_gain_have_their_conditional_law(seed, terms):
    readings, prediction = scattered(seed, terms | {"gain"})
    noise, own = (
        readings.noise.stated,
        np.equal.outer(np.unique(readings.points), readings.points[:, 0]),
    )
    shapes = np.vstack([own, own * prediction])
    prior = np.repeat([noise.offset or 0, noise.gain], len(own)) ** 2
    gain = (prior[:, None] * shapes) @ np.linalg.inv(covariance(readings, prediction))

    def drawn(normals):
        return readings.noise.sensor_errors(
            readings.values, prediction, normals.reshape(2, -1)
        ).ravel()

    mean = drawn(0 * prior)
    spread = np.array([drawn(unit) - mean for unit in np.eye(len(prior))])
    np.testing.assert_allclose(mean, gain @ (readings.values - prediction), atol=1e-9)
    np.testing.assert_allclose(
        spread.T @ spread, np.diag(prior) - gain @ shapes.T * prior, atol=1e-9
    )


@given(st.integers(0, 10**6), SIZES, st.sampled_from([1, 0.3]))
def test_every_derivative_with_gains_is_a_difference_quotient(seed, terms, weight):
    (first, x), (second, y) = (
        scattered(seed, terms | {"gain"}, weight=weight),
        scattered(seed + 1, ()),
    )
    data, rng = (
        Data([(one.values, one.noise) for one in (second, first)]),
        np.random.default_rng(seed),
    )
    x = np.concatenate([y, x])
    a, c = rng.normal(size=(2, len(x)))
    here = composed(*data.residual_maps(x))
    (y,), along_a = rng.normal(size=(1, len(here.value))), here.push(a[None], 0)
    assert_derivatives(lambda at: composed(*data.residual_maps(at)), x, a, c, y, 0 * y, atol=1e-5)
    np.testing.assert_allclose(data.changes(x, along_a.images), [a], atol=1e-8)


def test_a_million_readings_need_no_dense_matrix():
    count, noise = 10**6, rf.Noise(1.0, offset=2.0, gain=0.1, drift=3.0, drift_time=50.0)
    readings = rf.PointObservations(np.arange(count) % 4, np.ones(count), noise, times=range(count))
    normals = np.random.default_rng(0).normal(size=count)
    law = readings.noise.about(readings.values)
    np.testing.assert_allclose(law.root.whiten(law.errors(normals)), normals, atol=1e-8)


def constant():
    return rf.PDE(lambda w, p, v: (w - p.a) * v * dx, unit_space(1, 1), {"a": float})


def test_a_gain_matches_quadrature_where_the_signal_is_weak():
    """Gains that were shares of the measured values would explain this noise away."""
    values = 0.3 + np.random.default_rng(0).normal(size=200)
    readings = rf.PointObservations(np.arange(200) % 2, values, rf.Noise(1.0, gain=0.5))
    run = sample(rf.Posterior(constant(), readings, {"a": stats.norm()}), None, 600)
    a, means = np.linspace(-3, 4, 2001)[:, None], values.reshape(-1, 2).mean(axis=0)
    variances = 0.01 + (0.5 * a) ** 2
    weights = stats.norm.pdf(a) * stats.norm.pdf(means, a, variances**0.5).prod(1, keepdims=True)
    gains = 0.25 * a * (means - a) / variances
    expected = np.hstack([a, a**2, gains]).T @ weights[:, 0] / weights.sum()
    drawn = run.quantities["a"], run.quantities["a"] ** 2, *run.sensor_errors("gain").values()
    assert errors_off(np.stack(drawn, axis=-1), expected).max() < 4
    assert list(run.sensor_errors("gain")) == list(run.to_arviz()["predictions"].sensor.values)
    with pytest.raises(ValueError, match="no offsets"):
        run.sensor_errors()


def test_sets_share_the_levels_of_one_object_only():
    first, second = (rf.Noise(LEVEL, offset=LEVEL) for _ in range(2))
    sets = [rf.PointObservations([0, 0, 1], [1, 2, 3], one) for one in (first, second, first)]
    sets += [rf.PointObservations([0], [1], LEVEL), sets[1].with_values([3, 2, 1])]
    found = rf.find_map(rf.Posterior(constant(), sets, {"a": stats.norm()})).parameters
    assert (np.shape(found["noise_std"]), np.shape(found["noise_offset"])) == ((3,), (2,))


def test_a_tables_std_column_is_the_independent_part():
    table = pd.DataFrame({"x": [0, 0, 1], "value": [1, 2, 3], "std": [0.1, 0.2, 0.3]})
    noise = rf.Noise(None, offset=LEVEL)
    sets = [rf.read_observations(table, noise) for _ in range(2)]
    np.testing.assert_allclose(sets[0].noise.std(), np.hypot(table["std"], 1))
    assert (
        np.ndim(
            rf.find_map(rf.Posterior(constant(), sets, {"a": LEVEL})).parameters["noise_offset"]
        )
        == 0
    )


@pytest.mark.filterwarnings("error")
def test_two_named_sensors_at_one_point_have_an_offset_each():
    rows = {"sensor": [*"AAABBB"], "x": 0.5, "time": [1, 2, 3] * 2, "value": [2.1] * 3 + [1.9] * 3}
    readings = rf.read_observations(pd.DataFrame(rows), rf.Noise(0.01, offset=0.1))
    assert readings.sensor_numbers.tolist() == [0, 0, 0, 1, 1, 1]
    errors = readings.noise.errors(np.eye(6))
    np.testing.assert_allclose((errors.T @ errors)[0, [1, 3]], [0.01, 0], atol=1e-12)


def readings_with(noise, **options):
    return rf.PointObservations([0, 0, 1], [1, 2, 3], noise, **options)


REFUSED = {
    "A drift needs the readings' `times`": lambda: readings_with(
        rf.Noise(1, drift=1, drift_time=1)
    ),
    "offset's distribution must be of positive": lambda: rf.Noise(1, offset=stats.norm(5, 1)),
    "gain must be a finite non-negative": lambda: rf.Noise(1, gain=-0.1),
    "std must be positive": lambda: rf.Noise([1, 0], offset=1),
    "drift_time is given without a drift": lambda: rf.Noise(1, drift_time=LEVEL),
    "drift needs a drift_time": lambda: rf.Noise(1, drift=1),
    "drift_time must be a finite positive": lambda: rf.Noise(1, drift=1, drift_time=0),
    "has no std": lambda: readings_with(rf.Noise(None, offset=1)),
    "must be one number or 3": lambda: readings_with(rf.Noise([1, 1])),
    "this has the term offset": lambda: readings_with(rf.Noise(1, 1), degrees_of_freedom=4),
    "no correlation_time": lambda: readings_with(rf.Noise(1), times=0, correlation_time=1),
    "one of noise_std and": lambda: readings_with(rf.Noise(1), noise_covariance=np.eye(3)),
    "Average them": lambda: readings_with(rf.Noise(0, drift=1, drift_time=1), times=0),
    "a hyperparameter has that name": lambda: rf.Posterior(
        rf.PDE(
            lambda w, p, v: (w - p.noise_gain) * v * dx, unit_space(1, 1), {"noise_gain": float}
        ),
        readings_with(rf.Noise(1, gain=LEVEL)),
        {"noise_gain": LEVEL},
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()
