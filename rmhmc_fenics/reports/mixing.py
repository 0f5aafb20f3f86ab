"""ArviZ's convergence diagnostics for the scalars that a run records."""

from dataclasses import dataclass

import numpy as np

from rmhmc_fenics.runs.record import Record
from rmhmc_fenics.runs.recorder import COEFFICIENTS, FIELD, LP, PROBES

_FEWEST_DRAWS = 8


@dataclass(frozen=True)
class Scalars:
    """Labels, and draws by scalar, chain and draw. The first `of_parameter` are values of u."""

    labels: list[str]
    draws: np.ndarray
    of_parameter: int


def scalars(record: Record) -> Scalars:
    """The probes or coefficients, the quantities of interest, and the log posterior."""
    names = [n for n in record.variables.names if n.startswith("posterior/") and n != FIELD]
    labels, columns, of_parameter = [], [], 0
    for name in [*names, LP]:
        values = np.atleast_3d(record.read(name))
        labels += _labels(record, name, values.shape[2])
        columns.append(values)
        of_parameter += values.shape[2] * (name in (PROBES, COEFFICIENTS))
    return Scalars(labels, np.moveaxis(np.concatenate(columns, axis=2), 2, 0), of_parameter)


def _labels(record: Record, name: str, count: int) -> list[str]:
    if name == PROBES:
        points = record.constants["constant_data/probe_points"].round(12) + 0.0
        return [f"u({', '.join(f'{x:.4g}' for x in point)})" for point in points]
    if name == COEFFICIENTS:
        return [f"u[region {tag}]" for tag in record.constants["constant_data/region_tags"]]
    short = name.split("/")[1]
    return [short] if count == 1 else [f"{short}[{index}]" for index in range(count)]


def diagnostics(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Columns with an entry per scalar. What is undefined, as for a constant, is NaN."""
    from arviz_stats.base import array_stats as arviz  # slow to import

    names = ("mean", "std", "mcse_mean", "ess_bulk", "ess_tail", "ess_square", "r_hat")
    table = {name: np.full(len(draws), np.nan) for name in names}
    if not draws.shape[2]:
        return table
    table["mean"], table["std"] = draws.mean(axis=(1, 2)), draws.std(axis=(1, 2))
    # ArviZ would give a chain that never moved a perfect ESS.
    moves = np.isfinite(draws).all(axis=(1, 2)) & (np.ptp(draws, axis=2) > 0).any(axis=1)
    if draws.shape[2] < _FEWEST_DRAWS or not moves.any():
        return table
    moving, half = draws[moves], draws.shape[2] // 2
    # ArviZ's R-hat wants two chains, so a single one is compared with itself.
    compared = moving if draws.shape[1] > 1 else moving[:, 0, : 2 * half].reshape(-1, 2, half)
    with np.errstate(all="ignore"):
        table["mcse_mean"][moves] = arviz.mcse(moving)
        table["ess_bulk"][moves] = arviz.ess(moving)
        table["ess_tail"][moves] = arviz.ess(moving, method="tail", prob=(0.05, 0.95))
        table["ess_square"][moves] = arviz.ess((moving - table["mean"][moves, None, None]) ** 2)
        table["r_hat"][moves] = arviz.rhat(compared)
    return table
