"""A fingerprint tells whether two problems are the same, however their meshes are partitioned."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rmhmc_fenics.core.errors import SolveError
from rmhmc_fenics.core.fidelity import Fidelity
from rmhmc_fenics.core.guide import Guide
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.core.records import OTHER_KEYS
from rmhmc_fenics.model.readings.error_law import ErrorLaw
from rmhmc_fenics.model.unknowns import titled
from rmhmc_fenics.posterior.whitened import WhitenedPoint, WhitenedTarget
from rmhmc_fenics.prior.level_set import same_phases
from rmhmc_fenics.runs.draws.quantities import Quantities

# Rounding differs between numbers of ranks, so behaviour is compared to these tolerances.
_OF_NOISE = 1e-3  # for readings and predictions: a change this small cannot move the posterior
_RELATIVE = 1e-6  # for all else: far above rounding, and far below a change made on purpose
_NUDGES = (-1e-11, 1e-11, 2e-11)  # relative changes of z: enough to round anew, and little more
_SCORES = (-3, -1, 0, 1, 3)  # where scalar priors are compared: in the bulk and in both tails


@dataclass(frozen=True, kw_only=True)
class Fingerprint:
    """The data, and what the prior and the PDE make of fixed random vectors.

    Such behaviour covers every Constant, coefficient and boundary value, however it was given.
    The fields are keys of the stored format.

    Attributes:
        field_priors: Projections of each field's prior mean, and of one draw from its prior.
        phases: The description of each prior that is a level set.
        weights: The weights of the sets of readings, other than 1.
        quantity_rounding: A bound on each quantity's rounding error.
        distributions: Quantiles of the prior of each scalar and hyperparameter.
        data: The readings, in deviations of their noise.
        noise: One draw of the noise.
        residuals: The scaled residuals at the prior's mean and at that draw from the prior.
        quantities: Their values at that draw.
        mesh, probes: Hashes, which only a stored run has.
    """

    field_priors: dict[str, list[float]] = field(default_factory=dict, metadata=OTHER_KEYS)
    phases: dict[str, dict[str, Any]] = field(default_factory=dict)
    weights: list[float] = field(default_factory=list)
    quantity_rounding: dict[str, float] = field(default_factory=dict)
    fields: list[str]
    scalars: list[str]
    distributions: dict[str, list[float]] = field(default_factory=dict)
    data: list[float]
    noise: list[float]
    residuals: list[float]
    quantities: dict[str, list[float]]
    mesh: str | None = None
    probes: str | None = None


def fingerprint(
    target: WhitenedTarget, origin: WhitenedPoint, quantities: Quantities
) -> Fingerprint:
    """Return the fingerprint of a problem, given its point at the prior's mean. Collective."""
    prior, data = target.prior, target.data
    found: dict[str, list[float]] = {}
    stream = RandomStream(0, Purpose.PROBES)
    (z,) = stream.block(target.layout)
    vectors = np.array([prior.mean, prior.apply(z[None])[0]])
    for name, part in prior.unknowns.parts.items():
        order = prior.fields[name].whitening.order
        tests = order.to_dofs.apply(stream.block(order.layout, 4))
        mean, spread = order.dofs.inner(vectors[:, part], tests).tolist()
        found |= {titled(name, "prior_mean"): mean, titled(name, "prior_covariance"): spread}
    distributions = dict(prior.scalars)
    for one in target.hyperparameters:
        rows = data.parts[one.owner] if isinstance(one.owner, int) else None
        distributions[one.name + (f"[{rows.start}:{rows.stop}]" if rows else "")] = one.prior
    point = origin
    for share in (1.0, 0.1, 0.01):
        try:
            point = target.at(target.layout.vector(share * z))
            break
        except SolveError:
            continue
    values, residuals = quantities.at(point.predictions), [*origin.residual, *point.residual]
    if prior.sharpest_edge < 1:  # with soft edges every phase shows, even one that the draw lacks
        with suppress(SolveError):
            residuals += [*origin.on(target.with_fidelity(Fidelity(edge_width=1.0))).residual]
    normals = stream.normal(len(data.values))
    return Fingerprint(
        field_priors=found,
        phases=prior.phases(),
        weights=[noise.weight for noise in data.noises if noise.weight != 1],
        quantity_rounding=_rounding(target, point, quantities, values),
        fields=list(prior.fields),
        scalars=list(prior.scalars),
        distributions={n: one.quantiles(_SCORES).tolist() for n, one in distributions.items()},
        data=data.by_set(lambda noise, part: _in_deviations(noise, data.linked[part])).tolist(),
        noise=data.by_set(lambda noise, part: noise.errors(normals[part])).tolist(),
        residuals=list(map(float, residuals)),
        quantities={name: np.nan_to_num(one).ravel().tolist() for name, one in values.items()},
    )


