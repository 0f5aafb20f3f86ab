"""One chain's sampler: its place, its settings, and the warm-up that tunes them."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.layout import as_block, combine
from rmhmc_fenics.core.parallel import on_root
from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.model.data import Levels
from rmhmc_fenics.posterior.metric import Gaussian, Metric
from rmhmc_fenics.posterior.protocol import Point, Target
from rmhmc_fenics.samplers import length_tuner, noise_moves
from rmhmc_fenics.samplers.base import Plan
from rmhmc_fenics.samplers.dynamics import Phase
from rmhmc_fenics.samplers.kernel import Stride, Transition, chance_of, transition
from rmhmc_fenics.samplers.metric_tuner import refitted_metric
from rmhmc_fenics.samplers.rescaling import Rescaling
from rmhmc_fenics.samplers.setup import Setup
from rmhmc_fenics.samplers.step_tuner import StepTuner

MOST_STEPS = 1024
# Warm-up's six windows end at these shares of it. All tune the step size; the second to the fourth
# refit the Gaussian, and the third to the fifth the length.
_WINDOW_ENDS = (0.1, 0.2, 0.35, 0.6, 0.8, 1.0)
_FEWEST_DRAWS = 10
_STEP_JITTER = 0.3
# What the directions that the data do not inform need for an independent draw.
_SHORTEST = math.pi / 2
_WORST_START = 1000.0


class Walker:
    """Makes the transitions of one chain. Nothing adapts after warm-up."""

    def __init__(self, plan: Plan, target: Target, setup: Setup, warmup: int) -> None:
        self._plan, self._target, self._setup, self._warmup = plan, target, setup, warmup
        self._ends = [round(share * warmup) for share in _WINDOW_ENDS]
        self._tuner = StepTuner(math.log(self._plan.first_step))
        self._length = _SHORTEST
        self._notes: dict[str, list] = {}
        self._sums = np.zeros((2, target.layout.local_size))
        self._rotation: np.ndarray | None = None
        self._level_tuner = StepTuner(0.0)
        self._use(setup.gaussian, setup.linearised.levels if setup.linearised else target.levels)

    @property
    def point(self) -> Point:
        """Where the chain is."""
        return self._site.point

    def start(self, stream: RandomStream) -> None:
        """Go to the MAP point, as the paper does, or if tuning to a draw of the Laplace Gaussian.

        A draw that the nonlinearity makes absurd is pulled towards the MAP point.
        """
        centre, metric = self._gaussian.centre, self._gaussian.metric
        self._site = self._dynamics.site(centre)
        if self._plan.starts_from_draw:
            offset = metric.velocity(stream)
            for share in 0.5 ** np.arange(20):
                try:
                    trial = self._dynamics.site(combine(1.0, centre, share, offset))
                except StepError:
                    continue
                expected = self.point.potential + share**2 * metric.square(offset) / 2
                if trial.point.potential < expected + _WORST_START or not len(metric.values):
                    self._site = trial
                    return

    def advance(self, iteration: int, stream: RandomStream) -> Transition:
        """Make the transition with this number, counting from the start of warm-up."""
        plan = self._plan
        window = sum(iteration >= end for end in self._ends)
        if self._target.data.inferred:
            self._move_levels(stream, tunes=iteration < self._warmup)
        stride = self._stride(stream)
        reach = self._steps_for(stride.size, length_tuner.REACH * self._length)

        surveyed: list[tuple[float, np.ndarray]] = []

        def note(start: Phase, phase: Phase) -> None:
            surveyed.append((chance_of(start, phase), phase.site.point.watched()))

        surveys = plan.steps is None and 1 < window < len(self._ends) - 1
        survey = (reach, note) if surveys else None
        result = transition(self._dynamics, self._site, stream, stride, survey)
        if surveys:
            self._note_survey(surveyed, stride.size)
        self._site = result.site
        if iteration < self._warmup:
            self._tuner.update(result.chance - plan.acceptance, plan.largest_step)
            if plan.refits_gaussian and 0 < window < len(self._ends) - 2:
                self._note_draw()
            if iteration + 1 in self._ends:
                self._end_window()
        return result

    def snapshot(self) -> Snapshot:
        """All that `restore` needs to go on bit for bit."""
        state = Snapshot({"tuner": asdict(self._tuner), "length": self._length})
        state.shared |= {f"notes/{name}": np.array(rows) for name, rows in self._notes.items()}
        state.spread |= {"position": as_block(self._site.coordinates()), "sums": self._sums}
        if self._target.data.inferred:
            state.facts["level_tuner"] = asdict(self._level_tuner)
            state.shared["level_scores"] = self.point.levels.scores
        if self._rotation is not None:
            state.shared |= {"rotation": self._rotation, "values": self._gaussian.metric.values}
            state.spread["centre"] = as_block(self._gaussian.centre)
        return state

    def restore(self, state: Snapshot) -> None:
        """Go on from a snapshot, in place of `start`."""
        layout = self._target.layout
        self._tuner, self._length = StepTuner(**state.facts["tuner"]), state.facts["length"]
        self._sums = state.spread["sums"]
        self._notes = {
            name.removeprefix("notes/"): list(rows)
            for name, rows in state.shared.items()
            if name.startswith("notes/")
        }
        gaussian, levels = self._gaussian, self._target.levels
        if "rotation" in state.shared:
            metric = self._turned(state.shared["values"], state.shared["rotation"])
            gaussian = Gaussian(layout.vector(state.spread["centre"][0]), metric)
        if "level_scores" in state.shared:
            self._level_tuner = StepTuner(**state.facts["level_tuner"])
            levels = self._target.data.levels(state.shared["level_scores"])
        self._use(gaussian, levels)
        self._site = self._dynamics.site(layout.vector(state.spread["position"][0]))

    def _move_levels(self, stream: RandomStream, tunes: bool) -> None:
        target, moved = self._target, noise_moves.Moved(self.point, self._site.coordinates(), 0.0)
        if self._setup.linearised is not None:
            moved = noise_moves.rescaled(target, self._setup, moved, self._level_tuner.step, stream)
            if tunes:
                self._level_tuner.update(moved.chance - noise_moves.ACCEPTANCE, 1.0)
        before = self.point.levels
        self._use(
            self._gaussian, noise_moves.redrawn(target.data, moved.point, stream), moved.point
        )
        try:
            self._site = self._dynamics.site(moved.coordinates)
        except StepError:  # the chain never visits a place that has no gradient
            self._use(self._gaussian, before)

    def _stride(self, stream: RandomStream) -> Stride:
        plan, length = self._plan, self._length
        step = plan.step_size or self._tuner.step
        if plan.steps is None:
            length *= stream.uniform(1 - length_tuner.JITTER, 1 + length_tuner.JITTER)
        if plan.step_size is None and plan.steps != 1:
            # Among one or two steps, jitter would only make some draws take one too few or many.
            jitter = _STEP_JITTER * (1.0 if plan.steps else max(1 - 2 * step / self._length, 0.0))
            step *= stream.uniform(1 - jitter, 1 + jitter)
        steps = plan.steps or self._steps_for(step, length)
        if plan.step_size is None and plan.steps is None and steps < MOST_STEPS:
            step = length / steps  # with few steps, rounding would miss the length by far
        return Stride(step, steps, plan.retries)

    def _turned(self, values: np.ndarray, rotation: np.ndarray) -> Metric:
        """A metric in the span of the set-up's vectors, so that a checkpoint need not hold any."""
        self._rotation = np.ascontiguousarray(rotation)
        vectors = self._rotation @ self._setup.gaussian.metric.vectors
        return Metric(self._target.layout, values, vectors)

    def _refit(self, positions: np.ndarray, gradients: np.ndarray) -> None:
        layout, old = self._target.layout, self._gaussian.metric.values
        values, turn = on_root(layout.comm, lambda: refitted_metric(old, positions, gradients))
        metric = self._turned(values, turn if self._rotation is None else turn @ self._rotation)
        # The gradient's mean is zero, so it serves as a control variate. The plain mean of the
        # draws would carry an error that grows with the number of parameters.
        position, gradient = self._sums / len(positions)
        centre = layout.vector(position - metric.power(-1.0, gradient[None])[0])
        self._use(Gaussian(centre, metric), self.point.levels)
        self._site = self._dynamics.site(self._site.coordinates())

    def _steps_for(self, step: float, length: float) -> int:
        return min(max(round(length / step), 1), MOST_STEPS)

    def _use(self, gaussian: Gaussian[Metric], levels: Levels, solved: Point | None = None) -> None:
        """The Gaussian is that at the set-up's noise levels, and is rescaled to `levels`."""
        self._gaussian, self._rescaling = gaussian, Rescaling(self._setup, levels)
        target = self._target.given(levels, solved)
        self._dynamics = self._plan.dynamics(target, self._setup, self._rescaling.image(gaussian))

    def _note(self, **rows: Any) -> None:
        for name, row in rows.items():
            self._notes.setdefault(name, []).append(row)

    def _note_survey(self, surveyed: list[tuple[float, np.ndarray]], step: float) -> None:
        start = self.point.watched()
        lengths = np.arange(1, length_tuner.MARKS + 1) / length_tuner.MARKS
        costs = [
            self._steps_for(step, share * length_tuner.REACH * self._length) for share in lengths
        ]
        marks = [surveyed[cost - 1] if cost <= len(surveyed) else (0.0, start) for cost in costs]
        chances, ends = zip(*marks, strict=True)
        self._note(starts=start, ends=ends, chances=chances, costs=costs)

    def _note_draw(self) -> None:
        try:
            gradient = self._site.potential_gradient()
        except StepError:  # PCN has come here without one
            return
        position = self._rescaling.undo(self._site.coordinates().array_r)
        pair = np.array([position, self._rescaling.linear(gradient, transpose=True)])
        self._sums = self._sums + pair
        positions, gradients = self._target.layout.inner(pair, self._gaussian.metric.vectors)
        self._note(positions=positions, gradients=gradients)

    def _end_window(self) -> None:
        notes = {name: np.array(rows) for name, rows in self._notes.items()}
        notes = {name: rows for name, rows in notes.items() if len(rows) >= _FEWEST_DRAWS}
        self._tuner.settle()
        self._level_tuner.settle()
        if "starts" in notes:
            costs = notes["costs"].mean(axis=0)
            mark = length_tuner.best_mark(notes["starts"], notes["ends"], notes["chances"], costs)
            self._length *= length_tuner.REACH * (mark + 1) / length_tuner.MARKS
            self._length = max(self._length, _SHORTEST)
        if "positions" in notes:
            self._refit(notes["positions"], notes["gradients"])
        self._notes, self._sums = {}, np.zeros_like(self._sums)
