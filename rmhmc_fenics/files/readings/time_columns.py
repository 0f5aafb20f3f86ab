"""A reading's time may be spread over columns, such as a date, a time of day and a zone."""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass

from rmhmc_fenics.files.readings import numbers, stamps
from rmhmc_fenics.files.readings.columns import Column, Columns

# Parts of a time that a column of numbers may be, by its name, and the bounds of their values.
_NUMBERED = {
    "year": ("year|yr|yyyy|yy|jahr", 1000, 3000),
    "month": ("month|mo|mon|monat", 1, 13),
    "day of year": ("doy|dayofyear|jday|julianday", 1, 367),
    "day": ("days?|dd|dy|tag", 0, 10**5),
    "hhmm": ("hhmm|hourminute|hrmn", 0, 2401),
    "hour": ("hours?|hh|hr|stunde", 0, 25),
    "minute": ("minutes?|min|mi|mn", 0, 60),
    "second": ("seconds?|sec|ss|sekunde", 0, 60),
    "millisecond": ("ms|msec|milliseconds?", 0, 1000),
}
# The parts that may follow each. A time is one chain of them, with a zone and AM or PM beside it.
_OF_A_DAY = "clock", "hhmm", "hour"
_NEXT = {
    "moment": ("millisecond",),
    "date": _OF_A_DAY,
    "year": ("month", "day of year", "day"),
    "month": ("day",),
    "day of year": _OF_A_DAY,
    "day": _OF_A_DAY,
    "clock": ("millisecond",),
    "hhmm": ("second",),
    "hour": ("minute",),
    "minute": ("second",),
    "second": ("millisecond",),
}
_PLAINLY_A_ZONE = r"(?!WEST)[A-Z]{3,4}([+-][\d:]+)?|[+-]\d\d:\d\d"
_SECONDS = {"hour": 3600, "minute": 60, "second": 1, "millisecond": 1e-3}


@dataclass(frozen=True, eq=False)
class TimeColumns:
    """These are the columns of one time, by the part that each holds.

    A sole column's part is "number" if it holds plain numbers. Columns that only the user's format
    explains are numbered.
    """

    parts: dict[str, Column]

    @property
    def first(self) -> Column:
        """The column of the largest part, which messages name."""
        return next(iter(self.parts.values()))

    def text(self, cells: list[str]) -> str:
        """The time in one row, written as if it stood in one cell."""
        if len(self.parts) == 1:
            return cells[self.first.index]
        written = {part: cells[column.index] for part, column in self.parts.items()}
        if "0" not in written:
            with suppress(ValueError, OverflowError):
                return _joined(written)
        return " ".join(numbers.as_label(cell) or "?" for cell in written.values())

    def is_like(self, other: "TimeColumns") -> bool:
        """Whether the two may be the times of two loggers side by side."""
        stems = {one.first.name.rstrip("0123456789") for one in (self, other)}
        are_written = not {"date", "moment", "clock"}.isdisjoint(self.parts.keys() & other.parts)
        return len(stems) == 1 or (are_written and self.first.kind == other.first.kind)

    def zone(self) -> int | None:
        """The zone that the header states for all rows, as in "Time (UTC)"."""
        units = (re.split(r"\s*[(\[]", column.unit)[0] for column in self.parts.values())
        return next((ahead for ahead in map(stamps.zone, units) if ahead is not None), None)


def is_about_time(column: Column) -> bool:
    """Whether its name or its content says that it holds a time, or a part of one."""
    return _part(column) is not None


def named_time(
    columns: Columns, named: list[Column], free: list[Column], has_format: bool
) -> TimeColumns:
    """The time in the user's columns. A date alone is joined by the time of day beside it."""
    if len(named) == 1:
        is_written = _part(named[0]) in ("moment", "date", "clock")
        beside = [one for one in free if is_written and _part(one) not in (None, "number")]
        with suppress(ValueError):
            if (found := _chained(columns, named, beside)) and len(found.parts) > 1:
                return found
        if _part(named[0]) == "date" and (clocks := [c for c in beside if _part(c) == "clock"]):
            columns.only("time of day", clocks)
        return TimeColumns({_part(named[0]) or "number": named[0]})
    if has_format and not {_part(one) for one in named} <= {"date", "clock", "half"}:
        return TimeColumns({str(index): one for index, one in enumerate(named)})
    try:
        return _chained(columns, named, [])
    except ValueError:
        raise ValueError(
            f"the columns {', '.join(map(str, named))} do not make one time. Give a `date_format` "
            "for their cells, with a space between them."
        ) from None


def found_time(columns: Columns, free: list[Column], by_content: bool) -> TimeColumns | None:
    """The time in these columns, if they hold one: by their names, or else by what is in them."""
    options = [one for one in free if is_about_time(one)]
    sure = [one for one in options if one.kind == "time" or (one.kind == "t" and "t" in one.title)]
    if not any(_part(one) in ("moment", "date") for one in sure):
        sure += [one for one in options if one.kind == "time?"]
    for parts in (("moment", "date", "year"), ("clock", "duration")) if by_content else ():
        sure = sure or [one for one in options if _part(one) in parts]
    return _chained(columns, sure, [one for one in options if one not in sure]) if sure else None


