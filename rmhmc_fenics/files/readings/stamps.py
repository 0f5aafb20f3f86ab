"""The text of one date, time of day or duration is parsed here into all that it can mean."""

import datetime
import re
from typing import NamedTuple

import numpy as np

SECOND = 10**9  # times are whole nanoseconds, so that their differences are exact
DAY = 24 * 60 * 60 * SECOND  # leap seconds are not counted

UNITS = {
    "ns": (1e-9, "ns|nanosec(ond)?s?"),
    "us": (1e-6, "[uμµ]s|microsec(ond)?s?"),
    "ms": (1e-3, "ms|msec|millis|millisec(ond)?s?"),
    "s": (1.0, "s|sec(ond)?s?|sek(unden?)?"),
    "min": (60.0, "min(ute)?s?|minuten|minutos"),
    "h": (3600.0, "h|h(ou)?rs?|stunden?|std|horas?|heures?"),
    "d": (86400.0, "d|days?|tage?|dias?|jours?"),
    "weeks": (604800.0, "weeks?"),
    "months": (None, "months?"),
    "years": (None, "a|y|y(ea)?rs?|jahre?"),
}
"""Each unit of time, with its length in seconds if that is fixed, and its spellings."""

# Hours ahead of UTC. The USGS writes those of the United States.
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2}
_ZONES |= {"MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "AST": -4, "ADT": -3, "EST": -5, "EDT": -4}
_ZONES |= {"CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "HST": -10}
_ZONES |= {"AKST": -9, "AKDT": -8}
_MONTHS = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"

_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_DATE = (
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d{{4}}[-/]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{{4}}|\d\d)|"
    rf"\d\d?\.?[-/ ]?{_MONTH}[-/ ]?(?:\d{{4}}|\d\d)|{_MONTH}[- ]\d\d?,?[- ]\d{{4}}|"
    rf"\d{{4}}[-/ ]{_MONTH}[-/ ]\d\d?|\d{{8}}(?=[T_ ]\d)"
)
_CLOCK = r"\d{1,9}:\d\d?(?::\d\d?)?(?:[.,]\d{1,12})?(?: ?[ap]\.?m\.?)?"
_ZONE = rf"(?:UTC|GMT)? ?[+-]\d\d?(?::?\d\d)?|{'|'.join(_ZONES)}"
_STAMP = re.compile(
    rf"(?:(?P<date>{_DATE})(?:(?:T|_|,? +)(?P<time>{_CLOCK}|\d\d(?:\d\d){{0,2}}(?:\.\d{{1,9}})?))?|"
    rf"(?:(?P<days>-?\d{{1,6}}) ?(?:days?,?|d) *\+?|(?P<minus>-))?(?P<clock>{_CLOCK}))"
    rf"(?:(?<=[\dm.]) ?(?P<zone>{_ZONE}))?",
    re.IGNORECASE | re.ASCII,
)
_COMPACT = re.compile(r"((?:19|20)\d{6})((?:\d\d){0,3})", re.ASCII)
_SPAN = re.compile(r"(\d{1,12}(?:\.\d{1,12})?) ?([a-z]{1,12}) ?", re.ASCII)
_LONGEST = 60  # characters; no time is written with more


class Stamp(NamedTuple):
    """A stamp is a time as it is written.

    Attributes:
        date: Its text, which may have several meanings; empty if there is none.
        clock: The time of day, or the duration; None if there is neither.
        zone: How far its clock is ahead of UTC, if it says.
        is_span: Whether it can only be a duration.
        is_short: Whether it is two numbers alone, as in 05:30, which may be minutes and seconds.
    """

    date: str
    clock: int | None
    zone: int | None = None
    is_span: bool = False
    is_short: bool = False


def stamp(text: str) -> Stamp | None:
    """The parts of a date, a time of day or both; None for any other text, and for a number."""
    if len(text) > _LONGEST or not (match := _STAMP.fullmatch(text)):
        return None
    date, written = match["date"] or "", match["time"] or match["clock"]
    if written is None:
        return None if match["zone"] else Stamp(date, None)
    is_pair = written.count(":") == 1 and written[-1] not in "mM." and not (date or match["days"])
    is_minutes = is_pair and bool(re.search("[.,]", written))  # only seconds have fractions
    clock = _clock(f"0:{written}" if is_minutes else written, any_minutes=is_minutes)
    if clock is None or (date and clock > DAY):
        return None
    is_span = not date and bool(match["days"] or match["minus"] or clock > DAY or is_minutes)
    clock = (-clock if match["minus"] else clock) + int(match["days"] or 0) * DAY
    ahead = zone(match["zone"] or "")
    return Stamp(date, clock, ahead, is_span, is_pair and not is_minutes and ahead is None)


def stamp_among_times(text: str) -> Stamp | None:
    """As `stamp`, with the forms that are times only where one is due: 20240531, and 1h 30min."""
    if compact := _COMPACT.fullmatch(text):
        found = stamp(f"{compact[1]}T{compact[2] or '00'}")
        is_date = found is not None and days(found.date)
        return (found if compact[2] else Stamp(compact[1], None)) if is_date else None
    if (found := stamp(text)) or not text or len(text) > _LONGEST:
        return found
    spans = text.lower().removeprefix("pt")
    if _SPAN.sub("", spans):
        return None
    total = 0
    for count, word in _SPAN.findall(spans):
        length = UNITS.get(unit_named("min" if word == "m" else word) or "", (None,))[0]
        if length is None:
            return None
        total += round(float(count) * length * SECOND)
    return Stamp("", total, is_span=True)


def days(date: str) -> dict[str, int]:
    """A date's day number for each order in which it makes sense: "ymd", "dmy" and "mdy"."""
    words = re.findall(r"\d+|[a-z]+", date.lower())
    if len(words) == 1:
        words = [date[:4], date[4:6], date[6:]]
    words += ["1"] * (3 - len(words))
    found = {}
    for order in ("ymd", "dmy", "mdy"):
        year, month, day = (words[order.index(part)] for part in "ymd")
        if year.isdigit() and len(year) in (2, 4) and day.isdigit() and len(day) < 3:
            # Two digits stand for 1969 to 2068, as in C's strptime.
            whole = int(year) if len(year) == 4 else 1969 + (int(year) - 69) % 100
            number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
            try:
                found[order] = datetime.date(whole, number, int(day)).toordinal()
            except ValueError:
                continue
    return found


def zone(text: str) -> int | None:
    """How far a zone such as "CET" or "GMT-05:00" is ahead of UTC; None for any other text."""
    if text.upper() in _ZONES:
        return _ZONES[text.upper()] * 3600 * SECOND
    offset = re.fullmatch(r"(?:UTC|GMT)? ?([+-])(\d\d?):?(\d\d)?", text, re.IGNORECASE | re.ASCII)
    if offset is None:
        return None
    minutes = 60 * int(offset[2]) + int(offset[3] or 0)
    return (minutes if offset[1] == "+" else -minutes) * 60 * SECOND


def unit_named(word: str) -> str | None:
    """The key in `UNITS` of a unit's name, if it is one."""
    spelt = word.strip().lower().rstrip(".")
    return next((unit for unit, (_, names) in UNITS.items() if re.fullmatch(names, spelt)), None)


def _clock(text: str, any_minutes: bool) -> int | None:
    """The time since midnight, or None if a part is out of its range."""
    half = re.search("[ap]", text, re.IGNORECASE)
    whole, _, fraction = text.rstrip("apmAPM. ").replace(",", ".").partition(".")
    parts = whole.split(":") if ":" in whole else re.findall("..", whole)
    if fraction and len(parts) < 3:
        return None
    hours, minutes, seconds = [*map(int, parts), 0, 0][:3]
    if (minutes > 59 and not any_minutes) or seconds > 59 or (half and hours > 12):
        return None
    hours = hours % 12 + 12 * (half[0] in "pP") if half else hours
    return ((hours * 60 + minutes) * 60 + seconds) * SECOND + int(fraction[:9].ljust(9, "0"))


def by_format(texts: list[str], date_format: str) -> dict[str, Stamp | None]:
    """Parse by the user's format, which may lack the time of day or have one that a text lacks."""
    padded = [_padded(text, date_format) for text in texts]
    found: dict[str, Stamp | None] = dict(zip(texts, _formatted(padded, date_format), strict=True))
    left = {
        text: re.split(r"(?:T|,? +)(?=\d\d?:)", text, maxsplit=1)
        for text in texts
        if not found[text]
    }
    of_date = re.split(r"(?:T|,? *)%[HI]", date_format)[0]
    dates = _formatted([parts[0] for parts in left.values()], of_date) if left and of_date else []
    for (text, (_, *clock)), day in zip(left.items(), dates, strict=False):
        found[text] = day and stamp(" ".join([day.date, *clock]))
    return found


def _padded(text: str, date_format: str) -> str:
    """A logger's 130 is 01:30, which %H%M alone would take for 13:00."""
    words, codes = text.split(" "), date_format.split(" ")
    if len(words) != len(codes) or "%H%M" not in date_format:
        return text
    pairs = zip(words, codes, strict=True)
    return " ".join(
        word.zfill(len(code)) if code in ("%H%M", "%H%M%S") else word for word, code in pairs
    )


def _formatted(texts: list[str], date_format: str) -> list[Stamp | None]:
    import pandas as pd  # slow to import

    try:
        moments = pd.to_datetime(texts, format=date_format, errors="coerce", utc=True)
    except (ValueError, re.error, OverflowError) as error:
        raise ValueError(f"date_format={date_format!r} is refused: {error}") from None
    is_zoned = re.search("%[zZ]", date_format)
    found: list[Stamp | None] = []
    for text, moment in zip(texts, moments.tz_localize(None).to_numpy(), strict=True):
        day = moment.astype("datetime64[D]")
        if np.isnat(moment):
            found.append(None)
        else:
            own = None if "%" in date_format else stamp(text)
            ahead = 0 if is_zoned or (own and own.zone is not None) else None
            found.append(Stamp(str(day), int((moment - day) // np.timedelta64(1, "ns")), ahead))
    return found
