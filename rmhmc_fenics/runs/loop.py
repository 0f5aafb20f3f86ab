"""From a posterior and a sampler to a record: the set-up, and the loop over transitions."""

import time
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from rmhmc_fenics.core.errors import StepError
from rmhmc_fenics.core.parallel import free_dropped, raised_together, total
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.posterior.criticism import criticise
from rmhmc_fenics.posterior.whitened import WhitenedPoint, WhitenedTarget
from rmhmc_fenics.runs.chain import Chain
from rmhmc_fenics.runs.crew import Crew
from rmhmc_fenics.runs.progress import Progress
from rmhmc_fenics.runs.record import Store
from rmhmc_fenics.runs.recorder import Recorder
from rmhmc_fenics.runs.settings import Settings
from rmhmc_fenics.runs.signals import StopRequest
from rmhmc_fenics.samplers.base import Sampler
from rmhmc_fenics.samplers.setup import Setup, set_up
from rmhmc_fenics.samplers.walker import Walker

_WAITING_NUMBERS = 2**22
_WAITING_DRAWS = 2000


@dataclass
class Job:
    """One call of `sample`. Its methods are called by all groups."""

    target: WhitenedTarget
    sampler: Sampler
    settings: Settings
    recorder: Recorder
    crew: Crew
    store: Store

    def set_up(self, origin: WhitenedPoint, solves_before: int, began: float) -> Setup:
        """The MAP point and the metric, from the store if it has them."""
        state = self.store.load_setup()
        if state is None:
            plan = self.sampler.plan()
            setup = set_up(self.target, origin, plan.recipe, plan.straightens)
            own = self._findings(setup)
            own.facts["setup_solves"] = self.target.model.solves - solves_before
            own.facts["setup_seconds"] = time.perf_counter() - began
            own.facts = self.crew.everyone.bcast(own.facts)
            state = self.store.save_setup((own, setup.snapshot()))
        return Setup.restored(self.target, state[1])

    def run(self, setup: Setup, stop: StopRequest, interval: float, show: bool) -> Exception | None:
        """Run this group's chains, then wait for the others. Returns this group's error."""
        error, chains = None, []
        try:
            chains = self._chains(setup)
            self._advance(chains, stop, interval, show and self.crew.everyone.rank == 0)
        except Exception as caught:
            known_to_group = raised_together(caught) or isinstance(caught, StepError)
            if self.crew.group.size > 1 and not known_to_group:
                raise  # waiting for the others would hang; this ends the job
            error = caught
            self._rescue(chains, error)
        if error or stop.signal:
            self.crew.ask_to_stop()
        self.crew.meet()
        stop.signal = self.crew.everyone.allreduce(stop.signal, MPI.MAX)
        return error

    def _findings(self, setup: Setup) -> Snapshot:
        """What the run's reader is told of the set-up."""
        target, fields, centre = self.target, self.recorder.fields, setup.gaussian.centre.array_r
        own = Snapshot({"missed": float(setup.missed), "trouble": setup.trouble})
        own.shared["eigenvalues"] = setup.gaussian.metric.values
        if (linearised := setup.linearised) is not None:
            unknowns = target.prior.at(centre)
            own.spread["map"] = fields.join(self.recorder.natural(unknowns.u))
            scalars = dict(zip(target.prior.scalars, unknowns.values, strict=True))
            scalars |= target.data.named(linearised.levels.values)
            own.facts["map"] = {name: np.asarray(value).tolist() for name, value in scalars.items()}
            with np.errstate(all="ignore"):
                own.facts["criticism"] = criticise(
                    linearised, target.prior, centre, target.model.points
                )
        return own

    def _chains(self, setup: Setup) -> list[Chain]:
        model, chains, before = self.target.model, [], self.target.model.solves
        self.target.anchor(setup.gaussian.centre)
        for index in self.crew.chains(self.settings.chains):
            walker = Walker(self.sampler.plan(), self.target, setup, self.settings.warmup)
            saved = self.store.load_chain(index)
            chains.append(Chain(index, walker, model, self.recorder, self.settings, saved))
            if saved is None:
                chains[-1].cost.start_solves = model.solves - before
            before = model.solves
        return chains

    def _advance(self, chains: list[Chain], stop: StopRequest, interval: float, show: bool) -> None:
        """The chains take turns, so that an unfinished run has draws of each to compare."""
        settings, group = self.settings, self.crew.group
        width = self.recorder.fields.layout.size // group.size * settings.keep_field
        width += 3 * len(self.target.model.data.values)
        most_waiting = min(_WAITING_DRAWS, _WAITING_NUMBERS // width)
        done = sum(min(chain.iteration, settings.iterations) for chain in chains)
        name = type(self.sampler).__name__
        progress = Progress(name, done, len(chains) * settings.iterations, show)
        chains = [chain for chain in chains if chain.iteration < settings.iterations]
        saved = time.monotonic()
        try:
            while chains:
                chain = min(chains, key=lambda chain: chain.iteration)
                phase = "warm-up" if chain.iteration < settings.warmup else "sampling"
                progress.update(phase, chain.advance())
                free_dropped(group)
                is_due = time.monotonic() >= saved + interval
                flags = np.array([stop.signal, self.crew.asked_to_stop(), is_due], dtype=np.int32)
                number, asked, is_due = total(group, flags, MPI.MAX).tolist()
                stop.signal = stop.signal or number
                ends = number or asked or all(c.iteration == settings.iterations for c in chains)
                if ends or is_due or sum(len(chain.rows) for chain in chains) >= most_waiting:
                    for chain in chains:
                        self.store.write(chain)
                        self.store.checkpoint(chain)
                    saved = time.monotonic()
                if ends:
                    return
        finally:
            progress.close()

    def _rescue(self, chains: list[Chain], error: Exception) -> None:
        """Keep the draws made before an error. The chains' states may be torn, and are not."""
        if not isinstance(error, OSError):
            for chain in chains:
                self.store.write(chain)
