"""ArviZ's convergence diagnostics of a run, and the rule that stops it once they are good."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from rmhmc_fenics.fem.locate import point_label
from rmhmc_fenics.runs.draws.record import Record
from rmhmc_fenics.runs.draws.variables import LP, numbered, result_names

# The customary 1.01 is for one quantity. Among dozens, a healthy run often has one above it.
HIGH_R_HAT = 1.05
_FEWEST_DRAWS = 8  # ArviZ needs four in a chain, and a single chain is cut in two
GOOD_R_HAT = 1.02  # between the customary 1.01, for one number, and the summary's warning
_FIRST_CHECK = 50  # draws per chain: an ESS from fewer is too uncertain to stop on
_GROWTH = 1.06  # from one count to the next: draws past the aim against the number of checks
_AIM = 0.9  # of the draws that seem needed: the least of many ESS's is low in a short run


@dataclass(frozen=True)
class Monitored:
    """The numbers whose mixing is judged: their labels, and draws by number, chain and draw.

    Attributes:
        names: The unknown or the quantity that each number is a value of.
        of_fields: How many of the numbers are values of fields. They come first.
        of_unknowns: That count with the scalars and hyperparameters, which follow them.
    """

    labels: list[str]
    names: list[str]
    draws: np.ndarray
    of_fields: int
    of_unknowns: int


@dataclass(frozen=True)
class Diagnostics:
    """The columns of the summary's table. What is undefined, as for a constant, is NaN."""

    mean: np.ndarray
    std: np.ndarray
    mcse_mean: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    ess_square: np.ndarray
    r_hat: np.ndarray


def enough(chains: int) -> int:
    """Return the ESS below which errors and intervals are unreliable."""
    return 100 * min(chains, 4)


def monitored(record: Record) -> Monitored:
    """Collect the probes or coefficients, the scalars, the quantities and the log posterior."""
    of_fields = {variable: (name, own) for variable, name, own in _field_labels(record)}
    others = [f"posterior/{n}" for n in (*record.scalars, *result_names(record.small_variables))]
    labels, names, draws = list[str](), list[str](), []
    for variable in dict.fromkeys([*of_fields, *others, LP]):
        draws.append(np.atleast_3d(record.read(variable)))
        short = variable.split("/")[1]
        name, own = of_fields.get(variable) or (short, numbered(short, draws[-1].shape[2]))
        labels += own
        names += [name] * len(own)
    first, scalars = (sum(map(names.count, kind)) for kind in (record.about.fields, record.scalars))
    stack = np.moveaxis(np.concatenate(draws, axis=2), 2, 0)
    return Monitored(labels, names, stack, first, first + scalars)


def _field_labels(record: Record) -> Iterator[tuple[str, str, list[str]]]:
    """Yield each variable that holds values of a field, the field's name, and their labels."""
    for name, own in record.fields.variables.items():
        if (points := record.constants.get(own.probe_points)) is not None:
            widths = np.ptp(points, axis=0)
            resolution = 1e-3 * widths[widths > 1e-6 * widths.max()].min(initial=widths.max())
            yield own.probes, name, [name + point_label(point, resolution) for point in points]
        if (tags := record.constants.get(own.region_tags)) is not None:
            yield own.coefficients, name, [f"{name}[region {tag}]" for tag in tags]


def diagnostics(draws: np.ndarray) -> Diagnostics:
    """Compute the diagnostics of draws that are by number, chain and draw."""
    from arviz_stats.base import array_stats as arviz  # slow to import

    table = Diagnostics(*(np.full(len(draws), np.nan) for _ in fields(Diagnostics)))
    if not draws.shape[2]:
        return table
    table.mean[:], table.std[:] = draws.mean(axis=(1, 2)), draws.std(axis=(1, 2))
    # ArviZ would give a chain that never moved a perfect ESS.
    moves = np.isfinite(draws).all(axis=(1, 2)) & (np.ptp(draws, axis=2) > 0).any(axis=1)
    if draws.shape[2] < _FEWEST_DRAWS or not moves.any():
        return table
    # ArviZ takes a spread below 1e-15 for none, whatever the units. A power of two rounds nothing.
    spread, half = 2.0 ** np.frexp(table.std[moves])[1], draws.shape[2] // 2
    moving = draws[moves] / spread[:, None, None]
    # ArviZ's R-hat wants two chains, so a single one is compared with itself.
    compared = moving if draws.shape[1] > 1 else moving[:, 0, : 2 * half].reshape(-1, 2, half)
    with np.errstate(all="ignore"):
        table.mcse_mean[moves] = arviz.mcse(moving) * spread
        table.ess_bulk[moves] = arviz.ess(moving)
        table.ess_tail[moves] = arviz.ess(moving, method="tail", prob=(0.05, 0.95))
        squares = (moving - moving.mean(axis=(1, 2), keepdims=True)) ** 2
        table.ess_square[moves] = arviz.ess(squares)
        table.r_hat[moves] = arviz.rhat(compared)
    return table


@dataclass(frozen=True)
class StoppingRule:
    """The rule that every monitored number, and its square, has `min_ess` and a good R-hat."""

    min_ess: float
    chains: int
    most_draws: int

    def first_count(self) -> int:
        """Return the number of draws per chain at which the rule is first asked."""
        return self._count_from(self.min_ess / self.chains)

    def judge(self, record: Record) -> tuple[float, int | None]:
        """Return the least ESS so far, and the draws at which to ask again, or None to stop."""
        table = diagnostics(monitored(record).draws)
        ess = float(np.nan_to_num(np.fmin.reduce([*table.ess_bulk, *table.ess_square])))
        # So that a run that has stopped is not warned of a low ESS.
        tails = np.nan_to_num(np.fmin.reduce(table.ess_tail), nan=np.inf)
        lack = max(self.min_ess / max(ess, 1), min(self.min_ess, enough(self.chains)) / tails)
        if lack <= 1 and not np.fmax.reduce(table.r_hat) > GOOD_R_HAT:
            return ess, None
        return ess, self._count_from(record.draws * np.clip(_AIM * lack, 1.03, 3.0))

    def _count_from(self, draws: float) -> int:
        place = math.ceil(math.log(max(draws / _FIRST_CHECK, 1.0), _GROWTH))
        return min(round(_FIRST_CHECK * _GROWTH**place), self.most_draws)
