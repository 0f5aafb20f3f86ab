"""What the default sampler chose, and the modes that it found, in words."""

from collections.abc import Iterator

import numpy as np

from rmhmc_fenics.runs.draws.record import Record

_MATTERS = 0.01  # a mode's weight
_FEW_VISITS = 5


def choice(record: Record) -> list[str]:
    """Lines for the summary."""
    chosen, found = record.findings.choice, record.findings.modes
    if not (chosen and found):
        return []
    count = len(found.weights)
    searched = f"; {found.searches} searches found {count} peak(s)"
    return [
        f"Chosen in a warm-up of {chosen.warmup}: a moving metric in {chosen.lifted} "
        f"direction(s), steps of {chosen.step_size:.2g}, a length of {chosen.length:.2g}"
        + searched
        * bool(found.searches)
    ]


def unvisited_modes(record: Record) -> list[int]:
    """Those that seem to matter, but that the chains entered too rarely to be weighed."""
    weights = record.findings.modes.weights if record.findings.modes else [1.0]
    if len(weights) == 1:
        return []
    labels = record.read("sample_stats/mode")
    entries = np.bincount(labels[:, 1:][np.diff(labels) != 0], minlength=len(weights))
    return [
        mode
        for mode, weight in enumerate(weights[1:], 1)
        if weight > _MATTERS and entries[mode] < min(_FEW_VISITS, weight * labels.size / 10)
    ]


def reasons(record: Record) -> Iterator[str]:
    """The warnings."""
    weights = record.findings.modes.weights if record.findings.modes else [1.0]
    if len(weights) == 1 or not record.draws:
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
