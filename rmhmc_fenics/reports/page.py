"""The one-page report of a run."""

import os
import textwrap
from typing import Any

import numpy as np
from arviz_stats.base import array_stats
from matplotlib.figure import Figure

from rmhmc_fenics.core.parallel import on_root
from rmhmc_fenics.reports import fields, mixing, pictures
from rmhmc_fenics.reports.summary import summarise
from rmhmc_fenics.runs.record import EIGENVALUES, Record

_TRACES = 3
_LAGS = 40


def draw_page(record: Record, path: str | os.PathLike) -> None:
    """Collective."""
    moments = fields.moments(record)
    shown = {"Posterior mean": moments.mean, "Posterior standard deviation": moments.std()}
    patches = {title: pictures.gather(record.order.function(v, "u")) for title, v in shown.items()}

    def compose() -> None:
        summary = summarise(record)
        figure = Figure(figsize=(11, 11), layout="constrained")
        grid = figure.add_gridspec(3, 2, height_ratios=(1.3, 1, 1))
        for column, title in enumerate(patches):
            pictures.draw(figure, grid[0, column], patches[title], title)
        _mixing(figure.add_subplot(grid[1, 0]), figure.add_subplot(grid[1, 1]), record)
        _spectrum(figure.add_subplot(grid[2, 0]), record)
        _residuals(figure.add_subplot(grid[2, 1]), record)
        figure.suptitle(
            f"{summary._title}, acceptance {summary.acceptance_rate:.2f}, "
            f"min ESS {summary.min_ess:.0f}, max R-hat {summary.max_r_hat:.3f}"
        )
        notes = "\n".join(textwrap.fill(warning, 150) for warning in summary.warnings)
        figure.supxlabel(
            notes or "No warnings.", fontsize=9, color="firebrick" if notes else "grey"
        )
        pictures.save(figure, path)

    on_root(record.order.layout.comm, compose)


def _mixing(traces: Any, correlations: Any, record: Record) -> None:
    scalars = mixing.scalars(record)
    slowest = np.argsort(mixing.diagnostics(scalars.draws[: scalars.of_parameter])["ess_bulk"])
    for colour, row in enumerate(slowest[:_TRACES]):
        draws = scalars.draws[row]
        traces.plot(draws.ravel(), color=f"C{colour}", lw=0.4)
        with np.errstate(all="ignore"):
            lags = array_stats.autocorr(draws).mean(axis=0)[: _LAGS + 1]
        correlations.plot(lags, ".-", color=f"C{colour}", label=scalars.labels[row])
    for chain in range(1, len(record.chains)):
        traces.axvline(chain * record.draws, color="black", lw=0.8)
    traces.locator_params("x", nbins=5)
    traces.set(title="Traces of the slowest values", xlabel="draw, chain after chain")
    correlations.axhline(0, color="black", lw=0.5)
    correlations.set(title="Their autocorrelation", xlabel="lag")
    correlations.legend()


def _spectrum(axes: Any, record: Record) -> None:
    values = record.constants.get(EIGENVALUES, np.empty(0))
    values = values[values > 1e-6]
    axes.semilogy(np.arange(1, len(values) + 1), values, ".")
    axes.axhline(1, color="black", lw=0.5, label="data and prior weigh the same")
    axes.set(title="Spectrum of the metric at the MAP point", xlabel="index")
    axes.legend()


def _residuals(axes: Any, record: Record) -> None:
    sums = sum(
        record.variables.read("predictions/readings", chain, draws).sum(axis=0)
        for chain, draws in record.batches(len(record.constants["observed_data/readings"]))
    )
    misses = record.constants["observed_data/readings"] - sums / (len(record.chains) * record.draws)
    axes.axhspan(-2, 2, color="0.9", label="two noise deviations")
    axes.plot(misses / record.constants["constant_data/noise_std"], ".")
    axes.set(title="Reading less mean prediction", xlabel="reading", ylabel="noise deviations")
    axes.legend()
