"""What sensors would read at each draw of a run, under any PDE with the run's unknowns."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from rmhmc_fenics.core.errors import SamplingWarning, SolveError
from rmhmc_fenics.core.hyperparameters import Hyperparameter
from rmhmc_fenics.core.parallel import anywhere, free_dropped
from rmhmc_fenics.fem.spaces import require_same_space
from rmhmc_fenics.model.forward_map import ForwardMap
from rmhmc_fenics.model.readings.data import Data
from rmhmc_fenics.model.unknowns import Unknowns
from rmhmc_fenics.posterior.joint_prior import JointPrior

_SCORES = -2.0, 0.0, 2.0  # at which two priors that agree are taken for the same


def require_unknowns_of(posterior: Unknowns, pde: Unknowns) -> None:
    """Refuse a PDE that has an unknown of which the posterior says nothing."""
    for name, kind in pde.declared.items():
        known = posterior.declared.get(name)
        if known is None or (known is float) != (kind is float):
            listed = ", ".join(map(_described, posterior.declared.items()))
            raise ValueError(
                f"The PDE has other unknowns than the posterior: {_described((name, kind))} is not "
                f"among the posterior's, which are {listed}"
            )
        if kind is not float:
            require_same_space(f"The space of this PDE's unknown {name!r}", kind, known)


def warn_of_another_fit(data: Data, record: Any) -> None:
    """Warn if a run was fitted to other readings than these, or with other errors of theirs."""
    values, std = (
        record.constants[x] for x in ("observed_data/readings", "constant_data/noise_std")
    )
    own, kinds = data.noise_std(np.zeros_like(data.values)), record.about.noise
    is_same = np.array_equal(values, data.values) and len(kinds) == len(data.noises)
    is_same = is_same and np.allclose(np.where(np.isnan(std), own, std), own, 1e-9, 0)
    pairs = zip(kinds, data.noises, strict=False)
    if not (is_same and all(one.terms in (None, list(law.terms)) for one, law in pairs)):
        warnings.warn(
            "This run was fitted to other readings or another noise than this posterior has. The "
            "forecast is that of the run.",
            SamplingWarning,
            stacklevel=3,
        )


def predictions(
    model: ForwardMap,
    prior: JointPrior,
    record: Any,
    others: Mapping[str, np.ndarray] | None = None,
) -> np.ndarray:
    """Return what a model's sensors would read without noise, a row for each draw. Collective.

    `others` has the draws of any scalars that the run lacks.
    """
    unknowns, others = model.unknowns, others or {}
    orders = {name: prior.fields[name].whitening.order for name in unknowns.fields}
    comm, scalars = unknowns.layout.comm, [name for name in unknowns.scalars if name not in others]

    def vector(draw: dict[str, Any], index: int) -> np.ndarray:
        draw = draw | {name: values[index] for name, values in others.items()}
        parts = [order.to_dofs.apply(draw[name][None])[0] for name, order in orders.items()]
        return unknowns.joined("the run", parts, [draw[name] for name in unknowns.scalars])

    anchor, solution = None, None
    values = np.empty((len(record.chains) * record.draws, len(model.data.values)))
    for index, draw in enumerate(record.each_draw(orders, scalars)):
        if not index and not all(one.is_linear for one in model.equations):
            # The way that the run's own solves came, which decides among several solutions.
            centre = prior.at(np.zeros(prior.layout.local_size)).u
            at_map = (vector(one, 0) for one in record.map_point())
            for start in (centre[prior.unknowns.indices_of(unknowns)], *at_map):
                with suppress(SolveError):
                    anchor = model.at(start, start=anchor)
        u = vector(draw, index)
        if solution is None or anywhere(comm, (u != solution.u).any()):
            free_dropped(comm)
            solution = model.at(u, start=anchor or solution)
        values[index] = solution.value
    return values


def level_draws(one: Hyperparameter, data: Data, fitted: Data, record: Any) -> np.ndarray | None:
    """Return the run's draws of a level of `data`'s noise, if the fit was given that very noise."""
    original = data.noises[int(one.owner)].stated.original
    alike = [own for own in fitted.hyperparameters if own.name == one.name]
    same = [fitted.noises[int(own.owner)].stated.original is original for own in alike]
    return _column(record, one.name, same) if any(same) else None


def matching_level_draws(one: Hyperparameter, fitted: Data, record: Any) -> np.ndarray:
    """Return the run's draws of the one fitted level that has this one's name and prior."""
    alike = [own.prior.quantiles(_SCORES) for own in fitted.hyperparameters if own.name == one.name]
    same = [np.allclose(own, one.prior.quantiles(_SCORES), 1e-9, 0) for own in alike]
    if sum(same) != 1:
        found = "several such levels" if any(same) else "no such level"
        raise ValueError(
            f"These observations leave {one.name} to be inferred, and the posterior has {found} "
            "with that prior. Give them a number, or the very Noise that the fit was given."
        )
    return _column(record, one.name, same)


def data_by_draw(data: Data, levels: list[np.ndarray], count: int) -> Iterator[Data]:
    """Yield the readings' noise at each draw, given the draws of each of its hyperparameters."""
    for values in np.reshape(levels, (len(levels), count)).T:
        yield data.given(data.hyperparameters.by_owner(values))


def _column(record: Any, name: str, chosen: list[bool]) -> np.ndarray:
    draws = np.atleast_3d(record.read(f"posterior/{name}")) if name in record.scalars else None
    if draws is None or draws.shape[2] != len(chosen):
        raise ValueError(f"This run is not of this posterior: its draws of {name} do not match")
    return draws[..., chosen.index(True)].ravel()


def _described(unknown: tuple[str, Any]) -> str:
    return f"the {'scalar' if unknown[1] is float else 'field'} {unknown[0]!r}"
