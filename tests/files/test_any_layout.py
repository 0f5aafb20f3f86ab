"""One known set of readings, written in generated forms."""

import csv
import datetime
import io
import warnings
from dataclasses import dataclass

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rmhmc_fenics as rf

POINTS = {"P1": (30.5, 0.0), "Deep": (-2.25, 7.0)}
MINUTES = 15.0, 750.0, 1545.0
VALUES = {"P1": (1.5, -0.25, 1200.75), "Deep": (None, 2.625e-3, 3.0)}

TITLES = "Pumping test", "Time series Unit:|m", "Easting:|1200", "# time and level", "", "Date|2024"
DATES = "%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%m-%d-%Y", "%d-%b-%Y"
CLOCKS = "%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p"


@dataclass
class Form:
    layout: str
    time: str
    start: datetime.datetime
    date: str
    clock: str
    unit: tuple
    delimiter: str
    comma: bool
    titles: list
    has_units: bool
    has_counter: bool
    is_closed: bool

    def times(self, minutes):
        """The titles and the cells of one time."""
        moment = self.start + datetime.timedelta(minutes=minutes)
        if self.time == "number":
            return {f"time ({self.unit[0]})": minutes / self.unit[1]}
        if self.time == "duration":
            return {"elapsed": f"{minutes // 60:.0f}:{minutes % 60:02.0f}:00"}
        if self.time == "parts":
            return dict(
                zip(("Year", "Month", "Day", "Hour", "Minute"), moment.timetuple(), strict=False)
            )
        cells = moment.strftime(self.date), moment.strftime(self.clock)
        if self.time == "native" and not self.delimiter:
            cells = moment.date(), moment.time()
        return (
            {"Timestamp": " ".join(cells)}
            if self.time == "moment"
            else dict(zip(("Datum", "Uur"), cells, strict=True))
        )

    def rows(self):
        """As dicts from titles to cells."""
        if self.layout == "wide":
            return [
                self.times(minutes) | {name: values[index] for name, values in VALUES.items()}
                for index, minutes in enumerate(MINUTES)
            ]
        return [
            (
                {"well": name}
                if self.layout == "long"
                else dict(zip("xy", POINTS[name], strict=True))
            )
            | self.times(minutes)
            | {"level": values[index]}
            for index, minutes in enumerate(MINUTES)
            for name, values in VALUES.items()
            if values[index] is not None
        ]

    def read(self, rows, folder):
        rows = [{"No": n} | row for n, row in enumerate(rows, 1)] if self.has_counter else rows
        units = [["m" * (title in ("x", "y", "level", *VALUES)) for title in rows[0]]]
        lines = [
            *(title.split("|") for title in self.titles),
            list(rows[0]),
            *units * self.has_units,
        ]
        lines += [*(list(row.values()) for row in rows), *[["End of data"]] * self.is_closed]
        path = folder / ("log.csv" if self.delimiter else "log.xlsx")
        (self.write_text if self.delimiter else self.write_workbook)(lines, path)
        options = {} if self.time in ("number", "duration") else {"start": self.start}
        options |= {} if self.layout == "points" else {"sensors": POINTS}
        found = rf.read_observations(path, 0.1, time_unit="min", **options)
        times = found.times.round(9).tolist()
        return sorted(zip(map(tuple, found.points.tolist()), times, found.values, strict=True))

    def write_text(self, lines, path):
        def written(cell):
            return repr(cell).replace(".", ",") if self.comma and isinstance(cell, float) else cell

        text = io.StringIO()
        csv.writer(text, delimiter=self.delimiter).writerows(map(written, line) for line in lines)
        path.write_bytes(text.getvalue().encode())

    def write_workbook(self, lines, path):
        book = openpyxl.Workbook()
        for line in lines:
            book.active.append(line)
        book.save(path)

    def is_ambiguous(self):
        has_text = self.time in ("moment", "pair") or (self.time == "native" and self.delimiter)
        return has_text and self.start.day < 12 and self.date in DATES[3:6]


FORMS = st.builds(
    Form,
    layout=st.sampled_from(["wide", "long", "points"]),
    time=st.sampled_from(["number", "duration", "parts", "moment", "pair", "native"]),
    start=st.sampled_from([datetime.datetime(2024, 2, day, 9) for day in (3, 12, 28)]),
    date=st.sampled_from(DATES),
    clock=st.sampled_from(CLOCKS),
    unit=st.sampled_from([("min", 1), ("s", 1 / 60), ("hours", 60), ("d", 1440)]),
    delimiter=st.sampled_from([",", ";", "\t", "|", ""]),
    comma=st.booleans(),
    titles=st.lists(st.sampled_from(TITLES), max_size=4),
    has_units=st.booleans(),
    has_counter=st.booleans(),
    is_closed=st.booleans(),
)
KNOWN = sorted(
    (POINTS[name], minutes, value)
    for name, values in VALUES.items()
    for minutes, value in zip(MINUTES, values, strict=True)
    if value is not None
)


@settings(max_examples=300)
@given(FORMS)
@pytest.mark.filterwarnings("error::rmhmc_fenics.SamplingWarning")
def test_every_form_reads_the_same_or_is_truly_ambiguous(tmp_path_factory, form):
    folder = tmp_path_factory.mktemp("form")
    if form.is_ambiguous():
        with pytest.raises(ValueError, match="ambiguous whether the day or the month"):
            form.read(form.rows(), folder)
    else:
        assert form.read(form.rows(), folder) == KNOWN


@settings(max_examples=300)
@given(FORMS.filter(lambda form: not form.is_ambiguous()), st.data())
def test_a_changed_cell_changes_the_result_or_is_refused(tmp_path_factory, form, data):
    rows = form.rows()
    row = data.draw(st.sampled_from(rows))
    title = data.draw(st.sampled_from(list(row)))
    others = [other[title] for other in rows if other[title] != row[title]]
    row[title] = data.draw(
        st.sampled_from([*others, "?", "1..2", 7.25, *[None] * (row[title] is not None)])
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            assert form.read(rows, tmp_path_factory.mktemp("form")) != KNOWN
        except ValueError as error:
            assert "log." in str(error)
