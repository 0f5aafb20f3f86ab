"""One chain's sampler: its state, its tuning, and the moves of one transition."""

import math
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from rmhmc_fenics.core.errors import Failure, StepError
from rmhmc_fenics.core.layout import as_block, combine
from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.model.readings.data import Levels
from rmhmc_fenics.posterior.protocol import Point, Target
from rmhmc_fenics.samplers.adaptation import choice, length
from rmhmc_fenics.samplers.adaptation.stagers import Stage, fixed_window
from rmhmc_fenics.samplers.adaptation.step_size import StepTuner
from rmhmc_fenics.samplers.adaptation.tuning import (
    Tuning,
    Window,
    WindowStatistics,
    pooled,
    retuned,
)
from rmhmc_fenics.samplers.approximation.mixture import Component, Mixture
from rmhmc_fenics.samplers.approximation.rescaling import Rescaling
from rmhmc_fenics.samplers.approximation.setup import Setup
from rmhmc_fenics.samplers.integrators.dynamics import PhasePoint, State
from rmhmc_fenics.samplers.settings.base import Plan
from rmhmc_fenics.samplers.transitions import jumps, noise_moves
from rmhmc_fenics.samplers.transitions.metropolis import (
    Trajectory,
    Transition,
    acceptance_probability,
    transition,
)

_STEP_JITTER = 0.3
_WORST_START = 1000.0


