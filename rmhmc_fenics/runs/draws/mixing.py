"""ArviZ's convergence diagnostics for the numbers that a run records."""

from dataclasses import dataclass

import numpy as np

from rmhmc_fenics.fem.locate import point_label
from rmhmc_fenics.runs.draws.record import Record
from rmhmc_fenics.runs.draws.variables import LP, ScalarVariables, numbered

_FEWEST_DRAWS = 8


@dataclass(frozen=True)
class Monitored:
    """Labels, and draws by number, chain and draw.

    Attributes:
        names: Of the unknown or the quantity that each is a value of.
        of_fields: How many come first that are values of fields.
        of_unknowns: The same with the scalars and noise levels, which follow.
    """

    labels: list[str]
    names: list[str]
    draws: np.ndarray
    of_fields: int
    of_unknowns: int


def enough(chains: int) -> int:
    """The ESS below which errors and intervals are unreliable."""
    return 100 * min(chains, 4)


def monitored(record: Record) -> Monitored:
    """The probes or coefficients, the scalars, the quantities of interest and the log posterior."""
    of_fields = _field_labels(record)
    scalars = [ScalarVariables.of(name).draws for name in record.scalars]
    others = [name for name in record.small_variables if name.startswith("posterior/")]
    values = {
        name: np.atleast_3d(record.read(name)) for name in [*of_fields, *scalars, *others, LP]
    }
    labels = [
        label
        for name, draws in values.items()
        for label in of_fields.get(name) or numbered(name.split("/")[1], draws.shape[2])
    ]
    counts = [sum(values[name].shape[2] for name in names) for names in (of_fields, scalars)]
    draws = np.moveaxis(np.concatenate(list(values.values()), axis=2), 2, 0)
    owners = {
        variable: name
        for name, own in record.fields.variables.items()
        for variable in (own.probes, own.coefficients)
    }
    names = [owners.get(v, v.split("/")[1]) for v, one in values.items() for _ in one.T]
    return Monitored(labels, names, draws, counts[0], sum(counts))


def _field_labels(record: Record) -> dict[str, list[str]]:
    labels = {}
    for name, own in record.fields.variables.items():
        if own.probe_points in record.constants:
            points = record.constants[own.probe_points]
            widths = np.ptp(points, axis=0)
            resolution = 1e-3 * widths[widths > 1e-6 * widths.max()].min(initial=widths.max())
            labels[own.probes] = [name + point_label(point, resolution) for point in points]
        if own.region_tags in record.constants:
            labels[own.coefficients] = [
                f"{name}[region {t}]" for t in record.constants[own.region_tags]
            ]
    return labels


def diagnostics(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Columns with an entry per number. What is undefined, as for a constant, is NaN."""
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
    # ArviZ takes a spread below 1e-15 for none, whatever the units. A power of two rounds nothing.
    spread, half = 2.0 ** np.frexp(table["std"][moves])[1], draws.shape[2] // 2
    moving = draws[moves] / spread[:, None, None]
    # ArviZ's R-hat wants two chains, so a single one is compared with itself.
    compared = moving if draws.shape[1] > 1 else moving[:, 0, : 2 * half].reshape(-1, 2, half)
    with np.errstate(all="ignore"):
        table["mcse_mean"][moves] = arviz.mcse(moving) * spread
        table["ess_bulk"][moves] = arviz.ess(moving)
        table["ess_tail"][moves] = arviz.ess(moving, method="tail", prob=(0.05, 0.95))
        table["ess_square"][moves] = arviz.ess(
            (moving - moving.mean(axis=(1, 2), keepdims=True)) ** 2
        )
        table["r_hat"][moves] = arviz.rhat(compared)
    return table
