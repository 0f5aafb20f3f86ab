"""One chain: its sampler, its counts, and the draws that it has not handed over yet."""

import time
from dataclasses import dataclass

import numpy as np

from rmhmc_fenics.core.random import Purpose, RandomStream
from rmhmc_fenics.core.records import from_json, to_json
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.model.forward_map import ForwardMap
from rmhmc_fenics.runs.draws.moments import Moments
from rmhmc_fenics.runs.draws.recorder import Counts, Recorder, Row
from rmhmc_fenics.runs.settings import Settings
from rmhmc_fenics.samplers.adaptation.stagers import Stage
from rmhmc_fenics.samplers.chain_sampler import ChainSampler

_DRAWS_PER_PROPOSAL = 8  # for the evidence


@dataclass
class Cost:
    """What a chain has spent. The solves of its sampling phase are kept with each draw."""

    start_solves: int = 0
    warmup_solves: int = 0
    warmup_seconds: float = 0.0
    sampling_seconds: float = 0.0


@dataclass(frozen=True)
class _Saved:
    """The numbers in a chain's own checkpoint. `count` is that of its running moments."""

    iteration: int
    tally: Counts
    cost: Cost
    count: int


class Chain:
    """Starts anew, or goes on from a snapshot. All methods are collective."""

    def __init__(
        self,
        index: int,
        sampler: ChainSampler,
        model: ForwardMap,
        recorder: Recorder,
        settings: Settings,
        saved: tuple[Snapshot, Snapshot] | None,
    ) -> None:
        self.index = index
        self._sampler, self._model = sampler, model
        self._recorder, self._settings = recorder, settings
        self.rows: list[Row] = []
        self.iteration, self.cost, self._tally = 0, Cost(), Counts()
        self.moments = Moments.empty(recorder.fields.layout.local_size)
        if saved is None:
            sampler.start(RandomStream(settings.seed, Purpose.START, index))
        else:
            own, of_sampler = saved
            sampler.restore(of_sampler)
            facts = from_json(_Saved, own.facts)
            self.iteration, self._tally = facts.iteration, facts.tally
            self.cost, self.moments = totals_in(own)

    @property
    def draws(self) -> int:
        """The draws kept so far."""
        return int(max(self.iteration - self.warmup, 0)) // self._settings.thin

    @property
    def warmup(self) -> float:
        """Its length, which is infinite until it is known."""
        return self._sampler.warmup

    @property
    def stage(self) -> int:
        """The number of its stage in a shared warm-up."""
        assert isinstance(self._sampler.schedule, Stage)
        return self._sampler.schedule.number

    def adopt(self, stage: Stage) -> None:
        """Go on to the next one."""
        before = self._model.solves
        with np.errstate(all="ignore"):
            self._sampler.adopt(stage)
        self.cost.warmup_solves += self._model.solves - before

    def advance(self) -> bool:
        """Make one transition, and say whether it was accepted."""
        settings, began, before = self._settings, time.perf_counter(), self._model.solves
        stream = RandomStream(settings.seed, Purpose.TRANSITION, self.index, self.iteration)
        with np.errstate(all="ignore"):  # an overflow is counted as a failure
            transition = self._sampler.advance(self.iteration, stream)
        if self.iteration < self.warmup:
            self.cost.warmup_solves += self._model.solves - before
            self.cost.warmup_seconds += time.perf_counter() - began
        else:
            is_kept = (self.iteration + 1 - self.warmup) % settings.thin == 0
            statistics = self._statistics() if is_kept else {}
            self._tally.add(transition, self._model.solves - before)
            if is_kept:
                self._keep(self._recorder.row(transition, self._tally, statistics))
            self.cost.sampling_seconds += time.perf_counter() - began
        self.iteration += 1
        return transition.accepted

    def take_rows(self) -> tuple[int, Row]:
        """Hand over the waiting draws: the number of the first, and each variable's stack."""
        rows, self.rows = self.rows, []
        first = self.draws - len(rows)
        return first, self._recorder.stacked(rows, self.index, first) if rows else {}

    def snapshots(self) -> tuple[Snapshot, Snapshot]:
        """Its own state, in the fields' layout, and its sampler's, in that of z."""
        facts = to_json(_Saved(self.iteration, self._tally, self.cost, self.moments.count))
        moments = np.array([self.moments.mean, self.moments.squares])
        return Snapshot(facts, spread={"moments": moments}), self._sampler.snapshot()

    def _statistics(self) -> dict[str, float]:
        if not isinstance(self._sampler.schedule, Stage):
            return {}
        stream = None
        if self.draws % _DRAWS_PER_PROPOSAL == 0:
            stream = RandomStream(self._settings.seed, Purpose.EVIDENCE, self.index, self.iteration)
        with np.errstate(all="ignore"):
            return self._sampler.statistics(stream)

    def _keep(self, row: Row) -> None:
        self._tally = Counts()
        if not self._settings.keep_field:
            fields = self._recorder.fields
            self.moments += Moments.of(fields.join([row.pop(name) for name in fields.distributed]))
        self.rows.append(row)


def totals_in(state: Snapshot) -> tuple[Cost, Moments]:
    """The cost and the running moments in a chain's own snapshot."""
    facts = from_json(_Saved, state.facts)
    return facts.cost, Moments(facts.count, *state.spread["moments"])
