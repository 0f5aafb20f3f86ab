"""Inferred levels, Student's t and relative errors; and the warnings about the data."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import SELF, errors_off, left_facets, sample, unit_space
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from ufl import ds, dx

import rmhmc_fenics as rf
from rmhmc_fenics.posterior.whitened import WhitenedTarget

VALUES = np.array([2.9, 3.3, 3.1, 2.6, 5.0])
LEVEL, PRIOR = stats.loguniform(0.02, 2), stats.gamma(3)
KINDS = {
    "gaussian": ({}, lambda a, level: stats.norm(a, level)),
    "student": ({"degrees_of_freedom": 3}, lambda a, level: stats.t(3, a, level)),
    "relative": ({"relative": True}, lambda a, level: stats.lognorm(level, scale=a)),
}


@given(st.sampled_from(list(KINDS)), st.floats(0.1, 10), st.floats(0.01, 10))
def test_the_log_likelihood_is_scipys(kind, prediction, level):
    options, law = KINDS[kind]
    noise = rf.PointObservations(VALUES, VALUES, level, **options).noise
    found = noise.log_likelihood(VALUES, np.full(5, prediction))
    np.testing.assert_allclose(found, law(prediction, level).logpdf(VALUES), 1e-10, 1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_simulated_readings_have_that_law(kind):
    options, law = KINDS[kind]
    normals = np.linspace(-4, 4, 5)
    readings = rf.PointObservations(VALUES, VALUES, 0.3, **options).noise.simulate(
        np.full(5, 2.0), normals
    )
    np.testing.assert_allclose(law(2.0, 0.3).cdf(readings), stats.norm.cdf(normals), 1e-8)


def errors_of_a_constant(kind, sampler=None, draws=1000, weight=1.0):
    """w = a is read five times. In standard errors, against quadrature over a and the level."""
    options, law = KINDS[kind]
    pde = rf.PDE(lambda w, p, v: (w - p.a) * v * dx, unit_space(1, 1), {"a": float})
    readings = rf.PointObservations(np.zeros(5), VALUES, LEVEL, weight=weight, **options)
    run = sample(rf.Posterior(pde, readings, {"a": PRIOR}), sampler, draws, 100)

    shares = (np.arange(500) + 0.5) / 500
    a, level = np.meshgrid(PRIOR.ppf(shares), LEVEL.ppf(shares))
    weights = law(a[..., None], level[..., None]).pdf(VALUES).prod(axis=-1) ** weight

    def features(a, level):
        return np.stack([a, np.log(level), (a - 3) ** 2, np.log(level) ** 2], axis=-1)

    expected = np.tensordot(weights, features(a, level)) / weights.sum()
    return errors_off(features(run.quantities["a"], run.quantities["noise_std"]), expected)


@pytest.mark.parametrize(
    ("kind", "sampler"),
    [*((kind, None) for kind in KINDS), ("student", rf.LiftedRMHMC()), ("gaussian", rf.PCN())],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_an_inferred_level_matches_quadrature(kind, sampler):
    assert errors_of_a_constant(kind, sampler).max() < 4


@pytest.mark.parametrize("kind", ["gaussian", "student"])
def test_so_it_does_with_a_weight(kind):
    assert errors_of_a_constant(kind, weight=0.5).max() < 4


def test_it_does_not_without_the_noises_normalisation(monkeypatch):
    of_prior = property(lambda target: float(target.scores @ target.scores) / 2)
    monkeypatch.setattr(WhitenedTarget, "hyperparameter_potential", of_prior)
    assert errors_of_a_constant("gaussian").max() > 4


def test_a_field_that_can_fit_every_reading_does_not_drive_the_level_to_its_bound():
    V = unit_space(1, 30)
    pde = rf.PDE(lambda w, u, v: (w - u) * v * dx, V)
    readings = rf.PointObservations([0.2, 0.5, 0.8], [0.5, -0.4, 0.7], stats.loguniform(1e-8, 1))
    posterior = rf.Posterior(pde, readings, rf.GaussianPrior.matern(V, 1.0, 0.3))
    assert rf.find_map(posterior).parameters["noise_std"] > 1e-5
    assert sample(posterior, None, 500, 200).summary().min_ess > 100


def rod(unknowns, prior, spoil=0.0, noise_std=0.05, seed=0):
    """An aluminium rod in SI units, with 12 readings, of which number 7 may be off."""
    V = fem.functionspace(mesh.create_interval(SELF, 12, [0.0, 0.3]), ("P", 1))
    truth = {"k": 200.0, "h": 40.0, "flux": 5e4}
    root = ds(subdomain_data=mesh.meshtags(V.mesh, 0, left_facets(V), 1))(1)

    def residual(T, p, v):
        k, h, flux = (p[name] if name in unknowns else value for name, value in truth.items())
        return (k * T.dx(0) * v.dx(0) + 400 * h * (T - 293) * v) * dx - flux * v * root

    pde = rf.PDE(residual, V, dict.fromkeys(unknowns, float))
    x = np.linspace(0, 0.275, 12)
    clean = rf.synthetic_observations(pde, {n: truth[n] for n in unknowns}, x, 0.05, seed=seed)
    readings = rf.PointObservations(x, clean.values + spoil * (np.arange(12) == 7), noise_std)
    priors = {name: stats.lognorm(0.4, scale=truth[name]) for name in unknowns}
    return rf.Posterior(pde, readings, priors | prior)


def data_warnings(posterior):
    found = sample(posterior, None, 150, 60).summary().warnings
    return " ".join(warning for warning in found if "ESS" not in warning and "R-hat" not in warning)


@pytest.mark.parametrize("noise_std", [0.05, stats.loguniform(1e-3, 10)], ids=["given", "inferred"])
def test_an_outlier_is_named_with_its_size(noise_std):
    assert data_warnings(rod(["h", "flux"], {}, 0.0, noise_std)) == ""
    text = data_warnings(rod(["h", "flux"], {}, -2.0, noise_std))
    assert "reading 7 (counting from 0) at (0.175)" in text and text.count("an outlier") == 1
    size = float(text.split("which is ")[1].split(" below")[0])
    assert size == pytest.approx(2.0, abs=0.2)


def test_a_weight_that_inflates_the_inferred_level_is_warned_of():
    known = rod(["h", "flux"], {})
    for weight, noise_std, is_warned in (
        (0.8, LEVEL, False),
        (0.2, LEVEL, True),
        (0.05, 0.05, False),
    ):
        readings = rf.PointObservations(
            known.observations.points, known.observations.values, noise_std, weight=weight
        )
        text = data_warnings(rf.Posterior(known.pde, readings, known.prior))
        assert ("inflates" in text) == is_warned and "cannot fit" not in text


def test_a_conflict_with_the_prior_names_the_scalar():
    text = data_warnings(rod(["h", "flux"], {"h": stats.lognorm(0.2, scale=10)}))
    assert "conflict with the prior of h" in text and "of flux" not in text


def test_scalars_that_make_up_for_each_other_are_named():
    assert "combination of k and h and flux is not determined" in data_warnings(
        rod(["k", "h", "flux"], {})
    )


def test_a_scalar_that_the_data_say_nothing_of_is_named():
    assert "h is not determined" in data_warnings(rod(["h"], {}, noise_std=500.0))
