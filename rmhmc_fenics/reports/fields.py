"""Statistics of one field, in bounded memory."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.parallel import same_everywhere, together, total
from rmhmc_fenics.fem.evaluation import evaluation_matrix
from rmhmc_fenics.runs.draws.moments import Moments
from rmhmc_fenics.runs.draws.record import Record

_NUMBERS_FOR_QUANTILES = 2**23


class FieldDraws:
    """All methods are collective, and return this rank's columns unless they say otherwise.

    Attributes:
        is_kept: Whether the run has the field's draws.
        phases: The description of its prior, if that is a level set.
    """

    def __init__(self, record: Record, name: str) -> None:
        self._record, self._name, self._own = record, name, record.fields.variables[name]
        self.order = record.fields.orders[name]
        self._comm, self._columns = record.fields.comm, np.arange(self.order.layout.local_size)
        self.phases = record.about.phases.get(name)
        self.is_kept = self._own.draws in record.variables.names

    def at(self, points: np.ndarray, tolerance: float | None) -> np.ndarray:
        """The draws at points, on every rank."""
        record = self._record
        if not self.is_kept:
            same_everywhere(self._comm, "points", points.tobytes())
            return self._at_probes(points)
        matrix = self.matrix_at(points, tolerance)
        columns = np.unique(matrix.indices)
        weights = matrix[:, columns]
        values = np.zeros((len(record.completed), record.draws, len(points)))
        with together(self._comm):
            for chain, draws in record.batches(len(columns)):
                values[chain, draws] = self._read(chain, draws, columns) @ weights.T
        return total(self._comm, values[record.chains])

    def matrix_at(self, points: np.ndarray, tolerance: float | None) -> sparse.csr_array:
        """What takes a draw to its values at points."""
        same_everywhere(self._comm, "points", points.tobytes())
        order = self.order
        return evaluation_matrix(order.space, points, order.index, order.layout, 0, tolerance)

    def shares_above(self, levels: np.ndarray, at: sparse.csr_array | None = None) -> np.ndarray:
        """For each row of levels, the share of the draws above it: everywhere, or at points."""
        record, counts = self._record, np.zeros(levels.shape)
        self._require_kept()
        record.require_draws()
        widest = max(self._comm.allgather(max(levels.shape[1], len(self._columns))))
        for chain, draws in record.batches(widest):
            with together(self._comm):
                values = self._read(chain, draws, self._columns)
            values = values if at is None else total(self._comm, values @ at.T)
            counts += [np.sum(values > level, axis=0) for level in levels]
        return counts / (len(record.chains) * record.draws)

    def one(self, chain: int, draw: int) -> np.ndarray:
        """One draw."""
        same_everywhere(self._comm, "chain and draw", (chain, draw))
        self._require_kept()
        self._record.require_draw(chain, draw)
        with together(self._comm):
            return self._read(self._record.chains[chain], slice(draw, draw + 1), self._columns)[0]

    def whole(self) -> np.ndarray:
        """All columns of all draws, on every rank."""
        self._require_kept()
        with together(self._comm):
            parts = self._by_chain(self._columns)
        return np.array([self.order.layout.gather(part) for part in parts])

    def moments(self) -> Moments:
        """Its mean and spread."""
        record = self._record
        record.require_draws()
        if not self.is_kept:
            if (joined := record.moments) is None:
                raise ValueError("This run kept no field, and its running moments cannot be read")
            parts = (record.fields.part(self._name, row) for row in (joined.mean, joined.squares))
            return Moments(joined.count, *parts)
        result = Moments.empty(len(self._columns))
        with together(self._comm):
            for chain, draws in record.batches(len(self._columns)):
                result += Moments.of(self._read(chain, draws, self._columns))
        return result

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        """A row for each level."""
        record, levels = self._record, list(map(checked_level, levels))
        record.require_draws()
        if not self.is_kept:
            raise ValueError("Quantiles need the field's draws, but this run had keep_field=False")
        width = max(_NUMBERS_FOR_QUANTILES // (len(record.chains) * record.draws), 1)
        result = np.empty((len(levels), len(self._columns)))
        with together(self._comm):
            for first in range(0, len(self._columns), width):
                columns = self._columns[first : first + width]
                stack = np.vstack(self._by_chain(columns))
                result[:, columns] = np.quantile(stack, levels, 0, overwrite_input=True)
        return result

    def map(self) -> np.ndarray:
        """The MAP point."""
        return self._record.fields.part(self._name, self._record.map())

    def _read(self, chain: int, draws: slice, columns: np.ndarray) -> np.ndarray:
        return self._record.read_field(self._name, chain, draws, columns)

    def _by_chain(self, columns: np.ndarray) -> list[np.ndarray]:
        draws = slice(0, self._record.draws)
        return [self._read(chain, draws, columns) for chain in self._record.chains]

    def _require_kept(self) -> None:
        if not self.is_kept:
            raise ValueError("This run had keep_field=False, so it has no draws of the field")

    def _at_probes(self, points: np.ndarray) -> np.ndarray:
        probes = self._record.constants.get(self._own.probe_points, np.empty((0, points.shape[1])))
        matches = np.isclose(points[:, None, : probes.shape[1]], probes, 1e-12, 0).all(axis=2)
        if not matches.any(axis=1).all():
            raise ValueError(
                f"This run had keep_field=False, so {self._name} is known at its probes only"
            )
        return self._record.read(self._own.probes)[..., matches.argmax(axis=1)]


def checked_level(level: float) -> float:
    """The level of a quantile."""
    if checks.positive("A quantile's level", level, or_zero=True) > 1:
        raise ValueError(f"A quantile's level must be from 0 to 1, got {level}")
    return level
