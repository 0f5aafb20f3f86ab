"""What an adapter is: it observes a window's moves, and then changes the tuning."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rmhmc_fenics.approximation.mixture import Mixture
from rmhmc_fenics.core.layout import Block
from rmhmc_fenics.core.options import Options
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.samplers.kernels.kernel import Move
from rmhmc_fenics.samplers.tuning import Stage, Tuning

_FEWEST_NOTES = 10  # of one kind in a window; fewer would be mostly noise


@dataclass
class Notes:
    """What adapters have noted in one window. A note is a NamedTuple of numbers or arrays.

    Attributes:
        sums: The sums of the noted positions and of their gradients, which are too long to list.
        columns: The notes, by the names of their fields, which no two kinds may share.
    """

    sums: Block
    columns: dict[str, list] = field(default_factory=dict)

    def add(self, note: NamedTuple) -> None:
        """Keep a note."""
        for name, entry in zip(note._fields, note, strict=True):
            self.columns.setdefault(name, []).append(entry)

    def stacked[N: Any](self, kind: type[N], fewest: int = _FEWEST_NOTES) -> N | None:
        """Return all notes of a kind as one, with a row for each, unless there are too few."""
        columns = [np.array(self.columns.get(name, [])) for name in kind._fields]
        return kind(*columns) if len(columns[0]) >= fewest else None

    @classmethod
    def pooled(cls, *states: Snapshot) -> "Notes":
        """Join the notes in the snapshots of some chains."""
        notes = cls(np.sum([state.spread["sums"] for state in states], axis=0))
        for state in states:
            for name, rows in state.part("notes").shared.items():
                notes.columns.setdefault(name, []).extend(rows)
        return notes


@dataclass(frozen=True)
class Adapter:
    """The base of all adapters, which changes nothing. They hold no state of their own."""

    mixture: Mixture
    options: Options
    solve_cost: float

    def observe(self, move: Move, stage: Stage, tuning: Tuning, notes: Notes) -> Tuning:
        """Take notes of a kernel's move, and return the chain's tuning for the next one."""
        return tuning

    def apply(self, stage: Stage, tuning: Tuning, notes: Notes, chains: list[Tuning]) -> Tuning:
        """Return the tuning for the next window, from the pooled notes and the chains' tunings."""
        return tuning
