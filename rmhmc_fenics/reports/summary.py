"""A run in numbers and words."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rmhmc_fenics.reports import costs, data_warnings, html, modes, run_warnings
from rmhmc_fenics.runs.draws import mixing
from rmhmc_fenics.runs.draws.labels import labelled
from rmhmc_fenics.runs.draws.record import Record

_MOST_PARAMETER_ROWS = 12
_FORMATS = {"std": ".3g", "mcse_mean": ".2g", "r_hat": ".3f"}


@dataclass(frozen=True, repr=False)
class Summary:
    """Print it, or read its fields.

    Attributes:
        table: For each probe, coefficient, scalar, quantity and "lp": mean, std, mcse_mean,
            ess_bulk, ess_tail, ess_square (the bulk ESS of the squared deviation) and r_hat.
        min_ess: The least ess_bulk or ess_square of the unknowns and the noise levels.
        max_r_hat: The largest rank-normalised R-hat.
        warnings: Empty for a healthy run.
        title: The sampler and the run's size.
        units: Of the table's rows that have one.
    """

    table: dict[str, dict[str, float]]
    min_ess: float
    max_r_hat: float
    acceptance_rate: float
    failures: dict[str, int]
    pde_solves: dict[str, int]
    seconds: dict[str, float]
    warnings: list[str]
    title: str
    units: dict[str, str]
    _shown: list[str]
    _choice: list[str]

    def __repr__(self) -> str:
        rows = [["", *self._columns], *self._rows()]
        width = max(len(row[0]) for row in rows)
        lines = [self.title]
        for label, mean, *cells in rows:
            lines.append(f"{label:<{width}}{mean:>13}{''.join(f'{cell:>11}' for cell in cells)}")
        warnings = (f"Warning: {warning}" for warning in self.warnings)
        wrapped = (textwrap.fill(one, 100, subsequent_indent="  ") for one in warnings)
        return "\n".join([*lines, *self._notes(), *wrapped])

    def _repr_html_(self) -> str:
        header = ["", *self._columns]
        return html.table(self.title, header, self._rows(), self._notes(), self.warnings)

    @property
    def _columns(self) -> list[str]:
        return list(self.table[self._shown[0]])

    def _rows(self) -> Iterator[list[str]]:
        for label in self._shown:
            row, unit = self.table[label], self.units.get(label)
            yield [
                labelled(label, unit),
                f"{row['mean']:.{_digits(row['mean'], row['std'])}g}",
                *(f"{row[name]:{_FORMATS.get(name, '.0f')}}" for name in self._columns[1:]),
            ]

    def _notes(self) -> list[str]:
        hidden = len(self.table) - len(self._shown)
        failures = [f"{count} {kind}" for kind, count in self.failures.items() if count]
        return [
            *[f"({hidden} better-mixing field values are only in .table and in exports)"]
            * bool(hidden),
            *self._choice,
            f"Acceptance {self.acceptance_rate:.2f}, min ESS {self.min_ess:.0f}, "
            f"max R-hat {self.max_r_hat:.3f}, failures: {', '.join(failures) or 'none'}",
            "PDE solves: "
            + ", ".join(f"{count:,} {phase}" for phase, count in self.pde_solves.items())
            + f"; {self.pde_solves['sampling'] / self.min_ess:,.1f} per effective draw",
            "Seconds: " + ", ".join(f"{time:.1f} {phase}" for phase, time in self.seconds.items()),
        ]


def summarise(record: Record) -> Summary:
    """Not collective."""
    monitored = mixing.monitored(record)
    columns, labels = mixing.diagnostics(monitored.draws), _distinct(monitored.labels)
    sizes = np.minimum(columns["ess_bulk"], columns["ess_square"])[: monitored.of_unknowns]
    slowest = np.sort(np.argsort(sizes[: monitored.of_fields])[:_MOST_PARAMETER_ROWS])
    min_ess = float(np.fmin.reduce(sizes))
    name, units = record.about.sampler.name, map(record.labels().unit, monitored.names)
    return Summary(
        {
            label: {name: float(column[row]) for name, column in columns.items()}
            for row, label in enumerate(labels)
        },
        min_ess,
        float(np.fmax.reduce(columns["r_hat"])),
        costs.acceptance_rate(record),
        costs.failures(record),
        costs.pde_solves(record),
        costs.seconds(record),
        [
            *run_warnings.reasons(record, labels, columns, min_ess),
            *modes.reasons(record),
            *data_warnings.reasons(record),
        ],
        f"{name}: {len(record.chains)} chain(s) of {record.draws} draws",
        {label: unit for label, unit in zip(labels, units, strict=True) if unit},
        [labels[row] for row in slowest] + labels[monitored.of_fields :],
        modes.choice(record),
    )


def _digits(mean: float, std: float) -> int:
    """Enough to show a mean to a tenth of its deviation."""
    with np.errstate(all="ignore"):
        return int(np.clip(np.nan_to_num(np.log10(np.abs(mean) / std)) + 3, 4, 14))


def _distinct(labels: list[str]) -> list[str]:
    """Probes can agree in the digits shown."""
    return [
        label if labels.count(label) == 1 else f"{label} #{row}" for row, label in enumerate(labels)
    ]
