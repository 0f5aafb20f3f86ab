"""A layout says which columns make the readings, in a long table or in a wide one."""

from bisect import bisect
from dataclasses import dataclass
from itertools import groupby

from rmhmc_fenics.core.distribution import is_distribution
from rmhmc_fenics.files.readings import names, numbers
from rmhmc_fenics.files.readings.columns import Column, Columns, plain_unit, require_one_unit
from rmhmc_fenics.files.readings.request import Key, Request
from rmhmc_fenics.files.readings.time_columns import (
    TimeColumns,
    found_time,
    is_about_time,
    named_time,
)


@dataclass(frozen=True)
class Channel:
    """A channel is the columns of one reading in a row. Only a wide table has several.

    Attributes:
        numbers: The columns of "value", and of those of "x", "y", "z" and "std" that have one.
        sensor: The sensor's name, or the column that holds it, or None.
    """

    numbers: dict[str, Column]
    time: TimeColumns | None
    sensor: str | Column | None


class Layout:
    """A layout gives each column its role: the one that the user names, or else one that is found.

    It raises ValueError, without the file's name, if the columns leave any doubt.

    Attributes:
        is_wide: Whether each sensor has a column, whose empty cells are no readings.
        channels: What is read of each row.
        unused: The columns that are in no channel.
        doubts: What the user must be warned of.
        suspects: The unused columns that may be readings or times, and are not said to be ignored.
        no_times: Why the channels have no times, if they have none.
    """

    def __init__(self, columns: Columns, request: Request) -> None:
        self._columns, self._request = columns, request
        self.doubts: list[str] = []
        self.no_times = f"no column holds times. {columns.advice('time')}"
        self._named = named = {
            role: [columns.named(role, key) for key in keys] for role, keys in request.named.items()
        }
        taken = [column for own in named.values() for column in own]
        if len(set(taken)) < len(taken):
            raise ValueError("`columns` gives one column two roles")
        free = [column for column in columns if column not in taken]
        holder = None if "sensor" in named else _sensor_column(free, request)
        if holder and (holder.kind == "label" or not all(map(columns.called, request.sensors))):
            named["sensor"] = [holder]
            free.remove(holder)
        keys = list(request.sensors)
        is_one_logger = len(keys) == 1 and set(columns.called(str(keys[0]))) <= set(taken)
        is_long = named.get("sensor") or (named.get("value") and is_one_logger)
        self.is_wide = bool(keys) and not is_long
        self.channels = self._wide(free) if self.is_wide else [self._long(free)]

        used: set[object] = set()
        for channel in self.channels:
            require_one_unit(channel.numbers)
            used |= {*channel.numbers.values(), channel.sensor}
            used |= set(channel.time.parts.values() if channel.time else ())
        self.unused = [one for one in columns if one not in used and (one.title or one.sample)]
        unsaid = (one for one in self.unused if self.is_wide and one in free and one.sample)
        self.suspects = list(filter(_may_be_read, unsaid))

    def _long(self, free: list[Column]) -> Channel:
        """Find the one channel of a table that has a row for each reading."""
        columns, request = self._columns, self._request
        roles = "x", "y", "z", "value", "std"
        found = {role: column for role in roles if (column := self._given(role))}
        for role in (role for role in ("x", "y", "z", "std") if role not in self._named):
            options = _of_kind(free, role)
            if not options and (role != "std" or request.noise_std is None):
                options = [one for one in _of_kind(free, f"{role}?") if one.is_numeric]
            if options:
                found[role] = columns.only(role, options)
        sensor = self._given("sensor") or next(map(str, request.sensors), None)
        if "x" not in found and not request.sensors:
            advice = "Give each sensor's point in `sensors`." if sensor else columns.advice("x")
            raise ValueError(f"no column is 'x'. {advice}")
        if "x" in found and "z" in found and "y" not in found:
            raise ValueError(
                f"column {found['z'].index + 1}: there is a z but no y. {columns.advice('y')}"
            )
        if "value" not in found:
            found["value"] = self._value(free)
        free = [one for one in free if one not in found.values()]
        if "x" not in found:
            found = {role: one for role, one in found.items() if role not in ("y", "z")}
        if is_distribution(request.noise_std):
            found.pop("std", None)
        try:
            time = self._time(free, by_content=request.needs_times)
        except ValueError as error:
            if request.needs_times:
                raise
            time, self.no_times = None, str(error)  # a stationary PDE needs none
        for one in (one for one in free if one.states_units and len(set(one.sample)) > 1):
            self.doubts.append(f"The column {one} has several units, which are not converted.")
        labels = (one for one in _of_kind(free, "label") if one.title and not _counts(one))
        return Channel(found, time, sensor or next(labels, None))

    def _value(self, free: list[Column]) -> Column:
        columns = self._columns
        unknown = list(filter(_is_reading, _of_kind(free, None)))
        # A small t is a time, unless nothing else can be the value.
        letters = _of_kind(free, "t")
        capitals = [one for one in letters if "T" in one.title and not _of_kind(free, "value")]
        if known := _of_kind(free, "value", "temperature") + capitals:
            value = columns.only("value", known)
            if unknown and not value.title.lower().startswith("value"):
                self.doubts.append(
                    f"The column {value} is taken for the readings, and not "
                    f"{', '.join(map(str, unknown))}. Say which is meant, as in "
                    f"columns={{'value': {value}}}."
                )
            return value
        if options := unknown or letters:
            return columns.only("value", options)
        raise ValueError(f"no column of numbers can be the value. {columns.advice('value')}")

    def _time(self, free: list[Column], by_content: bool) -> TimeColumns | None:
        named, has_format = self._named.get("time"), self._request.date_format is not None
        if named is None:
            return found_time(self._columns, free, by_content)
        return named_time(self._columns, named, free, has_format) if named else None

    def _wide(self, free: list[Column]) -> list[Channel]:
        """Find each sensor's channel in a table that has a column for each."""
        for role in filter(self._given, ("x", "y", "z", "value")):
            raise ValueError(
                f"`columns` names the {role}, which only a table with a row for each reading has. "
                f"If this is one, name its sensors' column. {self._columns.advice('sensor')}"
            )
        own = {key: _sensors_own(self._columns, key) for key in self._request.sensors}
        for key, column in own.items():
            if column not in free or (not isinstance(key, str) and column.kind == "time"):
                raise ValueError(
                    f"the sensor {key!r} is the column {column}, which has another role. A number "
                    "in `sensors` counts the columns from 0; put it in quotes to mean a column's "
                    "title."
                )
            free = [one for one in free if one is not column]
        channels, times = [], self._times_of(list(own.values()), free)
        for (key, column), time in zip(own.items(), times, strict=True):
            std = self._std_of(column, free)
            found = {"value": column} | ({"std": std} if std else {})
            channels.append(Channel(found, time, str(key)))
        units = {plain_unit(one.unit): one for one in own.values() if names.is_unit(one.unit)}
        if len(units) > 1:
            listed = " and ".join(f"{one} in {one.unit}" for one in units.values())
            self.doubts.append(f"The sensors' units differ ({listed}), and are not converted.")
        return channels

    def _times_of(self, sensors: list[Column], free: list[Column]) -> list[TimeColumns]:
        """Find each sensor's times. Loggers side by side have theirs left of their readings."""
        columns = self._columns
        times: list[TimeColumns] = []
        readings = [one.index for one in columns if one in sensors or _is_reading(one)]
        others = [one for one in free if one.index < max(readings) and one.index not in readings]
        for _, group in groupby(others, lambda one: bisect(readings, one.index)):
            if "time" not in self._named and (time := self._time(list(group), by_content=True)):
                if times and "date" in times[-1].parts and next(iter(time.parts)) == "clock":
                    time = TimeColumns({"date": times[-1].parts["date"]} | time.parts)
                times += [time] if not times or time.is_like(times[0]) else []
        ends = [max(one.index for one in time.parts.values()) for time in times]
        if len(times) > 1 and ends[0] < min(one.index for one in sensors):
            return [times[bisect(ends, one.index) - 1] for one in sensors]
        if (shared := self._time(free, by_content=True)) is None:
            raise ValueError(f"no column holds the times. {columns.advice('time')}")
        return [shared] * len(sensors)

    def _std_of(self, sensor: Column, free: list[Column]) -> Column | None:
        """Find a sensor's std: the column for all, or the one that has its name or follows it."""
        if is_distribution(self._request.noise_std):
            return None
        if "std" in self._named:
            return self._given("std")
        if len(options := _of_kind(free, "std")) == 1:
            return options[0]
        if not options and self._request.noise_std is None:
            options = [one for one in _of_kind(free, "std?") if one.is_numeric]
        own = [one for one in options if sensor.name in names.words(one.title)]
        own = own or [one for one in options if one.index == sensor.index + 1]
        if options and not own:
            raise ValueError(f"no column is the std of {sensor}. {self._columns.advice('std')}")
        return self._columns.only("std", own) if own else None

    def _given(self, role: str) -> Column | None:
        return next(iter(self._named.get(role, ())), None)


