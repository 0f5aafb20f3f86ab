"""The adapter that measures each guide where the chains go, and takes the best or none."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rmhmc_fenics.approximation.guides import SET_UP_DRAWS, USELESS
from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.guide import Guide
from rmhmc_fenics.core.target import Point
from rmhmc_fenics.samplers.adaptation.adapter import Adapter, Notes
from rmhmc_fenics.samplers.adaptation.lifting import step_cost
from rmhmc_fenics.samplers.kernels.delayed_acceptance import ExactTest, log_ratio
from rmhmc_fenics.samplers.kernels.kernel import Move
from rmhmc_fenics.samplers.kernels.trajectories import TrajectoryMove
from rmhmc_fenics.samplers.tuning import Stage, Tuning

_FEWEST_TESTS = 4  # in a stage; they are pooled with the earlier ones


class _Ratios(NamedTuple):
    log_ratios: Any  # for each guide, at a point that the exact model has been solved at


class _Efforts(NamedTuple):
    efforts: Any  # of one trajectory, in forward solves


class GuideChoice(Adapter):
    """Compares the guides at each proposal, for a cheap solve each, and counts a draw's cost."""

    @property
    def _names(self) -> list[str]:
        """All that the set-up has measured. A call that resumes the run may offer fewer."""
        return sorted(self.mixture.guides.errors)

    def observe(self, move: Move, stage: Stage, tuning: Tuning, notes: Notes) -> Tuning:
        guides = self.mixture.guides.each
        if guides and isinstance(move, ExactTest) and move.tested:
            notes.add(_Ratios([_log_ratio(guides.get(name), *move.tested) for name in self._names]))
        if guides and isinstance(move, TrajectoryMove):
            forwards = move.evaluations / move.transition.steps
            steps = move.trajectory.steps
            notes.add(_Efforts(steps * step_cost(tuning.lifted, forwards, self.solve_cost)))
        return tuning

    def apply(self, stage: Stage, tuning: Tuning, notes: Notes, chains: list[Tuning]) -> Tuning:
        ratios, efforts = notes.stacked(_Ratios, _FEWEST_TESTS), notes.stacked(_Efforts)
        if ratios is None or efforts is None:
            return tuning
        gaps = np.clip(ratios.log_ratios - np.median(ratios.log_ratios, axis=0), -USELESS, USELESS)
        guides, work = self.mixture.guides, float(efforts.efforts.mean())
        # Earlier stages count for half, since chains were then farther from the posterior.
        before, weight = tuning.guide_errors or guides.errors, tuning.guide_tests or SET_UP_DRAWS
        earlier, weight = np.minimum([before[name] for name in self._names], USELESS), weight // 2
        variances = weight * earlier**2 + len(gaps) * gaps.var(axis=0, ddof=1)
        tests = weight + len(gaps)
        pooled = np.where(np.isnan(variances), earlier, np.sqrt(variances / tests))
        errors = dict(zip(self._names, pooled.tolist(), strict=True))
        name = guides.best(errors, work)
        sweeps = guides.sweeps(name, errors, work)
        return replace(tuning, guide=name, sweeps=sweeps, guide_errors=errors, guide_tests=tests)


def _log_ratio(guide: Guide | None, followed: Point, exact: Point) -> float:
    if guide is None:
        return np.nan
    try:
        is_followed = followed.target.guide is guide
        return log_ratio(followed if is_followed else exact.on(exact.target.guided(guide)), exact)
    except StepError:
        return 0.0
