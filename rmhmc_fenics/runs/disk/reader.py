"""Opening a stored run, finished or not."""

import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from rmhmc_fenics.core.errors import SamplingWarning, StorageError
from rmhmc_fenics.core.parallel import anywhere, on_root, shared_comm, together
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.fem.numbering import NaturalOrder
from rmhmc_fenics.runs.chain import Cost, totals_in
from rmhmc_fenics.runs.disk import stored_space
from rmhmc_fenics.runs.disk.arrays import Arrays
from rmhmc_fenics.runs.disk.checkpoints import Checkpoint
from rmhmc_fenics.runs.disk.description import read_description
from rmhmc_fenics.runs.disk.lock import require_created
from rmhmc_fenics.runs.moments import Moments
from rmhmc_fenics.runs.record import Record, with_setup

_COORDINATES = "constant_data/coordinates"


def open_record(path: Path, comm: MPI.Intracomm, space: fem.FunctionSpace | None) -> Record:
    """A stored run on the given space, or on its own mesh. Collective."""
    comm, path = shared_comm(comm), path.expanduser().absolute()
    with together(comm):
        require_created(path)
        about, arrays = read_description(path), Arrays(path)
        names = ("mesh/nodes", "mesh/cells")
        if comm.rank == 0 and space is None:
            nodes, cells = map(arrays.whole, names)
        else:
            nodes, cells = (np.empty((0, arrays[name].shape[1])) for name in names)
        stored = arrays.whole(_COORDINATES)
    space = space or stored_space.rebuild(comm, about["space"], nodes, cells)
    order = NaturalOrder(space)
    found = order.coordinates()
    same = stored.shape == (len(found), order.layout.size) and np.allclose(
        order.layout.local(stored), found, rtol=0, atol=1e-9 * np.abs(stored).max()
    )
    if anywhere(comm, not same or stored_space.describe(space) != about["space"]):
        raise StorageError(f"The run at {path} is on another mesh or element than this space.")
    return read_record(path, order)


def read_record(path: Path, order: NaturalOrder, most_draws: int | None = None) -> Record:
    """A stored run whose space is known. The draws stay on disk. Collective."""
    comm = order.layout.comm
    with together(comm):
        about, arrays = read_description(path), Arrays(path, order.layout.start)
        small = [n for n in about["constants"] if n != _COORDINATES and not n.startswith("mesh/")]
        constants = {name: arrays.whole(name) for name in small}
    about["settings"]["draws"] = most_draws or about["settings"]["draws"]
    completed = [
        min(count, about["settings"]["draws"]) for count in on_root(comm, arrays.completed)
    ]

    setup = _own_snapshot(path, "setup", order)
    about, constants = with_setup(about, constants, setup or Snapshot())
    states = [_own_snapshot(path, f"chain-{chain}", order) for chain in range(len(completed))]
    nothing = Cost(), Moments.empty(order.layout.local_size)
    totals = [totals_in(state) if state else nothing for state in states]
    moments = sum((moments for _, moments in totals), nothing[1])
    costs = [cost for cost, _ in totals]
    return Record(
        order, about, constants, arrays, completed, costs, moments if moments.count else None
    )


def _own_snapshot(path: Path, name: str, order: NaturalOrder) -> Snapshot | None:
    """The part of a checkpoint that is in the field's layout, if it can be read."""
    for _ in range(3):  # a running job may replace it meanwhile
        try:
            states = Checkpoint(path, name, [order.layout]).load()
            return states and states[0]
        except StorageError as error:
            message = f"{error} Its costs and running moments are left out."
    warnings.warn(message, SamplingWarning, stacklevel=2)
    return None
