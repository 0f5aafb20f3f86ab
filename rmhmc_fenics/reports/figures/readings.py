"""The readings against their bands: those of the fit, and of forecasts that left them out."""

from typing import Any

import numpy as np

from rmhmc_fenics.reports.figures.panels import InlineFigure, plain_ticks
from rmhmc_fenics.reports.places import Places
from rmhmc_fenics.runs.draws.labels import LENGTH, READING_UNIT, TIME, Labels
from rmhmc_fenics.runs.draws.record import Record
from rmhmc_fenics.runs.draws.variables import LEFT_OUT_BANDS

_NUMBERS_FOR_BANDS = 2**23  # 64 MB of simulated readings, beyond which draws are thinned
_MOST_THICK_BARS = 50  # more would overlap
_MOST_CURVES = 10  # the colours in Matplotlib's default cycle
_MOST_SETS = 12  # panels, which fill a page
_BAND = "95% predictive band"


def draw_readings(panel: Any, record: Record, labels: Labels) -> None:
    """Draw the readings in their band, and again less their predictions, since the band is thin.

    A third panel has them less the forecasts that were made without them, if the run has those.
    """
    places, left_out = Places.of_run(record), record.constants.get(LEFT_OUT_BANDS)
    whole, close, *unseen = panel.subplots(1, 2 + (left_out is not None))
    stride = -(-len(places.values) * len(record.chains) * record.draws // _NUMBERS_FOR_BANDS)
    draws = slice(0, record.draws, stride)
    simulated = [
        record.variables.read("posterior_predictive/readings", c, draws) for c in record.chains
    ]
    bands = np.quantile(np.vstack(simulated), [0.025, 0.5, 0.975], axis=0)
    _draw_whole(whole, "Readings", places, labels, bands[0], bands[2])
    _draw_differences(close, "Readings less their predictions", places, labels, *bands)
    if left_out is not None and record.findings.criticism:
        check = record.findings.criticism.left_out[-1]
        title = f"Each {check.kind} left out: {check.share:.0%} inside"
        _draw_differences(unseen[0], title, places, labels, *left_out)


def draw_sets(
    title: str, places: Places, labels: Labels, low: np.ndarray, high: np.ndarray
) -> InlineFigure:
    """Draw each set's readings in their bands."""
    sets, is_in = np.unique(places.sets), (low <= places.values) & (places.values <= high)
    shown, columns = sets[:_MOST_SETS], min(len(sets), 2)
    lines = -(-len(shown) // columns)
    figure = InlineFigure(11 if columns > 1 else 7, 3.6 * lines + 0.4)
    for number in shown:
        rows, axes = (
            np.flatnonzero(places.sets == number),
            figure.add_subplot(lines, columns, number + 1),
        )
        heading = f"Set {number}: " * (len(sets) > 1) + f"{is_in[rows].mean():.0%} in the band"
        _draw_whole(axes, heading, places.some(rows), labels, low[rows], high[rows])
    figure.suptitle(title + f" (the first {len(shown)} sets)" * (len(shown) < len(sets)))
    return figure


def _draw_whole(
    axes: Any, title: str, places: Places, labels: Labels, low: np.ndarray, high: np.ndarray
) -> None:
    _drawer(places)(axes, places, labels, places.values, low, high)
    axes.set_ylabel(labels.with_unit("reading", READING_UNIT))
    axes.set_title(title, fontsize=11)
    plain_ticks(axes.yaxis, 6)
    axes.legend(fontsize=7, framealpha=0.6)


def _draw_differences(
    axes: Any, title: str, places: Places, labels: Labels, *bands: np.ndarray
) -> None:
    (low, middle, high), has_sets = bands, places.sets.any()  # sets may differ in their units
    apart = (np.array([places.values, low, high]) - middle) / ((high - low) / 2 if has_sets else 1)
    _drawer(places)(axes, places, labels, *apart)
    axes.axhline(0, color="black", lw=0.5)
    miss = "difference, in half-bands" if has_sets else labels.with_unit("difference", READING_UNIT)
    axes.set_ylabel(miss)
    axes.set_title(title, fontsize=11)


def _drawer(places: Places) -> Any:
    timed = places.sensors[np.isfinite(places.times)]
    return _curves if np.bincount(timed, minlength=1).max() > 1 else _bars


def _bars(
    axes: Any, places: Places, labels: Labels, values: np.ndarray, low: np.ndarray, high: np.ndarray
) -> None:
    points = places.points
    along_x = points.shape[1] == 1 and np.isfinite(points).all() and not np.ptp(places.sets)
    x = points[:, 0] if along_x else np.arange(len(values))
    is_out, width = (values < low) | (values > high), 5 if len(values) < _MOST_THICK_BARS else 1.5
    axes.vlines(x, low, high, "lightsteelblue", lw=width, label=_BAND)
    for chosen, colour in ((~is_out, "black"), (is_out, "firebrick")):
        axes.plot(x[chosen], values[chosen], ".", color=colour, ms=width + 1)
    axes.set_xlabel(labels.with_unit(LENGTH) if along_x else "row, from 0")


def _curves(
    axes: Any, places: Places, labels: Labels, values: np.ndarray, low: np.ndarray, high: np.ndarray
) -> None:
    times, sensors = places.times, places.sensors
    numbers = np.unique(sensors[np.isfinite(times)])
    shown = numbers[:: -(-len(numbers) // _MOST_CURVES)]
    opacity, names = 0.25 / len(shown) ** 0.7, places.names(shown)
    for colour, number in enumerate(shown):
        rows = np.flatnonzero(sensors == number)
        rows, style = rows[np.argsort(times[rows])], {"color": f"C{colour}"}
        axes.fill_between(times[rows], low[rows], high[rows], alpha=opacity, lw=0, **style)
        axes.plot(times[rows], values[rows], ".", ms=4, label=names[colour], **style)
    some = f",\n{len(shown)} of {len(numbers)} sensors" * (len(shown) < len(numbers))
    axes.fill_between([], [], color="grey", alpha=0.25, label=_BAND + some)
    is_geometric = times.min() > 0 and np.median(times) < times.max() / 5
    axes.set(xlabel=labels.with_unit(TIME), xscale="log" if is_geometric else "linear")
