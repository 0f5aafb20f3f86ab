"""Making a run, and opening a stored one."""

import os
import signal
import sys
import time
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from mpi4py import MPI

from dolfinx import fem
from numpy.typing import ArrayLike

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.errors import SamplingWarning
from rmhmc_fenics.core.parallel import on_root, same_everywhere, together
from rmhmc_fenics.core.records import from_json, to_json
from rmhmc_fenics.fem.spaces import require_space
from rmhmc_fenics.model.pde import AnyPDE
from rmhmc_fenics.posterior import cheap_pdes
from rmhmc_fenics.posterior.posterior import Posterior, require_posterior
from rmhmc_fenics.posterior.whitened import WhitenedPoint, WhitenedTarget
from rmhmc_fenics.reports.run import Run
from rmhmc_fenics.runs.disk.description import stored_sampler
from rmhmc_fenics.runs.draws.about import SamplerKind, Settings, require_room_for
from rmhmc_fenics.runs.draws.labels import Labels, Texts
from rmhmc_fenics.runs.draws.memory_store import MemoryStore
from rmhmc_fenics.runs.draws.mixing import StoppingRule
from rmhmc_fenics.runs.draws.quantities import Quantities, Quantity
from rmhmc_fenics.runs.draws.record import Store
from rmhmc_fenics.runs.draws.recorder import Counts, Recorder, Row
from rmhmc_fenics.runs.draws.variables import result_names
from rmhmc_fenics.runs.fingerprint import (
    Fingerprint,
    fingerprint,
    guide_fingerprint,
    problem_difference,
)
from rmhmc_fenics.runs.groups import ChainGroups
from rmhmc_fenics.runs.loop import Job
from rmhmc_fenics.runs.memory_need import memory_needs, require_memory
from rmhmc_fenics.runs.progress import Progress
from rmhmc_fenics.runs.shared_setup import shared_setup
from rmhmc_fenics.runs.signals import catching
from rmhmc_fenics.samplers.integrators.dynamics import State
from rmhmc_fenics.samplers.kernels.trajectories import Transition
from rmhmc_fenics.samplers.markov_chain import Bridge
from rmhmc_fenics.samplers.recipes.automatic import AutoHMC
from rmhmc_fenics.samplers.recipes.base import Recipe, Sampler, describe
from rmhmc_fenics.samplers.recipes.self_tuning import SplitHMC


