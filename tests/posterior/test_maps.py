"""The one chain rule, and hyperparameters that belong to a prior."""

from dataclasses import replace

import numpy as np
import pytest
import toy
from helpers import errors_off, sample, unit_space, values_at
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from ufl import dx

import rmhmc_fenics as rf
from rmhmc_fenics.core.distribution import Distribution
from rmhmc_fenics.core.maps import Affine, Entrywise, composed
from rmhmc_fenics.fem.linear_map import DenseMap, Product
from rmhmc_fenics.model.readings.noise import Noise
from rmhmc_fenics.posterior.whitened import WhitenedTarget
from rmhmc_fenics.prior.base import Prior


def chain_at(x, kinds, seed):
    """Random maps of these kinds from three numbers to three, one after another."""
    maps = []
    for index, kind in enumerate(kinds):
        quadratic = toy.random_quadratic(3, 3, seed + index, curvature=0.1)
        if kind == "affine":
            actions = (
                lambda rows, _, m=m: rows @ m for m in (quadratic.linear.T, quadratic.linear)
            )
            maps.append(Affine(quadratic.linear @ x, *actions))
        elif kind == "entrywise":
            maps.append(Entrywise(np.sin(x), np.cos(x), -np.sin(x)))
        else:
            maps.append(toy.Residual(quadratic, x))
        x = maps[-1].value
    return composed(*maps)


@given(
    st.lists(st.sampled_from(["affine", "entrywise", "quadratic"]), min_size=1, max_size=4),
    st.integers(0, 1000),
)
def test_every_derivative_of_a_composition_is_a_difference_quotient(kinds, seed):
    x, a, c, y, w = np.random.default_rng(seed).normal(size=(5, 3)) / 2
    here, after, before = (chain_at(x + step * c, kinds, seed) for step in (0, 1e-6, -1e-6))

    def assert_slope(found, of):
        np.testing.assert_allclose(found, (of(after) - of(before)) / 2e-6, 1e-5, 1e-6)

    along_a, along_c, adjoints = here.push(a[None], 0), here.push(c[None], 0), here.pull(y[None], 0)
    assert_slope(along_c.images[0], lambda at: at.value)
    assert_slope(adjoints.gradients()[0] @ c, lambda at: at.value @ y)
    assert_slope(here.second(along_a, along_c), lambda at: at.push(a[None], 0).images[0])
    bent = here.curvature(adjoints, along_c, w, 0) - here.pull(w[None], 0).gradients()[0]
    assert_slope(bent, lambda at: at.pull(y[None], 0).gradients()[0])
    table = here.second_derivatives(adjoints, here.push(np.array([a, c]), 0))
    assert table[0, 0, 1] == pytest.approx(bent @ a, abs=1e-9)


class Scaled(Prior):
    """A prior times a factor that is inferred."""

    def __init__(self, prior, scale):
        super().__init__(prior.whitening, scale=Distribution("scale", scale))

    def given(self, values):
        own = self.whitening
        scale = DenseMap(values["scale"] * own.latent.identity().T, own.latent)
        return replace(own, factor_to=lambda rtol: Product(scale, own.factor_to(rtol)))


def errors_of_a_scale(sampler, path=None):
    """A field is read directly at one node. In standard errors, against quadrature."""
    V, law, level = unit_space(1, 4), stats.lognorm(0.7), stats.lognorm(0.3, scale=0.8)
    unit = rf.GaussianPrior.matern(V, 1.0, 0.5)
    pde = rf.PDE(lambda w, u, v: (w - u) * v * dx, V)
    posterior = rf.Posterior(pde, rf.PointObservations([0.5], [4.0], level), Scaled(unit, law))
    run = sample(posterior, sampler, 1000, 100, path=path)

    shares = (np.arange(500) + 0.5) / 500
    scale, noise = np.meshgrid(law.ppf(shares), level.ppf(shares))
    spread = scale * values_at(unit.std(), [0.5])
    weights = stats.norm.pdf(4.0, 0, np.hypot(spread, noise))
    features = np.log(scale), np.log(noise), 4.0 * spread**2 / (spread**2 + noise**2)
    drawn = *(np.log(run.quantities[n]) for n in ("u_scale", "noise_std")), run.at([0.5])[..., 0]
    expected = np.tensordot(features, weights) / weights.sum()
    return errors_off(np.stack(drawn, axis=-1), expected)


@pytest.mark.parametrize("sampler", [None, rf.PCN(around="prior")], ids=["default", "PCN"])
def test_a_priors_hyperparameter_matches_quadrature(sampler, tmp_path):
    assert errors_of_a_scale(sampler, tmp_path / "run").max() < 4
    assert "u_scale" in rf.load(tmp_path / "run").summary().table


def test_it_does_not_if_a_solution_outlives_its_hyperparameter(monkeypatch):
    monkeypatch.setattr(WhitenedTarget, "_can_use", lambda _, old, z: z.equal(old.position))
    assert errors_of_a_scale(rf.PCN(around="prior")).max() > 4


class Growing(Noise):
    """The deviation of reading i is the stated one times (i + 1) to an inferred power."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.hyperparameters["growth"] = Distribution("growth", stats.norm(0.5, 1))

    def given(self, values):
        other = super().given(values)
        other.std = self.stated_std * np.arange(1, len(self.std) + 1) ** values["growth"]
        return other


@given(st.floats(-2, 2), st.floats(-2, 2))
def test_a_noise_that_changes_its_deviations_has_their_likelihood(of_level, of_growth):
    class Readings(rf.PointObservations):
        noise_law = Growing

    values, law = np.array([0.3, -1.0, 2.0]), stats.lognorm(0.5)
    pde = rf.PDE(lambda w, p, v: (w - p.a) * v * dx, unit_space(1, 2), {"a": float})
    posterior = rf.Posterior(pde, Readings([0.1, 0.5, 0.9], values, law), {"a": stats.norm()})
    target = posterior.target().given(scores := np.array([of_level, of_growth]))
    found = target.data.noises[0].log_normaliser(values) + scores @ scores / 2
    found -= target.at(target.layout.vector()).joint_potential
    deviations = np.exp(0.5 * of_level) * np.arange(1, 4) ** (0.5 + of_growth)
    assert found == pytest.approx(stats.norm.logpdf(values, 0, deviations).sum())


@pytest.mark.parametrize("rows", [[0, 1], [0, 1, 1]], ids=["too few", "one sensor, two rows"])
def test_a_matrix_whose_rows_are_not_the_readings_is_refused(rows):
    class Readings(rf.PointObservations):
        def matrix(self, space):
            return super().matrix(space)[rows]

    pde = rf.PDE(lambda w, p, v: (w - p.a) * v * dx, unit_space(1, 2), {"a": float})
    with pytest.raises(AssertionError, match="Rows do not match sensors"):
        rf.Posterior(pde, Readings([0.1, 0.5, 0.1], np.ones(3), 1.0), {"a": stats.norm()})
