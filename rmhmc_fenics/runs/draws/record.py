"""A run's results, wherever they are kept, and the interface of the places that keep them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.hyperparameters import NOISE_STD
from rmhmc_fenics.core.parallel import together
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.fem.numbering import NaturalOrder
from rmhmc_fenics.model.readings.noise import CORRELATION_TIME
from rmhmc_fenics.runs.chain import Chain, Cost
from rmhmc_fenics.runs.draws.about import About, Findings, Notes
from rmhmc_fenics.runs.draws.fields import Fields
from rmhmc_fenics.runs.draws.labels import READING_UNIT, TIME, Labels, Texts
from rmhmc_fenics.runs.draws.moments import Moments
from rmhmc_fenics.runs.draws.variables import ScalarVariables, result_names

MAP = "constant_data/map"

_NUMBERS_AT_ONCE = 2**22


class Variables(Protocol):
    """Arrays by chain and draw. Reading is not collective."""

    @property
    def names(self) -> list[str]:
        """Each as "group/variable"."""

    def read(self, name: str, chain: int, draws: slice) -> np.ndarray:
        """Some draws of a variable other than a field."""

    def read_field(
        self, name: str, chain: int, draws: slice, first: int, columns: np.ndarray
    ) -> np.ndarray:
        """Some draws of a field, at some of this rank's columns, counted from its `first`."""