class ChainSampler:
    """Nothing adapts after warm-up. All methods are collective.

    Args:
        schedule: The first stage of a warm-up that all chains share, or the length of its own.
    """

    def __init__(self, plan: Plan, target: Target, setup: Setup, schedule: Stage | int) -> None:
        self._plan, self._target, self._setup, self.schedule = plan, target, setup, schedule
        own = Tuning(StepTuner(math.log(plan.first_step)))
        self._mode, self._levels = 0, setup.linearised.levels if setup.linearised else target.levels
        self._take(schedule.tuning if isinstance(schedule, Stage) else own)
        self._use(self._levels)

    @property
    def point(self) -> Point:
        """Where the chain is."""
        return self._state.point

    @property
    def warmup(self) -> float:
        """Its length, which is infinite until it is known."""
        if isinstance(self.schedule, int):
            return self.schedule
        return self.schedule.window.end if self.schedule.kind == "sampling" else math.inf

    def start(self, stream: RandomStream) -> None:
        """Go to the MAP point, as the paper does, or if tuning to a draw of the Laplace Gaussian.

        A draw that the nonlinearity makes absurd is pulled towards the MAP point.
        """
        centre, metric = self._setup.gaussian.centre, self._setup.gaussian.metric
        self._state = self._dynamics.state(centre)
        if self._plan.starts_from_draw:
            offset = metric.velocity(stream)
            for share in 0.5 ** np.arange(20):
                try:
                    trial = self._dynamics.state(combine(1.0, centre, share, offset))
                except StepError:
                    continue
                expected = self.point.potential + share**2 * metric.square(offset) / 2
                if trial.point.potential < expected + _WORST_START or not len(metric.values):
                    self._state = trial
                    return

    def advance(self, iteration: int, stream: RandomStream) -> Transition:
        """Make the transition with this number, counting from the start of warm-up."""
        window = self._window(iteration)
        if len(self._modes) > 1:
            self._jump(stream, window)
        if self._target.data.inferred:
            self._move_levels(stream, window)
        result = self._follow(stream, window)
        if isinstance(self.schedule, int) and window and iteration + 1 == window.end:
            before = self._tuning.refit
            self._take(retuned(pooled([self._tuning]), self._notes, self._free[0]))
            if self._tuning.refit is not before:
                self._place(self._state.coordinates())
        return result

    def adopt(self, stage: Stage) -> None:
        """Go on to the next stage of a shared warm-up."""
        self.schedule, self._mode, before = stage, 0, self._modes[0].shear
        self._take(stage.tuning)
        shear, coordinates = self._modes[0].shear, self._state.coordinates()
        if len(shear.tensor) != len(before.tensor):
            coordinates = shear.undo(self.point.position)
        try:
            self._place(coordinates)
        except StepError:  # these dynamics fail at this place
            self._levels = self._setup.linearised.levels if self._setup.linearised else self._levels
            self._place(self._setup.gaussian.centre)

    def snapshot(self) -> Snapshot:
        """All that `restore` needs to go on bit for bit."""
        state = self._tuning.snapshot()
        if isinstance(self.schedule, Stage):
            state = replace(self.schedule, tuning=self._tuning).snapshot()
        self._notes.write_to(state)
        state.facts["mode"], state.spread["position"] = (
            self._mode,
            as_block(self._state.coordinates()),
        )
        if self._target.data.inferred:
            state.shared["level_scores"] = self._levels.scores
        return state

    def restore(self, state: Snapshot) -> None:
        """Go on from a snapshot, in place of `start`."""
        self.schedule = Stage.restored(state) if "stage" in state.facts else self.schedule
        self._take(Tuning.restored(state))
        self._notes, self._mode = WindowStatistics.of(state), state.facts.get("mode", 0)
        if "level_scores" in state.shared:
            self._levels = self._target.data.levels(state.shared["level_scores"])
        self._place(self._target.layout.vector(state.spread["position"][0]))

    def statistics(self, stream: RandomStream | None) -> dict[str, float]:
        """The mode, and the log ratio of the posterior to its approximation here.

        Given a stream, also that ratio at a draw of the approximation, which takes a PDE solve.
        """
        target, mixture, proposed = self._target, self._mixture, math.nan

        def log_ratio(point: Point, place: np.ndarray) -> float:
            posterior = point.potential + target.data.level_potential(point.levels)
            return -posterior - mixture.log_density(place, point.levels)

        if stream is not None:
            place, levels = mixture.draw(stream)
            position, _ = self._modes[0].shear.apply(target.layout.vector(place))
            try:
                proposed = log_ratio(target.given(levels).at(position), place)
            except StepError:
                proposed = -math.inf
        return {
            "mode": self._tuning.modes[jumps.nearest(mixture, self.point)],
            "log_ratio": log_ratio(self.point, self._state.coordinates().array_r),
            "proposed_log_ratio": proposed,
        }

    def _window(self, iteration: int) -> Window | None:
        if isinstance(self.schedule, int):
            return fixed_window(self._plan, self.schedule, iteration)
        return None if self.schedule.kind == "sampling" else self.schedule.window

    def _take(self, tuning: Tuning) -> None:
        """Start a window. The shear serves one mode with no lifting."""
        self._tuning = replace(
            tuning, step=replace(tuning.step), level_step=replace(tuning.level_step)
        )
        self._notes = WindowStatistics(np.zeros((2, self._target.layout.local_size)))
        self._modes = [self._setup.modes[index] for index in tuning.modes]
        if tuning.lifted or len(self._modes) > 1:
            self._modes = [mode.unsheared() for mode in self._modes]
        self._free = [mode.free_part(tuning.lifted) for mode in self._modes]
        self._gaussians = [
            tuning.gaussian(self._free[0]),
            *(one.gaussian for one in self._free[1:]),
        ]
        whole = [mode.gaussian for mode in self._modes] if tuning.lifted else self._gaussians
        pairs = zip(self._modes, whole, strict=True)
        self._mixture = Mixture([Component(*pair, self._target.data) for pair in pairs])

    def _use(self, levels: Levels, solved: Point | None = None) -> None:
        """Take the dynamics of the present mode at these levels."""
        free, target = self._free[self._mode], self._target.given(levels, solved)
        self._levels, self._rescaling = levels, Rescaling(free, levels)
        gaussian = self._rescaling.image(self._gaussians[self._mode])
        self._dynamics = self._plan.dynamics(target, free, gaussian)

    def _place(self, coordinates: PETSc.Vec) -> None:
        self._use(self._levels)
        self._state = self._dynamics.state(coordinates)

    def _move_to(self, mode: int, levels: Levels, point: Point, coordinates: PETSc.Vec) -> None:
        before = self._mode, self._levels
        self._mode = mode
        self._use(levels, point)
        try:
            self._state = self._dynamics.state(coordinates)
        except StepError:  # the chain never visits a place that has no gradient
            self._mode = before[0]
            self._use(before[1])

    def _jump(self, stream: RandomStream, window: Window | None) -> None:
        point = self.point
        for _ in self._modes[1:]:
            point, goal, chance = jumps.jump(self._target, self._mixture, point, stream)
            if window:
                self._notes.add(jumps=[self._tuning.modes[goal], chance])
        mode = jumps.chosen(self._mixture, point, stream)
        if mode != self._mode or point is not self.point:
            self._move_to(mode, point.levels, point, point.position)

    def _move_levels(self, stream: RandomStream, window: Window | None) -> None:
        target, setup, tuner = self._target, self._modes[self._mode], self._tuning.level_step
        moved = start = noise_moves.NoiseMove(self.point, self._state.coordinates(), 0.0)
        if setup.linearised is not None:
            moved = noise_moves.rescaled(target, setup, start, tuner.step, stream)
            if window:
                tuner.update(moved.chance - noise_moves.ACCEPTANCE, 1.0)
            if not jumps.keeps_choice(self._mixture, self._mode, start.point, moved.point, stream):
                moved = start
        usual = setup.linearised.levels if setup.linearised else target.data.median
        levels = noise_moves.redrawn(target.data, moved.point, stream, usual, len(self._modes) > 1)
        if len(self._modes) > 1:
            after = target.given(levels, moved.point).at(moved.point.position)
            if not jumps.keeps_choice(self._mixture, self._mode, moved.point, after, stream):
                levels = moved.point.levels
        self._move_to(self._mode, levels, moved.point, moved.coordinates)

    def _follow(self, stream: RandomStream, window: Window | None) -> Transition:
        plan, tuning, start = self._plan, self._tuning, self._state
        # Another mode's dynamics keep the posterior too, but say nothing of the tuning.
        is_own = jumps.nearest(self._mixture, start.point) == self._mode
        window, trajectory = window if is_own else None, self._trajectory(stream)
        surveyed: list[tuple[float, np.ndarray]] = []

        def note(first: PhasePoint, phase: PhasePoint) -> None:
            surveyed.append((acceptance_probability(first, phase), phase.state.point.watched()))

        reach = tuning.steps_for(trajectory.size, length.REACH * tuning.length)
        survey, before = (reach, note) if window and window.surveys else None, self._target.points
        result = transition(self._dynamics, start, stream, trajectory, survey)
        if not jumps.keeps_choice(
            self._mixture, self._mode, start.point, result.state.point, stream
        ):
            result = replace(result, state=start, accepted=False)
        if survey:
            self._note_survey(surveyed, trajectory.size)
        self._state = result.state
        if window:
            wanted = plan.lifted_acceptance if tuning.lifted else plan.acceptance
            tuning.step.update(result.chance - wanted, plan.largest_step)
            if window.refits:
                self._note_draw(result.state)
            if isinstance(self.schedule, Stage) and self.schedule.kind == "trial":
                forwards = (self._target.points - before) / result.steps
                cost = result.steps * choice.step_cost(
                    tuning.lifted, forwards, self._target.solve_cost
                )
                turns = result.chance * trajectory.size * trajectory.steps / choice.QUARTER_TURN
                moves = np.square(result.state.point.watched() - start.point.watched())
                self._notes.add(work=[cost, turns, *moves])
        return result if is_own else replace(result, failure=Failure.NONE)

    def _trajectory(self, stream: RandomStream) -> Trajectory:
        plan, tuning = self._plan, self._tuning
        step, span = plan.step_size or tuning.step.step, tuning.length
        if plan.steps is None:
            span *= stream.uniform(1 - length.JITTER, 1 + length.JITTER)
        if plan.step_size is None and plan.steps != 1:
            # Among one or two steps, jitter would only make some draws take one too few or many.
            jitter = _STEP_JITTER * (1.0 if plan.steps else max(1 - 2 * step / tuning.length, 0.0))
            step *= stream.uniform(1 - jitter, 1 + jitter)
        steps = plan.steps or tuning.steps_for(step, span)
        if plan.step_size is None and plan.steps is None and steps < tuning.most_steps:
            step = span / steps  # with few steps, rounding would miss the length by far
        return Trajectory(step, steps, plan.retries)

    def _note_survey(self, surveyed: list[tuple[float, np.ndarray]], step: float) -> None:
        start, tuning = self.point.watched(), self._tuning
        shares = np.arange(1, length.MARKS + 1) / length.MARKS
        costs = [tuning.steps_for(step, share * length.REACH * tuning.length) for share in shares]
        marks = [surveyed[cost - 1] if cost <= len(surveyed) else (0.0, start) for cost in costs]
        chances, ends = zip(*marks, strict=True)
        self._notes.add(starts=start, ends=ends, chances=chances, costs=costs)

    def _note_draw(self, state: State) -> None:
        try:
            gradient = state.potential_gradient()
        except StepError:  # PCN has come here without one
            return
        position = self._rescaling.undo(state.coordinates().array_r)
        pair = np.array([position, self._rescaling.linear(gradient, transpose=True)])
        self._notes.sums = self._notes.sums + pair
        positions, gradients = self._gaussians[0].metric.components(pair)
        self._notes.add(positions=positions, gradients=gradients)
