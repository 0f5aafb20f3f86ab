"""Sources that switch, starts that break a constraint, and values that would be frozen."""

import math

import numpy as np
import pytest
import ufl
from helpers import sample, unit_space
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from test_time import decay, each_scheme

import rmhmc_fenics as rf


def curve(pde, a, **options):
    return pde.solve({"a": a}).at([0.5], **options)[:, 0]


@each_scheme
@given(st.lists(st.integers(1, 99), min_size=2, max_size=2, unique=True))
def test_all_of_a_pulse_goes_in(scheme, ends):
    pulse = rf.TimeTable([0, *sorted(ends)], [0, 3, 0], "steps")
    pde = decay(np.linspace(0, 100, 11), scheme=scheme, point_sources=[(0.5, pulse)])
    assert curve(pde, 0.0)[-1] == pytest.approx(1 + 3 * np.ptp(ends), rel=1e-12)


def test_bdf2_keeps_its_order_past_a_jump():
    source = [(0.5, rf.TimeTable([0, 0.5], [1, 0], "steps"))]
    grids = (np.linspace(0, 1, steps + 1) for steps in (40, 80))
    errors = [curve(decay(one, point_sources=source), 1.0)[-1] - np.exp(-0.5) for one in grids]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


def test_bdf2_does_not_overshoot_after_a_tiny_step():
    assert curve(decay([0, 1e-6, 0.1, 0.2]), 1e5).min() > -1e-4


def test_the_midpoint_rule_mends_a_start_that_breaks_a_constraint():
    def residual(w, w_t, p, v, t):
        return ((w_t[0] + w[1]) * v[0] + (w[1] - p.a * w[0]) * v[1]) * ufl.dx

    V, times = unit_space(1, 1, ("DG", 0, (2,))), np.linspace(0, 1, 101)
    pde = rf.TransientPDE(residual, V, {"a": float}, times=times, initial=[1, 0], scheme="midpoint")
    np.testing.assert_allclose(curve(pde, 1.0, component=1)[1:], np.exp(-times[1:]), atol=1e-4)


def test_a_peak_between_the_grids_times_is_warned_of():
    peak = rf.TimeTable([0, 0.2, 0.3, 0.4, 1], [0, 0, 5, 0, 0])
    with pytest.warns(rf.SamplingWarning, match=r"steps over what a table does at t = 0\.3"):
        decay([0, 0.5, 1], point_sources=[(0.5, peak)])


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda p, t: math.sin(t), "symbols, not numbers"),
        (lambda p, t: math.exp(-t), "non-float"),
        (lambda p, t: np.interp(t, [0, 1], [1, 2]), "array element"),
        (lambda p, t: math.exp(p.a), "symbols, not numbers"),
        (lambda p, t: float(t.value), "symbols, not numbers"),
        (lambda t: 2 * t, "not of t alone"),
        (lambda p, t=0.0: ufl.sqrt(0.45 - t), r"step to t = 0\.5:"),
    ],
)
def test_a_source_that_cannot_be_followed_is_refused(source, message):
    with pytest.raises((ValueError, TypeError, rf.SolveError), match=message):
        curve(decay(np.linspace(0, 1, 11), point_sources=[(0.5, source)]), 1.0)


def test_a_quantity_cannot_ask_the_state_for_a_time():
    readings = rf.PointObservations([0.5], [0.5], 0.1, times=[1])
    posterior = rf.Posterior(decay([0, 1]), readings, {"a": stats.norm(1, 0.1)})
    with pytest.raises(TypeError, match="predict"):
        sample(posterior, None, 4, 0, quantities={"q": lambda w, p: w(0.5) * ufl.dx})


def test_durations_and_sensors_that_are_read_once_are_refused():
    with pytest.raises(ValueError, match="dates or durations"):
        decay(np.arange(3).astype("timedelta64[h]"))
    with pytest.raises(ValueError, match="read more than once"):
        functionals = [lambda w: w * ufl.dx for _ in range(2)]
        rf.FunctionalObservations(functionals, [1, 2], 1, times=[0, 1], correlation_time=1)
