"""How many directions get the moving metric. Costs are in forward solves, by a fixed model.

Steps are predicted from the nonlinearity that is left. The promising members of the family are then
tried in warm-up, where counts take the predictions' place. No clock is read.
"""

import math

import numpy as np

from rmhmc_fenics.samplers.approximation.setup import Setup
from rmhmc_fenics.samplers.approximation.shear_fit import MOST_MOVED

QUARTER_TURN = math.pi / 2
"""What the directions that the data do not inform need for an independent draw."""

# Steps per quarter turn: the least, and per unit of nonlinearity. A chain that lifts nothing also
# leaves the thin sheets that the data define, and so needs more.
_LIFTED_STEPS = 2.2, 0.7
_SPLIT_STEPS = 1.0, 2.0
_FORWARDS_PER_STEP = 4.5
_ASSEMBLY = 0.5
_TIE = 1.12
_CLEAR_GAIN = 1.4
_SURPRISE = 1.2
_OPTIMISM = 2.0  # the prediction for no lifting can be this much too high


def step_cost(lifted: int, forwards: float, solve_cost: float) -> float:
    """Of a step with this many forward solves."""
    return forwards + (2 * lifted + 1) * solve_cost + _ASSEMBLY * (4 if lifted else 1)


def predicted_steps(setup: Setup, lifted: int) -> float:
    """Per quarter turn, in the most nonlinear mode."""
    left = max(mode.nonlinearity[min(lifted, len(mode.nonlinearity) - 1)] for mode in setup.modes)
    if not lifted and len(setup.shear.tensor):
        left = math.hypot(setup.shear.left, setup.nonlinearity[: len(setup.shear.tensor) + 1][-1])
    least, rate = _LIFTED_STEPS if lifted else _SPLIT_STEPS
    return math.hypot(least, rate * left)


def predicted_costs(setup: Setup, solve_cost: float) -> dict[int, float]:
    """Of a quarter turn: with no lifting, with the best amount, and with half and twice that."""

    def cost(lifted: int) -> float:
        forwards = _FORWARDS_PER_STEP if lifted else 1
        return predicted_steps(setup, lifted) * step_cost(lifted, forwards, solve_cost)

    ranks = sorted({setup.spectrum.whole_rank(r) for r in range(1, len(setup.nonlinearity))})
    if not ranks:
        return {0: cost(0)}
    costs = np.array([cost(rank) for rank in ranks])
    # The minimum is flat, and more lifting copes better with what three draws have not shown.
    best = ranks[np.flatnonzero(costs <= _TIE * costs.min())[-1]]
    double = next((rank for rank in ranks if rank >= 2 * best), ranks[-1])
    half = next(rank for rank in ranks if 2 * rank >= best)
    return {rank: cost(rank) for rank in (0, half, best, double)}


def may_gain_by_shear(setup: Setup, solve_cost: float) -> bool:
    """Whether a good shear would make no lifting the cheapest."""
    unmoved = setup.nonlinearity[: MOST_MOVED + 1][-1]
    at_best = math.hypot(_SPLIT_STEPS[0], _SPLIT_STEPS[1] * unmoved) * step_cost(0, 1, solve_cost)
    return at_best / _OPTIMISM <= min(predicted_costs(setup, solve_cost).values())


def next_trial(predicted: dict[int, float], measured: dict[int, float]) -> int | None:
    """The member that may still be clearly cheaper than all that were tried, if there is one."""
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
