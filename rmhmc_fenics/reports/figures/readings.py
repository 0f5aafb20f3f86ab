"""The readings against their predictive band."""

from typing import Any

import numpy as np

from rmhmc_fenics.fem.locate import point_label
from rmhmc_fenics.reports.figures.panels import plain_ticks
from rmhmc_fenics.runs.draws.labels import LENGTH, READING_UNIT, TIME, Labels
from rmhmc_fenics.runs.draws.record import Record
from rmhmc_fenics.runs.draws.variables import (
    READING_POINTS,
    READING_SENSORS,
    READING_TIMES,
    READINGS,
)

_NUMBERS_FOR_BANDS = 2**23  # 64 MB of simulated readings, beyond which draws are thinned
_MOST_THICK_BARS = 50  # more would overlap
_MOST_CURVES = 10  # the colours in Matplotlib's default cycle
_BAND = "95% predictive band"


def draw_readings(panel: Any, record: Record, labels: Labels) -> None:
    """Draw the readings in their band, and again less their predictions, since the band is thin."""
    values, (whole, close) = record.constants[READINGS], panel.subplots(1, 2)
    stride = -(-len(values) * len(record.chains) * record.draws // _NUMBERS_FOR_BANDS)
    draws = slice(0, record.draws, stride)
    simulated = [
        record.variables.read("posterior_predictive/readings", c, draws) for c in record.chains
    ]
    low, middle, high = np.quantile(np.vstack(simulated), [0.025, 0.5, 0.975], axis=0)
    # Sets may differ in their units.
    has_sets = len(record.about.noise) > 1
    rows = np.array([values, low, high])
    apart = (rows - middle) / ((high - low) / 2 if has_sets else 1.0)
    draw = _curves if np.bincount(_timed_sensors(record), minlength=1).max() > 1 else _bars
    for axes, shown in ((whole, rows), (close, apart)):
        draw(axes, record, labels, *shown)
    whole.set(title="Readings", ylabel=labels.with_unit("reading", READING_UNIT))
    plain_ticks(whole.yaxis, 6)
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if draw is _curves else {}
    whole.legend(fontsize=7, **beside)
    close.axhline(0, color="black", lw=0.5)
    miss = "difference, in half-bands" if has_sets else labels.with_unit("difference", READING_UNIT)
    close.set(title="Readings less their predictions", ylabel=miss)


def _timed_sensors(record: Record) -> np.ndarray:
    if READING_TIMES not in record.constants:
        return np.empty(0, dtype=int)
    return record.constants[READING_SENSORS][np.isfinite(record.constants[READING_TIMES])]


def _bars(
    axes: Any, record: Record, labels: Labels, values: np.ndarray, low: np.ndarray, high: np.ndarray
) -> None:
    points = record.constants.get(READING_POINTS, np.empty((0, 0)))
    along_x = points.shape[1] == 1 and np.isfinite(points).all() and len(record.about.noise) == 1
    x = points[:, 0] if along_x else np.arange(len(values))
    is_out, width = (values < low) | (values > high), 5 if len(values) < _MOST_THICK_BARS else 1.5
    axes.vlines(x, low, high, "lightsteelblue", lw=width, label=_BAND)
    for chosen, colour in ((~is_out, "black"), (is_out, "firebrick")):
        axes.plot(x[chosen], values[chosen], ".", color=colour, ms=width + 1)
    axes.set_xlabel(labels.with_unit(LENGTH) if along_x else "row, from 0")


def _legend(record: Record, numbers: np.ndarray) -> list[str]:
    """Return a label for each of these sensors that tells it from the others."""
    names, sensors = [], record.constants[READING_SENSORS]
    for number in numbers:
        point = record.constants[READING_POINTS][np.argmax(sensors == number)]
        place = point_label(point) if np.isfinite(point).all() else f"sensor {number}"
        names.append(f"{place} {(record.about.sensor_labels or {}).get(str(number), '')}".strip())
    # One point may have a sensor for each component, and an older run does not name its sets.
    pairs = zip(names, numbers, strict=True)
    return [f"{name}, sensor {number}" if names.count(name) > 1 else name for name, number in pairs]


def _curves(
    axes: Any, record: Record, labels: Labels, values: np.ndarray, low: np.ndarray, high: np.ndarray
) -> None:
    times, sensors = record.constants[READING_TIMES], record.constants[READING_SENSORS]
    numbers = np.unique(_timed_sensors(record))
    shown = numbers[:: -(-len(numbers) // _MOST_CURVES)]
    opacity, names = 0.25 / len(shown) ** 0.5, _legend(record, shown)
    for colour, number in enumerate(shown):
        rows = np.flatnonzero(sensors == number)
        rows, style = rows[np.argsort(times[rows])], {"color": f"C{colour}"}
        axes.fill_between(times[rows], low[rows], high[rows], alpha=opacity, lw=0, **style)
        axes.plot(times[rows], values[rows], ".", ms=4, label=names[colour], **style)
    axes.fill_between(
        [], [], color="grey", alpha=0.25, label=f"{_BAND},\n{len(shown)} of {len(numbers)} sensors"
    )
    is_geometric = times.min() > 0 and np.median(times) < times.max() / 10
    axes.set(xlabel=labels.with_unit(TIME), xscale="log" if is_geometric else "linear")
