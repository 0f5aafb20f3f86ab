"""What warm-up sets, the notes that a chain takes for it, and how they change it."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.parallel import on_root
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.posterior.metric import Gaussian, Metric, RotatedMetric
from rmhmc_fenics.samplers.adaptation import length
from rmhmc_fenics.samplers.adaptation.choice import QUARTER_TURN
from rmhmc_fenics.samplers.adaptation.metric import refitted_metric
from rmhmc_fenics.samplers.adaptation.step_size import StepTuner
from rmhmc_fenics.samplers.approximation.setup import Setup

MOST_STEPS = 1024
_FEWEST_DRAWS = 10


@dataclass(frozen=True)
class Window:
    """Some transitions of warm-up. All tune the step size.

    Attributes:
        end: The number of the first transition after it.
        surveys: Whether trajectories go on past their length, to judge other lengths.
        refits: Whether draws are noted, to refit the Gaussian.
    """

    end: int
    surveys: bool = False
    refits: bool = False


@dataclass(frozen=True)
class Refit:
    """A Gaussian whose vectors are a rotation of the set-up's, so that it need not hold any."""

    centre: np.ndarray
    values: np.ndarray
    rotation: np.ndarray


@dataclass(frozen=True)
class Tuning:
    """A chain's settings.

    Attributes:
        step, level_step: Of the dynamics, and of the noise levels' move.
        lifted: The directions that have a moving metric, if the sampler chooses that.
        modes: Those of the set-up's that the chain jumps between.
        refit: Takes the place of the first mode's Gaussian.
    """

    step: StepTuner
    level_step: StepTuner = field(default_factory=lambda: StepTuner(0.0))
    length: float = QUARTER_TURN
    lifted: int = 0
    modes: tuple[int, ...] = (0,)
    most_steps: int = MOST_STEPS
    refit: Refit | None = None

    def steps_for(self, step: float, length: float) -> int:
        """The steps that come nearest to a length."""
        return min(max(round(length / step), 1), self.most_steps)

    def gaussian(self, free: Setup) -> Gaussian[Metric]:
        """At the set-up's noise levels."""
        if self.refit is None:
            return free.gaussian
        layout, vectors = free.gaussian.metric.layout, free.gaussian.metric.vectors
        metric = RotatedMetric(layout, self.refit.values, vectors, self.refit.rotation)
        return Gaussian(layout.vector(self.refit.centre), metric)

    def snapshot(self) -> Snapshot:
        """What `restored` needs."""
        facts = {"tuner": asdict(self.step), "level_tuner": asdict(self.level_step)}
        state = Snapshot(facts | {"length": self.length, "lifted": self.lifted})
        state.facts |= {"modes": list(self.modes), "most_steps": self.most_steps}
        if self.refit is not None:
            state.shared |= {"rotation": self.refit.rotation, "values": self.refit.values}
            state.spread["centre"] = self.refit.centre[None]
        return state

    @classmethod
    def restored(cls, state: Snapshot) -> "Tuning":
        """Format 1 has the step, the length and the refit only."""
        facts, refit = state.facts, None
        if "rotation" in state.shared:
            rotation = np.ascontiguousarray(state.shared["rotation"])
            refit = Refit(state.spread["centre"][0], state.shared["values"], rotation)
        return cls(
            StepTuner(**facts["tuner"]),
            StepTuner(**facts.get("level_tuner", {"log_step": 0.0})),
            facts["length"],
            facts.get("lifted", 0),
            tuple(facts.get("modes", [0])),
            facts.get("most_steps", MOST_STEPS),
            refit,
        )


@dataclass
class WindowStatistics:
    """Of one window.

    Attributes:
        sums: Of the noted positions and of their gradients.
        rows: Lists with an entry for each time that something was noted.
    """

    sums: Block
    rows: dict[str, list] = field(default_factory=dict)

    def add(self, **entries: Any) -> None:
        """Note something."""
        for name, entry in entries.items():
            self.rows.setdefault(name, []).append(entry)

    def write_to(self, state: Snapshot) -> None:
        """Add them to a chain's snapshot."""
        state.shared |= {f"notes/{name}": np.array(rows) for name, rows in self.rows.items()}
        state.spread["sums"] = self.sums

    @classmethod
    def of(cls, *states: Snapshot) -> "WindowStatistics":
        """Those in the snapshots of some chains, together."""
        notes = cls(np.sum([state.spread["sums"] for state in states], axis=0))
        for state in states:
            for name, rows in state.part("notes").shared.items():
                notes.rows.setdefault(name, []).extend(rows)
        return notes


def pooled(tunings: list[Tuning]) -> Tuning:
    """Of chains that differ in their steps only, at the end of a window."""
    steps, level_steps = zip(*((one.step, one.level_step) for one in tunings), strict=True)
    return replace(
        tunings[0], step=StepTuner.settled(steps), level_step=StepTuner.settled(level_steps)
    )


def retuned(tuning: Tuning, notes: WindowStatistics, free: Setup) -> Tuning:
    """With the length and the Gaussian that the notes suggest. Collective."""
    found = {
        name: np.array(rows) for name, rows in notes.rows.items() if len(rows) >= _FEWEST_DRAWS
    }
    if "starts" in found:
        costs = found["costs"].mean(axis=0)
        mark = length.best_mark(found["starts"], found["ends"], found["chances"], costs)
        best = tuning.length * (length.REACH * (mark + 1) / length.MARKS)
        tuning = replace(tuning, length=max(best, QUARTER_TURN))
    if "positions" in found:
        layout = free.gaussian.metric.layout
        old = (free.gaussian.metric if tuning.refit is None else tuning.refit).values
        values, turn = on_root(
            layout.comm, lambda: refitted_metric(old, found["positions"], found["gradients"])
        )
        rotation = np.ascontiguousarray(
            turn if tuning.refit is None else turn @ tuning.refit.rotation
        )
        metric = RotatedMetric(layout, values, free.gaussian.metric.vectors, rotation)
        # The gradient's mean is zero, so it serves as a control variate. The plain mean of the
        # draws would carry an error that grows with the number of parameters.
        position, gradient = notes.sums / len(found["positions"])
        centre = position - metric.power(-1.0, gradient[None])[0]
        tuning = replace(tuning, refit=Refit(centre, values, rotation))
    return tuning
