"""The one-page report of a run."""

import os
import textwrap
from typing import Any

import numpy as np
from arviz_stats.base import array_stats
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from rmhmc_fenics.core.parallel import together
from rmhmc_fenics.reports.fields import FieldDraws
from rmhmc_fenics.reports.figures.fields import slice_point
from rmhmc_fenics.reports.figures.pairs import draw_pairs
from rmhmc_fenics.reports.figures.panels import InlineFigure, Panel, draw_panel, grid_of
from rmhmc_fenics.reports.figures.readings import draw_readings
from rmhmc_fenics.reports.figures.sections import sections
from rmhmc_fenics.reports.scalars import scalar_draws
from rmhmc_fenics.reports.summary import summarise
from rmhmc_fenics.runs.draws import mixing
from rmhmc_fenics.runs.draws.fields import unpacked
from rmhmc_fenics.runs.draws.labels import Labels
from rmhmc_fenics.runs.draws.record import Record
from rmhmc_fenics.runs.draws.variables import EIGENVALUES

_TRACES = 3  # more would be too flat to read in one panel
_LAGS = 40  # of the autocorrelation: slower mixing shows in the traces


def draw_page(
    record: Record, labels: Labels, through: ArrayLike | None, path: str | os.PathLike | None
) -> Figure | None:
    """Draw the report, and return it on the first rank. Collective."""
    record.require_draws()
    panels = [p for name in record.fields.orders for p in _panels(record, name, labels, through)]
    with together(record.fields.comm):
        if record.fields.comm.rank == 0:
            return _page(record, panels, labels).finished(path)
    return None


def _panels(record: Record, name: str, labels: Labels, through: ArrayLike | None) -> list[Panel]:
    field = FieldDraws(record, name)
    moments = field.moments()
    functions = [field.order.function(values, name) for values in (moments.mean, moments.std())]
    centre = slice_point(functions[0], through)
    is_used = unpacked(field.order.space.mesh, record.notes.used_cells.get(name))
    mean, std = (sections(function, centre, is_used) for function in functions)
    if (physical := labels.log_of.get(name)) is None:
        return [
            Panel(f"Posterior mean of {name}", labels.with_unit(name), mean),
            Panel(f"Posterior standard deviation of {name}", labels.with_unit(name), std),
        ]
    mean, factor = [one.exp() for one in mean], [one.exp() for one in std]
    return [
        Panel(f"Posterior geometric mean of {physical}", labels.with_unit(physical), mean, True),
        Panel(f"One standard deviation of {physical}, as a factor", "times or divided by", factor),
    ]


def _page(record: Record, panels: list[Panel], labels: Labels) -> InlineFigure:
    summary, scalars = summarise(record), scalar_draws(record)
    notes = "\n".join(textwrap.fill(warning, 150) for warning in summary.warnings)
    columns, _, of_fields = grid_of(panels, most_columns=2) if panels else (1, 0.0, [])
    heights = of_fields + [min(1.2 + 1.5 * len(scalars), 10)] * bool(scalars) + [3.0, 3.0]
    figure = InlineFigure(11, sum(heights) + 0.8 + 0.15 * notes.count("\n"))
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    for index, panel in enumerate(panels):
        draw_panel(figure.add_subfigure(grid[index]), panel, labels)
    if scalars:
        draw_pairs(figure.add_subfigure(grid[-3, :]), scalars, labels)
    draw_readings(figure.add_subfigure(grid[-2, :]), record, labels)
    traces, correlations, spectrum = figure.add_subfigure(grid[-1, :]).subplots(1, 3)
    _mixing(traces, correlations, record)
    _spectrum(spectrum, record)
    figure.suptitle(
        f"{summary.title}, acceptance {summary.acceptance_rate:.2f}, "
        f"min ESS {summary.min_ess:.0f}, max R-hat {summary.max_r_hat:.3f}"
    )
    figure.supxlabel(notes or "No warnings.", fontsize=9, color="firebrick" if notes else "grey")
    return figure


def _mixing(traces: Any, correlations: Any, record: Record) -> None:
    monitored = mixing.monitored(record)
    slowest = np.argsort(mixing.diagnostics(monitored.draws[: monitored.of_unknowns]).ess_bulk)
    for colour, row in enumerate(slowest[:_TRACES]):
        draws = monitored.draws[row]
        with np.errstate(all="ignore"):
            scaled = (draws - draws.mean()) / draws.std()
            lags = array_stats.autocorr(scaled).mean(axis=0)[: _LAGS + 1]
        traces.plot(scaled.ravel() - 7 * colour, color=f"C{colour}", lw=0.4)
        correlations.plot(lags, ".-", color=f"C{colour}", label=monitored.labels[row])
    for chain in range(1, len(record.chains)):
        traces.axvline(chain * record.draws, color="black", lw=0.8)
    traces.locator_params("x", nbins=5)
    traces.set(title="Traces of the slowest values", xlabel="draw, chain after chain", yticks=[])
    traces.set_ylabel("values, scaled and set apart")
    correlations.axhline(0, color="black", lw=0.5)
    correlations.set(title="Their autocorrelation", xlabel="lag, in draws", ylabel="correlation")
    correlations.legend(fontsize=8)


def _spectrum(axes: Any, record: Record) -> None:
    values = record.constants.get(EIGENVALUES, np.empty(0))
    values = values[values > 1e-6]
    axes.semilogy(np.arange(1, len(values) + 1), values, ".")
    axes.axhline(1, color="black", lw=0.5, label="data and prior weigh the same")
    axes.locator_params("x", integer=True)
    axes.set(title="Spectrum at the MAP point", xlabel="index", ylabel="eigenvalue")
    axes.legend(fontsize=8)
