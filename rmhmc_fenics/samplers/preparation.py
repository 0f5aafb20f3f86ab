"""The work before any chain starts."""

from dataclasses import replace
from typing import Any

import numpy as np

from rmhmc_fenics.core.layout import as_block
from rmhmc_fenics.core.loose import loose_solves
from rmhmc_fenics.core.snapshot import Memo, Snapshot, unsaved
from rmhmc_fenics.posterior.linearised import Linearised
from rmhmc_fenics.posterior.metric import Gaussian, Metric
from rmhmc_fenics.posterior.mode import Mode, blaming, find_mode
from rmhmc_fenics.posterior.protocol import Point, Target
from rmhmc_fenics.posterior.spectrum import Spectrum
from rmhmc_fenics.samplers.adaptation import choice
from rmhmc_fenics.samplers.approximation.mode_search import all_modes
from rmhmc_fenics.samplers.approximation.nonlinearity import nonlinearity_left
from rmhmc_fenics.samplers.approximation.setup import Setup
from rmhmc_fenics.samplers.approximation.shear import Shear
from rmhmc_fenics.samplers.approximation.shear_fit import fitted_shear
from rmhmc_fenics.samplers.settings.base import Plan

_LAST_STEP_IF_LARGE = 0.05  # in deviations, of the search for the MAP point


def set_up(
    target: Target, origin: Point, plan: Plan, warmup: int | None, memo: Memo = unsaved
) -> tuple[Setup, int]:
    """From the prior's mean. Also gives the number of searches for other modes. Collective."""
    layout, searches = target.layout, 0
    if plan.recipe is None:
        prior = Gaussian(origin.position, Metric.identity(layout))
        shear = Shear.none(layout, prior.centre)
        return Setup(prior, np.empty((0, len(origin.residual))), shear), searches
    setup, point = _at_mode(target, plan, origin, memo)
    if plan.mode_search and not setup.trouble:
        transitions = plan.mode_search
        if warmup is not None and transitions < np.inf:
            transitions = min(transitions, warmup)
        budget = transitions * min(choice.predicted_costs(setup, target.solve_cost).values())
        given = target.given(point.levels)
        modes, searches = all_modes(
            given, setup, budget, lambda *start: _at_mode(given, plan, *start, softest=0.0)[0], memo
        )
        if modes[0] is not setup:
            assert modes[0].linearised is not None
            point = target.given(modes[0].linearised.levels).at(modes[0].gaussian.centre)
        # A point may keep a loose result when the chain changes its mode.
        modes = [replace(one, rtol=min(mode.rtol for mode in modes)) for one in modes]
        setup = replace(modes[0], others=tuple(modes[1:]))
    if plan.straightens and (
        not plan.chooses or choice.may_gain_by_shear(setup, target.solve_cost)
    ):
        with loose_solves(setup.rtol):
            shear = fitted_shear(target.given(point.levels), point, setup.spectrum, memo)
        setup = replace(setup, shear=shear)
    return setup, searches


def _at_mode(
    target: Target, plan: Plan, start: Point, memo: Memo, **limits: Any
) -> tuple[Setup, Point]:
    limits |= {"tolerance": _LAST_STEP_IF_LARGE} if target.is_large else {}
    mode = memo("MAP point", lambda: _snapshot(find_mode(target, start, **limits)))
    rtol, headroom, layout = mode.facts["rtol"], mode.facts["headroom"], target.layout
    target = target.given(target.data.levels(mode.shared["level_scores"]))
    point = target.at(layout.vector(mode.spread["position"][0]))

    def metric() -> Snapshot:
        assert plan.recipe is not None
        with loose_solves(rtol):
            return plan.recipe.build(layout, point, headroom).snapshot()

    def nonlinearity() -> Snapshot:
        with np.errstate(all="ignore"), loose_solves(rtol):
            return Snapshot(shared={"left": nonlinearity_left(target, point, spectrum, headroom)})

    with blaming(target.data, start.prediction):
        spectrum = Spectrum.restored(layout, memo("metric", metric))
        linearised = Linearised.at(target.data, point, spectrum)
    potential = point.potential + target.data.level_potential(point.levels)
    setup = Setup(
        Gaussian(point.position, spectrum.metric),
        spectrum.readings,
        Shear.none(layout, point.position),
        linearised,
        spectrum.missed,
        mode.facts["trouble"],
        mode.facts["log_spreads"] - potential - spectrum.metric.log_determinant() / 2,
        rtol=rtol,
    )
    if plan.chooses:
        setup = replace(setup, nonlinearity=memo("nonlinearity", nonlinearity).shared["left"])
    return setup, point


def _snapshot(mode: Mode) -> Snapshot:
    point = mode.search.point
    facts = {
        "trouble": "" if mode.search.converged else mode.search.message,
        "log_spreads": float(np.log(mode.spreads).sum()),
        "headroom": mode.headroom,
        "rtol": mode.target.loose_rtol(point) if mode.search.converged else 0.0,
    }
    return Snapshot(
        facts, {"level_scores": point.levels.scores}, {"position": as_block(point.position)}
    )
