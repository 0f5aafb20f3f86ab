"""One chain of a run: its Markov chain, its costs, and the draws that it has not handed over."""

import time
from dataclasses import dataclass

import numpy as np

from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.core.records import from_json, to_json
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.posterior.whitened import WhitenedTarget
from rmhmc_fenics.runs.draws.about import Settings
from rmhmc_fenics.runs.draws.fields import Moments
from rmhmc_fenics.runs.draws.recorder import Counts, Recorder, Row
from rmhmc_fenics.samplers.adaptation.schedule import Schedule
from rmhmc_fenics.samplers.markov_chain import Bridge, MarkovChain, bridge_statistics
from rmhmc_fenics.samplers.recipes.base import Recipe
from rmhmc_fenics.samplers.tuning import Stage

_DRAWS_PER_PROPOSAL = 8  # for the evidence; more proposals narrow its error, for a solve each


@dataclass
class Cost:
    """What a chain has spent. The solves of its sampling phase are kept with each draw.

    Attributes:
        guide: The name of the guide that the chain followed last, if it followed one.
    """

    start_solves: int = 0
    warmup_solves: int = 0
    warmup_seconds: float = 0.0
    sampling_seconds: float = 0.0
    warmup_cheap_solves: int = 0
    sampling_cheap_solves: int = 0
    guide: str = ""


@dataclass(frozen=True)
class _Saved:
    """The numbers in a chain's own checkpoint. `count` is that of its running moments."""

    iteration: int
    tally: Counts
    cost: Cost
    count: int


class Chain:
    """A chain that starts anew, or goes on from its snapshots. All methods are collective."""

    def __init__(
        self,
        index: int,
        recipe: Recipe,
        schedule: Schedule,
        target: WhitenedTarget,
        recorder: Recorder,
        settings: Settings,
        saved: tuple[Snapshot, Snapshot] | None,
    ) -> None:
        self.index, self._target, self._model = index, target, target.model
        self._recorder, self._settings = recorder, settings
        self.rows: list[Row] = []
        if saved is None:
            self.iteration, self.cost, self._tally = 0, Cost(), Counts()
            self.moments = Moments.empty(recorder.fields.layout.local_size)
            stream = RandomStream(settings.seed, Purpose.START, index)
            self.markov = MarkovChain.started(recipe, schedule, target, stream)
        else:
            facts = from_json(_Saved, saved[0].facts)
            self.iteration, self._tally = facts.iteration, facts.tally
            self.cost, self.moments = totals_in(saved[0])
            self.markov = MarkovChain.restored(recipe, schedule, target, saved[1], self.iteration)

    @property
    def draws(self) -> int:
        """The number of draws that have been kept so far."""
        return int(max(self.iteration - self.markov.warmup, 0)) // self._settings.thin

    def enter(self, stage: Stage) -> None:
        """Go on to a stage of a shared warm-up, unless the chain has come that far."""
        before = self._model.solves
        if self.markov.stage.number < stage.number:
            with np.errstate(all="ignore"):
                self.markov.enter(stage)
        self.cost.warmup_solves += self._model.solves - before

    def advance(self) -> bool:
        """Make one transition, and say whether its trajectory was accepted."""
        settings, began, before = self._settings, time.perf_counter(), self._model.solves
        stream = RandomStream(settings.seed, Purpose.TRANSITION, self.index, self.iteration)
        cheap, self.cost.guide = self._target.cheap_solves, self.markov.tuning.guide
        with np.errstate(all="ignore"):  # an overflow is counted as a failure
            transition = self.markov.advance(self.iteration, stream)
        cheap = self._target.cheap_solves - cheap
        if self.iteration < (warmup := self.markov.warmup):
            self.cost.warmup_solves += self._model.solves - before
            self.cost.warmup_cheap_solves += cheap
            self.cost.warmup_seconds += time.perf_counter() - began
        else:
            is_kept = (self.iteration + 1 - warmup) % settings.thin == 0
            bridge = self._bridge() if is_kept and self.markov.recipe.records_evidence else None
            self._tally.add(transition, self._model.solves - before)
            if is_kept:
                self._keep(self._recorder.row(self.markov.point, transition, self._tally, bridge))
            self.cost.sampling_cheap_solves += cheap
            self.cost.sampling_seconds += time.perf_counter() - began
        self.iteration += 1
        return transition.accepted

    def take_rows(self) -> tuple[int, Row]:
        """Hand over the waiting draws: the number of the first, and each variable's stack."""
        rows, self.rows = self.rows, []
        first = self.draws - len(rows)
        return first, self._recorder.stacked(rows, self.index, first) if rows else {}

    def snapshots(self) -> tuple[Snapshot, Snapshot]:
        """Return its own state, in the fields' layout, and the Markov chain's, in that of z."""
        facts = to_json(_Saved(self.iteration, self._tally, self.cost, self.moments.count))
        moments = np.array([self.moments.mean, self.moments.squares])
        return Snapshot(facts, spread={"moments": moments}), self.markov.snapshot()

    def _bridge(self) -> Bridge:
        stream = None
        if self.draws % _DRAWS_PER_PROPOSAL == 0:
            stream = RandomStream(self._settings.seed, Purpose.EVIDENCE, self.index, self.iteration)
        with np.errstate(all="ignore"):
            return bridge_statistics(self.markov, stream)

    def _keep(self, row: Row) -> None:
        self._tally = Counts()
        if not self._settings.keep_field:
            fields = self._recorder.fields
            self.moments += Moments.of(fields.join([row.pop(name) for name in fields.distributed]))
        self.rows.append(row)


def totals_in(state: Snapshot) -> tuple[Cost, Moments]:
    """Return the cost and the running moments in a chain's own snapshot."""
    facts = from_json(_Saved, state.facts)
    return facts.cost, Moments(facts.count, *state.spread["moments"])
