"""A run in numbers and words, as text and as a notebook's table."""

import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np

from rmhmc_fenics.reports import data_warnings, modes, run_warnings
from rmhmc_fenics.runs.draws import mixing
from rmhmc_fenics.runs.draws.labels import counted, labelled
from rmhmc_fenics.runs.draws.record import Record

_MOST_PARAMETER_ROWS = 12  # values of fields that are printed, so that the table fits on a screen
_FORMATS = {"std": ".3g", "mcse_mean": ".2g", "r_hat": ".3f"}
# Without these classes a notebook would typeset what stands between two dollar signs.
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"


@dataclass(frozen=True, repr=False)
class Summary:
    """A run's diagnostics, costs and warnings. Print it, or read its fields.

    Attributes:
        table: For each probe, coefficient, scalar, quantity and "lp": mean, std, mcse_mean,
            ess_bulk, ess_tail, ess_square (the bulk ESS of the squared deviation) and r_hat.
        min_ess: The least ess_bulk or ess_square of the unknowns and the hyperparameters.
        max_r_hat: The largest rank-normalised R-hat.
        warnings: The reasons not to trust the run. A healthy one has none.
        title: The sampler and the run's size.
        units: The unit of each row of the table that has one.
        guide: The words for the cheap model that proposals followed, or "" if there was none.
        cheap_solves: The solves of each phase with a guide's PDEs, which `pde_solves` lacks.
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
    guide: str
    cheap_solves: dict[str, int]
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
        return html_table(self.title, header, self._rows(), self._notes(), self.warnings)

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

    def _notes(self) -> Iterator[str]:
        if hidden := len(self.table) - len(self._shown):
            yield f"(.table and exports also hold {counted(hidden, 'better-mixing field value')}.)"
        yield from self._choice
        failed = ", ".join(f"{count} {kind}" for kind, count in self.failures.items() if count)
        failed = f"these proposals failed: {failed}" if failed else "no proposal failed"
        yield f"The acceptance rate is {self.acceptance_rate:.2f}, and {failed}."
        yield (
            f"The least effective sample size (min ESS) is {self.min_ess:.0f}, and the largest "
            f"R-hat is {self.max_r_hat:.3f}."
        )
        setup, warmup, sampling = (
            f"{counted(count, 'PDE solve')} and {self.seconds[phase]:.1f} s"
            for phase, count in self.pde_solves.items()
        )
        each = self.pde_solves["sampling"] / self.min_ess
        yield f"The set-up took {setup}, and warm-up {warmup}."
        yield f"Sampling took {sampling}, or {each:,.1f} solves per effective draw."
        if any(self.cheap_solves.values()):
            setup, warmup, sampling = (f"{count:,}" for count in self.cheap_solves.values())
            yield f"Besides, guides took {setup}, {warmup} and {sampling} cheap ones."


def title(record: Record) -> str:
    """Name a run's sampler and its size."""
    size = f"{counted(len(record.chains), 'chain')} of {counted(record.draws, 'draw')}"
    return f"{record.about.sampler.name}: {size}"


def summarise(record: Record) -> Summary:
    """Compute a run's diagnostics and warnings. One rank may do so alone."""
    monitored = mixing.monitored(record)
    columns, labels = mixing.diagnostics(monitored.draws), distinct(monitored.labels)
    sizes = np.minimum(columns.ess_bulk, columns.ess_square)[: monitored.of_unknowns]
    slowest = np.sort(np.argsort(sizes[: monitored.of_fields])[:_MOST_PARAMETER_ROWS])
    min_ess, units = float(np.fmin.reduce(sizes)), map(record.labels().unit, monitored.names)
    return Summary(
        {
            label: {name: float(column[row]) for name, column in vars(columns).items()}
            for row, label in enumerate(labels)
        },
        min_ess,
        float(np.fmax.reduce(columns.r_hat)),
        record.acceptance_rate(),
        record.failures(),
        record.pde_solves(),
        record.seconds(),
        list(run_warnings.reasons(record, labels, columns, min_ess)),
        title(record),
        {label: unit for label, unit in zip(labels, units, strict=True) if unit},
        modes.followed(record),
        record.cheap_solves(),
        [labels[row] for row in slowest] + labels[monitored.of_fields :],
        [*modes.choice(record), *data_warnings.notes(record)],
    )


def _digits(mean: float, std: float) -> int:
    """Return enough digits to show a mean to a tenth of its deviation."""
    with np.errstate(all="ignore"):
        return int(np.clip(np.nan_to_num(np.log10(np.abs(mean) / std)) + 3, 4, 14))


def distinct(labels: list[str]) -> list[str]:
    """Number the labels that are alike, since probes can agree in the digits shown."""
    counts = Counter(labels)
    return [label if counts[label] == 1 else f"{label} #{row}" for row, label in enumerate(labels)]


def html_table(
    caption: str,
    header: Sequence[str],
    rows: Iterable[Sequence[str]],
    notes: Iterable[str],
    warnings: Iterable[str],
) -> str:
    """Return a table whose rows begin with their names, and below it the notes and warnings."""
    lines = [f'<div class="{_NO_MATHEMATICS}"><table>', _tagged("caption", [caption])]
    lines += [f"<tr>{_tagged('th', header)}</tr>"] if header else []
    lines += [f"<tr>{_tagged('th', row[:1])}{_tagged('td', row[1:])}</tr>" for row in rows]
    lines += ["</table>", _tagged("p", notes)]
    lines += [f"<p><strong>Warning:</strong> {escape(warning)}</p>" for warning in warnings]
    return "\n".join([*lines, "</div>"])


def _tagged(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)
