"""Whether the readings agree with each other and with the prior, in the linearised problem.

Each test allows for the number of things that it looks at. Its results are plain facts, which a
run stores and `reports` puts into words.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from rmhmc_fenics.approximation.gaussian import LocalGaussian
from rmhmc_fenics.core.parallel import on_root
from rmhmc_fenics.model.forward_map import ForwardMap
from rmhmc_fenics.posterior.joint_prior import JointPrior
from rmhmc_fenics.posterior.left_out import KINDS, Bands, LinearFit, folds_of
from rmhmc_fenics.posterior.linear_problem import LinearisedPosterior
from rmhmc_fenics.posterior.missing_term import MissingTerm, missing_term
from rmhmc_fenics.posterior.outliers import LinearisedSet, suspects
from rmhmc_fenics.posterior.whitened import WhitenedTarget

_FALSE_CONFLICTS = 0.001  # per run, of each of the tests here
_MATTERS = 0.2  # a correlation at which error bars are a fifth too small
_MOST_MISSED = 1.0  # an eigenvalue that the metric lacks, above which its bands are too narrow


@dataclass(frozen=True)
class Outlier:
    """A reading that lies `deviations` from what the others predict. Its `point` may be empty."""

    label: str
    point: list[float]
    value: float
    expected: float
    deviations: float


@dataclass(frozen=True)
class Conflict:
    """The unknown whose prior the data contradict most, and by how many prior deviations."""

    name: str
    deviations: float


@dataclass(frozen=True)
class LeftOut:
    """How readings fared in their 95% bands, when each of `count` of a `kind` was left out in turn.

    Attributes:
        share, width, log_score: The means over the readings, as `CrossValidation` describes them.
        holds: False if the share is surely too low.
        worst: The name of the sensor or the experiment that had the most readings outside.
    """

    kind: str
    count: int
    share: float
    width: float
    log_score: float
    holds: bool
    worst: str

    @classmethod
    def of(cls, kind: str, bands: Bands, fit: LinearFit, model: ForwardMap) -> "LeftOut":
        """Sum up some bands. The linearised problem says what share could be chance."""
        folds, inside = folds_of(fit.data, kind), bands.hold(fit.data.values)
        share, width, log_score = bands.scores(fit.data.values, slice(None))
        worst = min(folds, key=lambda at: (-np.sum(~inside[at]), bands.log_densities[at].sum()))
        holds = not fit.are_too_few(share, folds)
        return cls(kind, len(folds), share, width, log_score, holds, model.name_of(worst))


@dataclass(frozen=True, kw_only=True)
class Criticism:
    """The results of the tests. The fields are keys of the stored format.

    Attributes:
        outweighed: Whether a `weight` is so low that it inflates an inferred noise level.
        correlated: The correlation of successive residuals that the noise lacks, or zero.
        left_out: The check of each kind that the problem has several of.
        missing_term: What the noise lacks, if residuals are correlated or bands do not hold.
        score_covariance: The covariance of the scalars' scores in the Laplace approximation.
    """

    outliers: list[Outlier]
    outweighed: bool = False
    correlated: float = 0.0
    left_out: list[LeftOut] = field(default_factory=list)
    missing_term: MissingTerm | None = None
    conflict: Conflict | None
    score_covariance: list[list[float]]


def criticise(gaussian: LocalGaussian, target: WhitenedTarget) -> tuple[Criticism, Bands | None]:
    """Run the tests, given the target at the Gaussian's hyperparameters. Collective.

    The bands are those of the last check on readings left out.
    """
    metric, fit = gaussian.metric, linear_fit(gaussian, target)
    loads = target.prior.scores(metric.vectors)
    gain = loads.T * (metric.values / (1 + metric.values)) @ loads
    covariance, conflict = (np.eye(len(gain)) - gain).tolist(), _conflict(gaussian, target.prior)
    found = Criticism(outliers=[], conflict=conflict, score_covariance=covariance)
    kinds = KINDS if metric.missed < _MOST_MISSED else ()
    return on_root(target.layout.comm, lambda: _of_readings(found, fit, target, kinds))


def linear_fit(gaussian: LocalGaussian, target: WhitenedTarget) -> LinearFit:
    """Return the posterior of the problem that is linearised at a Gaussian's centre. Collective."""
    assert isinstance(gaussian.problem, LinearisedPosterior)
    return LinearFit.of(gaussian.problem, target)


