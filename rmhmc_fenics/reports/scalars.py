"""The unknown scalars and the hyperparameters of a run, one number at a time."""

from dataclasses import dataclass

import numpy as np

from rmhmc_fenics.runs.draws.record import Record
from rmhmc_fenics.runs.draws.variables import PRIOR_SCORES, ScalarVariables, numbered


@dataclass(frozen=True)
class ScalarDraws:
    """One number's values and scores by chain and draw, and its prior at `PRIOR_SCORES`."""

    name: str
    label: str
    values: np.ndarray
    scores: np.ndarray
    prior: np.ndarray

    def prior_interval(self) -> np.ndarray:
        """Return the ends of the central 95% of the prior."""
        return np.interp([-1.959964, 1.959964], PRIOR_SCORES, self.prior)


def scalar_draws(record: Record) -> list[ScalarDraws]:
    """Return the draws of the scalars in their order, and then those of the hyperparameters."""
    found = []
    for name in record.scalars:
        own = ScalarVariables.of(name)
        values, scores = (np.atleast_3d(record.read(one)) for one in (own.draws, own.scores))
        priors = np.atleast_2d(record.constants[own.prior])
        for index, label in enumerate(numbered(name, len(priors))):
            draws = values[..., index], scores[..., index]
            found.append(ScalarDraws(name, label, *draws, priors[index]))
    return found
