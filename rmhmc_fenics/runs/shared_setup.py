"""The set-up of a run, and what its reader is told of it."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from rmhmc_fenics.approximation.gaussian import LocalGaussian
from rmhmc_fenics.approximation.set_up import SetUp
from rmhmc_fenics.core.parallel import anywhere, together, total
from rmhmc_fenics.core.records import to_json
from rmhmc_fenics.core.snapshot import Memo, Snapshot
from rmhmc_fenics.posterior.criticism import criticise
from rmhmc_fenics.posterior.whitened import WhitenedPoint
from rmhmc_fenics.runs.draws.about import Findings, Modes
from rmhmc_fenics.runs.loop import Job, choice_in


class SetupStoppedError(Exception):
    """A signal has come. Raised on every rank of the group."""


class SetupMemo(Memo):
    """Shows each piece of a set-up, can stop it, and keeps it once the wait is long.

    All methods are collective over the group that makes the set-up.
    """

    def __init__(self, job: Job, solves_before: int) -> None:
        self._job, self._uncounted = job, solves_before
        self._began, self._piece = time.monotonic(), ""
        self._unsaved: dict[str, Snapshot] = {}

    @property
    def solves(self) -> int:
        """The PDE solves of the set-up so far, in this job and before it."""
        return self._job.target.model.solves - self._uncounted

    def __call__[R](self, name: str, kind: type[R], work: Callable[[], R]) -> R:
        job, before, self._piece = self._job, self.solves, name
        self.report()
        if (state := job.store.load_piece(name)) is not None:
            self._uncounted -= state.facts["solves"]
        else:
            state = self._unsaved[name] = Snapshot.of(work())
            state.facts["solves"] = self.solves - before
            if anywhere(job.groups.group, time.monotonic() >= self._began + job.interval):
                self._save()
        return state.record(kind, layout=job.target.layout)

    def report(self) -> None:
        """Show the progress, and stop if any rank has had a signal."""
        job = self._job
        job.progress.note_setup(self._piece, self.solves)
        if number := total(job.groups.group, np.array([job.stop.signal]), MPI.MAX).item():
            job.stop.signal = number
            self._save()
            raise SetupStoppedError

    def _save(self) -> None:
        for name in list(self._unsaved):
            self._job.store.save_piece(name, self._unsaved.pop(name))


def shared_setup(
    job: Job, origin: WhitenedPoint, solves_before: int, began: float
) -> Snapshot | None:
    """Return the modes' Gaussians, from the store or else made by the first group.

    All groups call it. It returns None if a signal has stopped the work.
    """
    groups, state = job.groups, job.store.load_shared("setup")
    if state is None:
        own, found = Snapshot(), None
        with together(groups.everyone), suppress(SetupStoppedError):
            if groups.owns(0):
                own, found = _made(job, origin, SetupMemo(job, solves_before), began)
        own.facts, number = groups.share(0, (own.facts, job.stop.signal))
        if not own.facts:
            job.stop.signal = number
            return None
        own = groups.share_snapshot(0, own, job.recorder.fields.layout)
        state = own, groups.share_snapshot(0, found, job.target.layout)
        state = job.store.save_shared("setup", state)
    job.store.drop_pieces()
    return state[1]


def _made(
    job: Job, origin: WhitenedPoint, memo: SetupMemo, began: float
) -> tuple[Snapshot, Snapshot]:
    recipe, start = job.recipe, origin.on(replace(job.target, before_solve=memo.report))
    cheap_solves = job.target.cheap_solves
    mixture = recipe.approximate(SetUp(start, recipe.metric, recipe.options, memo))
    found, own = _findings(job, mixture.modes[0])
    if (schedule := job.schedule(mixture)).is_shared:
        modes = Modes(mixture.searches, np.exp(mixture.log_weights).tolist())
        found = replace(found, modes=modes, choice=choice_in(schedule.first()))
    seconds = time.perf_counter() - began
    found = replace(found, guides=mixture.guides.errors or None)
    found = replace(found, setup_cheap_solves=job.target.cheap_solves - cheap_solves)
    own.facts = to_json(replace(found, setup_solves=memo.solves, setup_seconds=seconds))
    return own, mixture.snapshot()


def _findings(job: Job, gaussian: LocalGaussian) -> tuple[Findings, Snapshot]:
    found = Findings(float(gaussian.metric.missed), gaussian.trouble)
    own = Snapshot(shared={"eigenvalues": gaussian.metric.values})
    if gaussian.problem:
        target, recorder = job.target.given(gaussian.scores), job.recorder
        unknowns = target.prior.at(gaussian.centre.array_r)
        own.spread["map"] = recorder.fields.join(recorder.natural(unknowns.u))
        scalars = dict(zip(target.prior.scalars, unknowns.values, strict=True))
        scalars |= target.hyperparameters.named(target.inferred)
        at_map = {name: np.asarray(value).tolist() for name, value in scalars.items()}
        with np.errstate(all="ignore"):
            criticism, bands = criticise(gaussian, target)
        found = replace(found, map=at_map, criticism=criticism)
        if bands is not None:
            own.shared["left_out_bands"] = np.array([bands.low, bands.median, bands.high])
    return found, own
