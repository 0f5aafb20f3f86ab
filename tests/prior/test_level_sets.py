"""Level sets: their shares, the search from soft edges, and the phases' probabilities."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import errors_off, function, sample, unit_space, values_at
from scipy import special
from ufl import dx

import rmhmc_fenics as rf
from rmhmc_fenics.approximation.peak import find_peak

V = unit_space(1, 20)
NODES = np.linspace(0, 1, 21)


def posterior_of(phases, points, values, noise_std, sand=1.0):
    """The state at a node is -1 in clay, 0 in silt and 1 in sand."""

    def residual(w, u, v):
        shares = phases.fractions(u)
        at_nodes = dx(metadata={"quadrature_rule": "GLL", "quadrature_degree": 1})
        return (w - sand * shares["sand"] + shares["clay"]) * v * at_nodes

    readings = rf.PointObservations(points, values, noise_std)
    return rf.Posterior(rf.PDE(residual, V), readings, phases)


def test_the_search_finds_objects_of_which_sharp_edges_give_no_hint():
    phases = rf.LevelSetPrior(V, {"clay": 1, "silt": 8, "sand": 1}, 0.5, width=0.02)
    truth = 1.0 * (abs(NODES - 0.2) < 0.11) - (abs(NODES - 0.7) < 0.16)
    posterior = posterior_of(phases, NODES, truth, 0.05)
    found = posterior.pde.solve(rf.find_map(posterior).u)
    np.testing.assert_allclose(values_at(found, NODES), truth, atol=0.1)
    sharp, _ = find_peak(posterior.target().anchor_at_prior_mean(), softest=0.0)
    assert sharp.point.misfit.value > 1000


def test_probabilities_match_quadrature(tmp_path):
    """With one reading, the field at its node has a posterior in one dimension."""
    sand = function(V, lambda x: 4 * x[0] + 1)
    phases = rf.LevelSetPrior(V, {"clay": 2, "silt": 5, "sand": sand}, 0.5, width=0.2)
    posterior = posterior_of(phases, [0.5], [0.4], 0.6)
    run = sample(posterior, None, 1000, 60, path=tmp_path / "run")

    u, levels = np.linspace(-7, 7, 20001), special.ndtri([0.2, 0.7])
    state = special.expit((u - levels[1]) / 0.2) - special.expit((levels[0] - u) / 0.2)
    weights = np.exp(-((u / values_at(phases.std(), [0.5])) ** 2 + ((state - 0.4) / 0.6) ** 2) / 2)
    expected = np.bincount(np.digitize(u, levels), weights) / weights.sum()
    is_in = 1.0 * (np.digitize(run.at([0.5]), levels) == np.arange(3))
    assert errors_off(is_in, expected).max() < 4 < errors_off(is_in, [0.2, 0.5, 0.3]).max()

    fields, at_points = (
        rf.load(tmp_path / "run", space=V).probabilities(phases),
        run.probabilities(phases, [0.5]),
    )
    for name, share in zip(("clay", "silt", "sand"), is_in.mean(axis=(0, 1)), strict=True):
        assert values_at(fields[name], [0.5]) == pytest.approx(share) == at_points[name]
    with pytest.raises(ValueError, match="which load takes as `space`"):
        rf.load(tmp_path / "run").probabilities(phases)
    with pytest.raises(ValueError, match="not the prior that the run had"):
        run.probabilities(rf.LevelSetPrior(V, {"sand": sand, "silt": 5, "clay": 2}, 0.5))


def test_a_stored_run_knows_a_phase_that_no_draw_has_shown(tmp_path):
    def go_on(odds, sand):
        phases = rf.LevelSetPrior(V, {"clay": 1, "silt": 1, "sand": odds}, 2.0, width=0.02)
        sample(
            posterior_of(phases, [0.5], [0], 0.1, sand),
            rf.PCN(0.5, "prior"),
            2,
            0,
            path=tmp_path / "a",
        )

    go_on(1e-3, 1.0)
    for message, odds, sand in (("its PDE", 1e-3, 2.0), ("phases differ", 2e-3, 1.0)):
        with pytest.raises(rf.StorageError, match=message):
            go_on(odds, sand)


def test_too_few_modes_are_warned_of():
    with pytest.warns(rf.SamplingWarning, match="rare phases are rarer"):
        rf.LevelSetPrior(V, {"clay": 1, "sand": 9}, 0.2, modes=3)


@pytest.mark.parametrize(
    ("message", "phases"),
    [
        ("two or more", {"sand": 1}),
        ("two or more", ["sand", "clay"]),
        ("'clay'.* positive", {"sand": 1, "clay": 0}),
        ("positive everywhere", {"sand": 1, "clay": fem.Function(V)}),
    ],
)
def test_bad_phases(message, phases):
    with pytest.raises(ValueError, match=message):
        rf.LevelSetPrior(V, phases, 0.5)
