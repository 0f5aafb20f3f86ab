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
