"""Tables of readings with times and dates."""

import numpy as np
import pytest

import rmhmc_fenics as rf

TABLES = {
    "long": ("t (min),x,head\n30,5,1.5\n90,5,2\n90,8,3\n", {}),
    "wide": ("time,A,B\n30,1.5,\n90,2,3\n", {"sensors": {"A": 5, "B": [8]}}),
    "comment": (
        "# time (min), A (m), B (m)\n30 1.5 NA\n90 2 3\n",
        {"sensors": {1: 5, 2: 8}, "no_data": "NA"},
    ),
    "named": (
        "well,time,head\nA,30,1.5\nA,90,2\nB,90,3\n",
        {"sensors": {"A": 5, "B": 8}, "columns": {"sensor": "well"}},
    ),
    "dates": (
        "Date;Time;A;B\n31.01.2024;23:30;1,5;\n01.02.2024;00:30;2;3\n",
        {"sensors": {"A": 5, "B": 8}, "start": "2024-01-31 23:00", "time_unit": "min"},
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_in_time(name, tmp_path):
    (tmp_path / "a.csv").write_text(TABLES[name][0])
    found = rf.read_observations(tmp_path / "a.csv", 0.1, **TABLES[name][1])
    assert np.column_stack([found.times, found.points, found.values]).tolist() == [
        [30, 5, 1.5],
        [90, 5, 2],
        [90, 8, 3],
    ]


def test_dates_that_leave_doubt_are_refused(tmp_path):
    (tmp_path / "a.csv").write_text("date,A\n01/02/2024,1\n03/02/2024,2\n")
    with pytest.raises(ValueError, match="ambiguous whether the day or the month"):
        rf.read_observations(tmp_path / "a.csv", 0.1, sensors={"A": 5})
    found = rf.read_observations(tmp_path / "a.csv", 0.1, sensors={"A": 5}, date_format="%d/%m/%Y")
    assert found.times.tolist() == [0, 2 * 86400]
    (tmp_path / "a.csv").write_text("date,A\n45322.5,1\n45323.5,2\n")
    with pytest.raises(ValueError, match="spreadsheet's day number"):
        rf.read_observations(tmp_path / "a.csv", 0.1, sensors={"A": 5}, start="2024-01-31")


def test_a_start_is_read_as_the_dates_are_or_refused(tmp_path):
    def hours(date, start, **options):
        (tmp_path / "log.csv").write_text(f"date,x,value\n{date},0,1\n")
        log = rf.read_observations(tmp_path / "log.csv", 1, start=start, time_unit="h", **options)
        return log.times[0]

    assert hours("25.06.2024 12:00", "05.06.2024 08:00") == 20 * 24 + 4
    assert hours("05/06/2024 12:00", "05/06/2024", date_format="%d/%m/%Y %H:%M") == 12
    assert hours("2024-06-05 12:00+02:00", "2024-06-05 08:00+02:00") == 4
    with pytest.raises(ValueError, match="is unlike the dates"):
        hours("2024-06-05 12:00", "05.06.2024")
    with pytest.raises(ValueError, match="has a time zone"):
        hours("2024-06-05 12:00+02:00", "2024-06-05 08:00")
