"""A run's results, wherever they are kept, and the interface of the places that keep them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.fem.numbering import NaturalOrder
from rmhmc_fenics.runs.chain import Chain, Cost
from rmhmc_fenics.runs.moments import Moments

MAP = "constant_data/map"
EIGENVALUES = "constant_data/eigenvalues"

_NUMBERS_AT_ONCE = 2**22


class Variables(Protocol):
    """Arrays by chain and draw. Reading is not collective."""

    @property
    def names(self) -> list[str]:
        """Each as "group/variable"."""

    def read(self, name: str, chain: int, draws: slice) -> np.ndarray:
        """Some draws of a variable other than the field."""

    def read_field(self, chain: int, draws: slice, columns: np.ndarray) -> np.ndarray:
        """Some draws of the field, at some of this rank's columns, counted from its first."""


@dataclass
class Record:
    """All that is known of a run.

    Attributes:
        about: The settings, the sampler and the set-up's facts, as JSON would hold them.
        constants: Arrays without chain and draw. Of the MAP point, this rank's part.
        completed: The draws of each chain.
        costs: Of each chain.
        moments: The running ones of a run that keeps no field, if they can be read.
    """

    order: NaturalOrder
    about: dict[str, Any]
    constants: dict[str, np.ndarray]
    variables: Variables
    completed: list[int]
    costs: list[Cost]
    moments: Moments | None

    def __post_init__(self) -> None:
        # Unfinished chains differ in length. Use the rectangle of them with the most draws.
        sizes = {n: n * sum(other >= n for other in self.completed) for n in self.completed}
        self.draws = max(sorted(sizes), key=sizes.__getitem__)
        self.chains = [chain for chain, n in enumerate(self.completed) if n >= self.draws]

    def read(self, name: str) -> np.ndarray:
        """A whole variable other than the field, by chain and draw."""
        return np.array([self.variables.read(name, c, slice(self.draws)) for c in self.chains])

    def batches(self, width: int) -> Iterator[tuple[int, slice]]:
        """Chains and ranges of draws, short enough to hold in memory at this width."""
        rows = max(_NUMBERS_AT_ONCE // max(width, 1), 1)
        for chain in self.chains:
            for first in range(0, self.draws, rows):
                yield chain, slice(first, min(first + rows, self.draws))


class Store(Protocol):
    """Where a run's draws go. The first two methods and the last are called by all groups."""

    def load_setup(self) -> tuple[Snapshot, Snapshot] | None:
        """The set-up of an earlier call, in the field's layout and in that of z."""

    def save_setup(self, state: tuple[Snapshot, Snapshot]) -> tuple[Snapshot, Snapshot]:
        """Keep the set-up, and return it as a later call would find it."""

    def load_chain(self, chain: int) -> tuple[Snapshot, Snapshot] | None:
        """The chain's last checkpoint."""

    def write(self, chain: Chain) -> None:
        """Take over the chain's waiting draws."""

    def checkpoint(self, chain: Chain) -> None:
        """Keep the state of a chain whose draws have all been written."""

    def finish(self) -> Record:
        """The draws of all groups."""


def with_setup(about: dict, constants: dict, setup: Snapshot) -> tuple[dict, dict]:
    """A run's facts and constants, with those of its set-up added."""
    spread = {name: block[0] for name, block in setup.spread.items()}
    arrays = {f"constant_data/{name}": array for name, array in (setup.shared | spread).items()}
    return about | setup.facts, constants | arrays
