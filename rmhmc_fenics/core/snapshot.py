"""State in a form that can be written to disk and read back on any number of ranks."""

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
