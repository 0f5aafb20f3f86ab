"""Without hyperparameters, the named samplers make the chains that the release 85ea3c3 made."""

import numpy as np
import pytest
from helpers import SELF, reference, sample, slow
from pde_kinds import KINDS

import rmhmc_fenics as rf

# By kind and sampler: the log posterior and the first three readings at each chain's last draw,
# which depend on every transition before it. They were recorded at that commit with the call below.
RECORDED = reference("chains-85ea3c3")
EVERY_RUN = (
    *("nonlinear RMMALA", "advection SimplifiedRMMALA", "elastic SimplifiedRMHMC", "darcy PCN"),
    *("source_and_boundary LiftedRMHMC", "experiments SplitHMC", "regions RMHMC", "storage PCN"),
    *("scalars_only RMHMC", "well_tests SimplifiedRMHMC"),
)


@pytest.mark.parametrize("case", [one if one in EVERY_RUN else slow(one) for one in RECORDED])
def test_a_named_sampler_makes_the_released_chain(case):
    kind, sampler = case.split()
    chains = 2 if sampler == "SplitHMC" else 1
    tree = sample(KINDS[kind](SELF), getattr(rf, sampler)(), 15, 30, chains).to_arviz()
    ends = tree["sample_stats/lp"][:, -1:], tree["predictions/readings"][:, -1, :3]
    np.testing.assert_allclose(np.hstack(ends).ravel(), RECORDED[case], rtol=1e-6)