def sample(
    posterior: Posterior,
    sampler: Sampler | None = None,
    draws: int = 1000,
    warmup: int | None = None,
    chains: int = 1,
    seed: int = 1,
    comm: MPI.Intracomm | None = None,
    path: str | os.PathLike | None = None,
    *,
    guide: AnyPDE | Sequence[AnyPDE] | Posterior | Literal[False] | None = None,
    min_ess: float | None = None,
    thin: int = 1,
    keep_field: bool = True,
    probes: ArrayLike | None = None,
    quantities: Mapping[str, Quantity] | None = None,
    units: Texts | None = None,
    log_of: Texts | None = None,
    checkpoint_seconds: float = 10.0,
    progress: bool = True,
    warn: bool = True,
) -> Run:
    """Draw from the posterior. Collective.

    Ctrl-C returns the draws so far. With a path, SIGTERM saves and then exits with status 143.

    Args:
        posterior: The problem.
        sampler: By default `AutoHMC()`; or `SplitHMC()`, if the run at `path` is of that.
        draws: Kept per chain. With `min_ess`, the most that are.
        warmup: Transitions that are discarded. By default until the tuning has settled; for a
            named sampler, 400 if anything is tuned and else 100.
        chains: Independent chains. R-hat needs several to be of much use.
        seed: The same seed gives the same chains on any number of ranks: up to rounding, or with
            multigrid to about a hundredth of a deviation.
        comm: Contains several groups of ranks, each with its own copy of the problem, which then
            share the chains. Every rank gets the whole run.
        path: A folder to stream the run to. The same call resumes it; more `draws` extend it.
        guide: A cheaper PDE with the same unknowns, or a list for a list of PDEs. It only shapes
            searches and proposals, so the draws stay exact. If the readings are functionals on
            another mesh, give a `Posterior` there. By default `AutoHMC` makes guides of its own
            where they pay, and with False it makes none.
        min_ess: Stop once all that the summary lists has this ESS, and an R-hat under 1.02.
        thin: Transitions per kept draw.
        keep_field: If False, the fields' draws are dropped but for their mean and deviation.
        probes: Points at which each field is recorded and summarised. By default 32 of its nodes.
        quantities: Names and functions of (w, u) that return a UFL functional, a number or a 1D
            array, recorded at each draw. u is as the residual gets it.
            With several PDEs, or many loads, w is the list of their states.
        units: For figures and tables, and stored with the run: by the name of an unknown or a
            quantity, and as "x", "time" and "readings". Nothing is converted.
        log_of: For a field that is a logarithm, the name of what it is the logarithm of, as in
            `{"log_k": "k"}`. Figures and exports then show that, in the units given for it.
        checkpoint_seconds: The longest time between checkpoints.
        progress: Whether rank 0 shows it.
        warn: Whether rank 0 issues the summary's warnings at the end.
    """
    began = time.perf_counter()
    require_posterior(posterior)
    target, solves_before = posterior.target(repeatable=path is not None), posterior.pde_solves
    groups = ChainGroups(target.layout.comm, comm)
    stored = on_root(groups.everyone, lambda: _stored_sampler(path))
    with together(groups.everyone):
        sampler = _checked_sampler(sampler, stored, target.layout.size)
        recipe, rule = sampler.recipe(), None
        warmup = recipe.options.warmup if warmup is None else warmup
        flags = bool(keep_field), probes is not None
        settings = Settings(draws, warmup, chains, seed, thin, *flags).checked()
        makes_guides = recipe.options.makes_guides and guide is not False
        options = replace(recipe.options, warmup=settings.warmup, makes_guides=makes_guides)
        recipe = replace(recipe, options=options)
        target = _with_guides(target, posterior, guide, makes_guides)
        checks.positive("checkpoint_seconds", checkpoint_seconds, or_zero=True)
        if min_ess is not None:
            rule = StoppingRule(
                checks.positive("min_ess", min_ess), settings.chains, settings.draws
            )
        wanted = Quantities(target, quantities)
    kind = from_json(SamplerKind, describe(sampler))
    arguments = kind, settings, path is None, min_ess, [one.name for one in target.cheap_pdes]
    same_everywhere(groups.everyone, "The arguments of sample()", arguments)
    at_first = settings.draws if rule is None else rule.first_count()
    require_room_for(at_first, settings.chains)
    recorder = Recorder(target, probes, wanted, settings.seed)
    about = recorder.about(kind, replace(settings, draws=at_first))
    with together(groups.everyone):
        origin = target.anchor_at_prior_mean()
        row = _example_row(recorder, origin, settings, recipe)
        labels = Labels().updated(units, log_of, about.fields, result_names(row))
        about = replace(about, labels=None if labels == Labels() else labels)
        if groups.count > 1 or path is not None:
            about = replace(about, fingerprint=fingerprint(origin.target, origin, wanted))
            for one in (one for one in target.cheap_pdes if one.name == cheap_pdes.GIVEN):
                about = replace(about, guide=guide_fingerprint(origin, one))
    if about.fingerprint:
        _require_same_problem(groups, about.fingerprint)
    kept = settings.chains * at_first * (settings.keep_field and path is None)
    require_memory(memory_needs(target, recipe, groups, settings.chains, kept), groups)

    signals = (signal.SIGINT,) if path is None else (signal.SIGINT, signal.SIGTERM)
    with catching(*signals) as stop, ExitStack() as held:
        store: Store
        if path is None:
            store = MemoryStore(groups, recorder, about, row)
        else:
            # Zarr is loaded only by those who use it.
            from rmhmc_fenics.runs.disk.store import DiskStore

            store = DiskStore(Path(path), groups, recorder, target.layout, about, row, held)
        bar = Progress(type(sampler).__name__, progress and groups.everyone.rank == 0)
        parts = recipe, settings, recorder, groups, store, stop, checkpoint_seconds, bar
        job = Job(origin.target, *parts)
        if (setup := shared_setup(job, origin, solves_before, began)) is not None:
            job.run(setup, rule)
        run, unmet = _finished(job), None
        if rule and run.draws == settings.draws and rule.judge(run.record)[1] is not None:
            unmet = rule.min_ess
        run.record.notes = replace(run.record.notes, unmet_min_ess=unmet)
        store.note("unmet_min_ess", unmet)

    speaks = groups.everyone.rank == 0
    if stop.signal == signal.SIGTERM:
        if speaks:
            print(
                f"Saved to {path} on SIGTERM. The same call resumes.", file=sys.stderr, flush=True
            )
        raise SystemExit(128 + signal.SIGTERM)
    if speaks and (warn or not run.complete):
        for message in run.summary().warnings:
            warnings.warn(message, SamplingWarning, stacklevel=2)
    return run