def _of_readings(
    found: Criticism, fit: LinearFit, target: WhitenedTarget, kinds: tuple[str, ...]
) -> tuple[Criticism, Bands | None]:
    data, points, outliers = fit.data, target.model.points, []
    pairs = zip(data.noises, data.parts, strict=True)
    sets = [LinearisedSet(noise, fit.residual[p], fit.responses[:, p]) for noise, p in pairs]
    for one, part in zip(sets, data.parts, strict=True):
        # Student's t is there to take outliers in, and a weight admits that the model is off.
        for suspect in suspects(one, len(data.values)) if one.noise.is_plain else ():
            row = part.start + suspect.row
            expected = one.noise.unlinked(data.linked[row] - suspect.excess)
            point = [] if np.isnan(points[row]).any() else points[row].tolist()
            facts = float(data.values[row]), float(expected), suspect.deviations
            outliers.append(Outlier(data.label(row), point, *facts))
    checks, bands, correlated = [], None, _correlated(sets)
    for kind in kinds:
        if len(folds := folds_of(data, kind)) > 1:
            checks.append(LeftOut.of(kind, bands := fit.bands(folds), fit, target.model))
    lacks = correlated or not all(one.holds for one in checks)
    return replace(
        found,
        outliers=sorted(outliers, key=lambda one: -one.deviations),
        outweighed=any(map(_is_outweighed, sets)),
        correlated=correlated,
        left_out=checks,
        missing_term=missing_term(fit, target.data.noises) if lacks else None,
    ), bands


def _is_outweighed(one: LinearisedSet) -> bool:
    noise = one.noise
    return bool(
        noise.hyperparameters and noise.weight < 1 and noise.count < 2 * one.leverages.sum()
    )


def _correlated(sets: list[LinearisedSet]) -> float:
    """Return the largest correlation of successive residuals that the noise surely lacks."""
    found = 0.0
    for one in sets:
        sensors, is_inferred = one.noise.sensors, "drift_time" in one.noise.stated.priors
        if sensors.times is not None and not is_inferred and len(sensors.later) > 2:
            later, earlier = one.residual[sensors.later], one.residual[sensors.earlier]
            correlation = (
                later @ earlier / max(np.sqrt((later @ later) * (earlier @ earlier)), 1e-300)
            )
            is_sure = special.ndtr(-correlation * np.sqrt(len(later))) < _FALSE_CONFLICTS
            # Readings that are far better than their stated noise leave nothing to correlate.
            if is_sure and correlation > _MATTERS and np.mean(one.residual**2) > 0.01:
                found = max(found, float(correlation))
    return found


def _conflict(gaussian: LocalGaussian, prior: JointPrior) -> Conflict | None:
    """Test vᵀz at the MAP point, whose variance is λ/(1 + λ) over the prior's data."""
    metric, centre = gaussian.metric, gaussian.centre.array_r
    informed = metric.values > 1
    along = metric.layout.inner(centre, metric.vectors[informed])
    squares, parts = along**2 * (1 + 1 / metric.values[informed]), prior.squares(centre)
    if not len(squares):
        return None
    chances = (
        special.chdtrc(len(squares), squares.sum()),
        len(squares) * special.chdtrc(1, squares.max()),
    )
    if min(chances) > _FALSE_CONFLICTS:
        return None
    name = max(parts, key=parts.__getitem__)
    return Conflict(name, float(np.sqrt(squares.max())))
