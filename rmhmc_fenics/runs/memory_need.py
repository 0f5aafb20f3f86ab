"""Whether a run will fit in the memory of its machines, judged before the set-up."""

import math
import resource
import warnings
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np

from rmhmc_fenics.core.errors import SamplingWarning
from rmhmc_fenics.posterior.whitened import WhitenedTarget
from rmhmc_fenics.runs.groups import ChainGroups
from rmhmc_fenics.samplers.settings.base import Plan

_GB = 1e9
_HOPELESS = 1.5  # times what there is; the estimate is not as far off as that
_BYTES_PER_ENTRY = 24  # of a cell's matrix, in the two further matrices that are held at a time
_VECTORS_OF_SEARCH, _VECTORS_OF_SHEAR, _VECTORS_OF_CHAIN = 120, 270, 30
_COPIES_OF_BATCH = 4


def memory_needs(
    target: WhitenedTarget, plan: Plan, chains: int, draws_in_memory: int
) -> dict[str, float]:
    """The bytes that this rank will add to what it holds, by what a user can change."""
    layout, model = target.layout, target.model
    vector = 8.0 * max(layout.local_size, model.unknowns.layout.local_size)
    pairs = (
        0 if plan.recipe is None else plan.recipe.most_pairs(layout.size, len(model.data.values))
    )
    batch = layout.batches(max(pairs, 1))[0].stop
    cells = (one.space.dofmap for one in model.equations)
    entries = sum(len(one.list) * (one.list.shape[1] * one.bs) ** 2 for one in cells)
    fixed = _COPIES_OF_BATCH * batch + _VECTORS_OF_CHAIN * chains + _VECTORS_OF_SEARCH * bool(pairs)
    return {
        "the mesh": _BYTES_PER_ENTRY * entries + fixed * vector,
        "the metric": pairs * vector,
        "the shear": plan.straightens * _VECTORS_OF_SHEAR * vector,
        "the draws": draws_in_memory * vector,
    }


def require_memory(needs: dict[str, float], groups: ChainGroups) -> None:
    """Warn if the fullest machine may run out, and refuse if it will. Called by all groups."""
    node = groups.everyone.Split_type(MPI.COMM_TYPE_SHARED)
    held, *parts = node.allreduce(np.array([_bytes("/proc/self/status", "VmRSS"), *needs.values()]))
    ranks = node.size
    node.Free()
    room = _room(held, ranks)
    share, room, held, parts = max(
        groups.everyone.allgather(((held + sum(parts)) / room, room, held, parts))
    )
    if share <= 1:
        return
    parts[0] += held
    advice = {
        "the mesh": "use more machines, fewer groups of chains on each, or a coarser mesh",
        "the metric": "SplitHMC(rank=...) keeps fewer vectors",
        "the shear": "SplitHMC(straighten=False) leaves it out",
        "the draws": "give a `path`, or set keep_field=False",
    }
    listed = sorted(zip(parts, needs, strict=True), reverse=True)
    message = (
        f"This run needs about {share * room / _GB:.3g} GB of memory on a machine that has "
        f"{room / _GB:.3g} GB for it: "
        + "; ".join(
            f"{size / _GB:.2g} for {name} ({advice[name]})" for size, name in listed if size
        )
        + "."
    )
    if share > _HOPELESS:
        raise MemoryError(message)
    if groups.everyone.rank == 0:
        warnings.warn(message, SamplingWarning, stacklevel=3)


def _room(held: float, ranks: int) -> float:
    """What this machine's ranks may hold in all. Where Linux's files are absent, any amount."""
    free = _bytes("/proc/meminfo", "MemAvailable") + _bytes("/proc/meminfo", "SwapFree")
    limits = [held + free if free else math.inf]
    if (addresses := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(held + ranks * max(addresses - _bytes("/proc/self/status", "VmSize"), 0))
    with suppress(OSError):  # those of a container or a batch job
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, kinds, group = line.split(":", 2)
            name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(kinds)
            for folder in (Path(group), *Path(group).parents) if name else ():
                with suppress(OSError, ValueError):
                    limits.append(int(Path(f"/sys/fs/cgroup/{kinds}/{folder}/{name}").read_text()))
    return min(limits)


def _bytes(file: str, key: str) -> float:
    with suppress(OSError):
        for line in Path(file).read_text().splitlines():
            if line.startswith(f"{key}:"):
                return 1024.0 * int(line.split()[1])
    return 0.0
