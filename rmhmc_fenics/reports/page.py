"""The one-page report of a run."""

import os
import textwrap
from itertools import batched
from typing import Any

import numpy as np
from arviz_stats.base import array_stats
from matplotlib.figure import Figure

from rmhmc_fenics.core.parallel import on_root
from rmhmc_fenics.reports import pictures
from rmhmc_fenics.reports.fields import FieldDraws
from rmhmc_fenics.reports.pairs import draw_pairs
from rmhmc_fenics.reports.readings import draw_readings
from rmhmc_fenics.reports.scalars import scalar_draws
from rmhmc_fenics.reports.summary import summarise
from rmhmc_fenics.runs import mixing
from rmhmc_fenics.runs.record import Record
from rmhmc_fenics.runs.variables import EIGENVALUES

_TRACES = 3
_LAGS = 40


def draw_page(record: Record, path: str | os.PathLike) -> None:
    """Collective."""
    record.require_draws()
    patches = {}
    for name, order in record.fields.orders.items():
        moments = FieldDraws(record, name).moments()
        for title, values in (("mean", moments.mean), ("standard deviation", moments.std())):
            patches[f"Posterior {title} of {name}"] = pictures.gather(order.function(values, name))

    def compose() -> None:
        summary, scalars = summarise(record), scalar_draws(record)
        notes = "\n".join(textwrap.fill(warning, 150) for warning in summary.warnings)
        heights = [3.8] * (len(patches) // 2) + [min(1.2 + 1.5 * len(scalars), 10)] * bool(scalars)
        heights += [3.0, 3.0]
        size = 11, sum(heights) + 0.8 + 0.15 * notes.count("\n")
        figure = Figure(figsize=size, layout="constrained")
        *tops, fit, chains = figure.subfigures(len(heights), 1, False, height_ratios=heights).flat
        for panel, titles in zip(tops, batched(patches, 2), strict=False):
            for place, title in zip(panel.add_gridspec(1, 2), titles, strict=True):
                pictures.draw(panel, place, patches[title], title)
        if scalars:
            draw_pairs(tops[-1], scalars)
        draw_readings(fit, record)
        traces, correlations, spectrum = chains.subplots(1, 3)
        _mixing(traces, correlations, record)
        _spectrum(spectrum, record)
        figure.suptitle(
            f"{summary.title}, acceptance {summary.acceptance_rate:.2f}, "
            f"min ESS {summary.min_ess:.0f}, max R-hat {summary.max_r_hat:.3f}"
        )
        figure.supxlabel(
            notes or "No warnings.", fontsize=9, color="firebrick" if notes else "grey"
        )
        pictures.save(figure, path)

    on_root(record.fields.comm, compose)


def _mixing(traces: Any, correlations: Any, record: Record) -> None:
    monitored = mixing.monitored(record)
    slowest = np.argsort(mixing.diagnostics(monitored.draws[: monitored.of_unknowns])["ess_bulk"])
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
    correlations.axhline(0, color="black", lw=0.5)
    correlations.set(title="Their autocorrelation", xlabel="lag")
    correlations.legend(fontsize=8)


def _spectrum(axes: Any, record: Record) -> None:
    values = record.constants.get(EIGENVALUES, np.empty(0))
    values = values[values > 1e-6]
    axes.semilogy(np.arange(1, len(values) + 1), values, ".")
    axes.axhline(1, color="black", lw=0.5, label="data and prior weigh the same")
    axes.locator_params("x", integer=True)
    axes.set(title="Spectrum at the MAP point", xlabel="index")
    axes.legend(fontsize=8)
