"""The log evidence, by bridge sampling between the draws and the Laplace approximation."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from rmhmc_fenics.core.errors import SamplingWarning
from rmhmc_fenics.reports.modes import unvisited_modes
from rmhmc_fenics.runs.draws import mixing
from rmhmc_fenics.runs.draws.record import Record

_FEWEST_PROPOSALS = 10  # one is made at every eighth draw, and fewer give no usable variance
_LEAST_OVERLAP = 8.0  # draws that fit both distributions: with fewer, the error is itself unsure


@dataclass(frozen=True)
class Evidence:
    """The logarithm of the readings' density under the model and the prior.

    Attributes:
        standard_error: That of `value`. It is infinite where the estimate cannot be trusted.
    """

    value: float
    standard_error: float


def log_evidence(record: Record) -> Evidence:
    """Apply Meng and Wong's (1996) optimal bridge, with Frühwirth-Schnatter's (2004) error."""
    if "sample_stats/log_ratio" not in record.variables.names:
        raise ValueError("The evidence needs a run of the default sampler, AutoHMC")
    drawn = record.read("sample_stats/log_ratio")
    proposed = record.read("sample_stats/proposed_log_ratio")
    proposed = proposed[~np.isnan(proposed)]
    if len(proposed) < _FEWEST_PROPOSALS:
        raise ValueError("The evidence needs more draws: a hundred at the least")
    # Correlated draws count for less.
    effective = np.fmin(mixing.diagnostics(drawn[None]).ess_bulk[0], drawn.size)
    shift = np.log(effective / len(proposed))

    def shares(value: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the chance that each point came from the other distribution."""
        return expit(value - shift - drawn), expit(proposed + shift - value)

    def imbalance(value: float) -> float:
        of_drawn, of_proposed = shares(value)
        return effective * of_drawn.mean() - of_proposed.sum()

    ends = np.concatenate([drawn.ravel(), proposed[np.isfinite(proposed)]])
    value = brentq(imbalance, ends.min() - 50, ends.max() + 50)
    of_drawn, of_proposed = shares(value)
    table, warning = mixing.diagnostics(of_drawn[None]), ""
    if of_proposed.sum() < _LEAST_OVERLAP:
        warning = "the posterior is too far from Gaussian for this many draws"
    elif (mixing.diagnostics(mixing.monitored(record).draws).r_hat > mixing.HIGH_R_HAT).any():
        warning = "the chains have not mixed"
    elif unvisited_modes(record):
        warning = "the chains did not move between all modes"
    if warning:
        warnings.warn(
            f"The log evidence cannot be trusted: {warning}.", SamplingWarning, stacklevel=3
        )
        return Evidence(value + record.about.log_normaliser, np.inf)
    variance = np.nan_to_num(table.mcse_mean[0] / of_drawn.mean()) ** 2
    variance += of_proposed.var() / of_proposed.mean() ** 2 / len(proposed)
    return Evidence(value + record.about.log_normaliser, float(np.sqrt(variance)))
