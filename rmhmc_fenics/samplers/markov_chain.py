"""One Markov chain: a loop over a recipe's kernels, which its adapters watch during warm-up."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from rmhmc_fenics.approximation.guides import UNGUIDED_SHARE
from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.guide import Guide
from rmhmc_fenics.core.layout import Block, as_block, combine
from rmhmc_fenics.core.random import RandomStream
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.core.target import Point, Target
from rmhmc_fenics.samplers.adaptation.adapter import Notes
from rmhmc_fenics.samplers.adaptation.schedule import Schedule
from rmhmc_fenics.samplers.kernels.delayed_acceptance import ExactTest, exact_test
from rmhmc_fenics.samplers.kernels.kernel import ChainState, Context, Kernel, Move, Proposals
from rmhmc_fenics.samplers.kernels.trajectories import TrajectoryMove, Transition
from rmhmc_fenics.samplers.recipes.base import Recipe
from rmhmc_fenics.samplers.tuning import Stage, Tuning, Window

_WORST_START = 1000.0  # above the Gaussian's potential; from higher, first trajectories diverge
_HOPELESS = 0.05  # a chance of passing the exact test that a usable guide seldom falls under


@dataclass(frozen=True)
class _StoredState:
    """A chain's state under the names that checkpoints have for it."""

    position: Block
    mode: int = 0
    level_scores: np.ndarray | None = None


