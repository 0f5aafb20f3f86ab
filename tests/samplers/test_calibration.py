import pytest
from calibrate import NOISE_STD, p_values, ranks, ranks_with_all_terms, ranks_with_noise
from helpers import always_followed, slow

import rmhmc_fenics as rf
from rmhmc_fenics.model.readings.error_law import ErrorLaw
from rmhmc_fenics.samplers.kernels import hyperparameters


@pytest.mark.parametrize(
    "sampler", [None, rf.AutoHMC(lifted=1, modes=False)], ids=["default", "lifted"]
)
def test_the_truths_rank_is_uniform(sampler):
    assert p_values(ranks(sampler, 40, thin=2)).min() > 1e-3


def test_it_is_not_if_the_noise_is_understated():
    assert p_values(ranks(rf.SplitHMC(), 50, 3, assumed_noise_std=NOISE_STD / 3)).min() < 1e-3


@pytest.mark.parametrize(("cells", "sensors"), [slow(3, 12), (16, 4)])
def test_with_a_field_a_scalar_and_a_noise_level(cells, sensors):
    assert p_values(ranks_with_noise(None, 30, 2, cells, sensors)).min() > 1e-3


def test_it_is_not_if_the_level_is_held_at_its_estimate(monkeypatch):
    monkeypatch.setattr(hyperparameters, "_carried", lambda point, place, *_: (point, place, 0.0))
    monkeypatch.setattr(hyperparameters, "_redrawn", lambda point, *_: point)
    assert p_values(ranks_with_noise(None, 30, 1, 16, 4)).min() < 1e-3


@pytest.mark.parametrize("guide_cells", [slow(None), 3])
def test_with_every_term_of_the_noise_and_the_prior_inferred(guide_cells):
    with always_followed():
        assert p_values(ranks_with_all_terms(20, 2, guide_cells)).min() > 1e-3


def test_it_is_not_if_the_noises_determinant_is_left_out(monkeypatch):
    monkeypatch.setattr(ErrorLaw, "width", 1.0)
    assert p_values(ranks_with_all_terms(12, 1)).min() < 1e-3
