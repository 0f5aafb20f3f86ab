"""A run's results, wherever they are kept, and the interface of the places that keep them."""

# ruff: noqa: B027
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.hyperparameters import CORRELATION_LENGTH, MEAN, STD
from rmhmc_fenics.core.parallel import together
from rmhmc_fenics.core.snapshot import Snapshot
from rmhmc_fenics.fem.numbering import NaturalOrder
from rmhmc_fenics.model.readings.noise import CORRELATION_TIME, NAMES
from rmhmc_fenics.runs.chain import Chain, Cost
from rmhmc_fenics.runs.draws.about import About, Findings, Notes
from rmhmc_fenics.runs.draws.fields import Fields, Moments
from rmhmc_fenics.runs.draws.labels import LENGTH, READING_UNIT, TIME, Labels, Texts
from rmhmc_fenics.runs.draws.variables import FAILURE_KINDS, ScalarVariables, result_names

MAP = "constant_data/map"

_NUMBERS_AT_ONCE = 2**22  # 32 MB of draws in a batch: memory against the number of reads


class Variables(Protocol):
    """A run's arrays by chain and draw. One rank may read them alone."""

    @property
    def names(self) -> list[str]:
        """The variables' names, each as "group/variable"."""

    def read(self, name: str, chain: int, draws: slice, /) -> np.ndarray:
        """Read some draws of a variable other than a field."""

    def read_field(
        self, name: str, chain: int, draws: slice, first: int, columns: np.ndarray
    ) -> np.ndarray:
        """Read some draws of a field, at some of this rank's columns, counted from its `first`."""