@dataclass
class MarkovChain:
    """A chain that is ready for its next transition. All methods are collective.

    Attributes:
        tuning: It starts as the stage's, and its step sizes change within the stage.
        state: Where the kernels are, which is on the guide if they follow one.
        point: The exact model's point there.
    """

    recipe: Recipe
    schedule: Schedule
    stage: Stage
    tuning: Tuning
    notes: Notes
    proposals: Proposals
    state: ChainState
    point: Point = field(init=False)

    def __post_init__(self) -> None:
        self._settle(self.state)

    @classmethod
    def started(
        cls, recipe: Recipe, schedule: Schedule, target: Target, stream: RandomStream
    ) -> "MarkovChain":
        """Start at the MAP point, as the paper does, or at a draw of the Laplace Gaussian.

        A draw that the nonlinearity makes absurd is pulled towards the MAP point.
        """
        stage, gaussian = schedule.first(), schedule.mixture.modes[0]
        proposals, target = recipe.proposals(schedule, stage.tuning), target.given(gaussian.scores)
        state, metric = proposals.state_at(0, target, gaussian.centre), gaussian.metric
        offset = gaussian.velocity(stream)
        for share in 0.5 ** np.arange(20 if recipe.options.starts_from_draw else 0):
            try:
                trial = proposals.state_at(0, target, combine(1.0, gaussian.centre, share, offset))
            except StepError:
                continue
            expected = state.point.potential + share**2 * metric.square(offset) / 2
            if trial.point.potential < expected + _WORST_START or not len(metric.values):
                state = trial
                break
        return cls(recipe, schedule, stage, stage.tuning, _no_notes(target), proposals, state)

    @classmethod
    def restored(
        cls, recipe: Recipe, schedule: Schedule, target: Target, saved: Snapshot, iteration: int
    ) -> "MarkovChain":
        """Go on, bit for bit, from a snapshot that was taken before this transition."""
        stage, own = schedule.restored(saved, iteration), saved.record(_StoredState)
        proposals = recipe.proposals(schedule, stage.tuning)
        target = target if own.level_scores is None else target.given(own.level_scores)
        target = target.guided(schedule.mixture.guides.each.get(stage.tuning.guide))
        place = target.layout.vector(own.position[0])
        try:
            state = proposals.state_at(own.mode, target, place)
        except StepError:  # an unguided transition has come here
            state = proposals.state_at(own.mode, target.guided(None), place)
        return cls(recipe, schedule, stage, stage.tuning, Notes.pooled(saved), proposals, state)

    @property
    def warmup(self) -> float:
        """The length of warm-up, which is infinite until it has ended."""
        return self.stage.window.end if self.stage.kind == "sampling" else math.inf

    def advance(self, iteration: int, stream: RandomStream) -> Transition:
        """Make the transition with this number, and return how its trajectory fared."""
        window, guide = self._window, self._guide
        is_guided = guide is not None and stream.uniform() >= UNGUIDED_SHARE
        outcome = self._guided(stream) if is_guided else self._unguided(stream)
        if window and iteration + 1 == window.end and not self.schedule.is_shared:
            self.enter(self.schedule.after(self.stage, [self.snapshot()]))
        return outcome

    def enter(self, stage: Stage) -> None:
        """Go on to the next stage, at the same point but with that stage's proposals."""
        old, before, point = self.state, self.tuning, self.point
        self.stage, self.tuning, self.notes = stage, stage.tuning, _no_notes(point.target)
        is_alike = (before.lifted, before.modes) == (self.tuning.lifted, self.tuning.modes)
        coordinates, mode = old.local.coordinates(), old.mode
        if not is_alike or self.tuning.refit is not None:
            self.proposals, mode = self.recipe.proposals(self.schedule, self.tuning), 0
        elif before.guide == self.tuning.guide:
            return
        gaussian = self.proposals.mixture.modes[mode]
        try:
            if len(gaussian.shear.tensor) != len(old.gaussian.shear.tensor):
                coordinates = gaussian.given(point.target).shear.undo(point.position)
            self._settle(self.proposals.state_at(mode, point.target, coordinates, point))
        except StepError:  # the new integrator fails at this place
            centre = self.schedule.mixture.modes[0].centre
            self._settle(self.proposals.state_at(0, point.target.given(gaussian.scores), centre))

    def _guided(self, stream: RandomStream) -> Transition:
        """Make some sweeps on the guide, and have the exact model test their end."""
        start, window, moves = self.state, self._window, list[Move]()
        if not start.point.target.guide:  # the integrator cannot start on it here
            return self._outcome([])
        for _ in range((window or self.tuning).sweeps):
            kernels = self._context(stream).either_way(self.recipe.kernels)
            moves += self._sweep(kernels, moves[-1].state if moves else start, stream)
        test = self._observed(exact_test(start, moves[-1].state, self.point, stream))
        self.state, self.point = test.state, test.exact
        if window and test.chance < _HOPELESS:  # warm-up is too short to wait for the usual share
            return self._unguided(stream)
        return self._outcome(moves, test)

    def _unguided(self, stream: RandomStream) -> Transition:
        """Make a sweep on the exact model. Guided chains do now and then, so none is trapped."""
        start = self.state
        if start.point.target.guide:
            start = self.proposals.moved(start, start.mode, self.point, start.local.coordinates())
        if start.point.target.guide:  # the integrator cannot start on the exact model here
            return self._outcome([])
        moves = self._sweep(self.recipe.kernels, start, stream)
        test = self._observed(exact_test(start, moves[-1].state, self.point, stream))
        self._settle(test.state)
        return self._outcome(moves, test)

    def _sweep(
        self, kernels: Sequence[Kernel], state: ChainState, stream: RandomStream
    ) -> list[Move]:
        moves: list[Move] = []
        for kernel in kernels:
            move = kernel(moves[-1].state if moves else state, self._context(stream))
            moves.append(self._observed(move))
        return moves

    def _observed[M: Move](self, move: M) -> M:
        for adapter in self.schedule.adapters if self._window else ():
            self.tuning = adapter.observe(move, self.stage, self.tuning, self.notes)
        return move

    def _outcome(self, moves: list[Move], test: ExactTest | None = None) -> Transition:
        """Return how the last trajectory fared, with the others' and the exact test's parts."""
        paths = [one.transition for one in moves if isinstance(one, TrajectoryMove)]
        if not paths or test is None:
            return Transition(self.state.local, energy=self.point.potential)
        if (own := paths[-1]).state.point is self.point and len(paths) == 1:
            return own
        return replace(
            own,
            state=self.state.local,
            accepted=test.is_passed and any(one.accepted for one in paths),
            chance=own.chance * test.chance,
            energy=own.energy - own.state.point.potential + self.point.potential,
            steps=sum(one.steps for one in paths),
            failure=next((one.failure for one in paths if one.failure), own.failure),
        )

    def _context(self, stream: RandomStream) -> Context:
        return Context(self.proposals, self.tuning, self._window, stream)

    def _settle(self, state: ChainState) -> None:
        """Take the chain to a state, on its guide if the integrator can start there."""
        target, place = state.point.target, state.local.coordinates()
        self.state, self.point = state, state.point.on(target.guided(None))
        if target.guide is not self._guide:
            with suppress(StepError):
                target = target.guided(self._guide)
                self.state = self.proposals.state_at(state.mode, target, place, self.point)

    @property
    def _window(self) -> Window | None:
        return None if self.stage.kind == "sampling" else self.stage.window

    @property
    def _guide(self) -> Guide | None:
        return self.schedule.mixture.guides.each.get(self.tuning.guide)

    def snapshot(self) -> Snapshot:
        """Return all that `restored` needs."""
        scores = self.state.point.target.scores
        place = as_block(self.state.local.coordinates())
        own = Snapshot.of(_StoredState(place, self.state.mode, scores if len(scores) else None))
        state = self.schedule.snapshot(replace(self.stage, tuning=self.tuning))
        notes = {f"notes/{name}": np.array(rows) for name, rows in self.notes.columns.items()}
        spread = state.spread | own.spread | {"sums": self.notes.sums}
        return Snapshot(state.facts | own.facts, state.shared | own.shared | notes, spread)


def _no_notes(target: Target) -> Notes:
    return Notes(np.zeros((2, target.layout.local_size)))


class Bridge(NamedTuple):
    """The nearest mode, and the log ratio of the posterior to the modes' Gaussians.

    That ratio is taken at the draw, and at a draw of the Gaussians, or NaN if none was made.
    """

    mode: int = 0
    log_ratio: float = 0.0
    proposed_log_ratio: float = 0.0


def bridge_statistics(chain: MarkovChain, stream: RandomStream | None) -> Bridge:
    """Note a chain's draw. With a stream, also draw from the Gaussians, for one PDE solve."""
    mixture, here, proposed = chain.proposals.mixture, chain.state.point, math.nan

    def log_ratio(exact: Point, place: np.ndarray, target: Target) -> float:
        return -exact.joint_potential - mixture.log_density(place, target)

    if stream is not None:
        try:
            place, target = mixture.draw(here.target, stream)
            position, _ = mixture.modes[0].given(target).shear.apply(target.layout.vector(place))
            proposed = log_ratio(target.guided(None).at(position), place, target)
        except StepError:
            proposed = -math.inf
    own = log_ratio(chain.point, chain.state.local.coordinates().array_r, here.target)
    return Bridge(chain.tuning.modes[mixture.nearest(here)], own, proposed)
