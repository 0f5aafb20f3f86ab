"""The loop over transitions. Chains run in legs, between which all groups meet and decide."""

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial

from mpi4py import MPI

import numpy as np

from rmhmc_fenics.approximation.mixture import Mixture
from rmhmc_fenics.core.errors import StepError, StorageError
from rmhmc_fenics.core.parallel import free_dropped, raised_together, together, total
from rmhmc_fenics.core.records import to_json
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.posterior.whitened import WhitenedTarget
from rmhmc_fenics.runs.chain import Chain
from rmhmc_fenics.runs.draws.about import Choice, Settings
from rmhmc_fenics.runs.draws.mixing import StoppingRule
from rmhmc_fenics.runs.draws.record import Store
from rmhmc_fenics.runs.draws.recorder import Recorder
from rmhmc_fenics.runs.groups import ChainGroups
from rmhmc_fenics.runs.progress import Progress
from rmhmc_fenics.runs.signals import StopRequest
from rmhmc_fenics.samplers.adaptation.schedule import Schedule
from rmhmc_fenics.samplers.recipes.base import Recipe
from rmhmc_fenics.samplers.tuning import Stage

_WAITING_NUMBERS = 2**22  # 32 MB of draws on a rank, before they are written
_WAITING_DRAWS = 2000  # each is a dict of small arrays, which take more room than their numbers


@dataclass
class Job:
    """One call of `sample`. Its methods are called by all groups.

    Attributes:
        interval: The longest time between checkpoints.
        error: The error of this group, which ends the run.
    """

    target: WhitenedTarget
    recipe: Recipe
    settings: Settings
    recorder: Recorder
    groups: ChainGroups
    store: Store
    stop: StopRequest
    interval: float
    progress: Progress
    error: Exception | None = None
    chains: list[Chain] = field(default_factory=list)

    def run(self, setup: Snapshot, rule: StoppingRule | None) -> None:
        """Warm up, and draw until there are all draws, or enough."""
        settings, solves = self.settings, self.target.model.solves
        with together(self.groups.everyone):
            schedule = self.schedule(Mixture.restored(self.target, setup))
        draws = settings.draws if rule is None else rule.first_count()
        with closing(self.progress):
            goes_on = self._leg(partial(self._start, schedule, solves))
            stage, warmup = schedule.first(), settings.warmup or 0
            while goes_on and schedule.is_shared:
                warmup = stage.window.end
                self.progress.aim_at(len(self.chains) * (warmup + draws * settings.thin))
                goes_on = self._leg(partial(self._run_stage, stage))
                if not goes_on or stage.kind == "sampling":
                    break
                stage = self._next_stage(schedule, stage)
            while goes_on:
                end = warmup + draws * settings.thin
                self.progress.aim_at(len(self.chains) * end)
                goes_on = self._leg(partial(self._advance, end))
                if not goes_on or rule is None or draws == settings.draws:
                    return
                record = self.store.finish()
                ess, more = self.groups.everyone.bcast(rule.judge(record))
                self.progress.note_ess(ess, rule.min_ess)
                if more is None:
                    return
                draws = more
                self.store.make_room(draws)

    def schedule(self, mixture: Mixture) -> Schedule:
        """Make the schedule of this run's warm-up."""
        return self.recipe.schedule(mixture, self.target.solve_cost, self.settings.chains)

    def _leg(self, work: Callable[[], None]) -> bool:
        """Do this group's work, wait for the others, and say whether all may go on."""
        try:
            work()
        except Exception as caught:
            known_to_group = raised_together(caught) or isinstance(caught, StepError)
            if self.groups.group.size > 1 and not known_to_group:
                raise  # waiting for the others would hang; this ends the job
            self.error = caught
            self._rescue()
        if self.error or self.stop.signal:
            self.groups.ask_to_stop()
        self.groups.meet()
        flags = np.array([self.stop.signal, self.error is not None], dtype=np.int32)
        number, has_failed = total(self.groups.everyone, flags, MPI.MAX).tolist()
        self.stop.signal = self.stop.signal or number
        return not (number or has_failed)

    def _start(self, schedule: Schedule, solves_before: int) -> None:
        target = self.target.anchor(schedule.mixture.modes[0].centre).target
        for index in self.groups.chains(self.settings.chains):
            saved = self.store.load_chain(index)
            parts = self.recipe, schedule, target, self.recorder, self.settings
            self.chains.append(Chain(index, *parts, saved))
            if saved is None:
                self.chains[-1].cost.start_solves = target.model.solves - solves_before
            solves_before = target.model.solves
        self.progress.start_at(sum(chain.iteration for chain in self.chains))

    def _run_stage(self, stage: Stage) -> None:
        for chain in self.chains:
            chain.enter(stage)
        self._advance(stage.window.end)

    def _next_stage(self, schedule: Schedule, stage: Stage) -> Stage:
        """Read the next stage from the store, or else pool the chains' notes to decide on it."""
        groups, layout, name = self.groups, self.target.layout, f"warmup-{stage.number + 1}"
        if (saved := self.store.load_shared(name)) is None:
            own = {chain.index: chain.snapshots()[1] for chain in self.chains}
            chains = [
                groups.share_snapshot(index, own.get(index), layout)
                for index in range(self.settings.chains)
            ]
            with together(groups.everyone):
                if any(Stage.restored(one).number != stage.number for one in chains):
                    raise StorageError(
                        f"The checkpoint {name} is missing. Delete the chains' checkpoints too, "
                        "and run the same call again."
                    )
                # One group decides, so that rounding cannot make them differ.
                decided = schedule.after(stage, chains).snapshot() if groups.owns(0) else None
            decided = groups.share_snapshot(0, decided, layout)
            told = Snapshot({"choice": to_json(choice_in(Stage.restored(decided)))})
            saved = self.store.save_shared(name, (told, decided))
        return Stage.restored(saved[1])

    def _advance(self, end: int) -> None:
        """Run the chains to this transition in turns, so that a cut run has draws of each."""
        group, stop = self.groups.group, self.stop
        width = self.recorder.fields.layout.size // group.size * self.settings.keep_field
        width += 3 * len(self.target.model.data.values)
        most_waiting = min(_WAITING_DRAWS, _WAITING_NUMBERS // width)
        chains, saved = [one for one in self.chains if one.iteration < end], time.monotonic()
        while chains:
            chain = min(chains, key=lambda chain: chain.iteration)
            phase = "warm-up" if chain.iteration < chain.markov.warmup else "sampling"
            self.progress.update(phase, chain.advance())
            free_dropped(group)

            is_due = time.monotonic() >= saved + self.interval
            flags = np.array([stop.signal, self.groups.asked_to_stop(), is_due], dtype=np.int32)
            number, asked, is_due = total(group, flags, MPI.MAX).tolist()
            stop.signal = stop.signal or number
            ends = number or asked or all(one.iteration == end for one in chains)
            if ends or is_due or sum(len(one.rows) for one in chains) >= most_waiting:
                for chain in chains:
                    self.store.write(chain)
                    self.store.checkpoint(chain)
                saved = time.monotonic()
            if ends:
                return

    def _rescue(self) -> None:
        """Keep the draws made before an error. The chains' states may be torn, and are not."""
        if not isinstance(self.error, OSError):
            for chain in self.chains:
                self.store.write(chain)


def choice_in(stage: Stage) -> Choice:
    """Say what a shared warm-up has chosen up to this stage, for the run's reader."""
    tuning = stage.tuning
    step = min(tuning.step.step, tuning.length)
    return Choice(tuning.lifted, step, tuning.length, stage.window.end)
