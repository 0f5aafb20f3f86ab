"""The default sampler's stages of warm-up, which all chains share, and which end once settled."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from rmhmc_fenics.core.options import QUARTER_TURN
from rmhmc_fenics.samplers.adaptation import lifting
from rmhmc_fenics.samplers.adaptation.adapter import Notes
from rmhmc_fenics.samplers.adaptation.schedule import Schedule
from rmhmc_fenics.samplers.tuning import MOST_STEPS, Stage, StageKind, StepTuner, Tuning, Window

_FEWEST_PER_CHAIN = 8  # transitions in a stage, in which a chain's own step can still adapt
_USUAL = 220  # transitions of an easy warm-up; a given one that is shorter is cut in proportion
_CLEARLY = 1.25  # a ratio of two trials' prices that is more than their noise
_MOST_FIRST_STEPS = 32  # a few cheap tries shorten a long step, but a short one grows slowly
_SWEEPS = 3  # on a guide, which leaves about 60 exact tests: enough to judge its error to a tenth


class SettlingStages(Schedule):
    """Tries amounts of lifting, learns until the tuning settles, and tunes the step once more.

    A warm-up whose length is given is kept to exactly.
    """

    is_shared = True

    def first(self) -> Stage:
        lifted = lifting.next_trial(self._predicted, {}) or 0
        modes, guide = list(range(len(self.mixture.modes))), self.mixture.guides.best()
        tuning = Tuning(self._predicted_step(lifted), lifted=lifted, modes=modes, guide=guide)
        start = Stage(-1, "trial", Window(0), tuning)
        return self._then(start, "trial", tuning, self.options.trial_stage)

    def following(self, stage: Stage, tuning: Tuning, notes: Notes) -> Stage:
        if stage.kind == "trial":
            trial = lifting.measured_trial(notes, tuning)
            return self._after_trial(
                replace(stage, trials=stage.trials | {tuning.lifted: trial}), tuning
            )
        if stage.kind == "last":
            return self._then(stage, "sampling", tuning, 0)
        options, before = self.options, stage.tuning
        stage, sizes = replace(stage, lessons=stage.lessons + 1), options.learning_stages
        of_step = tuning.step.log_step - before.step.log_step
        of_length = tuning.length / before.length
        is_settled = max(abs(of_step), abs(math.log(of_length))) < options.settled_change
        # The first refit changes the step, unless the metric moves anyway.
        is_settled &= stage.lessons > 1 or tuning.lifted > 0
        if options.warmup is not None:
            is_settled = self._left(stage) < self._size(sizes[0] + options.last_stage)
        if is_settled or stage.lessons == len(sizes):
            return self._then(stage, "last", tuning, options.last_stage)
        return self._then(stage, "learning", tuning, sizes[stage.lessons])

    @cached_property
    def _predicted(self) -> dict[int, float]:
        if (lifted := self.options.lifted) is None:
            return lifting.predicted_costs(self.mixture, self.solve_cost)
        return {min(lifted, len(self.mixture.modes[0].metric.values)): 1.0}

    def _after_trial(self, stage: Stage, tuning: Tuning) -> Stage:
        options, trials = self.options, stage.trials
        costs = {rank: one.cost for rank, one in trials.items()}
        lifted = lifting.next_trial(self._predicted, costs)
        has_room = self._left(stage) >= self._size(2 * options.trial_stage + options.last_stage)
        if lifted is not None and has_room:
            # A trial that is hopeless need not finish its quarter turns.
            most = 2 * min(costs.values()) / lifting.step_cost(lifted, 1, self.solve_cost)
            most, step = int(np.clip(most, 4, MOST_STEPS)), self._predicted_step(lifted)
            trial = replace(tuning, step=step, lifted=lifted, most_steps=most)
            return self._then(stage, "trial", trial, options.trial_stage)
        # Prices are noisy, so the prediction stands unless another is clearly lower.
        first = next(iter(trials))
        best = min(trials, key=lambda rank: trials[rank].price * (1 if rank == first else _CLEARLY))
        step = StepTuner(trials[best].log_step, tuning.step.crossings)
        chosen = replace(tuning, step=step, lifted=best, most_steps=MOST_STEPS)
        return self._then(stage, "learning", chosen, options.learning_stages[0])

    def _then(self, stage: Stage, kind: StageKind, tuning: Tuning, transitions: int) -> Stage:
        sweeps = _SWEEPS if tuning.guide and self.options.warmup is None else 1
        count = math.ceil(self._size(transitions) / sweeps) if transitions else 0
        left = self._left(stage)
        if self.options.warmup is not None and kind != "sampling":
            kept = self._size(self.options.last_stage)
            kind = "sampling" if not left else "last" if left <= kept + 1 else kind
            count = int(left if kind in ("last", "sampling") else min(count, left - kept))
        learns, end = kind == "learning", stage.window.end + count
        window = Window(end, learns, learns and len(tuning.modes) == 1, sweeps)
        return replace(stage, number=stage.number + 1, kind=kind, window=window, tuning=tuning)

    def _size(self, transitions: float) -> int:
        """Return each chain's part of a stage."""
        count, warmup = max(transitions / self.chains, _FEWEST_PER_CHAIN), self.options.warmup
        usual = max(_USUAL / self.chains, 5 * _FEWEST_PER_CHAIN)
        return math.ceil(count * (1.0 if warmup is None else min(warmup / usual, 1.0)))

    def _left(self, stage: Stage) -> float:
        return math.inf if self.options.warmup is None else self.options.warmup - stage.window.end

    def _predicted_step(self, lifted: int) -> StepTuner:
        steps = min(lifting.predicted_steps(self.mixture, lifted), _MOST_FIRST_STEPS)
        return StepTuner(math.log(QUARTER_TURN / steps))
