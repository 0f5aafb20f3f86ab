"""From a problem's file to its stored run, its report and its exports."""

import math
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import rmhmc_fenics as rf
from rmhmc_fenics.core import checks, limits
from rmhmc_fenics.core.parallel import on_root
from rmhmc_fenics.files.readings.read import PassedOverWarning
from rmhmc_fenics.runs.disk.arrays import Arrays
from rmhmc_fenics.runs.draws.about import require_room_for
from rmhmc_fenics_cli import results
from rmhmc_fenics_cli.problem.model import SECTIONS, Model
from rmhmc_fenics_cli.problem.refinement import checked_posterior, still_holding
from rmhmc_fenics_cli.problem.table import Table, read_toml
from rmhmc_fenics_cli.ranks import WORLD, plain_errors, say, to_the_end
from rmhmc_fenics_cli.status import Status

_SAMPLING = "draws", "min_ess", "chains", "seed", "warmup", "thin", "keep_field", "probes"


def invert(file: Path, out: Path | None, draws: int | None) -> Status:
    """Sample the problem in a TOML file, and write its report and exports. Collective."""
    with plain_errors():
        problem = read_toml(file, (*SECTIONS, "sampling"))
        folder = out or file.with_name(f"{file.stem}-results")
        sampling = problem.table("sampling", (*_SAMPLING, "guide", "ranks_per_chain"))
        settings, is_guided = _settings(sampling), sampling.get("guide", bool, True)
        if "guide" in problem and not is_guided:
            raise sampling.error("guide", "is false, but there is a table [guide].")
        settings |= {} if draws is None else {"draws": checks.count("--draws", draws)}
        with sampling.blamed("draws"):
            at_first = min(
                settings["draws"], (settings["min_ess"] or math.inf) / settings["chains"]
            )
            require_room_for(math.ceil(at_first), settings["chains"])
        side_by_side = math.gcd(WORLD.size, settings["chains"])  # by default as many as can be
        per_group = sampling.count("ranks_per_chain", WORLD.size // side_by_side)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", rf.SamplingWarning)
            warnings.simplefilter("ignore", PassedOverWarning)  # the outline lists those columns
            model = Model(problem, MPI.Intracomm(WORLD.Split(WORLD.rank // per_group)))
            say(model.outline())
            posterior = checked_posterior(model)
            settings["guide"] = is_guided and model.guide(posterior.pde)
        of_model = list(dict.fromkeys(str(warning.message) for warning in caught))
        for warning in of_model:
            say(f"Warning: {warning}", is_warning=True)

        path, labels = folder / results.STORE, model.labels()
        run = rf.sample(posterior, comm=WORLD, path=path, warn=False, **settings, **labels)
        of_model += still_holding(run.record.notes.model_warnings, of_model)
        notes: dict[str, Any] = {"model_warnings": of_model, "used_cells": model.used_cells()}
    with to_the_end(), plain_errors():
        run.record.notes = replace(run.record.notes, **notes)
        on_root(WORLD, partial(_store, notes, path))
        summary = on_root(WORLD, run.summary)
        say(summary)
        if not run.complete:
            say(f"Stopped. The same command resumes {path}.")
            return Status.INTERRUPTED
        if WORLD.rank < per_group:  # every group has the whole run, and the first one writes
            results.export(run, folder)
            run.plot_report(folder / "report.png")
    say(f"The report is {folder / 'report.png'}, and the tables and the fields are beside it.")
    return Status.UNTRUSTED if summary.warnings else Status.OK


def _store(notes: dict[str, Any], path: Path) -> None:
    for name, note in notes.items():
        Arrays(path, "r+").set_attribute(name, note)


def _settings(sampling: Table) -> dict[str, Any]:
    return {
        "draws": sampling.count("draws", 5000),
        "min_ess": sampling.number("min_ess", 400, least=0) or None,
        "chains": sampling.count("chains", 2, most=limits.CHAINS),
        "seed": sampling.count("seed", 1, least=0),
        "warmup": sampling.count("warmup", None, least=0, most=limits.TRANSITIONS),
        "thin": sampling.count("thin", 1, most=limits.TRANSITIONS),
        "keep_field": sampling.get("keep_field", bool, True),
        "probes": sampling.numbers("probes", None),
    }
