"""Tables of readings with times and dates."""

import datetime
import re

import numpy as np
import openpyxl
import pandas as pd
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


def read(folder, text, **options):
    (folder / "log.csv").write_text(text)
    return rf.read_observations(folder / "log.csv", 0.1, **({"sensors": {"A": 5}} | options))


MAY = {"start": "2024-05-16", "time_unit": "h"}
HOURS = {
    "a clock of any name": ("Date;Klok;A\n2024-05-16;08:00;1\n2024-05-17;09:30;2", MAY),
    "the clock first": ("Time,A,Date\n08:00,1,2024-05-16\n09:30,2,2024-05-17", MAY),
    "the date alone named": (
        "on,at,A\n2024-05-16,08:00,1\n2024-05-17,09:30,2",
        MAY | {"columns": {"time": "on"}},
    ),
    "both named": (
        "on,at,A\n16|5|24,8:00,1\n17|5|24,9:30,2",
        MAY | {"columns": {"time": ["on", "at"]}, "date_format": "%d|%m|%y"},
    ),
    "PM apart": ("Date,Time,,A\n5/16/2024,8:00,AM,1\n5/17/2024,9:30,AM,2", MAY),
    "a column for each part": (
        "Year,Month,Day,Hour,Minute,A\n2024,5,16,8,0,1\n2024,5,17,9,30,2",
        MAY,
    ),
    "a buoy's parts": ("YYYY MM DD hh mm A\n2024 05 16 08 00 1\n2024 05 17 09 30 2", MAY),
    "the day of the year": ("year,doy,hour,A\n2024,137,8,1\n2024,138,9.5,2", MAY),
    "a date and an hour": ("date,hour,A\n2024-05-16,8,1\n2024-05-17,9.5,2", MAY),
    "digits alone": ("time,A\n202405160800,1\n202405170930,2", MAY),
    "digits and a clock": ("date,time,A\n20240516,08:00,1\n20240517,09:30,2", MAY),
    "a month's name": ('when,A\n"May 16, 2024 8:00 am",1\n"May 17, 2024 9:30 am",2', MAY),
    "a duration": ("elapsed,A\n08:00:00,1\n33:30:00,2", {"time_unit": "h"}),
    "pandas' durations": ("time,A\n0 days 08:00:00,1\n1 days 09:30:00,2", {"time_unit": "h"}),
    "durations in words": ("time,A\n8 h,1\n1d 9h 30min,2", {"time_unit": "hours"}),
    "hours and minutes": ("time (hh:mm),A\n08:00,1\n33:30,2", {"time_unit": "h"}),
    "minutes and seconds": ("time (mm:ss),A\n480:00,1\n2010:00,2", {"time_unit": "h"}),
    "days and hours": ("day,hour,minute,A\n0,8,0,1\n1,9,30,2", {"time_unit": "h"}),
    "the header's unit": ("time (minutes),A\n480,1\n2010,2", {"time_unit": "h"}),
    "a unit below": ("time,A\ns,m\n28800,1\n120600,2", {"time_unit": "h"}),
    "zones that differ": (
        "time,A\n2024-05-16 09:00+01:00,1\n2024-05-17 11:30+02:00,2",
        MAY | {"start": "2024-05-16 00:00Z"},
    ),
    "a long table": ("time,sensor,value\n8,A,1\n33.5,A,2", {}),
    "a long table of any names": ("Fecha,pozo,nivel\n16/5/2024 8:00,A,1\n17/5/2024 9:30,A,2", MAY),
    "no header": (
        "A  2024-05-16 08:00  1\nA  2024-05-17 09:30  2",
        MAY | {"columns": ["sensor", "time", "time", "value"]},
    ),
    "a date that is no part of it": (
        "hour,x,value,drilled\n8,5,1,2001-03-04\n33.5,5,2,2001-03-04",
        {"sensors": None},
    ),
    "hours and minutes without their zeros": (
        "2024,137,800,1\n2024,138,930,2",
        MAY | {"sensors": {3: 5}, "columns": {"time": [0, 1, 2]}, "date_format": "%Y %j %H%M"},
    ),
    "a zone's column of any name": (
        "Datum,Zeit,ZZ,A\n16.05.2024,09:00,MEZ,1\n17.05.2024,11:30,MESZ,2",
        MAY | {"start": "2024-05-16 00:00Z"},
    ),
    "seconds beside the date": (
        "Date and Time,Seconds,well,value\n2024-05-16 08:00,0,A,1\n2024-05-17 09:30,91800,A,2",
        MAY,
    ),
    "the order in the header": (
        "Date (dd/mm/yyyy),A\n05/06/2024 08:00,1\n06/06/2024 09:30,2",
        MAY | {"start": "05/06/2024"},
    ),
    "a unit in the title": (
        "Zeit_Minuten,A\n480,1\n2010,2",
        {"time_unit": "h", "columns": {"time": 0}},
    ),
    "a column of units": ("well,time,unit,value\nA,480,min,1\nA,2010,min,2", {"time_unit": "h"}),
    "a depth as the name": ("time,0.1\n8,1\n33.5,2", {"sensors": {0.1: 5}}),
    "one logger": ("time,level\n8,1\n33.5,2", {"columns": {"value": "level"}}),
    "an ignored column": ("time,A,volts\n8,1,12\n33.5,2,12", {"columns": {"ignore": "volts"}}),
}


