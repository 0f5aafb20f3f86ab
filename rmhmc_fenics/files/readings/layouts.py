"""Which columns make the readings: of a long table, with a row for each, or of a wide one."""

from bisect import bisect
from dataclasses import dataclass, field
from itertools import groupby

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
    """The columns of one reading in each row. A long table has one channel, a wide one several.

    Attributes:
        numbers: The columns of "value", and of those of "x", "y", "z" and "std" that have one.
        sensor: The sensor's name, or the column that holds it, or None.
    """

    numbers: dict[str, Column]
    time: TimeColumns | None
    sensor: str | Column | None


@dataclass
class Layout:
    """What is read of a table's rows, and what is not.

    Attributes:
        is_wide: Whether each sensor has a column, whose empty cells are no readings.
        unused: The columns that are in no channel.
        doubts: What the user must be warned of.
        suspects: The unused columns that may be readings or times, and are not said to be ignored.
        no_times: Why the channels have no times, if they have none.
    """

    channels: list[Channel]
    is_wide: bool
    unused: list[Column] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    suspects: list[Column] = field(default_factory=list)
    no_times: str = ""


def layout_of(columns: Columns, request: Request) -> Layout:
    """Raises ValueError, without the file's name, if the columns leave any doubt."""
    named = {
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
    build = _long if is_long or not request.sensors else _wide
    layout = build(columns, named, free, request)

    used: set[object] = set()
    for channel in layout.channels:
        require_one_unit(channel.numbers)
        used |= {*channel.numbers.values(), channel.sensor}
        used |= set(channel.time.parts.values() if channel.time else ())
    layout.unused = [one for one in columns if one not in used and (one.title or one.sample)]
    layout.suspects = [
        one
        for one in layout.unused
        if layout.is_wide and one in free and one.sample and _may_be_read(one)
    ]
    return layout


def _may_be_read(column: Column) -> bool:
    is_label = column.kind in ("label", "remark") and (column.title or _counts(column))
    return not is_label and (column.is_numeric or is_about_time(column))


def _counts(column: Column) -> bool:
    """Whether it numbers the rows, as the untitled index of a DataFrame does."""
    return column.sample in (
        [str(n + first) for n in range(len(column.sample))] for first in (0, 1)
    )


def _sensor_column(free: list[Column], request: Request) -> Column | None:
    """The column that holds the sensors' names, if one does."""
    keys = set(map(str, request.sensors))
    holders = [
        one
        for one in free
        if (one.title and one.kind == "label") or not all(map(numbers.is_number, keys))
        if keys & set(map(numbers.as_label, one.sample))
        if not _counts(one) or names.meaning(one.title).name == "sensor"
    ]
    return holders[0] if len(holders) == 1 else None


def _long(
    columns: Columns, named: dict[str, list[Column]], free: list[Column], request: Request
) -> Layout:
    found = {role: named[role][0] for role in ("x", "y", "z", "value", "std") if named.get(role)}
    for role in (role for role in ("x", "y", "z", "std") if role not in named):
        options = [one for one in free if one.kind == role]
        if not options and not (role == "std" and request.has_noise):
            options = [one for one in free if one.kind == f"{role}?" and one.is_numeric]
        if options:
            found[role] = columns.only(role, options)
    layout = Layout([], is_wide=False)
    sensor = next(iter(named.get("sensor", ())), None) or next(map(str, request.sensors), None)
    if "x" not in found and not request.sensors:
        advice = "Give each sensor's point in `sensors`." if sensor else columns.advice("x")
        raise ValueError(f"no column is 'x'. {advice}")
    if "z" in found and "y" not in found and (not request.sensors or "x" in found):
        raise ValueError(
            f"column {found['z'].index + 1}: there is a z but no y. {columns.advice('y')}"
        )
    if "value" not in found:
        found["value"] = _value(columns, free, layout.doubts)
    free = [one for one in free if one not in found.values()]
    if "x" not in found:
        found = {role: one for role, one in found.items() if role not in ("y", "z")}
    if request.infers_noise:
        found.pop("std", None)
    try:
        time = _time(columns, named, free, request, by_content=request.needs_times)
    except ValueError as error:
        if request.needs_times:
            raise
        time, layout.no_times = None, str(error)  # a stationary PDE needs none
    if time is None and not layout.no_times:
        layout.no_times = f"no column holds times. {columns.advice('time')}"
    for one in (one for one in free if one.states_units and len(set(one.sample)) > 1):
        layout.doubts.append(f"The column {one} has several units, which are not converted.")
    labels = (one for one in free if one.kind == "label" and one.title and not _counts(one))
    layout.channels.append(Channel(found, time, sensor or next(labels, None)))
    return layout


def _value(columns: Columns, free: list[Column], doubts: list[str]) -> Column:
    def of_kind(*kinds: str | None) -> list[Column]:
        return [one for one in free if one.kind in kinds]

    unknown = [one for one in of_kind(None) if one.is_numeric and not is_about_time(one)]
    # A small t is a time, unless nothing else can be the value.
    capitals = [one for one in of_kind("t") if "T" in one.title and not of_kind("value")]
    if known := of_kind("value", "temperature") + capitals:
        value = columns.only("value", known)
        if unknown and not value.title.lower().startswith("value"):
            doubts.append(
                f"The column {value} is taken for the readings, and not "
                f"{', '.join(map(str, unknown))}. Say which is meant, as in "
                f"columns={{'value': {value}}}."
            )
        return value
    if options := unknown or of_kind("t"):
        return columns.only("value", options)
    raise ValueError(f"no column of numbers can be the value. {columns.advice('value')}")


def _time(
    columns: Columns,
    named: dict[str, list[Column]],
    free: list[Column],
    request: Request,
    by_content: bool = True,
) -> TimeColumns | None:
    if "time" not in named:
        return found_time(columns, free, by_content)
    return named_time(columns, named["time"], free, request.has_format) if named["time"] else None


def _wide(
    columns: Columns, named: dict[str, list[Column]], free: list[Column], request: Request
) -> Layout:
    for role in (role for role in ("x", "y", "z", "value") if named.get(role)):
        raise ValueError(
            f"`columns` names the {role}, which only a table with a row for each reading has. "
            f"If this is one, name its sensors' column. {columns.advice('sensor')}"
        )
    own = {key: _sensors_own(columns, key) for key in request.sensors}
    for key, column in own.items():
        if column not in free or (not isinstance(key, str) and column.kind == "time"):
            raise ValueError(
                f"the sensor {key!r} is the column {column}, which has another role. A number in "
                "`sensors` counts the columns from 0; put it in quotes to mean a column's title."
            )
        free = [one for one in free if one is not column]
    times = _times_of(list(own.values()), columns, named, free, request)
    stds = _stds_of(own, columns, named, free, request)
    layout = Layout([], is_wide=True)
    for (key, column), time, std in zip(own.items(), times, stds, strict=True):
        found = {"value": column} | ({"std": std} if std else {})
        layout.channels.append(Channel(found, time, str(key)))
    units = {plain_unit(one.unit): one for one in own.values() if names.is_unit(one.unit)}
    if len(units) > 1:
        listed = " and ".join(f"{one} in {one.unit}" for one in units.values())
        layout.doubts.append(f"The sensors' units differ ({listed}), and are not converted.")
    return layout


def _sensors_own(columns: Columns, key: Key) -> Column:
    column = columns.named("sensor", key)
    for titled in columns.called(str(key)) if not isinstance(key, str) else ():
        if titled is not column and column.kind != "time":
            raise ValueError(
                f"it is ambiguous whether the sensor {key} is the column headed {titled}, or the "
                f"one of that number, {column}. Give the title, in quotes."
            )
    return column


def _times_of(
    sensors: list[Column],
    columns: Columns,
    named: dict[str, list[Column]],
    free: list[Column],
    request: Request,
) -> list[TimeColumns]:
    """Each sensor's times. Loggers side by side each have theirs, to the left of their readings."""
    times: list[TimeColumns] = []
    readings = [one.index for one in columns if one in sensors or _is_reading(one)]
    others = [one for one in free if one.index < max(readings) and one.index not in readings]
    for _, group in groupby(others, lambda one: bisect(readings, one.index)):
        if "time" not in named and (time := found_time(columns, list(group), by_content=True)):
            if times and "date" in times[-1].parts and next(iter(time.parts)) == "clock":
                time = TimeColumns({"date": times[-1].parts["date"]} | time.parts)
            times += [time] if not times or time.is_like(times[0]) else []
    ends = [max(one.index for one in time.parts.values()) for time in times]
    if len(times) > 1 and ends[0] < min(one.index for one in sensors):
        return [times[bisect(ends, one.index) - 1] for one in sensors]
    if (shared := _time(columns, named, free, request)) is None:
        raise ValueError(f"no column holds the times. {columns.advice('time')}")
    return [shared] * len(sensors)


def _is_reading(column: Column) -> bool:
    return _may_be_read(column) and not is_about_time(column)


def _stds_of(
    sensors: dict[Key, Column],
    columns: Columns,
    named: dict[str, list[Column]],
    free: list[Column],
    request: Request,
) -> list[Column | None]:
    """One column for all sensors, or for each the one that has its name, or that follows it."""
    if request.infers_noise or "std" in named:
        return [None if request.infers_noise else next(iter(named["std"]), None)] * len(sensors)
    options = [one for one in free if one.kind == "std"]
    if len(options) <= 1 and (options or request.has_noise):
        return [next(iter(options), None)] * len(sensors)
    options = options or [one for one in free if one.kind == "std?" and one.is_numeric]
    found: list[Column | None] = []
    for column in sensors.values():
        name = names.meaning(column.title).name
        own = [one for one in options if name and name in names.words(one.title)]
        own = own or [one for one in options if one.index == column.index + 1]
        if options and not own:
            raise ValueError(f"no column is the std of {column}. {columns.advice('std')}")
        found.append(columns.only("std", own) if own else None)
    return found
