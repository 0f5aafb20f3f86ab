"""What warm-up sets, and the stages in which it does."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.options import QUARTER_TURN
from rmhmc_fenics.core.snapshot import Snapshot

MOST_STEPS = 1024  # in a trajectory, as in Stan's deepest tree
# Steps lie on a grid, so that rounding errors, which the feedback would amplify, cannot make
# chains on different partitions drift apart.
_GRID = 0.01


@dataclass(frozen=True)
class StepTuner:
    """A step size, with the state of the stochastic approximation that tunes its logarithm.

    Attributes:
        crossings: How often the error in the acceptance rate has changed its sign.
        log_sum, weight: The sums for a weighted mean of the logarithm over a window.
    """

    log_step: float
    crossings: int = 0
    last_error: float = 0.0
    log_sum: float = 0.0
    weight: float = 0.0

    @property
    def step(self) -> float:
        """The step to take next."""
        return math.exp(_GRID * round(self.log_step / _GRID))


@dataclass(frozen=True)
class Refit:
    """A new centre and eigenvalues for a Gaussian, and the rotation that gives its new vectors."""

    centre: Block
    values: np.ndarray
    rotation: np.ndarray


@dataclass(frozen=True)
class Tuning:
    """The settings that a chain's kernels use.

    Attributes:
        step, hyperparameter_step: The steps of a trajectory, and of the hyperparameters' move.
        length: The length of a trajectory.
        lifted: The number of directions that the default sampler gives a moving metric.
        modes: The set-up's modes between which the chain jumps.
        refit: It takes the place of the first mode's centre and metric.
        guide: The name of the guide that the kernels follow, if they follow one.
        sweeps: How often the kernels are applied on that guide, for each test by the exact model.
        guide_errors, guide_tests: Each guide's error, and the number of points that have shown it.
    """

    step: StepTuner = field(metadata={"key": "tuner"})
    hyperparameter_step: StepTuner = field(default=StepTuner(0.0), metadata={"key": "level_tuner"})
    length: float = QUARTER_TURN
    lifted: int = 0
    modes: list[int] = field(default_factory=lambda: [0])
    most_steps: int = MOST_STEPS
    refit: Refit | None = None
    guide: str = ""
    sweeps: int = 1
    guide_errors: dict[str, float] = field(default_factory=dict)
    guide_tests: int = 0

    def steps_for(self, step: float, length: float) -> int:
        """Return the number of steps that comes nearest to a length."""
        return min(max(round(length / step), 1), self.most_steps)

    def snapshot(self) -> Snapshot:
        """Return what `restored` needs."""
        return Snapshot.of(replace(self, refit=None), self.refit)

    @classmethod
    def restored(cls, state: Snapshot) -> "Tuning":
        """Rebuild the tuning that gave a snapshot. Format 1 has a step, a length and a refit."""
        refit = state.record(Refit) if "rotation" in state.shared else None
        return replace(state.record(cls), refit=refit)


@dataclass(frozen=True)
class Window:
    """Some consecutive transitions of warm-up, all of which tune the step sizes.

    Attributes:
        end: The number of the first transition after it.
        surveys: Whether trajectories go on past their length, so that others can be judged.
        refits: Whether draws are noted, so that the Gaussian can be fitted to them.
        sweeps: How often the kernels are applied on a guide, for each test by the exact model.
    """

    end: int
    surveys: bool = False
    refits: bool = False
    sweeps: int = 1


class Trial(NamedTuple):
    """What a number of lifted directions was measured to cost, in forward solves.

    Attributes:
        cost: The cost of an accepted quarter turn.
        price: The cost per squared distance that the watched values moved.
    """

    cost: float
    price: float
    log_step: float


type StageKind = Literal["trial", "learning", "last", "sampling"]


@dataclass(frozen=True)
class Stage:
    """A window of warm-up, and the tuning with which chains enter it.

    Attributes:
        kind: After "sampling" nothing adapts, and its window's end is the length of warm-up.
        trials: The trials so far, by the number of lifted directions.
        lessons: The number of learning stages so far.
    """

    number: int
    kind: StageKind
    window: Window
    tuning: Tuning
    trials: dict[int, Trial] = field(default_factory=dict)
    lessons: int = 0

    def snapshot(self) -> Snapshot:
        """Return what `restored` needs."""
        state, trials = self.tuning.snapshot(), [[r, *found] for r, found in self.trials.items()]
        state.facts["stage"] = [self.number, self.kind, asdict(self.window), trials, self.lessons]
        return state

    @classmethod
    def restored(cls, state: Snapshot) -> "Stage":
        """Rebuild the stage that gave a snapshot."""
        number, kind, window, trials, lessons = state.facts["stage"]
        found = {rank: Trial(*found) for rank, *found in trials}
        return cls(number, kind, Window(**window), Tuning.restored(state), found, lessons)
