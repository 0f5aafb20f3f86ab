"""The choice of how many directions get a moving metric, or are *lifted*.

Steps are predicted from the nonlinearity that is left. The promising amounts are then tried in
warm-up, where counts take the predictions' place. Costs are in forward solves, and by a fixed
model: no clock is read.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rmhmc_fenics.approximation.mixture import Mixture
from rmhmc_fenics.core.options import QUARTER_TURN, Options
from rmhmc_fenics.samplers.adaptation.adapter import Adapter, Notes
from rmhmc_fenics.samplers.kernels.kernel import Move
from rmhmc_fenics.samplers.kernels.trajectories import TrajectoryMove
from rmhmc_fenics.samplers.tuning import Stage, Trial, Tuning

# The cost model. It only decides what is tried first, so an error in it costs a trial.
# Steps per quarter turn: the least, and per unit of nonlinearity. A chain that lifts nothing also
# leaves the thin sheets that the data define, and so needs more.
_LIFTED_STEPS = 2.2, 0.7
_SPLIT_STEPS = 1.0, 2.0  # a Gaussian needs one step; a higher rate makes lifting be tried sooner
_FORWARDS_PER_STEP = 4.5  # of a lifted step's two searches together
_ASSEMBLY = 0.5  # of a gradient's forms; a lifted step assembles about four times as much
_TIE = 1.12  # a ratio of predicted costs that is within the model's error
_CLEAR_GAIN = 1.4  # a smaller predicted gain does not repay another trial
_SURPRISE = 1.2  # a measured cost this far above the prediction shows that the model is off
_OPTIMISM = 2.0  # the prediction for no lifting can be this much too high


class _Work(NamedTuple):
    work: Any  # the cost, the accepted quarter turns, and each watched value's squared move


class Costs(Adapter):
    """Notes what each trajectory of a trial costs, and how far it gets."""

    def observe(self, move: Move, stage: Stage, tuning: Tuning, notes: Notes) -> Tuning:
        if stage.kind == "trial" and isinstance(move, TrajectoryMove) and move.is_typical:
            steps, path = move.transition.steps, move.trajectory
            cost = steps * step_cost(tuning.lifted, move.evaluations / steps, self.solve_cost)
            turns = move.transition.chance * path.size * path.steps / QUARTER_TURN
            moves = np.square(move.state.point.watched() - move.start.point.watched())
            notes.add(_Work([cost, turns, *moves]))
        return tuning


def measured_trial(notes: Notes, tuning: Tuning) -> Trial:
    """Sum up a trial's notes."""
    noted = notes.stacked(_Work, fewest=1) or _Work([[1, 0, 0]])
    cost, turns, *moves = np.maximum(np.sum(noted.work, axis=0), 1e-100)
    price = cost / np.exp(np.log(moves).mean())
    return Trial(float(cost / turns), float(price), tuning.step.log_step)


def step_cost(lifted: int, forwards: float, solve_cost: float) -> float:
    """Return the cost of a step that takes this many forward solves."""
    return forwards + (2 * lifted + 1) * solve_cost + _ASSEMBLY * (4 if lifted else 1)


def predicted_steps(mixture: Mixture, lifted: int) -> float:
    """Predict the steps per quarter turn, in the most nonlinear mode."""
    left = max(mode.nonlinearity[: lifted + 1][-1] for mode in mixture.modes)
    first = mixture.modes[0]
    if not lifted and (moved := len(first.shear.tensor)):
        left = math.hypot(first.shear.left, first.nonlinearity[: moved + 1][-1])
    return _steps_at(left, lifted)


def _steps_at(left: float, lifted: int) -> float:
    least, rate = _LIFTED_STEPS if lifted else _SPLIT_STEPS
    return math.hypot(least, rate * left)


def predicted_costs(mixture: Mixture, solve_cost: float) -> dict[int, float]:
    """Predict a quarter turn's cost with no lifting, the best amount, and half and twice that."""

    def cost(lifted: int) -> float:
        forwards = _FORWARDS_PER_STEP if lifted else 1
        return predicted_steps(mixture, lifted) * step_cost(lifted, forwards, solve_cost)

    first = mixture.modes[0]
    ranks = sorted({first.metric.whole_rank(r) for r in range(1, len(first.nonlinearity))})
    if not ranks:
        return {0: cost(0)}
    costs = np.array([cost(rank) for rank in ranks])
    # The minimum is flat, and more lifting copes better with what three draws have not shown.
    best = ranks[np.flatnonzero(costs <= _TIE * costs.min())[-1]]
    double = next((rank for rank in ranks if rank >= 2 * best), ranks[-1])
    half = next(rank for rank in ranks if 2 * rank >= best)
    return {rank: cost(rank) for rank in (0, half, best, double)}


def may_gain_by_shear(mixture: Mixture, options: Options, solve_cost: float) -> bool:
    """Say whether a good shear would make a constant metric the cheapest."""
    unmoved = mixture.modes[0].nonlinearity[: options.sheared_directions + 1][-1]
    at_best = _steps_at(unmoved, 0) * step_cost(0, 1, solve_cost)
    return at_best / _OPTIMISM <= min(predicted_costs(mixture, solve_cost).values())


def next_trial(predicted: dict[int, float], measured: dict[int, float]) -> int | None:
    """Return the amount that may still be clearly cheaper than all that were tried, if any may."""
    hopes = {rank: cost / (1 if rank else _OPTIMISM) for rank, cost in predicted.items()}
    if not measured:
        least = min(predicted.values())
        return max(rank for rank, cost in predicted.items() if cost <= _TIE * least)
    best = min(measured.values())
    # Short steps without lifting show curved sheets, along which a quarter turn gets nowhere.
    is_curved = list(measured) == [0] and best > _SURPRISE * predicted[0]
    limit = best * _CLEAR_GAIN if is_curved else best / _CLEAR_GAIN
    left = [rank for rank in hopes if rank not in measured and hopes[rank] < limit]
    return min(left, key=hopes.__getitem__, default=None)