@dataclass
class Record:
    """A run's description, findings and draws, from which every report is made.

    Attributes:
        constants: Arrays without chain and draw. A rank has its own part of the MAP point.
        completed: The number of draws in each chain.
        costs: What each chain has spent.
        moments: The fields' running moments, which count draws only in a run that keeps no field.
    """

    fields: Fields
    about: About
    findings: Findings
    constants: dict[str, np.ndarray]
    variables: Variables
    completed: list[int]
    costs: list[Cost]
    moments: Moments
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

    @property
    def hyperparameters(self) -> list[str]:
        """The names of the inferred hyperparameters."""
        return self.scalars[len(self.about.scalars) :]

    def labels(self, units: Texts | None = None, log_of: Texts | None = None) -> Labels:
        """Return the stored units and names, with the given ones laid over them."""
        stored, others = self.about.labels or Labels(), result_names(self.small_variables)
        labels = stored.updated(units, log_of, list(self.fields.orders), others)
        has_units = not any(one.relative for one in self.about.noise)
        sizes = [NAMES[term] for term in ("std", "offset", "drift")]
        implied = dict.fromkeys(sizes, labels.unit(READING_UNIT) * has_units)
        implied |= dict.fromkeys([NAMES["drift_time"], CORRELATION_TIME], labels.unit(TIME))
        for name in self.fields.orders:
            implied[f"{name}_{CORRELATION_LENGTH}"] = labels.unit(LENGTH)
            implied |= {f"{name}_{key}": labels.unit(name) for key in (STD, MEAN)}
        implied = {name: unit for name, unit in implied.items() if name in self.hyperparameters}
        return Labels(implied | labels.units, labels.log_of)

    @property
    def small_variables(self) -> list[str]:
        """The names of all variables by chain and draw, except the fields."""
        return [name for name in self.variables.names if name not in self.fields.distributed]

    @property
    def transitions(self) -> int:
        """The number of transitions after warm-up, in all chains."""
        return len(self.chains) * self.draws * self.about.settings.thin

    def acceptance_rate(self) -> float:
        """Return the share of those transitions that were accepted."""
        return float(self.read("sample_stats/accepted").sum() / (self.transitions or np.nan))

    def failures(self) -> dict[str, int]:
        """Count those transitions that failed, by kind."""
        counts = self.read("sample_stats/failures").sum(axis=(0, 1))
        return dict(zip(FAILURE_KINDS, counts.tolist(), strict=True))

    def pde_solves(self) -> dict[str, int]:
        """Count the PDE solves of each phase."""
        return {
            "setup": self.findings.setup_solves + sum(cost.start_solves for cost in self.costs),
            "warmup": sum(cost.warmup_solves for cost in self.costs),
            "sampling": int(self.read("sample_stats/pde_solves").sum()),
        }

    def cheap_solves(self) -> dict[str, int]:
        """Count the solves of each phase with the guides' PDEs."""
        return {
            "setup": self.findings.setup_cheap_solves,
            "warmup": sum(cost.warmup_cheap_solves for cost in self.costs),
            "sampling": sum(cost.sampling_cheap_solves for cost in self.costs),
        }

    def seconds(self) -> dict[str, float]:
        """Add up the seconds of each phase."""
        return {
            "setup": self.findings.setup_seconds,
            "warmup": sum(cost.warmup_seconds for cost in self.costs),
            "sampling": sum(cost.sampling_seconds for cost in self.costs),
        }

    def map(self, name: str) -> Any:
        """Return an unknown at the MAP point: of a field, this rank's part. Collective."""
        if MAP not in self.constants:
            raise ValueError("This run has no MAP point: its sampler needs none, or was stopped")
        if name in self.fields.orders:
            return self.fields.part(name, self.constants[MAP])
        return np.array((self.findings.map or {})[name])[()]

    def map_point(self) -> list[dict[str, Any]]:
        """Return all unknowns at the MAP point as one draw, or no draw if the run has none."""
        names = [*self.fields.orders, *self.scalars]
        return [{name: self.map(name) for name in names}] if MAP in self.constants else []

    def require_draws(self) -> None:
        """Refuse a run that has no draws."""
        if not self.draws:
            raise ValueError("This run has no draws yet: it stopped before the end of warm-up")

    def require_draw(self, chain: int, draw: int) -> None:
        """Refuse numbers that are not those of a draw."""
        for name, index, count in (("chain", chain, len(self.chains)), ("draw", draw, self.draws)):
            if checks.count(name, index, least=0) >= count:
                raise ValueError(f"{name} must be below {count}, got {index}")

    def require_kept(self, name: str) -> None:
        """Refuse a field whose draws were dropped."""
        if not self.about.settings.keep_field:
            raise ValueError(f"This needs the draws of {name}, but the run had keep_field=False")

    def read_field(self, name: str, chain: int, draws: slice, columns: np.ndarray) -> np.ndarray:
        """Read some draws of a field, at some of this rank's columns."""
        own, first = self.fields.variables[name], self.fields.orders[name].layout.start
        return self.variables.read_field(own.draws, chain, draws, first, columns)

    def each_draw(
        self, fields: Mapping[str, NaturalOrder], scalars: list[str]
    ) -> Iterator[dict[str, Any]]:
        """Yield these unknowns at each draw, chain after chain. Collective."""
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
            self.require_kept(name)

    def read(self, name: str) -> np.ndarray:
        """Read all of a variable other than a field, by chain and draw."""
        return np.array([self.variables.read(name, c, slice(self.draws)) for c in self.chains])

    def batches(self, width: int) -> Iterator[tuple[int, slice]]:
        """Yield chains and ranges of draws, short enough to hold in memory at this width."""
        rows = max(_NUMBERS_AT_ONCE // max(width, 1), 1)
        for chain in self.chains:
            for first in range(0, self.draws, rows):
                yield chain, slice(first, min(first + rows, self.draws))


class Store(ABC):
    """The place where a run's draws go. As it stands here, it keeps nothing to resume from.

    Methods that take a chain or a piece are called by one group of ranks, and the others by all.
    """

    @abstractmethod
    def save_shared(self, name: str, state: tuple[Snapshot, Snapshot]) -> tuple[Snapshot, Snapshot]:
        """Keep the set-up or a stage of warm-up, and return it as a later call would find it."""

    @abstractmethod
    def make_room(self, draws: int) -> None:
        """Make room for this many draws per chain."""

    @abstractmethod
    def write(self, chain: Chain) -> None:
        """Take over the chain's waiting draws."""

    @abstractmethod
    def finish(self) -> Record:
        """Return the run so far, with the draws of all groups."""

    def load_shared(self, name: str) -> tuple[Snapshot, Snapshot] | None:
        """Return what an earlier call saved, in the fields' layout and in that of z."""

    def load_piece(self, name: str) -> Snapshot | None:
        """Return a piece of a set-up that an earlier call did not finish."""

    def save_piece(self, name: str, state: Snapshot) -> None:
        """Keep a piece of the set-up, in the layout of z."""

    def drop_pieces(self) -> None:
        """Remove the pieces of a set-up that is whole."""

    def load_chain(self, chain: int) -> tuple[Snapshot, Snapshot] | None:
        """Return the chain's last checkpoint."""

    def checkpoint(self, chain: Chain) -> None:
        """Keep the state of a chain whose draws have all been written."""

    def note(self, name: str, fact: object) -> None:
        """Keep one of the run's `Notes` for those who open it later."""


def setup_constants(setup: Snapshot) -> dict[str, np.ndarray]:
    """Return the arrays in a set-up's snapshot, under their names in a run's constants."""
    spread = {name: block[0] for name, block in setup.spread.items()}
    return {f"constant_data/{name}": array for name, array in (setup.shared | spread).items()}
