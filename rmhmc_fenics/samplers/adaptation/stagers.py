"""The windows of warm-up: fixed ones for each chain alone, or stages that all chains share."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import NamedTuple

import numpy as np

from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.samplers.adaptation import choice
from rmhmc_fenics.samplers.adaptation.step_size import StepTuner
from rmhmc_fenics.samplers.adaptation.tuning import (
    MOST_STEPS,
    Tuning,
    Window,
    WindowStatistics,
    pooled,
    retuned,
)
from rmhmc_fenics.samplers.approximation.setup import Setup
from rmhmc_fenics.samplers.settings.base import Plan

_FIXED_ENDS = (0.1, 0.2, 0.35, 0.6, 0.8, 1.0)  # shares of warm-up

# Transitions of all chains together.
_TRIAL, _LEARNING, _LAST = 30, (40, 70, 120, 200, 300), 40
_FEWEST_PER_CHAIN = 8
_USUAL = 220  # a warm-up that is given and shorter has its stages cut in proportion
_CLEARLY = 1.25
_MOST_FIRST_STEPS = 32
_SETTLED = 0.3  # the change of the logarithms of step and length
_REACHABLE = 2e-3  # the chance of a jump, relative to that between Gaussians


def fixed_window(plan: Plan, warmup: int, iteration: int) -> Window | None:
    """Of six. The second to fourth refit the Gaussian, and the third to fifth the length."""
    ends = [round(share * warmup) for share in _FIXED_ENDS]
    if (index := sum(iteration >= end for end in ends)) == len(ends):
        return None
    return Window(
        ends[index], plan.steps is None and 1 < index < 5, plan.refits_gaussian and 0 < index < 4
    )


class Trial(NamedTuple):
    """What a member of the family was measured to take.

    Attributes:
        cost: Per accepted quarter turn.
        price: Per squared distance that the watched values moved, in their geometric mean.
    """

    cost: float
    price: float
    log_step: float


@dataclass(frozen=True)
class Stage:
    """The tuning that every chain takes, and the window in which it does.

    Attributes:
        kind: "trial", "learning", "last", or "sampling" once warm-up has ended at the window's end.
        trials: For each member of the family that was tried, its `Trial`.
        lessons: The stages of learning so far.
    """

    number: int
    kind: str
    window: Window
    tuning: Tuning
    trials: dict[int, Trial] = field(default_factory=dict)
    lessons: int = 0

    def describe(self) -> dict[str, float]:
        """What has been chosen so far, for the run's reader."""
        step = min(self.tuning.step.step, self.tuning.length)
        found = {"lifted": self.tuning.lifted, "step_size": step, "length": self.tuning.length}
        return found | {"warmup": self.window.end}

    def snapshot(self) -> Snapshot:
        """What `restored` needs."""
        state, trials = self.tuning.snapshot(), [[r, *found] for r, found in self.trials.items()]
        state.facts["stage"] = [self.number, self.kind, asdict(self.window), trials, self.lessons]
        return state

    @classmethod
    def restored(cls, state: Snapshot) -> "Stage":
        """The stage that gave this snapshot."""
        number, kind, window, trials, lessons = state.facts["stage"]
        found = {rank: Trial(*found) for rank, *found in trials}
        return cls(number, kind, Window(**window), Tuning.restored(state), found, lessons)


