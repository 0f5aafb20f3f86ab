"""The set-up of a run, and what its reader is told of it."""

import time

import numpy as np

from rmhmc_fenics.core.parallel import together
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.posterior.criticism import criticise
from rmhmc_fenics.posterior.whitened import WhitenedPoint
from rmhmc_fenics.runs.loop import Job
from rmhmc_fenics.samplers.approximation.setup import Setup
from rmhmc_fenics.samplers.preparation import set_up


def shared_setup(job: Job, origin: WhitenedPoint, solves_before: int, began: float) -> Setup:
    """From the store if it has it. Called by all groups."""
    state = job.store.load_shared("setup")
    if state is None:
        with together(job.groups.everyone):
            setup, searches = set_up(job.target, origin, job.plan, job.settings.warmup)
            own = _findings(job, setup)
        if job.plan.chooses:
            weights = np.exp([mode.log_weight - setup.log_weight for mode in setup.modes])
            own.facts["modes"] = {
                "searches": searches,
                "weights": (weights / weights.sum()).tolist(),
            }
            own.facts["choice"] = job.stager(setup).first().describe()
        own.facts["setup_solves"] = job.target.model.solves - solves_before
        own.facts["setup_seconds"] = time.perf_counter() - began
        own.facts = job.groups.everyone.bcast(own.facts)
        # Groups of unequal size round differently, and must agree on what was found.
        found = job.groups.share_snapshot(0, setup.snapshot(), job.target.layout)
        state = job.store.save_shared("setup", (own, found))
    return Setup.restored(job.target, state[1])


def _findings(job: Job, setup: Setup) -> Snapshot:
    target, recorder, centre = job.target, job.recorder, setup.gaussian.centre.array_r
    own = Snapshot({"missed": float(setup.missed), "trouble": setup.trouble})
    own.shared["eigenvalues"] = setup.gaussian.metric.values
    if (linearised := setup.linearised) is not None:
        unknowns = target.prior.at(centre)
        own.spread["map"] = recorder.fields.join(recorder.natural(unknowns.u))
        scalars = dict(zip(target.prior.scalars, unknowns.values, strict=True))
        scalars |= target.data.named(linearised.levels.inferred)
        own.facts["map"] = {name: np.asarray(value).tolist() for name, value in scalars.items()}
        with np.errstate(all="ignore"):
            own.facts["criticism"] = criticise(
                linearised, target.prior, centre, target.model.points
            )
    return own
