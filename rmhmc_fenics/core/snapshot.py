"""State in a form that can be written to disk and read back on any number of ranks."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rmhmc_fenics.core.layout import Block


@dataclass
class Snapshot:
    """Named values of three kinds.

    Attributes:
        facts: What JSON can hold.
        shared: Arrays that are the same on every rank.
        spread: Blocks, whose columns are split over the ranks evenly and in natural order.
    """

    facts: dict[str, Any] = field(default_factory=dict)
    shared: dict[str, np.ndarray] = field(default_factory=dict)
    spread: dict[str, Block] = field(default_factory=dict)

    def arrays(self) -> dict[str, np.ndarray]:
        """Both kinds, in C's order: the order decides that of BLAS's sums, and so the last bits."""
        return {k: np.ascontiguousarray(v) for k, v in (self.shared | self.spread).items()}

    def add(self, name: str, part: "Snapshot") -> None:
        """Take in another, under a name."""
        self.facts[name] = part.facts
        self.shared |= {f"{name}/{key}": array for key, array in part.shared.items()}
        self.spread |= {f"{name}/{key}": block for key, block in part.spread.items()}

    def part(self, name: str) -> "Snapshot":
        """The inverse of `add`."""
        shared, spread = (
            {
                key[len(name) + 1 :]: array
                for key, array in kind.items()
                if key.startswith(f"{name}/")
            }
            for kind in (self.shared, self.spread)
        )
        return Snapshot(self.facts.get(name, {}), shared, spread)


type Memo = Callable[[str, Callable[[], Snapshot]], Snapshot]
"""Does a named piece of work, or gives what it came to before the job was killed."""


def unsaved(name: str, work: Callable[[], Snapshot]) -> Snapshot:
    """The `Memo` that keeps nothing."""
    return work()