class Stager:
    """Tries members of the family, learns until the tuning settles, and tunes the step once more.

    A `warmup` that is given is kept to exactly. Methods are collective.
    """

    def __init__(
        self, plan: Plan, setup: Setup, solve_cost: float, chains: int, warmup: int | None
    ) -> None:
        self._setup, self._chains, self._warmup = setup, chains, warmup
        self._predicted = choice.predicted_costs(setup, solve_cost)
        if plan.lifted is not None:
            self._predicted = {min(plan.lifted, len(setup.gaussian.metric.values)): 1.0}
        self._solve_cost = solve_cost

    def first(self) -> Stage:
        """The member that promises most."""
        lifted = choice.next_trial(self._predicted, {}) or 0
        tuning = Tuning(self._predicted_step(lifted), modes=tuple(range(len(self._setup.modes))))
        start = Stage(-1, "", Window(0), replace(tuning, lifted=lifted))
        return self._followed(start, "trial", start.tuning, _TRIAL)

    def after(self, stage: Stage, chains: list[Snapshot]) -> Stage:
        """The next stage, given the chains' snapshots at the end of this one."""
        notes, tuning = (
            WindowStatistics.of(*chains),
            pooled([Tuning.restored(one) for one in chains]),
        )
        if stage.kind == "trial":
            return self._after_trial(stage, tuning, notes)
        if stage.kind == "last":
            return self._followed(stage, "sampling", tuning, 0)
        tuning = retuned(tuning, notes, self._setup.free_part(tuning.lifted))
        tuning = replace(tuning, modes=self._reachable(tuning.modes, notes))
        stage, before = replace(stage, lessons=stage.lessons + 1), stage.tuning
        changes = (
            tuning.step.log_step - before.step.log_step,
            math.log(tuning.length / before.length),
        )
        # The first refit changes the step, unless the metric moves anyway.
        is_settled = (stage.lessons > 1 or tuning.lifted > 0) and max(map(abs, changes)) < _SETTLED
        if self._warmup is not None:  # what is given is used
            is_settled = self._left(stage) < self._size(_LEARNING[0] + _LAST)
        if is_settled or stage.lessons == len(_LEARNING):
            return self._followed(stage, "last", tuning, _LAST)
        return self._followed(stage, "learning", tuning, _LEARNING[stage.lessons])

    def _after_trial(self, stage: Stage, tuning: Tuning, notes: WindowStatistics) -> Stage:
        cost, turns, *moves = np.maximum(
            np.sum(notes.rows.get("work", [[1, 0, 0]]), axis=0), 1e-100
        )
        price = float(cost / np.exp(np.log(moves).mean()))
        trials = stage.trials | {
            tuning.lifted: Trial(float(cost / turns), price, tuning.step.log_step)
        }
        stage, costs = (
            replace(stage, trials=trials),
            {rank: one.cost for rank, one in trials.items()},
        )
        lifted = choice.next_trial(self._predicted, costs)
        if lifted is not None and self._left(stage) >= self._size(2 * _TRIAL + _LAST):
            # A trial that is hopeless need not finish its quarter turns.
            most = 2 * min(costs.values()) / choice.step_cost(lifted, 1, self._solve_cost)
            most, step = int(np.clip(most, 4, MOST_STEPS)), self._predicted_step(lifted)
            trial = replace(tuning, step=step, lifted=lifted, most_steps=most)
            return self._followed(stage, "trial", trial, _TRIAL)
        # Prices are noisy, so the prediction stands unless another is clearly lower.
        first = next(iter(trials))
        best = min(trials, key=lambda rank: trials[rank].price * (1 if rank == first else _CLEARLY))
        step = StepTuner(trials[best].log_step, tuning.step.crossings)
        chosen = replace(tuning, step=step, lifted=best, most_steps=MOST_STEPS)
        return self._followed(stage, "learning", chosen, _LEARNING[0])

    def _followed(self, stage: Stage, kind: str, tuning: Tuning, transitions: int) -> Stage:
        count, left = self._size(transitions) if transitions else 0, self._left(stage)
        if self._warmup is not None and kind != "sampling":
            kept = self._size(_LAST)
            kind = "sampling" if not left else "last" if left <= kept + 1 else kind
            count = int(left if kind in ("last", "sampling") else min(count, left - kept))
        learns = kind == "learning"
        window = Window(stage.window.end + count, learns, learns and len(tuning.modes) == 1)
        return replace(stage, number=stage.number + 1, kind=kind, window=window, tuning=tuning)

    def _size(self, transitions: float) -> int:
        """Each chain's part of them."""
        count = max(transitions / self._chains, _FEWEST_PER_CHAIN)
        usual = max(_USUAL / self._chains, 5 * _FEWEST_PER_CHAIN)
        return math.ceil(count * (1.0 if self._warmup is None else min(self._warmup / usual, 1.0)))

    def _left(self, stage: Stage) -> float:
        return math.inf if self._warmup is None else self._warmup - stage.window.end

    def _predicted_step(self, lifted: int) -> StepTuner:
        # A step that is too long is shortened in a few cheap tries, but a short one grows slowly.
        steps = min(choice.predicted_steps(self._setup, lifted), _MOST_FIRST_STEPS)
        return StepTuner(math.log(choice.QUARTER_TURN / steps))

    def _reachable(self, modes: tuple[int, ...], notes: WindowStatistics) -> tuple[int, ...]:
        """Jumps to the others would cost time and never succeed."""
        goals, chances = np.reshape(notes.rows.get("jumps", []), (-1, 2)).T
        weights = [mode.log_weight for mode in self._setup.modes]

        def is_kept(mode: int) -> bool:
            own, expected = chances[goals == mode], math.exp(weights[mode] - weights[0])
            return not mode or len(own) < 10 or own.mean() > _REACHABLE * expected

        return tuple(filter(is_kept, modes))
