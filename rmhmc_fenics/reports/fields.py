"""Statistics of one field in bounded memory, and their export to ParaView."""

import os
from collections.abc import Sequence
from functools import partial

import numpy as np
from dolfinx import fem
from scipy import sparse

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.parallel import same_everywhere, together, total
from rmhmc_fenics.fem.evaluation import evaluation_matrix
from rmhmc_fenics.fem.spaces import owned, require_same_space
from rmhmc_fenics.fem.vtk import write_pvd
from rmhmc_fenics.prior.level_set import LevelSetPrior, same_phases
from rmhmc_fenics.runs.draws.fields import Moments, unpacked
from rmhmc_fenics.runs.draws.record import MAP, Record

_NUMBERS_FOR_QUANTILES = 2**23  # 64 MB held at once: memory against passes over the draws


class FieldDraws:
    """The draws of one field. All methods are collective, and most return this rank's columns."""

    def __init__(self, record: Record, name: str) -> None:
        self.record, self.name, self._own = record, name, record.fields.variables[name]
        self.order, self.is_kept = record.fields.orders[name], record.about.settings.keep_field
        self._comm, self._columns = record.fields.comm, np.arange(self.order.layout.local_size)
        self._read = partial(record.read_field, name)

    def at(self, points: np.ndarray, tolerance: float | None) -> np.ndarray:
        """Return the draws at points, on every rank."""
        record = self.record
        same_everywhere(self._comm, "points", points.tobytes())
        if not self.is_kept:
            return self._at_probes(points)
        matrix = self._matrix_at(points, tolerance)
        columns = np.unique(matrix.indices)
        weights = matrix[:, columns]
        values = np.zeros((len(record.completed), record.draws, len(points)))
        with together(self._comm):
            for chain, draws in record.batches(len(columns)):
                values[chain, draws] = self._read(chain, draws, columns) @ weights.T
        return total(self._comm, values[record.chains])

    def probabilities(
        self, prior: LevelSetPrior, points: np.ndarray | None, tolerance: float | None
    ) -> dict[str, fem.Function | np.ndarray]:
        """Return the probability of each phase of a level set: as a Function, or at points."""
        if not isinstance(prior, LevelSetPrior):
            raise TypeError(f"prior must be the field's LevelSetPrior, got {type(prior).__name__}")
        order, had, at = self.order, self.record.about.phases.get(self.name), None
        label = "The run's space (which load takes as `space`)"
        require_same_space(label, order.space, prior.space)
        if not same_phases(had, prior.describe()):
            raise ValueError(f"This is not the prior that the run had. Its phases were {had}.")
        levels = order.to_dofs.apply_transpose(np.array([owned(one) for one in prior.levels]))
        if points is not None:
            same_everywhere(self._comm, "points", points.tobytes())
            at = self._matrix_at(points, tolerance)
            levels = total(self._comm, levels @ at.T)
        shares = -np.diff(self._shares_above(levels, at), axis=0, prepend=1.0, append=0.0) + 0.0
        pairs = zip(prior.phases, shares, strict=True)
        return {n: order.function(p, f"{n}_probability") if at is None else p for n, p in pairs}

    def one(self, chain: int, draw: int) -> np.ndarray:
        """Return one draw."""
        same_everywhere(self._comm, "chain and draw", (chain, draw))
        self.record.require_kept(self.name)
        self.record.require_draw(chain, draw)
        with together(self._comm):
            return self._read(self.record.chains[chain], slice(draw, draw + 1), self._columns)[0]

    def whole(self) -> np.ndarray:
        """Return all columns of all draws, on every rank."""
        self.record.require_kept(self.name)
        with together(self._comm):
            parts = self._by_chain(self._columns)
        return np.array([self.order.layout.gather(part) for part in parts])

    def moments(self) -> Moments:
        """Return the mean and the spread of the draws."""
        record = self.record
        record.require_draws()
        if not self.is_kept:
            if not (joined := record.moments).count:
                raise ValueError("This run kept no field, and its running moments cannot be read")
            parts = (record.fields.part(self.name, row) for row in (joined.mean, joined.squares))
            return Moments(joined.count, *parts)
        result = Moments.empty(len(self._columns))
        with together(self._comm):
            for chain, draws in record.batches(len(self._columns)):
                result += Moments.of(self._read(chain, draws, self._columns))
        return result

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        """Return the quantiles of the draws, with a row for each level."""
        record, levels = self.record, list(map(checked_level, levels))
        record.require_draws()
        record.require_kept(self.name)
        width = max(_NUMBERS_FOR_QUANTILES // (len(record.chains) * record.draws), 1)
        result = np.empty((len(levels), len(self._columns)))
        with together(self._comm):
            for first in range(0, len(self._columns), width):
                columns = self._columns[first : first + width]
                stack = np.vstack(self._by_chain(columns))
                result[:, columns] = np.quantile(stack, levels, 0, overwrite_input=True)
        return result

    def _matrix_at(self, points: np.ndarray, tolerance: float | None) -> sparse.csr_array:
        order = self.order
        return evaluation_matrix(order.space, points, order.index, order.layout, 0, tolerance)

    def _shares_above(self, levels: np.ndarray, at: sparse.csr_array | None) -> np.ndarray:
        """Return the share of the draws above each row of levels: everywhere, or at points."""
        record, counts = self.record, np.zeros(levels.shape)
        record.require_kept(self.name)
        record.require_draws()
        widest = max(self._comm.allgather(max(levels.shape[1], len(self._columns))))
        for chain, draws in record.batches(widest):
            with together(self._comm):
                values = self._read(chain, draws, self._columns)
            values = values if at is None else total(self._comm, values @ at.T)
            counts += [np.sum(values > level, axis=0) for level in levels]
        return counts / (len(record.chains) * record.draws)

    def _by_chain(self, columns: np.ndarray) -> list[np.ndarray]:
        draws = slice(0, self.record.draws)
        return [self._read(chain, draws, columns) for chain in self.record.chains]

    def _at_probes(self, points: np.ndarray) -> np.ndarray:
        probes = self.record.constants.get(self._own.probe_points, np.empty((0, points.shape[1])))
        matches = np.isclose(points[:, None, : probes.shape[1]], probes, 1e-12, 0).all(axis=2)
        if not matches.any(axis=1).all():
            raise ValueError(
                f"This run had keep_field=False, so {self.name} is known at its probes only"
            )
        return self.record.read(self._own.probes)[..., matches.argmax(axis=1)]


def checked_level(level: float) -> float:
    """Return the level of a quantile, or refuse one that is not from 0 to 1."""
    if checks.positive("A quantile's level", level, or_zero=True) > 1:
        raise ValueError(f"A quantile's level must be from 0 to 1, got {level}")
    return level


def write_fields(
    field: FieldDraws, path: str | os.PathLike, extra: Sequence[fem.Function], levels: list[float]
) -> None:
    """Write one data set with all that the run can give of one field. Collective."""
    record, name, order = field.record, field.name, field.order
    for function in extra:
        require_same_space("An extra field", function.function_space, order.space)
    moments = field.moments()
    named = {"mean": moments.mean, "std": moments.std()}
    if MAP in record.constants:
        named["map"] = record.map(name)
    if field.is_kept and levels:
        rows = field.quantiles(levels)
        named |= {f"quantile_{level:g}": row for level, row in zip(levels, rows, strict=True)}
    if physical := record.labels().log_of.get(name):
        # The exponential of a quantile is the quantile of the exponential.
        kinds = {label: label for label in named} | {"mean": "geometric_mean", "std": "factor"}
        named |= {f"{physical}_{kind}": np.exp(named[label]) for label, kind in kinds.items()}
    functions = [order.function(values, label) for label, values in named.items()]
    domain = order.space.mesh
    if (is_used := unpacked(domain, record.notes.used_cells.get(name))) is not None:
        flags = fem.Function(fem.functionspace(domain, ("DG", 0)), name="is_used")
        flags.x.array[flags.function_space.dofmap.list[: len(is_used), 0]] = is_used
        flags.x.scatter_forward()
        functions.append(flags)
    write_pvd(order.layout.comm, path, [(0.0, [*functions, *extra])])
