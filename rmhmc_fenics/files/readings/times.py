"""Dates, times of day and durations are turned here into the times that have passed."""

import datetime
import re
from typing import Any

import numpy as np

from rmhmc_fenics.core import checks
from rmhmc_fenics.files.readings import numbers, stamps
from rmhmc_fenics.files.readings.long_table import LongTable
from rmhmc_fenics.files.readings.stamps import DAY, SECOND, Stamp
from rmhmc_fenics.files.readings.time_checks import ReadTimes, check_order

_FORMATS = {"dmy": "%d{0}%m{0}%{1}", "mdy": "%m{0}%d{0}%{1}", "ymd": "%{1}{0}%m{0}%d"}
_DOTTED = re.compile(r"\d\d?\.\d\d?\.\d{4}")


class TimeReader:
    """A time reader takes the times of one table that are written as dates, clocks or durations."""

    def __init__(self, table: LongTable, date_format: str | None) -> None:
        self._table, self._texts, self._format = table, _with_zones(table), date_format
        column, time = table.column(0, "time"), table.channels[0].time
        self._title = f"{column.title} {column.unit}".lower()  # it may say "mm:ss" or "elapsed"
        self._stated_zone = time.zone() if time else None
        self._place = table.place(0, "time")
        self._doubts: list[str] = []
        self._orders = ["ymd"]

    def read(self, start: Any, unit: str) -> ReadTimes:
        """Count in `unit` from `start`; without one, dates from the first and others from zero."""
        units = {name: size for name, (size, _) in stamps.UNITS.items() if size}
        size = units[checks.one_of("time_unit", stamps.unit_named(unit) or unit, units)]
        found = self._stamps()
        first = found[self._texts[0]]
        for text, one in found.items():
            if bool(one.date) != bool(first.date):
                raise self._refusal(text, f"and {self._texts[0]!r} are not both dates")
            if (one.zone is None) != (first.zone is None):
                raise self._refusal(
                    text,
                    f"and {self._texts[0]!r} do not both have a time zone. Give it to all or none",
                )
        days = self._days(found) if first.date else {"": 0}
        # One zone throughout is the clock's own, and `start` may then be given by that clock.
        zones = {one.zone for one in found.values()}
        moments = [days[s.date] * DAY + (s.clock or 0) - (s.zone or 0) for s in found.values()]
        is_span = not first.date and self._are_spans(found)
        if start is not None:
            origin, words = self._origin(start, first, zones), str(start)
        elif first.date:
            words, origin = min(zip(found, moments, strict=True), key=lambda pair: pair[1])
        else:
            origin, words = 0, "0:00:00"
        passed = {text: (at - origin) / SECOND for text, at in zip(found, moments, strict=True)}
        seconds = np.array([passed[text] for text in self._texts])
        has_clock = any(one.clock for one in found.values())
        may_be_reset = has_clock and len(zones) == 1 and (first.zone is None or not first.date)
        notes = self._doubts + check_order(self._table, seconds, may_be_reset)
        if start is None and not is_span:
            notes.append(
                f"The times are counted in {unit!r} from {words}. Give the readings a `start`."
            )
        return ReadTimes(seconds / size, unit, f"counted from {words}", notes)

    def _stamps(self) -> dict[str, Stamp]:
        """Parse each distinct text."""
        distinct = list(dict.fromkeys(self._texts))
        self._require_sound_format()
        is_short_format = self._format in ("%H:%M", "%M:%S")
        if self._format is not None and not is_short_format:
            found = stamps.by_format(distinct, self._format)
        else:
            found = dict(zip(distinct, map(stamps.stamp_among_times, distinct), strict=True))
        says_minutes = self._format == "%M:%S" or re.search(r"(?<![h:])\bmm?(in)?:s", self._title)
        says_hours = self._format == "%H:%M" or re.search("h:m", self._title)
        layout = re.search(r"[a-z]{1,2}(:[a-z]{1,2}){2}", self._title)
        if layout and self._format is None and not re.fullmatch("hh?:m[mi]?:ss?", layout[0]):
            raise self._refusal(distinct[0], f"is written as {layout[0]}. Give a `date_format`")
        read = {}
        for text, one in found.items():
            if says_minutes and (pair := re.fullmatch(r"(\d{1,9}):([0-5]\d)", text)):
                one = Stamp("", (60 * int(pair[1]) + int(pair[2])) * SECOND, is_span=True)
            if one is None and self._format is not None:
                raise self._refusal(text, f"is no time of the date_format {self._format!r}")
            if one is None:
                raise self._refusal(text, "is no time. Mend it, or give a `date_format`")
            if one.is_short and not says_hours:
                raise self._refusal(
                    text,
                    "is ambiguous: it may be hours and minutes, or minutes and seconds. Say which, "
                    "by date_format='%H:%M' or '%M:%S'",
                )
            read[text] = one
        return read

    def _require_sound_format(self) -> None:
        """These slips would parse all the same, to other times."""
        codes = set(re.findall("%(.)", self._format or ""))
        if {"H", "p"} <= codes or ({"M", "d"} <= codes and not codes & {"H", "I"}):
            raise ValueError(
                f"{self._place}: date_format={self._format!r} cannot be meant: %p goes with %I, "
                "%m is the month, and %M the minute."
            )
        if "I" in codes and "p" not in codes:
            self._doubts.append(
                f"date_format={self._format!r} has no %p, so all times are before noon."
            )

    def _days(self, found: dict[str, Stamp]) -> dict[str, int]:
        """Each date's day, in the one order of day, month and year that suits them all."""
        # A header may say how its dates are written, as in "Date (dd/mm/yyyy)".
        stated = re.search(r"([dmy])\1+[-/.]([dmy])\2+[-/.]([dmy])\3+", self._title)
        meanings, orders = {}, list(_FORMATS)
        is_year_last = _is_numeric_and_year_last(found[self._texts[0]].date)
        if stated and self._format is None and is_year_last:
            orders = [order for order in orders if order == "".join(stated.groups())] or orders
        for text, one in found.items():
            if one.date not in meanings:
                meanings[one.date] = stamps.days(one.date)
                if not (orders := [order for order in orders if order in meanings[one.date]]):
                    others = " in the order of those above it" * bool(meanings[one.date])
                    raise self._refusal(
                        text, f"is no date{others}. Mend it, or give a `date_format`"
                    )
        self._orders = orders
        for text, one in found.items():
            if len({meanings[one.date][order] for order in orders}) > 1:
                self._settle(f"{self._place_of(text)}: {text!r}", one.date)
                break
        return {date: own[self._orders[0]] for date, own in meanings.items()}

    def _settle(self, subject: str, date: str) -> None:
        """Refuse a date with several meanings, or warn of one that custom decides."""
        days, mark = stamps.days(date), re.sub(r"[\da-zA-Z]", "", date)[:1]
        year = "Y" if re.search(r"\d{4}", date) else "y"
        month = "%b" if re.search("[a-zA-Z]", date) else "%m"
        options = " or ".join(
            f"{datetime.date.fromordinal(days[order]):%d %B %Y} "
            f"(date_format={_FORMATS[order].format(mark, year).replace('%m', month)!r})"
            for order in self._orders
            if order in days
        )
        doubt = "whether the day or the month comes first" if year == "Y" else "which part is which"
        # Dots are all but never written with the month first, and releases have read them so.
        if not _DOTTED.fullmatch(date):
            raise ValueError(f"{subject} is ambiguous {doubt}: it may be {options}. Say which.")
        self._doubts.append(f"{subject} may be {options}. The first is taken; say so, to be sure.")
        self._orders = ["dmy"]

    def _are_spans(self, found: dict[str, Stamp]) -> bool:
        """Whether times without a date are durations, and not times of day."""
        says_so = re.search("elapsed|duration|since", self._title)
        return bool(says_so) or any(one.is_span or not one.clock for one in found.values())

    def _origin(self, start: Any, first: Stamp, zones: set[int | None]) -> int:
        """`start` is written year first, or as the readings' times are."""
        text = str(start).strip()
        given = stamps.stamp_among_times(text)
        is_year_first = given is not None and re.match(r"\d{4}", given.date)
        if self._format is not None and first.date and not is_year_first:
            given = stamps.by_format([text], self._format)[text]
        if given is not None and given.is_short and self._format == "%M:%S":
            given = given._replace(clock=(given.clock or 0) // 60)
        days = stamps.days(given.date) if given and given.date else {}
        if given and (len(days) > 1 or _is_numeric_and_year_last(given.date)):
            is_alike = re.sub(r"\d+", "0", given.date) == re.sub(r"\d+", "0", first.date)
            is_alike = is_alike or _is_numeric_and_year_last(first.date)
            is_alike = is_alike and not re.match(r"\d{4}", first.date)
            days = {order: day for order, day in days.items() if is_alike and order in self._orders}
        codes = self._format or ""
        if is_year_first and "%" in codes and not re.search("%[YyGcxs]", codes):
            raise ValueError(f"{self._place}: start has a year, but the date_format has none.")
        if given is None or bool(days) != bool(first.date) or (given.date and not days):
            example = "2024-05-31 08:00" if first.date else "08:00:00"
            raise ValueError(
                f"{self._place}: start={text!r} is unlike the dates or times, such as "
                f"{self._texts[0]!r}. Write it as {example}."
            )
        if len(set(days.values())) > 1:
            self._settle(f"{self._place}: start={text!r}", given.date)
            days = {"dmy": days["dmy"]}
        ahead, last_letter = given.zone, self._texts[0][-1]
        if ahead is not None and first.zone is None and self._stated_zone is not None:
            ahead -= self._stated_zone
        elif ahead is None and len(zones) == 1 and last_letter.isalpha() and last_letter != "Z":
            ahead = first.zone
        elif (ahead is None) != (first.zone is None):
            raise ValueError(
                f"{self._place}: only one of start={text} and the date {self._texts[0]!r} has a "
                "time zone. Give it to both, as in +02:00, or to neither."
            )
        return next(iter(days.values()), 0) * DAY + (given.clock or 0) - (ahead or 0)

    def _place_of(self, text: str) -> str:
        return self._table.place(self._texts.index(text), "time")

    def _refusal(self, text: str, complaint: str) -> ValueError:
        fault = f"{text[:60]!r} {complaint}" if text else "the cell is empty"
        return ValueError(f"{self._place_of(text)}: {fault}.")


def _is_numeric_and_year_last(date: str) -> bool:
    return bool(re.fullmatch(r"\d\d?\D\d\d?\D\d+", date))


def _with_zones(table: LongTable) -> list[str]:
    """Return the times' texts. If loggers side by side state different zones, each gets its own."""
    texts = list(map(numbers.as_label, table.times))
    endings = {one.time: _offset(one.time.zone()) for one in table.layout.channels if one.time}
    if len(set(endings.values())) == 1:
        return texts
    pairs = zip(texts, table.channels, strict=True)
    return [text + endings[one.time] for text, one in pairs if one.time]


def _offset(ahead: int | None) -> str:
    if ahead is None:
        return ""
    hours, minutes = divmod(abs(ahead) // (60 * SECOND), 60)
    return f"{'-' if ahead < 0 else '+'}{hours:02}:{minutes:02}"
