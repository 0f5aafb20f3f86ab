"""The adapter that tunes the step sizes to their acceptance rates."""

import math
from collections.abc import Sequence
from dataclasses import replace

from rmhmc_fenics.samplers.adaptation.adapter import Adapter, Notes
from rmhmc_fenics.samplers.kernels.hyperparameters import HyperparameterMove
from rmhmc_fenics.samplers.kernels.kernel import Move
from rmhmc_fenics.samplers.kernels.trajectories import TrajectoryMove
from rmhmc_fenics.samplers.tuning import Stage, StepTuner, Tuning

_SMALLEST = 1e-8  # a step that moves nothing, but from which tuning can still come back
_KEPT_CROSSINGS = 6  # from one window to the next, which restarts with a third of the first gain


class StepSizes(Adapter):
    """Tunes the steps of the trajectories and of the hyperparameters after every move."""

    def observe(self, move: Move, stage: Stage, tuning: Tuning, notes: Notes) -> Tuning:
        options = self.options
        if isinstance(move, TrajectoryMove) and move.is_typical:
            wanted = options.lifted_acceptance if tuning.lifted else options.acceptance
            error = move.transition.chance - wanted
            return replace(tuning, step=_updated(tuning.step, error, options.largest_step))
        if isinstance(move, HyperparameterMove):
            error = move.chance - options.hyperparameter_acceptance
            step = _updated(tuning.hyperparameter_step, error, 1.0)
            return replace(tuning, hyperparameter_step=step)
        return tuning

    def apply(self, stage: Stage, tuning: Tuning, notes: Notes, chains: list[Tuning]) -> Tuning:
        steps, others = zip(*((one.step, one.hyperparameter_step) for one in chains), strict=True)
        return replace(tuning, step=_averaged(steps), hyperparameter_step=_averaged(others))


def _updated(tuner: StepTuner, error: float, largest: float) -> StepTuner:
    """Learn from one acceptance probability less the wanted one.

    The gain falls only when the error changes sign (Kesten 1958), so a poor start is left quickly.
    """
    crossings = tuner.crossings + (error * tuner.last_error < 0)
    log_step = tuner.log_step + error / (1 + crossings / 2) ** 0.75
    log_step = min(max(log_step, math.log(_SMALLEST)), math.log(largest))
    sums = tuner.log_sum + crossings * log_step, tuner.weight + crossings
    return StepTuner(log_step, crossings, error, *sums)


def _averaged(tuners: Sequence[StepTuner]) -> StepTuner:
    """Return the mean step of some chains' last window, ready for a changed integrator."""
    weight, first = sum(one.weight for one in tuners), tuners[0]
    log_step = sum(one.log_step for one in tuners) / len(tuners)
    if weight:
        log_step = sum(one.log_sum for one in tuners) / weight
    return StepTuner(log_step, min(first.crossings, _KEPT_CROSSINGS), first.last_error)
