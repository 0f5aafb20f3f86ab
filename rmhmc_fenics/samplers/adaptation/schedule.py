"""The schedule of warm-up, which drives the adapters through a sequence of stages."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from rmhmc_fenics.approximation.mixture import Mixture
from rmhmc_fenics.core.options import Options
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.samplers.adaptation.adapter import Adapter, Notes
from rmhmc_fenics.samplers.tuning import Stage, StepTuner, Tuning, Window


@dataclass(frozen=True)
class Schedule(ABC):
    """Applies the adapters at the end of each window. A subclass says which stage comes next.

    Attributes:
        is_shared: Whether all chains of a run pool their notes, and so meet between the stages.
    """

    adapters: Sequence[Adapter]
    mixture: Mixture
    options: Options
    solve_cost: float
    chains: int
    is_shared: ClassVar[bool]

    def after(self, stage: Stage, chains: list[Snapshot]) -> Stage:
        """Return the next stage, given the snapshots of the chains that share it. Collective."""
        notes, tunings = Notes.pooled(*chains), [Tuning.restored(one) for one in chains]
        tuning = tunings[0]
        for adapter in self.adapters:
            tuning = adapter.apply(stage, tuning, notes, tunings)
        return self.following(stage, tuning, notes)

    @abstractmethod
    def first(self) -> Stage:
        """Return the stage in which chains start."""

    @abstractmethod
    def following(self, stage: Stage, tuning: Tuning, notes: Notes) -> Stage:
        """Return the stage after one that has led to this tuning."""

    def snapshot(self, stage: Stage) -> Snapshot:
        """Return what a chain's checkpoint holds of its stage."""
        return stage.snapshot()

    def restored(self, state: Snapshot, iteration: int) -> Stage:
        """Return the stage of a chain whose checkpoint was written before this transition."""
        return Stage.restored(state)


class FixedWindows(Schedule):
    """Each chain is tuned alone, in windows that are fixed shares of warm-up.

    The second to the fourth window refit the Gaussian, and the third to the fifth the length.
    """

    is_shared = False

    def first(self) -> Stage:
        step = StepTuner(math.log(self.options.first_step))
        return self._at(0, Tuning(step, guide=self.mixture.guides.best()))

    def following(self, stage: Stage, tuning: Tuning, notes: Notes) -> Stage:
        return self._at(stage.window.end, tuning)

    def snapshot(self, stage: Stage) -> Snapshot:
        return stage.tuning.snapshot()

    def restored(self, state: Snapshot, iteration: int) -> Stage:
        return self._at(iteration, Tuning.restored(state))

    def _at(self, iteration: int, tuning: Tuning) -> Stage:
        ends = [round(share * (self.options.warmup or 0)) for share in self.options.window_ends]
        if (index := sum(iteration >= end for end in ends)) == len(ends):
            return Stage(index, "sampling", Window(ends[-1]), tuning)
        window = Window(ends[index], self.options.steps is None and 1 < index < 5, 0 < index < 4)
        return Stage(index, "learning", window, tuning)
