"""The check of a posterior's forecasts on readings that the fit has not seen."""

import inspect
from typing import Any

import numpy as np

from rmhmc_fenics.approximation.gaussian import LocalGaussian
from rmhmc_fenics.approximation.peak import blaming
from rmhmc_fenics.approximation.spectrum import MetricRecipe
from rmhmc_fenics.core import checks
from rmhmc_fenics.core.distribution import Distribution
from rmhmc_fenics.core.parallel import on_root
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.model.forward_map import ForwardMap
from rmhmc_fenics.posterior import forecast
from rmhmc_fenics.posterior.criticism import LeftOut, linear_fit
from rmhmc_fenics.posterior.left_out import KINDS, Bands, folds_of
from rmhmc_fenics.posterior.map_point import Fit, point_of
from rmhmc_fenics.posterior.missing_term import missing_term
from rmhmc_fenics.posterior.posterior import Posterior, require_posterior
from rmhmc_fenics.reports import data_warnings
from rmhmc_fenics.reports.left_out import CrossValidation
from rmhmc_fenics.reports.places import Places
from rmhmc_fenics.reports.summary import distinct
from rmhmc_fenics.runs.draws.mixing import HIGH_R_HAT
from rmhmc_fenics.sampling import sample

# With this many draws for each fold, a band's ends are good to a few percent of its width.
_DEFAULTS: dict[str, Any] = {"draws": 400, "warn": False}
_NOT_PASSED_ON = "path", "keep_field"  # one folder holds one run, and forecasts need the fields


def cross_validate(
    posterior: Posterior,
    leave_out: str = "sensor",
    fit: Fit | None = None,
    *,
    resample: bool = False,
    **sampling: Any,
) -> CrossValidation:
    """Leave out each sensor or each experiment in turn, and forecast it from the rest. Collective.

    By default the forecasts are those of the problem linearised at the MAP point, with the
    hyperparameters at their peak for all readings. That costs about as much as `Laplace`.

    Args:
        posterior: The problem.
        leave_out: "sensor", or "experiment" for each set of observations.
        fit: From `find_map`, which is called if it is left out.
        resample: Run the sampler anew without each one, which is exact but takes as many runs.
        sampling: Arguments of `sample` for those runs, but `path`. By default 400 draws.
    """
    require_posterior(posterior)
    checks.one_of("leave_out", leave_out, KINDS)
    inspect.signature(sample).bind(posterior, **sampling)  # refuses what is no argument of it
    for name in (name for name in sampling if name in _NOT_PASSED_ON or not resample):
        reason = "cannot be used here" if resample else "is for `sample`, so it needs resample=True"
        raise TypeError(f"The argument {name} {reason}")
    model = posterior.target().model
    if len(folds := folds_of(model.data, leave_out)) < 2:
        raise ValueError(
            f"There is only one {leave_out}, so none can be left out. An experiment is a set of "
            "observations, and a set with a noise_covariance counts as one sensor."
        )
    rests = [_without(posterior, rows) for rows in folds] if resample else []
    fit, point = point_of(posterior, fit)
    with blaming(point):
        metric = MetricRecipe().build(point)
    linear, comm = linear_fit(LocalGaussian.at(point, metric), point.target), model.comm
    bands, doubts = on_root(comm, lambda: linear.bands(folds)), []
    for rest, rows in zip(rests, folds, strict=False):
        doubts += _resample(bands, rows, rest, posterior, _DEFAULTS | sampling)
    found = on_root(comm, lambda: LeftOut.of(leave_out, bands, linear, model))
    laws = point.target.data.noises
    term = None if found.holds else on_root(comm, lambda: missing_term(linear, laws))
    named = dict(zip(distinct([model.name_of(rows) for rows in folds]), folds, strict=True))
    messages = [*data_warnings.of_left_out([found], term), *doubts]
    return CrossValidation.of(found, bands, named, Places.of_model(model), messages, comm)


def _without(posterior: Posterior, rows: np.ndarray) -> Posterior:
    """Return the posterior given all readings but these, which are of one set."""
    model, pairs = posterior.target().model, []
    for (pde, one), part in zip(model.pairs, model.data.parts, strict=True):
        if rows[0] not in range(part.start, part.stop):
            pairs.append((pde, one))
        elif len(rows) < len(one.values):
            is_out = np.isin(np.r_[part], rows)
            pairs.append((pde, one.without(one.table.laid_out(is_out).filled(1) > 0)))
    names = {name for pde, _ in pairs for name in pde.equations.unknowns.declared}
    for name in model.unknowns.fields.keys() - names:
        raise ValueError(
            f"Only {model.name_of(rows)} has the field {name}, so it cannot be left out"
        )
    priors = model.unknowns.by_name("prior", posterior.prior, "a prior")
    pdes, sets = map(list, zip(*pairs, strict=True))
    return Posterior(pdes, sets, {name: one for name, one in priors.items() if name in names})


def _resample(
    bands: Bands, rows: np.ndarray, rest: Posterior, whole: Posterior, sampling: dict[str, Any]
) -> list[str]:
    """Sample without some readings, write their forecasts into the bands, and return any doubt."""
    run, target = sample(rest, **sampling), whole.target()
    if not run.complete:
        raise KeyboardInterrupt
    index = target.model.data.set_of(rows[0])
    model, fitted = ForwardMap(*target.model.pairs[index]), rest.target()
    stream, count = RandomStream(0, Purpose.FORECAST, index), run.chains * run.draws

    def from_prior(prior: Distribution) -> np.ndarray:
        return prior.quantiles(stream.normal(count))

    # What only the readings that are left out could tell is drawn from its prior.
    lacking = (name for name in model.unknowns.scalars if name not in fitted.prior.scalars)
    others, levels = {name: from_prior(target.prior.scalars[name]) for name in lacking}, []
    for one in model.data.hyperparameters:
        own = forecast.level_draws(one, model.data, fitted.model.data, run.record)
        levels.append(from_prior(one.prior) if own is None else own)
    predictions = forecast.predictions(model, target.prior, run.record, others)
    pairs = zip(forecast.data_by_draw(model.data, levels, count), predictions, strict=True)
    scales = np.array([data.noise_std(prediction) for data, prediction in pairs])
    own = rows - target.model.data.parts[index].start
    law, values = model.data.noises[0], model.data.values[own]
    found = Bands.of_draws(law, values, predictions[:, own], scales[:, own])
    for name, entries in vars(found).items():
        getattr(bands, name)[rows] = entries
    if (r_hat := run.summary().max_r_hat) > HIGH_R_HAT:
        name = target.model.name_of(rows)
        return [f"The run without {name} has an R-hat of {r_hat:.2f}. Use more draws."]
    return []
