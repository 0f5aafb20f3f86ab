"""Telling whether two problems are the same, whatever their partitions."""

from typing import Any

import numpy as np

from rmhmc_fenics.core.errors import SolveError
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.posterior.whitened import WhitenedPoint, WhitenedTarget
from rmhmc_fenics.runs.quantities import Quantities

# Rounding differs between numbers of ranks, so behaviour is compared to these tolerances.
_OF_NOISE = 1e-3
_RELATIVE = 1e-6


def fingerprint(
    target: WhitenedTarget, origin: WhitenedPoint, quantities: Quantities
) -> dict[str, Any]:
    """The data, and what the prior and the PDE make of one fixed random vector. Collective.

    Behaviour covers every Constant, coefficient and boundary value, however it was given.
    """
    order, data = target.prior._order, target.model.data
    stream = RandomStream(0, Purpose.PROBES)
    (z,) = stream.block(target.layout)
    tests = order.to_dofs.apply(stream.block(order.layout, 4))
    fields = np.array([target.prior._mean, target.prior._factor.apply(z[None])[0]])
    mean, spread = order.dofs.inner(fields, tests)
    point = origin
    for share in (1.0, 0.1, 0.01):
        try:
            point = target.at(target.layout.vector(share * z))
            break
        except SolveError:
            continue
    return {
        "data": data.whiten(data.values).tolist(),
        "noise": data.colour(stream.normal(len(data.values))).tolist(),
        "prior_mean": mean.tolist(),
        "prior_covariance": spread.tolist(),
        "residuals": [*origin.residual.tolist(), *point.residual.tolist()],
        "quantities": {
            name: np.nan_to_num(values).ravel().tolist()
            for name, values in quantities.at(point.misfit).items()
        },
    }


def problem_difference(old: dict[str, Any], new: dict[str, Any]) -> str:
    """What differs between two fingerprints, or nothing."""
    if not (_close(old["noise"], new["noise"]) and _agree(old["data"], new["data"])):
        return "its data (the readings or their noise) differ"
    scale = np.abs([*old["prior_mean"], *old["prior_covariance"]]).max()
    if not _close(old["prior_covariance"], new["prior_covariance"]):
        return "its prior's covariance differs"
    if not _close(old["prior_mean"], new["prior_mean"], _RELATIVE * 1e-3 * scale):
        return "its prior's mean differs"
    if not _agree(old["residuals"], new["residuals"]):
        return "its PDE, or where the observations are taken, differs"
    ours, theirs = new["quantities"], old["quantities"]
    if ours.keys() != theirs.keys() or not all(_close(theirs[q], ours[q], 1e-12) for q in ours):
        return "its quantities differ"
    return ""


def _agree(old: list[float], new: list[float]) -> bool:
    """For readings in units of their noise."""
    return np.allclose(old, new, rtol=1e-9, atol=_OF_NOISE)


def _close(old: list[float], new: list[float], floor: float = 0.0) -> bool:
    if len(old) != len(new):
        return False
    return bool(np.abs(np.subtract(old, new)).max() <= _RELATIVE * np.abs(old).max() + floor)
