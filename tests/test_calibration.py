import pytest
from calibrate import NOISE_STD, p_values, ranks

import rmhmc_fenics as rf


@pytest.mark.parametrize("sampler", [rf.SplitHMC(), rf.LiftedRMHMC()], ids=["split", "lifted"])
def test_the_truths_rank_is_uniform(sampler):
    assert p_values(ranks(sampler, 50, thin=3)).min() > 1e-3


def test_it_is_not_if_the_noise_is_understated():
    assert p_values(ranks(rf.SplitHMC(), 50, 3, assumed_noise_std=NOISE_STD / 3)).min() < 1e-3