def _chained(columns: Columns, sure: list[Column], possible: list[Column]) -> TimeColumns:
    """The longest chain of parts that has all the sure columns."""
    by_part: dict[str, list[Column]] = {}
    has_clock = "clock" in map(_part, sure)
    for column in (*sure, *possible):
        # Some other date, such as that of the drilling, must not join a column of hours.
        is_near = has_clock or any(one.index == column.index + 1 for one in sure)
        if column in sure or is_near or _part(column) not in ("date", "moment"):
            by_part.setdefault(_part(column) or "number", []).append(column)
    for start in (part for part in _NEXT if part in by_part):
        chain = [start]
        while following := [part for part in _NEXT.get(chain[-1], ()) if part in by_part]:
            name = by_part[following[0]][0].name
            has_passed = start in ("date", "year") and name in ("days", "hours", "minutes")
            # No smaller part can follow a fraction, such as 1.5 hours.
            if has_passed or not all(map(float.is_integer, _values(by_part[chain[-1]][0]))):
                break
            chain.append(following[0])
        if chain[-1] not in ("date", "year") and len(chain) + (start not in _NUMBERED) > 1:
            chain += [part for part in ("half", "zone") if part in by_part]
        parts = {}
        for part in chain:
            options = [one for one in by_part[part] if one in sure] or by_part[part]
            parts[part] = columns.only("time", options)
        # Beside a date with its time of day, a count of seconds or days says nothing new.
        is_whole = start == "moment" or (start == "date" and "clock" in parts)
        left = [one for one in sure if one not in parts.values()]
        are_counts = all(one.is_numeric and _is_count(one) for one in left)
        is_spare = is_whole and are_counts and len(left) < len(sure)
        if (not left or is_spare) and (len(parts) > 1 or start not in _NUMBERED):
            return TimeColumns(parts)
    if len(sure) > 1 and _part(sure[0]) == "date" and not _is_count(sure[1]):
        raise ValueError(
            f"the columns {', '.join(map(str, sure))} do not make one time. Name the right one, or "
            "list them as columns={'time': [...]} with a `date_format`."
        )
    return TimeColumns({"number": columns.only("time", sure)})


def _part(column: Column) -> str | None:
    """The part of a time that the column may hold."""
    sample, name = column.sample, column.name
    is_named = column.kind in ("time", "time?") or (column.kind == "t" and "t" in column.title)
    found = [one for one in map(stamps.stamp, sample) if one]
    has_long_digits = bool(sample) and len(sample[0]) in (12, 14) and sample[0].isdigit()
    if (is_named and column.is_headed_as_dates) or has_long_digits:
        found = [one for one in map(stamps.stamp_among_times, map(numbers.as_label, sample)) if one]
    are_zones = all(re.fullmatch(_PLAINLY_A_ZONE, cell) for cell in sample)
    if sample and are_zones and None not in map(stamps.zone, sample):
        return "zone"
    if 2 * len(found) > len(sample):
        if not found[0].date:
            return "duration" if re.search("elapsed|duration", name) else "clock"
        # A workbook's dates come with their midnight.
        return "moment" if any(one.clock or one.zone is not None for one in found) else "date"
    if sample and all(re.fullmatch(r"[ap]\.?m\.?", cell.lower()) for cell in sample):
        return "half"
    starts_with_number = bool(sample) and numbers.is_number(sample[0])
    if re.fullmatch("tz(cd)?|(time)?zone|utcoffset", name) and not starts_with_number:
        return "zone"
    name = {"MM": "month", "mm": "minute"}.get(column.title, name)
    values = _values(column)
    for part, (words, low, high) in _NUMBERED.items():
        if re.fullmatch(words, name) and values and low <= min(values) and max(values) < high:
            return part
    if is_named and sample and not values:  # a form that only `date_format` explains
        return "moment" if ":" in sample[0] else "date"
    return "number" if is_named else None


def _is_count(column: Column) -> bool:
    """Whether its title says that it counts the time that has passed."""
    return bool(
        stamps.unit_named(column.unit) or re.search("elapsed|duration", column.title.lower())
    )


def _values(column: Column) -> list[float]:
    return [numbers.value(cell) for cell in column.sample if numbers.is_number(cell)]


def _joined(written: dict[str, str]) -> str:
    """One text for a row's parts. Raises ValueError if they make no time."""
    if not all(written.values()):
        raise ValueError
    counts = {part: numbers.value(written[part]) for part in written if part in _NUMBERED}
    for part, count in counts.items():
        if not _NUMBERED[part][1] <= count < _NUMBERED[part][2]:
            raise ValueError
    date = re.sub(r"[ T]0?0:00(:00)?$", "", numbers.as_label(written.get("date", "")))
    if "year" in counts:
        days = counts.get("day of year", counts.get("day", 1))
        first = datetime.date(int(counts["year"]), int(counts.get("month", 1)), 1)
        is_of_month = "month" in counts
        day = first.replace(day=int(days)) if is_of_month else first + datetime.timedelta(days - 1)
        date, counts["second"] = day.isoformat(), counts.get("second", 0) + days % 1 * 86400
    elif "day" in counts or "day of year" in counts:
        date = f"{counts.get('day', counts.get('day of year')):g} days"
    hours, minutes = divmod(counts.get("hhmm", 0), 100)
    seconds = 3600 * hours + 60 * minutes + sum(counts.get(p, 0) * s for p, s in _SECONDS.items())
    if clock := written.get("clock") or written.get("moment"):
        if seconds:  # the milliseconds
            clock = re.sub(r"(:\d\d:\d\d)", rf"\1.{round(1000 * seconds):03}", clock, count=1)
    else:
        whole, fraction = divmod(round(seconds * 10**6), 10**6)
        clock = f"{whole // 3600}:{whole // 60 % 60:02}:{whole % 60:02}.{fraction:06}"
        date = date or "0 days"
    return " ".join(filter(None, (date, clock, written.get("half"), written.get("zone"))))
