"""Readings that know the sensor and the line of the table that each is from."""

from collections import Counter
from typing import Any

import numpy as np

from rmhmc_fenics.files.readings.long_table import LongTable
from rmhmc_fenics.files.readings.time_checks import ReadTimes
from rmhmc_fenics.model.readings.observations import PointObservations

_SENSORS_LISTED = 12  # which fit in two lines


class TableObservations(PointObservations):
    """What `read_observations` returns.

    Attributes:
        account: What was read and what was passed over, in words.
    """

    _by_reading = *PointObservations._by_reading, "_lines", "sensor_names"  # noqa: SLF001

    def __init__(
        self, found: LongTable, times: ReadTimes | None, *arguments: Any, **options: Any
    ) -> None:
        self._source = f"{found.table.name}, {found.table.row_word}"
        self._lines, self.sensor_names = np.array(found.lines), np.array(found.sensors, object)
        super().__init__(*arguments, times=times.values if times else None, **options)
        self.account = _account(found, times, int(self.sensor_numbers.max()) + 1)

    def label(self, row: int) -> str:
        name = self.sensor_names is not None and self.sensor_names[row]
        time = "" if self.times is None else f" at t = {self.times[row]:.12g}"
        subject = f"the reading of {name!r}" if name else "the reading"
        return f"{subject}{time} ({self._source} {self._lines[row]})"


def _account(found: LongTable, times: ReadTimes | None, places: int) -> str:
    counts = [f"{name}: {count:,}" for name, count in Counter(found.sensors).items() if name]
    listed = ", ".join(counts[:_SENSORS_LISTED]) + ", …" * (len(counts) > _SENSORS_LISTED)
    text = f"Read {len(found.lines):,} readings of {places:,} sensor(s) from {found.table.name}"
    lines = [f"{text} ({listed})." if counts else f"{text}."]
    columns: dict[str, dict[str, None]] = {}
    for channel in found.layout.channels:
        parts = channel.time.parts.values() if channel.time and times else ()
        for role, column in (*channel.numbers.items(), *(("time", part) for part in parts)):
            unit = f" in {column.unit}" * bool(
                column.unit and column.unit not in column.title.lower()
            )
            columns.setdefault(role, {})[f"{column}{unit}"] = None
    lines.append(
        "Columns: " + "; ".join(f"{role} {', '.join(own)}" for role, own in columns.items()) + "."
    )
    if times is not None:
        span = f"{times.values.min():.6g} to {times.values.max():.6g} {times.unit}".strip()
        lines.append(f"Times: {', '.join(filter(None, (span, times.story)))}.")
    left = [f"{count:,} {what}" for what, count in found.passed_over.items() if count]
    if unused := found.layout.unused:
        left.append(f"the column(s) {', '.join(map(str, unused))}")
    return "\n  ".join([*lines, f"Passed over: {'; '.join(left) or 'nothing'}."])
