"""State in a form that can be written to disk and read back on any number of ranks."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, get_args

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

    @classmethod
    def of(cls, *records: Any) -> "Snapshot":
        """Hold the fields of some dataclasses under their names, but for those that are None."""
        state = cls()
        for record in records:
            for one in fields(record):
                if (value := getattr(record, one.name)) is None:
                    continue
                is_spread = Block in (one.type, *get_args(one.type))
                whole = state.shared if isinstance(value, np.ndarray) else state.facts
                (state.spread if is_spread else whole)[one.name] = value
        return state

    def record[R](self, kind: type[R]) -> R:
        """Rebuild a dataclass. A field that an older format lacks takes its default."""
        # Arrays come in C's order, which decides that of BLAS's sums, and so the last bits.
        arrays, names = self.shared | self.spread, [one.name for one in fields(kind)]  # type: ignore[arg-type]
        found = {name: np.ascontiguousarray(arrays[name]) for name in names if name in arrays}
        return kind(**found, **{name: self.facts[name] for name in names if name in self.facts})

    def __or__(self, other: "Snapshot") -> "Snapshot":
        arrays = self.shared | other.shared, self.spread | other.spread
        return Snapshot(self.facts | other.facts, *arrays)

    def add(self, name: str, part: "Snapshot") -> None:
        """Take in another snapshot, under a name."""
        self.facts[name] = part.facts
        self.shared |= {f"{name}/{key}": array for key, array in part.shared.items()}
        self.spread |= {f"{name}/{key}": block for key, block in part.spread.items()}

    def part(self, name: str) -> "Snapshot":
        """Return the snapshot that was added under this name."""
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
    """Do the work, as a `Memo` that keeps nothing."""
    return work()


def remembered[R](memo: Memo, name: str, kind: type[R], work: Callable[[], R]) -> R:
    """Pass work whose result is a dataclass through a memo."""
    return memo(name, lambda: Snapshot.of(work())).record(kind)
