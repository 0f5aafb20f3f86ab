"""The term of `Noise` that the residuals ask for, by the evidence of the linearised problem."""

import copy
import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from rmhmc_fenics.approximation.conditional import Whitened
from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.model.readings.error_law import ErrorLaw
from rmhmc_fenics.model.readings.noise import Noise
from rmhmc_fenics.posterior.left_out import LinearFit

_PRICE = 3.0  # of each further level, in log evidence: chance gains as much once in a hundred
_WIDER = 1.2  # a smaller factor on the noise is not worth naming
_ROUGHLY = {"xatol": 0.1, "fatol": 0.1, "maxfev": 200}  # a level to 10% is enough for advice
_FARTHEST = 12.0  # from the start, in each level's logarithm


@dataclass(frozen=True)
class MissingTerm:
    """A term of `Noise`, with about the level that the first set asks for. These are stored keys.

    For "std", `level` is the factor by which all the noise should be larger.
    """

    term: str
    level: float
    drift_time: float | None = None


def missing_term(fit: LinearFit, laws: list[ErrorLaw]) -> MissingTerm | None:
    """Try each term beside these laws, scaled to suit it, and return the best one."""
    spans = [np.ptp(np.asarray(law.sensors.times)) for law in laws if _can_have("drift", law)]
    size = math.log(max(np.sqrt(np.mean(fit.residual**2)), 1e-3))
    starts = {"std": [size], "offset": [size, size], "gain": [size, size]}
    starts |= {"drift": [size, size, math.log(max(spans) / 3)]} if spans else {}
    prices, found = {}, {}
    for term, start in starts.items():
        if term == "std" or any(_can_have(term, law) for law in laws):
            simplex = start + np.vstack([np.zeros(len(start)), -np.eye(len(start))])
            bounds = [(one - _FARTHEST, one + _FARTHEST) for one in start]
            options = _ROUGHLY | {"initial_simplex": simplex}
            best = optimize.minimize(
                _potential, start, (term, fit, laws), "Nelder-Mead", bounds=bounds, options=options
            )
            prices[term], found[term] = best.fun + _PRICE * len(start), np.exp(best.x).tolist()
    if (term := min(prices, key=prices.__getitem__)) == "std":
        return MissingTerm(term, found[term][0]) if found[term][0] > _WIDER else None
    index = next(index for index, law in enumerate(laws) if _can_have(term, law))
    prediction = fit.problem.prediction[fit.data.parts[index]]
    terms = _with_term(laws[index], prediction, term, *found[term]).terms
    return MissingTerm(term, float(np.mean(terms[term])), *found[term][2:])


def _can_have(term: str, law: ErrorLaw) -> bool:
    if not (law.terms and law.is_plain):
        return False
    return bool((law.sensors.gaps > 0).any()) if term == "drift" else len(law.sensors.gaps) > 0


def _potential(logs: np.ndarray, term: str, fit: LinearFit, laws: list[ErrorLaw]) -> float:
    data, prediction, levels = copy.copy(fit.data), fit.problem.prediction, np.exp(logs).tolist()
    pairs = zip(laws, data.parts, strict=True)
    data.noises = [
        _with_term(law, prediction[p], term, *levels).about(prediction[p]) for law, p in pairs
    ]
    images = fit.problem.images_of(data)
    volumes = (n.weight * n.root.log_determinant + n.count * math.log(n.level) for n in data.noises)
    try:
        return Whitened.of(images @ images.T, *fit.prior_moments).potential() + sum(volumes)
    except StepError:
        return math.inf


def _with_term(
    law: ErrorLaw, prediction: np.ndarray, term: str, scale: float, size: float = 0, time: float = 0
) -> ErrorLaw:
    """Return the law scaled, and with a term of `size` times its present deviation added."""
    if not (size and _can_have(term, law)):
        return law.given({}, scale)
    levels = {name: value * law.level * scale for name, value in law.terms.items()}
    levels |= {"drift_time": law.terms["drift_time"]} if "drift" in levels else {}
    size *= np.sqrt(np.mean(law.std(prediction) ** 2))
    if term == "gain" and not law.relative:
        size /= np.sqrt(np.mean(prediction**2)) or 1.0
    levels[term] = np.hypot(levels.get(term, 0.0), size)
    levels |= {"drift_time": time} if term == "drift" else {}
    return ErrorLaw(
        law.sensors, Noise(1.0).with_levels(**{"std": 0} | levels), relative=law.relative
    )
