"""Times that are plain numbers get the user's unit here, and all times have their order checked."""

import re
from dataclasses import dataclass, field

import numpy as np

from rmhmc_fenics.files.readings import names, numbers, stamps
from rmhmc_fenics.files.readings.columns import Column
from rmhmc_fenics.files.readings.long_table import LongTable
from rmhmc_fenics.files.readings.request import Request

_HOUR = 3600.0  # seconds
_LARGEST_RESET = 12 * _HOUR  # that of a clock without AM and PM; summer time's is one hour
_RARE = 0.1  # of a sensor's steps; more that go backwards show a table that is in no order


@dataclass
class ReadTimes:
    """These are the readings' times, as numbers in one unit.

    Attributes:
        unit: Its unit, if that is known.
        story: How the times were come by, for the account of the file.
        notes: What the user must be warned of if the times are used.
    """

    values: np.ndarray
    unit: str
    story: str = ""
    notes: list[str] = field(default_factory=list)


def are_numbers(found: LongTable, request: Request) -> bool:
    """Whether the times are plain numbers, and not dates such as 20240531."""
    first, column, start = found.times[0], found.column(0, "time"), request.start
    if request.date_format is not None or not (numbers.is_number(first) or _is_grouped(first)):
        return False
    if re.fullmatch(r"0\d{3}(\d\d)?", first) and first.strip("0") and not column.unit:
        raise ValueError(
            f"{found.place(0, 'time')}: {first!r} is ambiguous: it may be a number, or a time of "
            "day. For the first put its unit in the header; for the second give a `date_format`."
        )
    are_dates = all(map(stamps.stamp_among_times, map(numbers.as_label, found.times)))
    if not are_dates or stamps.unit_named(column.unit):
        if start is not None:
            raise ValueError(
                f"{found.place(0, 'time')}: `start` is for dates, but {first!r} is a number. Leave "
                "it out; or if that is a spreadsheet's day number, format the column as dates."
            )
        return True
    if start is None and not column.is_headed_as_dates:
        raise ValueError(
            f"{found.place(0, 'time')}: {first!r} is ambiguous: it may be a number, or a date with "
            "the year first. For dates give a `start`; for numbers put their unit in the header."
        )
    return False


def numeric_times(found: LongTable, values: np.ndarray, unit: str | None) -> ReadTimes:
    """Numbers as they stand, unless the header gives them another unit than the user's."""
    times = ReadTimes(values.copy(), unit or "")
    starts = [
        i for i, one in enumerate(found.channels) if not i or one is not found.channels[i - 1]
    ]
    for first, last in zip(starts, [*starts[1:], len(values)], strict=True):
        column, place = found.column(first, "time"), found.place(first, "time")
        written = _stated_unit(column, found)
        own = stamps.unit_named(written)
        times.unit = times.unit or own or ""
        wanted = stamps.unit_named(times.unit)
        if own and own != wanted:
            size, other = stamps.UNITS[own][0], stamps.UNITS[wanted][0] if wanted else None
            if size is None or other is None or unit is None:
                raise ValueError(
                    f"{place}: these times are in {written!r}, and are not converted to "
                    f"{times.unit!r}. Give the times one unit, and that as their `time_unit`."
                )
            times.values[first:last] = values[first:last] * size / other
            times.story = f"converted from the header's {written}"
        elif not own and unit and written and written != unit.lower() and not first:
            times.notes.append(f"{place}: the header's {written!r} is taken to mean {unit!r}.")
        if column.is_headed_as_dates and not own and not first:
            times.notes.append(
                f"{place}: the column is headed as dates, but its numbers are taken as they are. "
                "If they are a spreadsheet's days, format them as dates; else give a `date_format`."
            )
    times.notes += check_order(found, times.values, may_be_reset=False)
    return times


def _stated_unit(column: Column, found: LongTable) -> str:
    """The times' unit as the table writes it: in their title, below it, or in a column of units."""
    words = [word for word in names.words(column.title) if len(word) > 1]
    beside = (one for one in found.layout.unused if one.index == column.index + 1)
    stated = [cell for one in beside if one.states_units for cell in one.sample[:1]]
    options = [re.split(r"\s", column.unit)[0], *words, *stated]
    return next(filter(stamps.unit_named, options), options[0])


def check_order(found: LongTable, times: np.ndarray, may_be_reset: bool) -> list[str]:
    """Refuse a clock that steps back, and note any other rare break in a sensor's order."""
    columns = [found.cells[axis] for axis in "xyz" if axis in found.cells]
    if "x" not in found.cells or len(set(found.sensors)) < len(found.sensors):  # or it names rows
        columns.append(found.sensors)
    numbered: dict[tuple, int] = {}
    sensors = np.array([numbered.setdefault(k, len(numbered)) for k in zip(*columns, strict=True)])
    order = np.argsort(sensors, kind="stable")
    is_linked = np.diff(sensors[order]) == 0
    later, earlier = order[1:][is_linked], order[:-1][is_linked]
    steps = times[later] - times[earlier]
    if np.sum(steps < 0) > np.sum(steps > 0):  # some loggers list the newest first
        steps = -steps
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0.0
    is_back = (steps < 0) | ((steps == 0) & may_be_reset & (usual == _HOUR))
    count = len(np.unique(sensors[later[is_back]]))
    if 0 < is_back.sum() <= max(count, _RARE * len(steps)):
        reading, before = later[is_back][0], earlier[is_back][0]
        message = (
            f"{found.place(reading, 'time')}: the clock steps back, since {found.times[reading]!r} "
            f"follows {found.times[before]!r} of {found.table.row_word} {found.lines[before]}."
        )
        first = stamps.stamp_among_times(found.times[0])
        is_midnight = not (first and first.date)
        if may_be_reset and (is_midnight or -steps[is_back].max() <= _LARGEST_RESET):
            raise ValueError(
                f"{message} If summer time ended, give each time its zone, as in +02:00. If "
                "midnight or noon passed, add the date, or AM and PM. Else put the rows in order."
            )
        return [f"{message} Was the logger set again? If not, put the rows in order."]
    unused = [one for one in found.layout.unused if one.kind not in ("label", "remark")]
    if unused and (steps == 0).any():
        reading = later[steps == 0][0]
        return [
            f"{found.place(reading, 'time')}: this sensor was read at {found.times[reading]!r} "
            f"before. If one of {', '.join(map(str, unused))} holds more of the time, name "
            "both, as in columns={'time': ['Date', 'Time']}."
        ]
    return []


def _is_grouped(text: str) -> bool:
    """Whether it is a number with separators of thousands, which a date with dots is not."""
    return bool(re.fullmatch(r"[+-]?\d{1,3}([.,' ]\d{3})+([.,]\d*)?", text))
