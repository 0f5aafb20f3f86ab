"""Simulation-based calibration (Talts et al. 2018) on small rods."""

import warnings

import numpy as np
from helpers import left_facets, sample, unit_space, values_at
from scipy import stats

import rmhmc_fenics as rf

NODES, SENSORS, NOISE_STD = [0.0, 0.5, 1.0], [0.0, 0.6], 0.1
DRAWS, BINS = 9, 5


def ranks(sampler, replications, thin, assumed_noise_std=NOISE_STD):
    """For each simulated data set, the truth's rank in the nodal values and in the misfit."""
    V = unit_space(1, 2)
    pde = rf.thermal_fin(V, left_facets(V), quadrature_degree=8)
    prior, rows = rf.GaussianPrior(V, alpha=2, s=0.6), []
    for seed in range(replications):
        truth = prior.draw(seed)
        values = rf.synthetic_observations(pde, truth, SENSORS, NOISE_STD, seed=seed).values
        posterior = rf.Posterior(
            pde, rf.PointObservations(SENSORS, values, assumed_noise_std), prior
        )
        run = sample(posterior, sampler, DRAWS, 25, seed=seed, thin=thin)
        draws = np.column_stack([run.at(NODES)[0], run.record.read("sample_stats/misfit")[0]])
        rows.append(
            (draws < [*values_at(truth, NODES), posterior.linearize(truth).misfit]).sum(axis=0)
        )
    return np.array(rows)


def ranks_with_noise(sampler, replications, thin, cells, sensors, degrees_of_freedom=None):
    """The same for a field, h and the noise level: in u(0), u(1), h, the level and the misfit."""
    V = unit_space(1, cells)
    pde = rf.thermal_fin(V, left_facets(V), h=float)
    prior = {"log_k": rf.GaussianPrior.matern(V, 0.5, 0.5), "h": stats.lognorm(0.3)}
    level, rows = stats.loguniform(0.01, 0.3), []
    template = rf.PointObservations(
        np.linspace(0, 1, sensors), np.zeros(sensors), level, degrees_of_freedom=degrees_of_freedom
    )
    for seed in range(replications):
        rng = np.random.default_rng(seed)
        scalars = {"h": prior["h"].rvs(random_state=rng), "noise_std": level.rvs(random_state=rng)}
        truth = {"log_k": prior["log_k"].draw(seed)} | scalars
        readings = rf.synthetic_observations(pde, truth, template, seed=seed)
        posterior = rf.Posterior(pde, readings, prior)
        run = sample(posterior, sampler, DRAWS, 25, seed=seed, thin=thin)
        draws = [*run.at([0, 1])[0].T, *(run.quantities[name][0] for name in scalars)]
        draws.append(run.record.read("sample_stats/misfit")[0])
        true = [*values_at(truth["log_k"], [0, 1]), *scalars.values()]
        rows.append((np.transpose(draws) < [*true, posterior.linearize(truth).misfit]).sum(axis=0))
    return np.array(rows)


LEVELS = {"std": 0.03, "offset": 0.05, "gain": 0.05, "drift": 0.05, "drift_time": 2.0}


def ranks_with_all_terms(replications, thin, guide_cells=None):
    """The same with every term of the noise and of the prior inferred: in each, and in u(0)."""
    rods = [unit_space(1, cells) for cells in (8, guide_cells or 8)]
    pde, guide = (rf.thermal_fin(V, left_facets(V), biot=1.0) for V in rods)
    noise = {term: stats.lognorm(0.5, scale=level) for term, level in LEVELS.items()}
    own = {"std": rf.pc_std(1.0), "correlation_length": rf.pc_length(0.3, 1)}
    own |= {"mean": stats.norm(0, 0.3)}
    laws = {f"noise_{term}": law for term, law in noise.items()}
    laws |= {f"u_{key}": law for key, law in own.items()}
    x, times, rows = np.repeat([0, 0.3, 0.6, 1], 5), np.tile([0, 1, 2, 4, 7], 4), []
    template = rf.PointObservations(x, x, rf.Noise(**noise), times=times)
    for seed in range(replications):
        rng = np.random.default_rng(seed)
        truth = {name: law.rvs(random_state=rng) for name, law in laws.items()}
        with warnings.catch_warnings(action="ignore"):  # of a length that the mesh cannot resolve
            field = rf.GaussianPrior.matern(rods[0], **{k: truth[f"u_{k}"] for k in own}).draw(seed)
        readings = rf.synthetic_observations(pde, truth | {"u": field}, template, seed=seed)
        posterior = rf.Posterior(pde, readings, rf.GaussianPrior.matern(rods[0], **own))
        options = {"seed": seed, "thin": thin, "guide": guide if guide_cells else None}
        run = sample(posterior, rf.AutoHMC(modes=False), DRAWS, 12, **options)
        draws = [*(run.quantities[name][0] for name in laws), run.at([0])[0, :, 0]]
        rows.append((np.transpose(draws) < [*truth.values(), *values_at(field, [0])]).sum(axis=0))
    return np.array(rows)


def p_values(ranks):
    counts = [np.bincount(column * BINS // (DRAWS + 1), minlength=BINS) for column in ranks.T]
    return stats.chisquare(counts, axis=1).pvalue
