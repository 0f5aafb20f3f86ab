"""The set-up of a run, and what its reader is told of it."""

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rmhmc_fenics.core.parallel import together
from rmhmc_fenics.core.records import from_json, to_json
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.posterior.criticism import criticise
from rmhmc_fenics.posterior.whitened import WhitenedPoint
from rmhmc_fenics.runs.draws.about import Choice, Findings, Modes
from rmhmc_fenics.runs.loop import Job
from rmhmc_fenics.runs.setup_memo import SetupMemo, SetupStoppedError
from rmhmc_fenics.samplers.approximation.setup import Setup
from rmhmc_fenics.samplers.preparation import set_up


def shared_setup(job: Job, origin: WhitenedPoint, solves_before: int, began: float) -> Setup | None:
    """From the store if it has it, or else made by the first group. Called by all groups.

    There is none if a signal has stopped it.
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
    return Setup.restored(job.target, state[1])


def _made(
    job: Job, origin: WhitenedPoint, memo: SetupMemo, began: float
) -> tuple[Snapshot, Snapshot]:
    target = job.target.given(job.target.levels)
    target.before_solve = memo.report
    setup, searches = set_up(target, origin, job.plan, job.settings.warmup, memo)
    found, own = _findings(job, setup)
    if job.plan.chooses:
        weights = np.exp([mode.log_weight - setup.log_weight for mode in setup.modes])
        modes = Modes(searches, (weights / weights.sum()).tolist())
        choice = from_json(Choice, job.stager(setup).first().describe())
        found = replace(found, modes=modes, choice=choice)
    seconds = time.perf_counter() - began
    own.facts = to_json(replace(found, setup_solves=memo.solves, setup_seconds=seconds))
    return own, setup.snapshot()


def _findings(job: Job, setup: Setup) -> tuple[Findings, Snapshot]:
    target, recorder, centre = job.target, job.recorder, setup.gaussian.centre.array_r
    found = Findings(float(setup.missed), setup.trouble)
    own = Snapshot(shared={"eigenvalues": setup.gaussian.metric.values})
    if (linearised := setup.linearised) is not None:
        unknowns = target.prior.at(centre)
        own.spread["map"] = recorder.fields.join(recorder.natural(unknowns.u))
        scalars = dict(zip(target.prior.scalars, unknowns.values, strict=True))
        scalars |= target.data.named(linearised.levels.inferred)
        at_map = {name: np.asarray(value).tolist() for name, value in scalars.items()}
        with np.errstate(all="ignore"):
            criticism = criticise(linearised, target.prior, centre, target.model.points)
        found = replace(found, map=at_map, criticism=criticism)
    return found, own