@pytest.mark.filterwarnings("error::rmhmc_fenics.SamplingWarning")
@pytest.mark.parametrize("name", HOURS)
def test_times_as_they_are_written(name, tmp_path):
    found = read(tmp_path, HOURS[name][0], **HOURS[name][1])
    assert (found.times.tolist(), found.values.tolist()) == ([8, 33.5], [1, 2])
    assert not found.about_times


TWO = {"sensors": {"A": 5, "B": 8}}
REFUSED = {
    "line 2.*05 January 2024 .*%d-%m-%Y.* or 01 May 2024": ("date,A\n05-01-2024,1", {}),
    "line 2.*24 May 2016 .* or 16 May 2024|16 May 2024 .* or 24 May 2016": (
        "date,A\n16/05/24,1",
        {},
    ),
    "start='04/05/2024' is ambiguous": ("date,A\n05/05/2024,1", {"start": "04/05/2024"}),
    "line 3.*no date in the order of those above": ("date,A\n13/05/2024,1\n05/14/2024,2", {}),
    "line 2.*hours and minutes, or minutes and seconds": ("time,A\n01:30,1", {}),
    "line 2.*may be a number, or a date": ("time,A\n20240531,1\n20240601,2", {}),
    "line 3.*both have a time zone": ("time,A\n2024-06-01 01:00+02:00,1\n2024-06-01 03:00,2", {}),
    "line 4.*the clock steps back.* of line 3": (
        "time,A\n2024-10-27 02:00,1\n2024-10-27 02:30,2\n2024-10-27 02:00,3\n2024-10-27 02:30,4",
        {},
    ),
    "line 4.*steps back, since '2024-10-27 02:00' follows '2024-10-27 02:00'": (
        "time,A\n2024-10-27 01:00,1\n2024-10-27 02:00,2\n2024-10-27 02:00,3\n2024-10-27 03:00,4",
        {},
    ),
    "line 4.*If midnight or noon passed": ("time,A\n23:58:00,1\n23:59:00,2\n00:00:00,3", {}),
    "line 3.*'2024-05-16 25:00' is no time": ("time,A\n2024-05-16 23:00,1\n2024-05-16 25:00,2", {}),
    "line 3.*is no time": ("Date,Time,A\n2024-05-16,08:00,1\n2024-05-16,,2", {}),
    "line 3.*'1.000' is ambiguous": ("time\tA\n500\t34,15\n1.000\t34,25", {}),
    "in 'months', and are not converted": ("time (months),A\n1,1", {"time_unit": "d"}),
    "whether 'hours' or 'minutes' holds the time": ("hours,minutes,A\n1,60,1\n2,120,2", {}),
    "whether 'date' or 'hours' holds": ("date,hours,A\n2024-05-16,20,1\n2024-05-17,23,2", {}),
    "whether 'date' or 'elapsed' holds": ("date,elapsed,A\n2024-05-16,00:10:00,1", {}),
    "whether 'time' or 'month' holds": ("time,A,month,B\n60,1,5,2", TWO),
    "start='16.05.24' is unlike": ("time,A\n2024-05-16 08:00,1", {"start": "16.05.24"}),
    "line 3: this is another table's header": ("#time,A,B\n0,1,2\n#time,B,A\n1,2,1", TWO),
    "`columns` names the value": ("time,A,Q\n0,1,2", {"columns": {"value": "Q"}}),
    "is written as dd:hh:mm": ("Elapsed (dd:hh:mm),A\n00:05:30,1", {}),
    "may be a number, or a time of day": ("Time,A\n085959,1", {}),
    "'Date', 'Time' do not make one time": ("Date,Time,A\n2024-05-16,08.00,1", {}),
    "%p goes with %I": ("time,A\n2024-05-16 08:00 PM,1", {"date_format": "%Y-%m-%d %H:%M %p"}),
    "line 3, column 2.*'n/a' is not": ("well,x,value\nA,1,2\nC,n/a,dry", {"sensors": None}),
    "whether 'from' or 'to' holds the time": ("date,from,to,A\n2024-05-16,08:00,09:00,1", {}),
    "the sensor 0 is the column 'time'": ("time,0,1\n60,1,2", {"sensors": {0: 1}}),
    "whether the sensor 1 is the column headed '1'": ("time,0,1\n60,1,2", {"sensors": {1: 2}}),
    "the sensor 'a' .* another role": ("time,A\n60,1", {"sensors": {"A": 1, "a": 2}}),
    "line 3: the row 'Mean' is no reading": ("time,A\n60,1\nMean,1", {}),
    "line 2.*the std must be positive": ("time,A,std\n60,1,0", {}),
    "line 2.*has 'A' at .7.0., but `sensors` at .5.0.": ("time,well,x,value\n60,A,7,1", {}),
    "line 3: `sensors` has no point for 'C'": ("time,well,value\n60,A,1\n60,C,2", {}),
    r"must be positive, but the reading of 'B' at t = 60 \(.*line 2\)": (
        "time,A,B\n60,1,-2",
        TWO | {"relative": True},
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_in_doubt_is_refused(message, tmp_path):
    with pytest.raises(ValueError, match=f"log.csv.*({message})"):
        read(tmp_path, REFUSED[message][0], **REFUSED[message][1])


WARNED = {
    "'C' of .* are not read": ("time,A,C\n60,1,2", {}),
    "no reading of the sensor.* 'B'": ("time,A,B\n60,1,", TWO),
    "units differ .'A .m.' in m and 'B .cm.' in cm": ("time,A (m),B (cm)\n60,1,2", TWO),
    "sheet='May' has no effect": ("time,A\n60,1", {"sheet": "May"}),
    "line 1: 1 row.* look like readings": ("30,7\ntime,A\n60,1", {}),
    "line 3: the header comes again": ("#time,A\n0,1\n#time,A\n1,7", {}),
    "'unit' has several units": ("well,time,value,unit\nA,0,1,m\nA,1,160,cm", {}),
    "start can have no effect": ("x,value\n0,1", {"sensors": None, "start": "2024-05-16"}),
}


@pytest.mark.parametrize("message", WARNED)
def test_what_is_not_used_is_warned_of(message, tmp_path):
    with pytest.warns(rf.SamplingWarning, match=message):
        read(tmp_path, WARNED[message][0], **WARNED[message][1])


NOTED = {
    "06 May 2024 .* or 05 June 2024 .*The first is taken": ("date,A\n06.05.2024,1", MAY),
    "counted in 's' from 0:00:00": ("time,A\n08:00:00,1", {}),
    "headed as dates, but its numbers": ("date,A\n45322.5,1", {}),
    "line 4.*Was the logger set again": ("time,A\n0,1\n60,2\n0,3\n60,4\n120,5", {}),
    "If one of 'klokke' holds more of the time": (
        "date,klokke,well,value\n2024-05-16,8,A,1\n2024-05-16,9,A,2",
        MAY,
    ),
}


@pytest.mark.parametrize("message", NOTED)
def test_what_matters_only_in_time_is_noted(message, tmp_path):
    assert re.search(message, read(tmp_path, NOTED[message][0], **NOTED[message][1]).about_times)


def test_rows_in_reverse_or_in_no_order_are_no_clock_that_steps_back(tmp_path):
    for minutes in (range(20, 0, -1), np.random.default_rng(0).permutation(20)):
        text = "time,A\n" + "".join(f"2024-05-16 00:{minute:02},1\n" for minute in minutes)
        found = read(tmp_path, text, start="2024-05-16", time_unit="min")
        assert found.times.tolist() == list(minutes) and not found.about_times


def test_loggers_side_by_side_keep_their_times_and_their_noise(tmp_path):
    found = read(tmp_path, "time,A,std,time.1,B,std\n1,2,0.5,5,3,0.25\n2,4,0.5,,,", **TWO)
    assert found.times.tolist() == [1, 2, 5] and found.noise_std.tolist() == [0.5, 0.5, 0.25]


def test_loggers_side_by_side_keep_their_zones(tmp_path):
    text = "Time (UTC),A,Time (CEST),B\n2024-05-16 08:00,1,2024-05-16 10:00,2"
    assert read(tmp_path, text, **TWO, start="2024-05-16 00:00Z", time_unit="h").times.tolist() == [
        8,
        8,
    ]


def test_a_dataframes_index_may_hold_the_times():
    frame = pd.DataFrame({"A": [1.5, 2.5]}, index=pd.date_range("2024-05-16 08:00", periods=2))
    assert rf.read_observations(frame, 1, sensors={"A": 5}, **MAY).times.tolist() == [8, 32]


def test_first_rows_without_a_header_are_kept_while_one_logger_is_late(tmp_path):
    text = "2024-05-16,1,\n2024-05-17,2,\n2024-05-18,3,4"
    found = read(tmp_path, text, sensors={1: 5, 2: 8}, columns={"time": 0}, **MAY)
    assert found.times.tolist() == [0, 24, 48, 48] and found.values.tolist() == [1, 2, 3, 4]


def test_a_workbooks_dates_clocks_durations_and_formulas(tmp_path):
    def saved(*rows):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(tmp_path / "log.xlsx")
        return tmp_path / "log.xlsx"

    day, options = datetime.date(2024, 5, 16), {"sensors": {"A": 5}, "time_unit": "h"}
    path = saved(["Date", "Time", "A"], [day, datetime.time(0), 1], [day, datetime.time(9, 30), 2])
    assert rf.read_observations(path, 1, start=day, **options).times.tolist() == [0, 9.5]
    path = saved(["time", "A"], *([datetime.timedelta(hours=hours), 1] for hours in (8, 33.5)))
    assert rf.read_observations(path, 1, **options).times.tolist() == [8, 33.5]
    with pytest.raises(ValueError, match=r"row 2, column 2 .*'=A2\+1' has no stored value"):
        rf.read_observations(saved(["time", "A"], [1, "=A2+1"]), 1, **options)