@dataclass
class Record:
    """All that is known of a run.

    Attributes:
        constants: Arrays without chain and draw. Of the fields' MAP point, this rank's part.
        completed: The draws of each chain.
        costs: Of each chain.
        moments: The running ones of a run that keeps no field, if they can be read.
    """

    fields: Fields
    about: About
    findings: Findings
    constants: dict[str, np.ndarray]
    variables: Variables
    completed: list[int]
    costs: list[Cost]
    moments: Moments | None
    notes: Notes = field(default_factory=Notes)

    def __post_init__(self) -> None:
        # Unfinished chains differ in length. Use the rectangle of them with the most draws.
        sizes = {n: n * sum(other >= n for other in self.completed) for n in self.completed}
        self.draws = max(sorted(sizes), key=sizes.__getitem__)
        self.chains = [chain for chain, n in enumerate(self.completed) if n >= self.draws]

    @property
    def scalars(self) -> list[str]:
        """The names of the scalar unknowns, and then of the inferred hyperparameters."""
        scored = result_names(self.variables.names, "unconstrained_posterior")
        return list(dict.fromkeys(self.about.scalars + scored))

    def labels(self, units: Texts | None = None, log_of: Texts | None = None) -> Labels:
        """Those that were stored, and over them the given ones."""
        stored, others = self.about.labels or Labels(), result_names(self.small_variables)
        labels = stored.updated(units, log_of, list(self.fields.orders), others)
        has_units = not any(one.relative for one in self.about.noise)
        implied = {
            NOISE_STD: labels.unit(READING_UNIT) * has_units,
            CORRELATION_TIME: labels.unit(TIME),
        }
        return Labels(implied | labels.units, labels.log_of)

    @property
    def small_variables(self) -> list[str]:
        """All by chain and draw but the fields."""
        return [name for name in self.variables.names if name not in self.fields.distributed]

    def map(self) -> np.ndarray:
        """Of all fields, end to end."""
        if MAP not in self.constants:
            raise ValueError("This run has no MAP point: its sampler needs none, or was stopped")
        return self.constants[MAP]

    def map_point(self) -> list[dict[str, Any]]:
        """See `prediction.Draws`."""
        if MAP not in self.constants:
            return []
        fields = {name: self.fields.part(name, self.map()) for name in self.fields.orders}
        return [(self.findings.map or {}) | fields]

    def require_draws(self) -> None:
        """Refuse a run that has none."""
        if not self.draws:
            raise ValueError("This run has no draws yet: it stopped before the end of warm-up")

    def require_draw(self, chain: int, draw: int) -> None:
        """Refuse numbers that are not those of a draw."""
        for name, index, count in (("chain", chain, len(self.chains)), ("draw", draw, self.draws)):
            if checks.count(name, index, least=0) >= count:
                raise ValueError(f"{name} must be below {count}, got {index}")

    def read_field(self, name: str, chain: int, draws: slice, columns: np.ndarray) -> np.ndarray:
        """Some draws of a field, at some of this rank's columns."""
        own, first = self.fields.variables[name], self.fields.orders[name].layout.start
        return self.variables.read_field(own.draws, chain, draws, first, columns)

    def each_draw(
        self, fields: Mapping[str, NaturalOrder], scalars: list[str]
    ) -> Iterator[dict[str, Any]]:
        """See `prediction.Draws`."""
        self._require_unknowns(fields, scalars)
        values = {name: self.read(ScalarVariables.of(name).draws) for name in scalars}
        columns = {name: np.arange(order.layout.local_size) for name, order in fields.items()}
        for chain, draws in self.batches(self.fields.layout.size // self.fields.comm.size):
            with together(self.fields.comm):
                batch = {
                    name: self.read_field(name, chain, draws, columns[name]) for name in fields
                }
            batch |= {name: rows[self.chains.index(chain), draws] for name, rows in values.items()}
            for row in range(draws.stop - draws.start):
                yield {name: rows[row] for name, rows in batch.items()}

    def _require_unknowns(self, fields: Mapping[str, NaturalOrder], scalars: list[str]) -> None:
        lacking = (fields.keys() - self.fields.orders.keys()) | (set(scalars) - set(self.scalars))
        if lacking:
            raise ValueError(f"This run has no draws of {', '.join(sorted(lacking))}")
        for name, order in fields.items():
            if not order.matches(self.fields.orders[name]):
                raise ValueError(
                    f"This run's {name} is on another mesh or element than the posterior's, or on "
                    "other ranks. Open it with load(path, space=pde.parameter_space)."
                )
            if self.fields.variables[name].draws not in self.variables.names:
                raise ValueError(
                    "Predictions need the fields' draws, but this run had keep_field=False"
                )

    def read(self, name: str) -> np.ndarray:
        """A whole variable other than a field, by chain and draw."""
        return np.array([self.variables.read(name, c, slice(self.draws)) for c in self.chains])

    def batches(self, width: int) -> Iterator[tuple[int, slice]]:
        """Chains and ranges of draws, short enough to hold in memory at this width."""
        rows = max(_NUMBERS_AT_ONCE // max(width, 1), 1)
        for chain in self.chains:
            for first in range(0, self.draws, rows):
                yield chain, slice(first, min(first + rows, self.draws))


class Store(Protocol):
    """Where a run's draws go. Unless they take a chain or a piece, all groups call its methods."""

    def load_shared(self, name: str) -> tuple[Snapshot, Snapshot] | None:
        """An earlier call's set-up or stage of warm-up, in the fields' layout and in that of z."""

    def save_shared(self, name: str, state: tuple[Snapshot, Snapshot]) -> tuple[Snapshot, Snapshot]:
        """Keep one, and return it as a later call would find it."""

    def load_piece(self, name: str) -> Snapshot | None:
        """A piece of a set-up that an earlier call did not finish. Called by the first group."""

    def save_piece(self, name: str, state: Snapshot) -> None:
        """Keep one, in the layout of z. Called by the first group."""

    def drop_pieces(self) -> None:
        """Remove them all."""

    def make_room(self, draws: int) -> None:
        """Ask for more draws per chain."""

    def load_chain(self, chain: int) -> tuple[Snapshot, Snapshot] | None:
        """The chain's last checkpoint."""

    def write(self, chain: Chain) -> None:
        """Take over the chain's waiting draws."""

    def checkpoint(self, chain: Chain) -> None:
        """Keep the state of a chain whose draws have all been written."""

    def note(self, name: str, fact: object) -> None:
        """Keep a fact about the finished run for those who open it later."""

    def finish(self) -> Record:
        """The draws of all groups."""


def setup_constants(setup: Snapshot) -> dict[str, np.ndarray]:
    """Return the arrays in a set-up's snapshot, under their names in a run's constants."""
    spread = {name: block[0] for name, block in setup.spread.items()}
    return {f"constant_data/{name}": array for name, array in (setup.shared | spread).items()}
