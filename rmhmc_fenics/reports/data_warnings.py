"""What a run shows to be amiss with the readings, the model or the prior."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from rmhmc_fenics.core.hyperparameters import CORRELATION_LENGTH
from rmhmc_fenics.fem.locate import point_label
from rmhmc_fenics.model.readings.noise import CORRELATION_TIME
from rmhmc_fenics.posterior.criticism import Conflict, Criticism, LeftOut, Outlier
from rmhmc_fenics.posterior.missing_term import MissingTerm
from rmhmc_fenics.reports.scalars import ScalarDraws, scalar_draws
from rmhmc_fenics.runs.draws.record import Record

_UNLIKELY_FIT = 1e-4  # a p-value: false alarms against misfits that pass unnoticed
_FALSE_CONFLICTS = 0.002  # the chance per run of a false alarm, shared among the scalars
_FALSE_EDGES = 0.01  # likewise for the hyperparameters, whose priors are more often too narrow
_FEWEST_CELLS = 2.0  # in a correlation length; with fewer, the mesh cuts off much of the variance
_MANY_OUTLIERS = 3  # fewer may well be slips of the pen, whatever else the noise lacks
_SOAKING = "The field may be soaking up the sensors' errors, which a `Noise` would state."
# Variances of a score, which are 1 under the prior. The Laplace approximation's has no sampling
# error, and the draws' keeps it from taking a flat spot for the whole posterior.
_UNDETERMINED = 0.81  # the posterior is nine tenths as wide as the prior
_UNDETERMINED_IN_DRAWS = 0.25  # half as wide, which leaves room for sampling error
_TAKES_PART = 0.15  # of a unit vector: a scalar with less of the combination is not named


def reasons(record: Record) -> Iterator[str]:
    """Yield every warning about the readings, the model or the prior of a run that has draws."""
    nothing = Criticism(outliers=[], conflict=None, score_covariance=[])
    found, scalars = record.findings.criticism or nothing, scalar_draws(record)
    # Where a sensor's own error is not stated, each of its readings would pass for an outlier.
    is_of_sensors = found.missing_term is not None and found.missing_term.term != "std"
    if not is_of_sensors or len(found.outliers) < _MANY_OUTLIERS:
        yield from map(_of_outlier, found.outliers)
    if correlation := found.correlated:
        factor = np.sqrt((1 + correlation) / max(1 - correlation, 1e-3))
        yield (
            f"Successive residuals are correlated ({correlation:.2f}), more than the noise model "
            f"allows, so the error bars are too small, by a factor of up to about {factor:.1f}. "
            + _advice(found.missing_term)
        )
    yield from of_left_out(found.left_out, found.missing_term)
    if found.outweighed:
        yield (
            "With this `weight`, the readings count for little more than the number of things that "
            "they determine. That inflates the inferred noise level, and so the posterior, by far "
            "more than the weight alone would. Raise the weight, or give the level."
        )
    yield from _of_fit(record)
    yield from _of_conflict(found.conflict, scalars, record.hyperparameters)
    yield from _of_short_lengths(record)
    if covariance := found.score_covariance:
        yield from _of_undetermined(np.array(covariance), scalars[: len(covariance)])


def notes(record: Record) -> Iterator[str]:
    """Say how the readings fared that were left out, whether well or badly."""
    for one in record.findings.criticism.left_out if record.findings.criticism else ():
        yield (
            f"With each {one.kind} left out, {one.share:.0%} of the readings lay in their 95% "
            f"bands, of mean width {one.width:.3g}."
        )


def of_left_out(checks: list[LeftOut], missing: MissingTerm | None) -> Iterator[str]:
    """Warn if bands have not held the readings that were left out."""
    if failed := [one for one in checks if not one.holds]:
        one = min(failed, key=lambda one: one.share)
        yield (
            f"The error bars do not hold: with each {one.kind} left out in turn, only "
            f"{one.share:.0%} of its readings lie in the 95% band that the others give. The worst "
            f"is {one.worst}. {_advice(missing)}"
        )


def _advice(missing: MissingTerm | None) -> str:
    if missing is None:
        return "No term of `Noise` explains the residuals, so check the model and the prior."
    if missing.term == "std":
        return (
            f"The residuals ask for a std that is {missing.level:.2g} times as large. Give a "
            "distribution as the `std` of a `Noise` to infer it."
        )
    levels = f"{missing.term}={missing.level:.2g}"
    levels += f", drift_time={missing.drift_time:.2g}" if missing.drift_time else ""
    return (
        f"The residuals ask most for each sensor's own {missing.term}, about as in "
        f"Noise(std, {levels}), which a TOML file calls noise_{missing.term}. Give a prior in a "
        "number's place to infer it, and check again."
    )


def _of_short_lengths(record: Record) -> Iterator[str]:
    for name, spacing in (record.about.spacings or {}).items():
        label = f"{name}_{CORRELATION_LENGTH}"
        if (length := np.median(record.read(f"posterior/{label}"))) < _FEWEST_CELLS * spacing:
            yield (
                f"{label} runs to the mesh's size: it is about {length:.3g}, and the nodes are "
                f"{spacing:.3g} apart. The result then depends on the mesh. {_SOAKING} If not, "
                "refine the mesh."
            )


def _of_outlier(outlier: Outlier) -> str:
    place = f" at {point_label(outlier.point)}" if outlier.point else ""
    value, excess = outlier.value, outlier.value - outlier.expected
    return (
        f"There is an outlier: {outlier.label}{place} is "
        f"{value:.8g}, which is {abs(excess):.3g} {'above' if excess > 0 else 'below'} what the "
        f"other readings predict, or {outlier.deviations:.1f} deviations. It distorts the "
        "posterior. Correct it or leave it out, or allow for outliers with degrees_of_freedom=4 "
        "(for independent noise)."
    )


def _of_fit(record: Record) -> Iterator[str]:
    """Judge the fit by the misfit's posterior predictive p-value, from a gamma distribution."""
    sets = record.about.noise
    if any(one.weight < 1 for one in sets):  # such draws are not meant to fit
        return
    counts = np.array([one.readings for one in sets])
    mean, variance = counts @ [_square_moments(one.degrees_of_freedom) for one in sets]
    squares = 2 * record.read("sample_stats/misfit")
    if special.gammaincc(mean**2 / variance, squares * mean / variance).mean() < _UNLIKELY_FIT:
        yield (
            f"The model cannot fit the data at the stated noise: the residuals are "
            f"{np.sqrt(squares.mean() / mean):.3g} times as large, so the posterior is too "
            "confident. Check `noise_std`, the units, outliers, the boundary conditions, and "
            "whether the prior is too narrow."
        )