def load(
    path: str | os.PathLike,
    comm: MPI.Intracomm | None = None,
    *,
    space: fem.FunctionSpace | Mapping[str, Any] | None = None,
) -> Run:
    """Open a stored run, also one that is unfinished or being written. Collective.

    Args:
        path: As given to `sample`.
        comm: The ranks over which the run's mesh is rebuilt. By default all.
        space: Your own `parameter_space`, for the results to be Functions in it.
    """
    from rmhmc_fenics.runs.disk.reader import open_record

    given = space.values() if isinstance(space, Mapping) else [] if space is None else [space]
    for one in given:
        if one is not float:
            require_space("space", one)
            comm = one.mesh.comm
    return Run(open_record(Path(path), comm or MPI.COMM_WORLD, space))


def _finished(job: Job) -> Run:
    """Return the run, unless any group has an error, which all then raise."""
    try:
        with together(job.groups.everyone):
            if job.error is not None:
                raise job.error
    except Exception as shared:
        if isinstance(job.store, MemoryStore):
            vars(shared)["run"] = Run(job.store.finish())
            shared.add_note("The draws so far are in this error's attribute `run`.")
        raise
    return Run(job.store.finish())


def _stored_sampler(path: str | os.PathLike | None) -> SamplerKind | None:
    return None if path is None else stored_sampler(Path(path).expanduser())


def _checked_sampler(sampler: Sampler | None, stored: SamplerKind | None, size: int) -> Sampler:
    if sampler is None:  # a run of the earlier default goes on as it began
        is_earlier = stored is not None and to_json(stored).items() <= describe(SplitHMC()).items()
        sampler = SplitHMC() if is_earlier else AutoHMC()
    if not isinstance(sampler, Sampler):
        raise TypeError(f"sampler must be one such as SplitHMC(), with brackets, got {sampler!r}")
    sampler.require_size(size)
    return sampler


def _with_guides(
    target: WhitenedTarget, posterior: Posterior, guide: Any, makes_guides: bool
) -> WhitenedTarget:
    """Offer the target the user's guide, and those that can be made of that and of its own PDEs."""
    given = []
    if guide is not None and guide is not False:
        own = guide if isinstance(guide, Posterior) else posterior
        pde = guide.pde if isinstance(guide, Posterior) else guide
        given = [cheap_pdes.given(target.model, pde, own.observations)]
    sources = [*given, None] if makes_guides else []
    made = [one for source in sources for one in cheap_pdes.automatic(target.model, source)]
    return replace(target, cheap_pdes=[*given, *made])


def _example_row(
    recorder: Recorder, point: WhitenedPoint, settings: Settings, recipe: Recipe
) -> Row:
    """Make a row that gives the variables' shapes, and finds a faulty quantity at once."""
    bridge = Bridge() if recipe.records_evidence else None
    row = recorder.stacked([recorder.row(point, Transition(State(point)), Counts(), bridge)], 0, 0)
    dropped = () if settings.keep_field else recorder.fields.distributed
    return {name: value[0] for name, value in row.items() if name not in dropped}


def _require_same_problem(groups: ChainGroups, mine: Fingerprint) -> None:
    reasons = groups.everyone.allgather(problem_difference(groups.everyone.bcast(mine), mine))
    if any(reasons):
        raise ValueError(
            f"The groups in comm must all build the same posterior; of one, {max(reasons)}"
        )
