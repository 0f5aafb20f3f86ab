"""What warm-up chose, and the modes that it found, in words."""

from collections.abc import Iterator

import numpy as np

from rmhmc_fenics.posterior.cheap_pdes import GIVEN
from rmhmc_fenics.runs.draws.labels import counted
from rmhmc_fenics.runs.draws.record import Record

_MATTERS = 0.01  # a lighter mode moves no probability by more than this, and may go unvisited
_FAR_GUIDE = 1.0  # an error at which half of all proposals fail the exact test
_FEW_VISITS = 5  # entries into a mode: from fewer, its share is uncertain by half or more


def choice(record: Record) -> Iterator[str]:
    """Yield the summary's sentences on what warm-up chose and what the search for modes found."""
    if chosen := record.findings.choice:
        leading = f"the {chosen.lifted} best-informed directions"
        leading = "the best-informed direction" if chosen.lifted == 1 else leading
        metric = f"metric that follows the position in {leading}"
        yield f"Warm-up chose HMC with a {metric if chosen.lifted else 'constant metric'}."
        yield (
            f"In {counted(chosen.warmup, 'transition')} it set the step size to "
            f"{chosen.step_size:.2g} and the trajectory length to {chosen.length:.2g}."
        )
    if guide := followed(record):
        yield f"Proposals followed {guide}, and the exact model tested each."
        if GIVEN in (record.findings.guides or ()) and GIVEN not in guide:
            yield f"That promised to be quicker than {GIVEN}."
    elif tried := record.findings.guides:
        best = GIVEN if GIVEN in tried else min(tried, key=tried.__getitem__)
        reason = "is near enough to the exact model, but too little cheaper"
        reason = "is too far from the exact model" if tried[best] > _FAR_GUIDE else reason
        yield f"Proposals followed no guide: {best} {reason}."
    if (found := record.findings.modes) and found.searches:
        searches = counted(found.searches, "search", "es")
        yield f"{searches} for further modes found {len(found.weights) - 1 or 'none'}."


def followed(record: Record) -> str:
    """Name the guide that the chains followed. Those of a named sampler may differ."""
    return " or ".join(dict.fromkeys(cost.guide for cost in record.costs if cost.guide))


def unvisited_modes(record: Record) -> list[int]:
    """List the modes that seem to matter, but that the chains entered too rarely to weigh them."""
    if not record.findings.modes or len(weights := record.findings.modes.weights) == 1:
        return []
    labels = record.read("sample_stats/mode")
    entries = np.bincount(labels[:, 1:][np.diff(labels) != 0], minlength=len(weights))
    return [
        mode
        for mode, weight in enumerate(weights[1:], 1)
        if weight > _MATTERS and entries[mode] < min(_FEW_VISITS, weight * labels.size / 10)
    ]


def reasons(record: Record) -> Iterator[str]:
    """Yield the warnings about a posterior with several modes."""
    if not record.findings.modes or len(weights := record.findings.modes.weights) == 1:
        return
    labels = record.read("sample_stats/mode")
    shares = np.bincount(labels.ravel()) / labels.size
    if missed := unvisited_modes(record):
        yield (
            f"The posterior has several modes: the search found {len(weights)} local minima, and "
            f"jumps to {len(missed)} of them failed. By their Gaussians, those hold "
            f"{sum(weights[mode] for mode in missed):.0%}. Unless trajectories pass between them, "
            "the draws leave them out: compare runs with PCN(around='prior'), or narrow the prior."
        )
    if len(held := shares[shares > _MATTERS / 10]) > 1:
        yield (
            f"The posterior has {len(held)} modes, which hold "
            f"{', '.join(f'{share:.1%}' for share in held)} of the draws. The chains jump between "
            "them, so each has its weight; but a mean or a MAP point describes it poorly."
        )
