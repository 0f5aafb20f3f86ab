"""Whether a run will fit in the memory of its machines, judged before the set-up."""

import math
import resource
import warnings
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np

from rmhmc_fenics.core.errors import SamplingWarning
from rmhmc_fenics.core.parallel import anywhere
from rmhmc_fenics.model.protocol import Equations
from rmhmc_fenics.posterior.whitened import WhitenedTarget
from rmhmc_fenics.runs.groups import ChainGroups
from rmhmc_fenics.samplers.recipes.base import Recipe

_GB = 1e9  # bytes, as the message counts them
_HOPELESS = 1.5  # times what there is, which leaves room for the estimate's error
_BYTES_PER_ENTRY = 12  # of a cell's matrix, in one assembled matrix: a value and an index
# Rough counts of the vectors that are alive at once. Higher ones warn sooner, at times wrongly.
_VECTORS_OF_SEARCH, _VECTORS_OF_CHAIN = 120, 30
_VECTORS_OF_SHEAR, _VECTORS_TO_FIT_SHEAR = 80, 190
_COPIES_OF_BATCH = 4  # a block of solves has its directions, sources, states and images


def memory_needs(
    target: WhitenedTarget, recipe: Recipe, groups: ChainGroups, chains: int, draws_in_memory: int
) -> dict[str, float]:
    """Estimate the most bytes that this rank will add, by the things that a user can change."""
    layout, model, sets_up = target.layout, target.model, groups.owns(0) and bool(recipe.metric)
    latent, field = 8.0 * layout.local_size, 8.0 * model.unknowns.layout.local_size
    pairs = recipe.metric.most_pairs(layout.size, len(model.data.values)) if recipe.metric else 0
    # Each PDE has its ∂R/∂u, and the shear takes one block of a Hessian at a time.
    entries = [_coupling_entries(one) for one in model.equations]
    work = _COPIES_OF_BATCH * layout.batches(max(pairs, 1))[0].stop * field
    work += _VECTORS_OF_SEARCH * latent + _BYTES_PER_ENTRY * sum(entries)
    fit = _VECTORS_TO_FIT_SHEAR * field + _BYTES_PER_ENTRY * max(entries)
    return {
        "the mesh": sets_up * work + _VECTORS_OF_CHAIN * len(groups.chains(chains)) * field,
        "the metric": pairs * latent,
        "the guides": len(target.cheap_pdes) * pairs * latent,
        "the shear": recipe.options.straightens * (_VECTORS_OF_SHEAR * latent + sets_up * fit),
        "the draws": draws_in_memory * field,
    }


def _coupling_entries(equations: Equations) -> int:
    widths = [space.dofmap.list.shape[1] for space in equations.unknowns.fields.values()]
    return equations.space.dofmap.list.size * equations.space.dofmap.bs * sum(widths)


def require_memory(needs: dict[str, float], groups: ChainGroups) -> None:
    """Warn if the fullest machine may run out, and refuse if it will. Called by all groups."""
    node = groups.everyone.Split_type(MPI.COMM_TYPE_SHARED)
    held, *parts = node.allreduce(np.array([_bytes("/proc/self/status", "VmRSS"), *needs.values()]))
    ranks = node.size
    node.Free()
    room = _room(held, ranks)
    # Only the draws are certain: a set-up may end early, or have been stored.
    is_hopeless = anywhere(groups.everyone, held + parts[-1] > _HOPELESS * room)
    fullest = max(groups.everyone.allgather(((held + sum(parts)) / room, room, held, parts)))
    share, room, held, parts = fullest
    if share <= 1:
        return
    parts[0] += held
    advice = {
        "the mesh": "use more machines, fewer groups of chains on each, or a coarser mesh",
        "the metric": "SplitHMC(rank=...) keeps fewer vectors",
        "the guides": "guide=False leaves them out",
        "the shear": "SplitHMC(straighten=False) leaves it out",
        "the draws": "give a `path`, or set keep_field=False",
    }
    listed = sorted(zip(parts, needs, strict=True), reverse=True)
    message = (
        f"This run needs up to {share * room / _GB:.3g} GB of memory on a machine that has "
        f"{room / _GB:.3g} GB for it: "
        + "; ".join(
            f"{size / _GB:.2g} for {name} ({advice[name]})" for size, name in listed if size
        )
        + "."
    )
    if is_hopeless:
        raise MemoryError(message)
    if groups.everyone.rank == 0:
        warnings.warn(message, SamplingWarning, stacklevel=3)


def _room(held: float, ranks: int) -> float:
    """Return the bytes that this machine's ranks may hold. Outside Linux that is any amount."""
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
