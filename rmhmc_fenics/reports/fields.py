"""Statistics of the field, in bounded memory. All functions are collective."""

from collections.abc import Sequence

import numpy as np

from rmhmc_fenics.core import checks
from rmhmc_fenics.core.parallel import same_everywhere, together, total
from rmhmc_fenics.fem.evaluation import evaluation_matrix
from rmhmc_fenics.runs.moments import Moments
from rmhmc_fenics.runs.record import Record
from rmhmc_fenics.runs.recorder import FIELD, PROBES

_NUMBERS_FOR_QUANTILES = 2**23


def has_field(record: Record) -> bool:
    """Whether the field's draws were kept."""
    return FIELD in record.variables.names


def at(record: Record, points: np.ndarray, tolerance: float | None) -> np.ndarray:
    """The draws at points."""
    order = record.order
    same_everywhere(order.layout.comm, "points", points.tobytes())
    if not has_field(record):
        return _at_probes(record, points)
    matrix = evaluation_matrix(order.space, points, order.index, order.layout, 0, tolerance)
    columns = np.unique(matrix.indices)
    weights = matrix[:, columns]
    values = np.zeros((len(record.completed), record.draws, len(points)))
    with together(order.layout.comm):
        for chain, draws in record.batches(len(columns)):
            values[chain, draws] = record.variables.read_field(chain, draws, columns) @ weights.T
    return total(order.layout.comm, values[record.chains])


def one_draw(record: Record, chain: int, draw: int) -> np.ndarray:
    """This rank's columns of it."""
    layout = record.order.layout
    same_everywhere(layout.comm, "chain and draw", (chain, draw))
    if not has_field(record):
        raise ValueError("This run had keep_field=False, so it has no draws of the field")
    for name, index, count in (("chain", chain, len(record.chains)), ("draw", draw, record.draws)):
        if checks.count(name, index, least=0) >= count:
            raise ValueError(f"{name} must be below {count}, got {index}")
    rows, columns = slice(draw, draw + 1), np.arange(layout.local_size)
    with together(layout.comm):
        return record.variables.read_field(record.chains[chain], rows, columns)[0]


def moments(record: Record) -> Moments:
    """Of this rank's columns."""
    _require_draws(record)
    if not has_field(record):
        if record.moments is None:
            raise ValueError("This run kept no field, and its running moments cannot be read")
        return record.moments
    columns = np.arange(record.order.layout.local_size)
    result = Moments.empty(len(columns))
    with together(record.order.layout.comm):
        for chain, draws in record.batches(len(columns)):
            result += Moments.of(record.variables.read_field(chain, draws, columns))
    return result


def quantiles(record: Record, levels: Sequence[float]) -> np.ndarray:
    """Of this rank's columns, a row for each level."""
    for level in levels:
        if checks.positive("A quantile's level", level, or_zero=True) > 1:
            raise ValueError(f"A quantile's level must be from 0 to 1, got {level}")
    _require_draws(record)
    if not has_field(record):
        raise ValueError("Quantiles need the field's draws, but this run had keep_field=False")
    size, draws = record.order.layout.local_size, slice(0, record.draws)
    width = max(_NUMBERS_FOR_QUANTILES // (len(record.chains) * record.draws), 1)
    result = np.empty((len(levels), size))
    with together(record.order.layout.comm):
        for first in range(0, size, width):
            columns = np.arange(first, min(first + width, size))
            parts = [record.variables.read_field(chain, draws, columns) for chain in record.chains]
            result[:, columns] = np.quantile(np.vstack(parts), levels, 0, overwrite_input=True)
    return result


def _require_draws(record: Record) -> None:
    if not record.draws:
        raise ValueError("This run has no draws yet: it stopped before the end of warm-up")


def _at_probes(record: Record, points: np.ndarray) -> np.ndarray:
    probes = record.constants.get("constant_data/probe_points", np.empty((0, points.shape[1])))
    matches = np.isclose(points[:, None, : probes.shape[1]], probes, rtol=1e-12, atol=0).all(axis=2)
    if not matches.any(axis=1).all():
        raise ValueError("This run had keep_field=False, so u is known at its probes only")
    return record.read(PROBES)[..., matches.argmax(axis=1)]