def _of_kind(columns: list[Column], *kinds: str | None) -> list[Column]:
    return [one for one in columns if one.kind in kinds]


def _may_be_read(column: Column) -> bool:
    is_label = column.kind in ("label", "remark") and (column.title or _counts(column))
    return not is_label and (column.is_numeric or is_about_time(column))


def _is_reading(column: Column) -> bool:
    return _may_be_read(column) and not is_about_time(column)


def _counts(column: Column) -> bool:
    """Whether it numbers the rows, as the untitled index of a DataFrame does."""
    counted = [str(number) for number in range(len(column.sample) + 1)]
    return column.sample in (counted[:-1], counted[1:])


def _sensor_column(free: list[Column], request: Request) -> Column | None:
    """Find the column that holds the sensors' names, if one does."""
    keys = set(map(str, request.sensors))
    holders = [
        one
        for one in free
        if (one.title and one.kind == "label") or not all(map(numbers.is_number, keys))
        if keys & set(map(numbers.as_label, one.sample))
        if not _counts(one) or one.name == "sensor"
    ]
    return holders[0] if len(holders) == 1 else None


def _sensors_own(columns: Columns, key: Key) -> Column:
    column = columns.named("sensor", key)
    for titled in columns.called(str(key)) if not isinstance(key, str) else ():
        if titled is not column and column.kind != "time":
            raise ValueError(
                f"it is ambiguous whether the sensor {key} is the column headed {titled}, or the "
                f"one of that number, {column}. Give the title, in quotes."
            )
    return column