def guide_fingerprint(origin: WhitenedPoint, guide: Guide) -> list[float]:
    """Return a guide's scaled residuals at the prior's mean, and near it. Collective."""
    target = origin.target.guided(guide)
    (z,) = RandomStream(0, Purpose.PROBES).block(target.layout)
    residuals = origin.on(target).residual.tolist()
    with suppress(SolveError):
        residuals += target.at(target.layout.vector(z / 10)).residual.tolist()
    return residuals


def guide_difference(old: list[float] | None, new: list[float] | None) -> str:
    """Say how the old run's guide differs from the new one's. The text is empty if it does not."""
    if old is None or new is None:
        return "" if old is new else f"it was given {'a' if old else 'no'} guide"
    return "" if _agree(old, new) else "its guide differs"


def problem_difference(old: Fingerprint, new: Fingerprint) -> str:
    """Say how the old problem differs from the new one. The text is empty if it does not."""
    if (old.fields, old.scalars) != (new.fields, new.scalars):
        return f"its unknowns are {', '.join(old.fields + old.scalars)}, in that order"
    same_noise = old.distributions.keys() == new.distributions.keys() and old.weights == new.weights
    if not (same_noise and _close(old.noise, new.noise) and _agree(old.data, new.data)):
        return "its data (the readings or their noise) differ"
    for name in old.fields:
        mean, spread = titled(name, "prior_mean"), titled(name, "prior_covariance")
        which = f" for {name}" if len(old.fields) > 1 else ""
        scale = np.abs([*old.field_priors[mean], *old.field_priors[spread]]).max()
        if not same_phases(old.phases.get(name), new.phases.get(name)):
            return f"its prior's phases{which} differ"
        if not _close(old.field_priors[spread], new.field_priors[spread]):
            return f"its prior's covariance{which} differs"
        if not _close(old.field_priors[mean], new.field_priors[mean], _RELATIVE * 1e-3 * scale):
            return f"its prior's mean{which} differs"
    for name, quantiles in old.distributions.items():
        if not np.allclose(
            quantiles, new.distributions[name], 0, _RELATIVE * np.gradient(quantiles)
        ):
            return f"its prior for {name} differs"
    if not _agree(old.residuals, new.residuals):
        return "its PDE, or where the observations are taken, differs"
    ours, theirs, floors = new.quantities, old.quantities, new.quantity_rounding
    if ours.keys() != theirs.keys() or not all(_close(theirs[q], ours[q], floors[q]) for q in ours):
        return "its quantities differ"
    return ""


def _rounding(
    target: WhitenedTarget, point: WhitenedPoint, quantities: Quantities, values: dict
) -> dict[str, float]:
    """Bound each quantity's rounding error, which is all there is of one that should be 0."""
    floors = dict.fromkeys(values, 0.0)
    for nudge in _NUDGES if values else ():
        near = target.at(target.layout.vector((1 + nudge) * point.position.array_r))
        for name, value in quantities.at(near.predictions).items():
            floors[name] += 1e3 * float(np.nan_to_num(np.abs(value - values[name])).max())
    return floors


def _in_deviations(noise: ErrorLaw, values: np.ndarray) -> np.ndarray:
    """Scale readings by their noise. For an inferred level, take the least that is likely."""
    least = noise.level_prior.at(-3.0)[0] if noise.level_prior else 1.0
    return noise.root.whiten(values) / least


def _agree(old: list[float], new: list[float]) -> bool:
    """Compare readings that are in units of their noise."""
    return len(old) == len(new) and np.allclose(old, new, rtol=1e-9, atol=_OF_NOISE)


def _close(old: list[float], new: list[float], floor: float = 0.0) -> bool:
    if len(old) != len(new):
        return False
    return bool(np.abs(np.subtract(old, new)).max() <= _RELATIVE * np.abs(old).max() + floor)
