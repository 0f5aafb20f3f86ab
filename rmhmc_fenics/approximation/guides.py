"""The guides that a set-up offers to the chains, and what a chain pays for following one.

A guide's *error* is the deviation, over the posterior, of the logarithm of the ratio of its
density to the exact one. Costs are in exact forward solves.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from rmhmc_fenics.approximation import surface
from rmhmc_fenics.approximation.correction import Corrected
from rmhmc_fenics.approximation.metric import Metric
from rmhmc_fenics.approximation.slices import steps_for
from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.guide import Guide
from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.core.target import Point, Target

UNGUIDED_SHARE = 0.02  # of transitions; more leave a badly guided place sooner, at the full price
USELESS = 10.0  # an error at which no proposal passes the exact test
_USUAL_WORK = 20.0  # of a transition, until warm-up has counted it
_NEARLY = 2.0  # times the best price: such a guide may serve if the best disappoints
_PER_MOVE = 7.0  # of a slice sampler, in Python's parts of a point: it takes three or four trials
_MEMORY = 0.2  # the autocorrelation of a sweep; fitted to the gain in min ESS from a second one
_SWEEPS = np.arange(1, 5)  # per exact test; with that memory, more would gain nothing
SET_UP_DRAWS = 8  # that measure a guide, for an exact solve each; their mean error is then removed


@dataclass(frozen=True)
class Guides:
    """Some guides by name, each with its error as the set-up has estimated it.

    Attributes:
        overhead: The part of a transition's cost that no guide saves.
    """

    each: dict[str, Guide] = field(default_factory=dict)
    errors: dict[str, float] = field(default_factory=dict)
    overhead: float = 0.0

    @classmethod
    def none(cls, target: Target) -> "Guides":
        """Return no guides, with the cost of the moves of this target's hyperparameters."""
        inferred = target.hyperparameters
        moves = steps_for(len(inferred)) + inferred.of_noise.sum() if inferred else 0
        return cls(overhead=float(_PER_MOVE * moves * len(target.widths) * target.python_cost))

    def adding(self, guide: Guide, error: float) -> "Guides":
        """Return these with one more, or with another in the place of its namesake."""
        each, errors = self.each | {guide.name: guide}, self.errors | {guide.name: error}
        return replace(self, each=each, errors=errors)

    def hopeful(self) -> "Guides":
        """Return those that warm-up should measure: the best, were their errors half as large."""
        price = min(self._prices(self.errors, _USUAL_WORK).values())
        hopes = self._prices({name: x / 2 for name, x in self.errors.items()}, _USUAL_WORK)
        kept = (name for name in self.each if hopes[name] <= _NEARLY * price)
        return replace(self, each={name: self.each[name] for name in kept})

    def best(self, errors: Mapping[str, float] | None = None, work: float = _USUAL_WORK) -> str:
        """Name the guide with the cheapest effective draw, or "" if none pays.

        Args:
            errors: By default the set-up's.
            work: What a transition costs without a guide.
        """
        prices = self._prices(errors or self.errors, work)
        return min(prices, key=prices.__getitem__)

    def sweeps(self, name: str, errors: Mapping[str, float], work: float) -> int:
        """Return the sweeps on a guide for each exact test."""
        if not name:
            return 1
        prices = self._prices_by_sweeps(self.each[name], errors[name], work)
        return int(_SWEEPS[prices.argmin()])

    def steering(self, point: Point) -> Point:
        """Return an exact point as the best guide sees it, if one pays. Collective."""
        return point.on(point.target.guided(self.each.get(self.best())))

    def snapshot(self) -> Snapshot:
        """Return what `restored` needs."""
        state = Snapshot({"names": list(self.each), "errors": self.errors})
        for index, guide in enumerate(self.each.values()):
            state.add(str(index), guide.snapshot())
        return state

    @classmethod
    def restored(cls, state: Snapshot, target: Target) -> "Guides":
        """Rebuild the guides. One whose PDEs the target no longer offers is left out."""
        found, offered = dict[str, Guide](), {one.name: one for one in target.cheap_pdes}
        for index, name in enumerate(state.facts.get("names", ())):
            own = state.part(str(index))
            if name == surface.NAME:
                found[name] = own.record(surface.Surface)
            elif name in offered:
                is_corrected, guide = "corrections" in own.facts, offered[name]
                found[name] = Corrected.restored(guide, own, target) if is_corrected else guide
        return replace(cls.none(target), each=found, errors=state.facts.get("errors", {}))

    def _prices(self, errors: Mapping[str, float], work: float) -> dict[str, float]:
        prices = {"": (self.overhead + work) * (1 + _MEMORY) / (1 - _MEMORY)}
        for name, guide in self.each.items():
            prices[name] = self._prices_by_sweeps(guide, errors[name], work).min()
        return prices

    def _prices_by_sweeps(self, guide: Guide, error: float, work: float) -> np.ndarray:
        """Return the cost of an effective draw, for each number of sweeps."""
        passed = max(math.erfc(error / 2), np.finfo(float).eps)
        draws = 2 / (passed * (1 - _MEMORY**_SWEEPS)) - 1
        return (1 + UNGUIDED_SHARE * work + _SWEEPS * (self.overhead + work * guide.cost)) * draws


@dataclass(frozen=True)
class Misses:
    """For each of some guides, its error, and the mean amount by which its readings fall short."""

    errors: np.ndarray
    offsets: np.ndarray


def misses_of(guides: list[Guide], point: Point, metric: Metric) -> Misses:
    """Compare guides with the exact model at draws of the Laplace Gaussian. Collective.

    Such a draw may fit far worse than the posterior's do, which would magnify a guide's errors. So
    those are weighed by the residuals of the linearised problem.
    """
    target, layout, gaps = point.target, metric.layout, []
    for draw in RandomStream(0, Purpose.GUIDES).block(layout, SET_UP_DRAWS):
        with suppress(StepError):
            exact = target.at(
                layout.vector(point.position.array_r + metric.power(-0.5, draw[None]))
            )
            cheap = [exact.on(target.guided(guide)).prediction for guide in guides]
            gaps.append(exact.prediction - np.array(cheap))
    if len(gaps) < SET_UP_DRAWS / 2:
        return Misses(np.full(len(guides), USELESS), np.zeros((len(guides), len(point.prediction))))
    offsets, errors = np.mean(gaps, axis=0), []
    values = metric.values[: len(metric.readings)]
    for own in np.swapaxes(gaps - offsets, 0, 1):
        images = point.images(own)
        shifts = np.square(images @ metric.readings.T) @ (values / (1 + values))
        of_fit = images @ point.residual - np.square(images).sum(axis=1) / 2
        errors.append(math.sqrt(shifts.sum() / (len(own) - 1) + of_fit.var(ddof=1)))
    return Misses(np.nan_to_num(np.minimum(errors, 1 / np.finfo(float).eps), nan=USELESS), offsets)
