"""Opening a stored run, finished or not."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.errors import SamplingWarning, StorageError
from rmhmc_fenics.core.layout import Layout
from rmhmc_fenics.core.parallel import on_root, shared_comm, together
from rmhmc_fenics.core.records import from_json
from rmhmc_fenics.core.shared_folder import can_see, require_seen_alike
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.fem.numbering import NaturalOrder
from rmhmc_fenics.runs.chain import Cost, totals_in
from rmhmc_fenics.runs.disk import stored_space
from rmhmc_fenics.runs.disk.arrays import Arrays
from rmhmc_fenics.runs.disk.checkpoints import Checkpoint
from rmhmc_fenics.runs.disk.description import read_description
from rmhmc_fenics.runs.disk.lock import require_created
from rmhmc_fenics.runs.draws.about import Findings, Notes
from rmhmc_fenics.runs.draws.fields import Fields, Moments
from rmhmc_fenics.runs.draws.record import Record, setup_constants

type Spaces = fem.FunctionSpace | Mapping[str, Any]


def open_record(path: Path, comm: MPI.Intracomm, given: Spaces | None) -> Record:
    """Open a stored run on the given spaces, or on its own mesh. Collective."""
    comm, path = shared_comm(comm), path.expanduser().absolute()
    require_seen_alike(comm, path, can_see(path / ".zattrs"))
    with together(comm):
        require_created(path)
        about, arrays = read_description(path), Arrays(path)
    if given is None and about.fields:
        with together(comm):
            mesh = [arrays.piece(f"mesh/{n}", comm.rank, comm.size) for n in ("nodes", "cells")]
        given = stored_space.rebuild(comm, about.spaces, *mesh)
    spaces = _by_name({} if given is None else given, about.fields)
    fields = Fields(comm, {name: NaturalOrder(space) for name, space in spaces.items()})
    for name, order in fields.orders.items():
        with together(comm):
            stored = arrays.piece(fields.variables[name].coordinates, comm.rank, comm.size, axis=1)
        same = stored_space.describe(order.space) == about.spaces[name]
        if not (same and order.lies_at(stored)):
            raise StorageError(f"The run at {path} is on another mesh or element than this space.")
    return read_record(path, fields)


def _by_name(given: Spaces, names: list[str]) -> dict[str, fem.FunctionSpace]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    checks.same_names("space", [name for name in given if given[name] is not float], names)
    return {name: given[name] for name in names}


def read_record(path: Path, fields: Fields, most_draws: int | None = None) -> Record:
    """Read a stored run whose spaces are known. The draws stay on disk. Collective."""
    comm, large = fields.comm, {own.coordinates for own in fields.variables.values()}
    with together(comm):
        about, arrays = read_description(path), Arrays(path)
        attributes = arrays.root.attrs.asdict()
        small = [n for n in attributes["constants"] if n not in large and not n.startswith("mesh/")]
        constants = {name: arrays.read(name) for name in small}
    draws = most_draws or about.settings.draws
    about = replace(about, settings=replace(about.settings, draws=draws))
    completed = [min(count, draws) for count in on_root(comm, arrays.completed)]

    setup = _own_snapshot(path, "setup", fields.layout)
    constants |= setup_constants(setup)
    stages = on_root(comm, lambda: len(list(path.glob("checkpoints/warmup-*/manifest.json"))))
    stage = _own_snapshot(path, f"warmup-{stages}", fields.layout)
    findings, notes = from_json(Findings, setup.facts | stage.facts), from_json(Notes, attributes)
    states = [
        _own_snapshot(path, f"chain-{chain}", fields.layout) for chain in range(len(completed))
    ]
    nothing = Cost(), Moments.empty(fields.layout.local_size)
    totals = [totals_in(state) if state.facts else nothing for state in states]
    moments = sum((moments for _, moments in totals), nothing[1])
    costs = [cost for cost, _ in totals]
    return Record(fields, about, findings, constants, arrays, completed, costs, moments, notes)


def _own_snapshot(path: Path, name: str, layout: Layout) -> Snapshot:
    """Read a checkpoint's part in the fields' layout. It is empty if absent or damaged."""
    for _ in range(3):  # a running job may replace it meanwhile
        try:
            return (Checkpoint(path, name, [layout]).load() or [Snapshot()])[0]
        except StorageError as error:
            message = f"{error} Its costs and running moments are left out."
    warnings.warn(message, SamplingWarning, stacklevel=2)
    return Snapshot()
