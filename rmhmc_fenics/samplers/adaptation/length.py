"""Choosing the trajectory's length by the effective draws that it gives per step.

Warm-up runs trajectories past the present length and notes, at marks along the way, where the
watched values have got to and whether that point would be accepted. Every length up to the last
mark can then be judged from the same trajectories, for the values and for their squares. A U-turn
rule sees the values only: it picks half a period, after which the squares have not moved at all.
"""

import numpy as np

MARKS = 16
REACH = 2.0
"""The last mark, in present lengths."""
JITTER = 0.2
"""Lengths vary by this share either way, against resonance."""

_WORST_SHARE = 0.15
# One draw's autocorrelation understates slow mixing, so a longer length wins if it is this close.
_TIE = 1.1
_SLOW = 3.0  # draws per effective draw


def best_mark(starts: np.ndarray, ends: np.ndarray, chances: np.ndarray, costs: np.ndarray) -> int:
    """The mark with the least cost per effective draw of the slowest values.

    Args:
        starts: The watched values at the start of each trajectory.
        ends: The same by trajectory, mark and value.
        chances: The acceptance probability by trajectory and mark.
        costs: The steps taken to each mark.
    """
    centre = starts.mean(axis=0)
    starts, ends = starts - centre, ends - centre
    spread = np.mean(starts**2, axis=0)
    before = np.concatenate([starts, starts**2 - spread], axis=-1)[:, None]
    after = np.concatenate([ends, ends**2 - spread], axis=-1)
    weights = chances[:, :, None]
    jumps = np.sum(weights * (after - before) ** 2, axis=0)
    variances = np.sum((2 - weights) * before**2 + weights * after**2, axis=0)
    decorrelation = jumps / np.maximum(variances, np.finfo(float).tiny)

    marks = np.arange(1, MARKS + 1)
    within = np.abs(marks - marks[:, None]) <= JITTER * marks[:, None]
    mixture = within / within.sum(axis=1, keepdims=True)
    slowest = np.sort(mixture @ decorrelation, axis=1)
    slowest = slowest[:, : max(1, int(_WORST_SHARE * slowest.shape[1]))].mean(axis=1)
    draws = np.maximum(2 / np.maximum(slowest, 1e-9) - 1, 1.0)
    price = (mixture @ costs) * draws
    tie = _TIE if draws[np.argmin(price)] > _SLOW else 1.0
    return int(np.flatnonzero(price <= tie * price.min())[-1])