def _square_moments(nu: float | None) -> np.ndarray:
    """Return the mean and the variance of one reading's squared scaled residual."""
    if nu is None:
        return np.array([1.0, 2.0])
    shapes = np.array([nu / 2, (nu + 1) / 2])
    (mean,), (variance,) = np.diff(special.digamma(shapes)), -np.diff(special.polygamma(1, shapes))
    return np.array([(nu + 1) * mean, (nu + 1) ** 2 * variance])


def _of_conflict(
    conflict: Conflict | None, scalars: list[ScalarDraws], hyperparameters: list[str]
) -> Iterator[str]:
    named, levels = [], sum(one.name in hyperparameters for one in scalars)
    for one in scalars:
        tail, (low, high) = special.ndtr(one.scores).mean(), one.prior_interval()
        chance, median = 2 * min(tail, 1 - tail), np.median(one.values)
        if one.name in hyperparameters and chance * levels < _FALSE_EDGES:
            of_field = not one.name.startswith("noise_") and one.name != CORRELATION_TIME
            yield (
                f"{one.label} runs to the {'upper' if tail > 0.5 else 'lower'} edge of its prior: "
                f"the data pull it to {median:.4g}, while 95% of the prior lies between {low:.4g} "
                f"and {high:.4g}. "
                + (f"{_SOAKING} If not, widen" if of_field else "Widen")
                + " that prior, and check the units."
            )
        elif one.name not in hyperparameters and chance * len(scalars) < _FALSE_CONFLICTS:
            named.append(one.label)
            yield (
                f"The data conflict with the prior of {one.label}: they pull it to {median:.4g}, "
                f"while 95% of the prior lies between {low:.4g} and {high:.4g}. The prior holds "
                "the posterior back. Check its location, its width and the units."
            )
    if conflict and conflict.name not in named:
        yield (
            f"The data conflict with the prior, most of all with that of {conflict.name}: "
            f"fitting them takes values {conflict.deviations:.1f} prior deviations from the "
            "prior's mean. The posterior is then a compromise that fits neither, and is too "
            "narrow. Check the prior's mean and width, the units, and any outlier."
        )


def _of_undetermined(covariance: np.ndarray, scalars: list[ScalarDraws]) -> Iterator[str]:
    scores = np.array([one.scores.ravel() for one in scalars])
    alone = (np.diag(covariance) > _UNDETERMINED) & (scores.var(axis=1) > _UNDETERMINED_IN_DRAWS)
    for index in np.flatnonzero(alone):
        yield (
            f"{scalars[index].label} is not determined by the data: its posterior is about as wide "
            "as its prior, so what is reported of it is what you assumed."
        )
    others = np.flatnonzero(~alone)
    variances, directions = np.linalg.eigh(covariance[np.ix_(others, others)])
    is_wide = (directions.T @ scores[others]).var(axis=1) > _UNDETERMINED_IN_DRAWS
    shares = np.linalg.norm(directions[:, (variances > _UNDETERMINED) & is_wide], axis=1)
    if names := [scalars[index].label for index in others[shares > _TAKES_PART]]:
        yield (
            f"A combination of {' and '.join(names)} is not determined by the data: they can make "
            "up for each other, and only their priors hold them. Fix one, or add readings of "
            "another kind. The report's pair plot shows the ridge."
        )
