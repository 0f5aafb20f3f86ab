"""A column of times, which may be numbers or dates."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from rmhmc_fenics.core import checks
from rmhmc_fenics.files import numbers

_SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
_DAY_FIRST, _MONTH_FIRST = (
    ("%d.%m.%Y", "%d/%m/%Y", "%d-%m-%Y", "%d-%b-%Y", "%d %b %Y"),
    ("%m/%d/%Y",),
)


def as_times(
    cells: list[str],
    place: Callable[[int], str],
    number_form: tuple[str, str | None],
    start: Any,
    unit: str,
    date_format: str | None,
) -> tuple[np.ndarray, str]:
    """Numbers as they are; dates counted from `start`. Also what the user should know of them."""
    if numbers.is_number(cells[0]) and date_format is None:
        if start is not None:
            raise ValueError(
                f"{place(0)}: `start` is for dates, but {cells[0]!r} is a number. If it is a "
                "spreadsheet's day number, format the column as dates."
            )
        return numbers.parse(cells, place, *number_form), ""
    import pandas as pd  # slow to import

    seconds = _SECONDS[checks.one_of("time_unit", unit, _SECONDS)]
    if date_format is None and re.match(r"\d{4}[-/]\d", cells[0]):
        date_format = "ISO8601"
    formats = (
        [date_format]
        if date_format
        else [d + c for d in _DAY_FIRST + _MONTH_FIRST for c in _CLOCKS]
    )
    fitting = [
        one for one in formats if pd.notna(pd.to_datetime(cells[0], format=one, errors="coerce"))
    ]
    parsed = [pd.to_datetime(cells, format=one, errors="coerce", utc=True) for one in fitting]
    whole = [dates for dates in parsed if not dates.hasnans]
    if not whole:
        row = max((int(dates.isna().argmax()) for dates in parsed), default=0)
        raise ValueError(f"{place(row)}: {cells[row][:40]!r} is no time. Give a `date_format`.")
    if not whole[0].equals(whole[-1]):
        raise ValueError(
            f"{place(0)}: it is ambiguous whether the day or the month comes first. Say so, as in "
            f"date_format={fitting[0]!r}."
        )
    used = next(one for one, dates in zip(fitting, parsed, strict=True) if not dates.hasnans)
    origin = whole[0].min() if start is None else _origin(start, cells[0], used)
    note = (
        f"The dates are counted in {unit!r} from the first, {origin}. Give the readings a `start`."
    )
    return np.asarray((whole[0] - origin).total_seconds()) / seconds, note * (start is None)


def _origin(start: Any, first: str, date_format: str) -> Any:
    """A text is read year first, or as the readings' dates are: pandas would guess the order."""
    import pandas as pd

    if isinstance(start, str) and not re.match(r"\d{4}[-/]\d", start):
        day = date_format.split(" %H")[0].split(" %I")[0]
        formats = [date_format, *(day + clock for clock in _CLOCKS)]
        found = (pd.to_datetime(start, format=one, errors="coerce") for one in formats)
        origin = next(filter(pd.notna, found), None)
        if origin is None:
            raise ValueError(f"start={start!r} is unlike the dates. Write it as 2024-05-31 08:00.")
    else:
        origin = pd.to_datetime(start)
    if (origin.tz is None) != (pd.to_datetime(first, format=date_format).tz is None):
        raise ValueError(
            f"Only one of start={start} and the date {first!r} has a time zone. Give it to both, "
            "as in +02:00, or to neither."
        )
    return pd.to_datetime(origin, utc=True)
