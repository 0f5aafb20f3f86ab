"""The adapter that chooses the trajectory's length, by the effective draws that it gives per step.

Warm-up runs trajectories past the present length and notes, at marks along the way, where the
watched values have got to and whether that point would be accepted. Every length up to the last
mark can then be judged from the same trajectories, for the values and for their squares. A U-turn
rule sees the values only: it picks half a period, after which the squares have not moved at all.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rmhmc_fenics.core.options import QUARTER_TURN
from rmhmc_fenics.samplers.adaptation.adapter import Adapter, Notes
from rmhmc_fenics.samplers.kernels.kernel import Move
from rmhmc_fenics.samplers.kernels.trajectories import REACH, TrajectoryMove
from rmhmc_fenics.samplers.tuning import Stage, Tuning

_MARKS = 16  # they lie an eighth of the present length apart, which is finer than its jitter
_WORST_SHARE = 0.15  # of the watched values; the single slowest would be mostly noise
# One draw's autocorrelation understates slow mixing, so a longer length wins if it is this close.
_TIE = 1.1
_SLOW = 3.0  # draws per effective draw, from which that rule applies


class _Survey(NamedTuple):
    """The watched values at a trajectory's start and marks, each mark's chance, and its steps."""

    starts: Any
    ends: Any
    chances: Any
    costs: Any


class TrajectoryLength(Adapter):
    """Takes the length with the fewest steps per effective draw, and at least a quarter turn."""

    def observe(self, move: Move, stage: Stage, tuning: Tuning, notes: Notes) -> Tuning:
        if isinstance(move, TrajectoryMove) and move.trajectory.reach:
            seen = move.transition.survey
            start, shares = move.start.point.watched(), np.arange(1, _MARKS + 1) / _MARKS
            costs = [
                tuning.steps_for(move.trajectory.size, x * REACH * tuning.length) for x in shares
            ]
            marks = [seen[cost - 1] if cost <= len(seen) else (0.0, start) for cost in costs]
            chances, ends = zip(*marks, strict=True)
            notes.add(_Survey(start, ends, chances, costs))
        return tuning

    def apply(self, stage: Stage, tuning: Tuning, notes: Notes, chains: list[Tuning]) -> Tuning:
        if (surveys := notes.stacked(_Survey)) is None:
            return tuning
        share = (_best_mark(surveys, self.options.length_jitter) + 1) / _MARKS
        return replace(tuning, length=max(tuning.length * (REACH * share), QUARTER_TURN))


def _best_mark(surveys: _Survey, jitter: float) -> int:
    """Return the mark with the least cost per effective draw of the slowest values."""
    starts, ends, chances, costs = surveys
    centre = starts.mean(axis=0)
    starts, ends = starts - centre, ends - centre
    spread = np.mean(starts**2, axis=0)
    before = np.concatenate([starts, starts**2 - spread], axis=-1)[:, None]
    after = np.concatenate([ends, ends**2 - spread], axis=-1)
    weights = chances[:, :, None]
    jumps = np.sum(weights * (after - before) ** 2, axis=0)
    variances = np.sum((2 - weights) * before**2 + weights * after**2, axis=0)
    decorrelation = jumps / np.maximum(variances, np.finfo(float).tiny)

    marks = np.arange(1, _MARKS + 1)
    within = np.abs(marks - marks[:, None]) <= jitter * marks[:, None]
    mixture = within / within.sum(axis=1, keepdims=True)
    slowest = np.sort(mixture @ decorrelation, axis=1)
    slowest = slowest[:, : max(1, int(_WORST_SHARE * slowest.shape[1]))].mean(axis=1)
    draws = np.maximum(2 / np.maximum(slowest, 1e-9) - 1, 1.0)
    price = (mixture @ costs.mean(axis=0)) * draws
    tie = _TIE if draws[np.argmin(price)] > _SLOW else 1.0
    return int(np.flatnonzero(price <= tie * price.min())[-1])
