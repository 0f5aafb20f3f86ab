"""State in a form that can be written to disk and read back on any number of ranks."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, get_args

import numpy as np

from rmhmc_fenics.core.layout import Block, Layout
from rmhmc_fenics.core.records import from_json, key_of, to_json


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
        """Hold the fields of some records, but for None, and for layouts."""
        state = cls()
        for record in filter(None, records):
            for one in fields(record):
                if (value := getattr(record, one.name)) is None or isinstance(value, Layout):
                    continue
                is_spread = Block in (one.type, *get_args(one.type))
                whole = state.shared if isinstance(value, np.ndarray) else state.facts
                stored: Any = to_json(value) if is_dataclass(value) else value
                (state.spread if is_spread else whole)[key_of(one)] = stored
        return state

    def record[R](self, kind: type[R], **others: Any) -> R:
        """Rebuild a record, with these other fields. What an older format lacks has its default."""
        # C's order is restored, since the order decides that of BLAS's sums, and so the last bits.
        arrays = {k: np.ascontiguousarray(v) for k, v in (self.shared | self.spread).items()}
        return from_json(kind, self.facts | arrays | others)

    def add(self, name: str, part: "Snapshot") -> None:
        """Take in another snapshot, under a name."""
        self.facts[name] = part.facts
        self.shared |= {f"{name}/{key}": array for key, array in part.shared.items()}
        self.spread |= {f"{name}/{key}": block for key, block in part.spread.items()}

    def part(self, name: str) -> "Snapshot":
        """Return the snapshot that was added under this name."""
        prefix = f"{name}/"
        shared, spread = (
            {key.removeprefix(prefix): x for key, x in kind.items() if key.startswith(prefix)}
            for kind in (self.shared, self.spread)
        )
        return Snapshot(self.facts.get(name, {}), shared, spread)


class Memo:
    """Does the named pieces of a long set-up. A subclass keeps them, to go on after a kill."""

    def __call__[R](self, name: str, kind: type[R], work: Callable[[], R]) -> R:
        """Return the record that `work` makes, or that it made before the job was killed."""
        return work()
