"""Tuning the step size to an acceptance rate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

# Steps lie on a grid, so that rounding errors, which the feedback would amplify, cannot make
# chains on different partitions drift apart.
_GRID = 0.01
_SMALLEST = 1e-8


@dataclass
class StepTuner:
    """Stochastic approximation on the logarithm of the step.

    The gain falls only when the error changes sign (Kesten 1958), so a poor start is left quickly.
    """

    log_step: float
    crossings: int = 0
    last_error: float = 0.0
    log_sum: float = 0.0
    weight: float = 0.0

    @property
    def step(self) -> float:
        """The step to try next."""
        return math.exp(_GRID * round(self.log_step / _GRID))

    def update(self, error: float, largest: float) -> None:
        """Learn from one trajectory's acceptance probability less the wanted one."""
        self.crossings += error * self.last_error < 0
        self.last_error = error
        self.log_step += error / (1 + self.crossings / 2) ** 0.75
        self.log_step = min(max(self.log_step, math.log(_SMALLEST)), math.log(largest))
        self.log_sum += self.crossings * self.log_step
        self.weight += self.crossings

    @classmethod
    def settled(cls, tuners: Sequence["StepTuner"]) -> "StepTuner":
        """At the average of some chains' last window, and ready for changed dynamics."""
        weight, first = sum(one.weight for one in tuners), tuners[0]
        log_step = sum(one.log_step for one in tuners) / len(tuners)
        if weight:
            log_step = sum(one.log_sum for one in tuners) / weight
        return cls(log_step, min(first.crossings, 6), first.last_error)
