"""Loggers' exports, unedited. The samples are ours, written after the formats' descriptions."""

import pytest

import rmhmc_fenics as rf

pytestmark = pytest.mark.filterwarnings(
    "error::rmhmc_fenics.SamplingWarning",
    "ignore::rmhmc_fenics.files.readings.read.PassedOverWarning",
)
START = {"start": "2024-05-16 13:00"}

LABVIEW = """LabVIEW Measurement\t
Writer_Version\t2
Separator\tTab
Decimal_Separator\t,
X_Columns\tOne
Time_Pref\tRelative
Date\t2024/05/16
Time\t13:00:00,1234567890123
***End_of_Header***\t
\t
Channels\t2\t\t
Samples\t2\t2\t
Date\t2024/05/16\t2024/05/16\t
Time\t13:00:00,12\t13:00:00,12\t
Y_Unit_Label\tDeg C\tDeg C\t
X_Dimension\tTime\tTime\t
X0\t0,0000E+0\t0,0000E+0\t
Delta_X\t60,000000\t60,000000\t
***End_of_Header***\t\t\t
X_Value\tRod\tAir\tComment
0,000000\t1,500000\t20,100000
60,000000\t1,700000\t20,200000
"""
DIVER = """Data file for DataLogger.
==============================================================================
DATE       : 17/05/2024
[Logger settings]
  Serial number           =..00-A1234  215.
  Sample period           =M01
[Channel 1]
  Identification          =PRESSURE
  Reference level         =400.000   cm
  Range                   =1750.000  cm
[Series settings]
  Start date / time       =00:00:13 16/05/24

[Data]
2
"""
END = "END OF DATA FILE OF DATALOGGER FOR WINDOWS\n"

EXPORTS = {
    "TOA5": (
        '"TOA5","Site","CR1000","1234","OS.32","CPU:a.CR1","5678","Min1"\n'
        '"TIMESTAMP","RECORD","Batt_Min","Lvl_Avg","Lvl_Std"\n"TS","RN","Volts","m","m"\n'
        '"","","Min","Avg","Std"\n"2024-05-16 13:00:00",0,12.6,1.5,0.01\n'
        '"2024-05-16 13:00:30",1,12.6,"NAN",0\n"2024-05-16 13:01:00",2,12.6,1.7,0.01\n',
        "Lvl_Avg",
        START | {"no_data": "NAN"},
    ),
    "Campbell's arrays": (
        "101,2024,137,1300,1.5\n101,2024,137,1301,1.7\n",
        4,
        START | {"columns": {"time": [1, 2, 3]}, "date_format": "%Y %j %H%M"},
    ),
    "Solinst": (
        "Serial_number:\n2012345\nProject ID:\nSite 4\nLocation:\nP1\nLEVEL\nUNIT: m\n"
        "Offset: 0.000000 m\nTEMPERATURE\nUNIT: °C\nDate,Time,ms,LEVEL,TEMPERATURE\n"
        "5/16/2024,01:00:00 pm,0,1.5,9.1\n5/16/2024,01:01:00 pm,0,1.7,9.1\n",
        "LEVEL",
        START,
    ),
    "Diver's CSV": (
        f"{DIVER}Date/time;Pressure[cm];Temperature[°C]\n2024/05/16 13:00:00;1,500;9,100\n"
        f"2024/05/16 13:01:00;1,700;9,100\n{END}",
        "Pressure",
        START,
    ),
    "Diver's MON": (
        f"{DIVER}2024/05/16 13:00:00.0    1.500   9.100\n"
        f"2024/05/16 13:01:00.0    1.700   9.100\n{END}",
        2,
        START,
    ),
    "HOBO": (
        '"Plot Title: 1001"\n"#","Date Time, GMT-05:00","Abs Pres, kPa (LGR S/N: 1001, SEN S/N: '
        '1001)","Temp, °C (LGR S/N: 1001)","Coupler Detached (LGR S/N: 1001)","End Of File"\n'
        "1,05/16/24 01:00:00 PM,1.5,9.1,Logged,\n2,05/16/24 01:01:00 PM,1.7,9.1\n"
        "3,05/16/24 01:01:07 PM,,,,Logged\n",
        "Abs Pres",
        {"start": "2024-05-16 18:00Z"},
    ),
    "LabVIEW": (LABVIEW, "Rod", {}),
    "LabVIEW, in segments": (
        LABVIEW.replace(
            "60,000000\t1,7",
            LABVIEW[LABVIEW.index("\t\nChan") : LABVIEW.index("0,000000\t1,5")] + "60,000000\t1,7",
        ),
        "Rod",
        {},
    ),
    "LabVIEW, by number": (LABVIEW, 1, {}),
    "LabVIEW, times for each": (
        LABVIEW.partition("X_Value")[0] + "X_Value\tAir\tX_Value\tRod\tComment\n"
        "5,000\t20,1\t0,000\t1,5\n65,000\t20,2\t60,000\t1,7\n",
        "Rod",
        {},
    ),
    "RDB": (
        "# Data for one site\n#    TS_ID  Parameter Description\n"
        "#    1234   72019  Depth, feet\n#\n"
        "agency_cd\tsite_no\tdatetime\ttz_cd\t1234_72019\t1234_72019_cd\n5s\t15s\t20d\t6s\t14n\t10s\n"
        "USGS\t0001\t2024-05-16 13:00\tEDT\t1.5\tA\nUSGS\t0001\t2024-05-16 13:01\tEDT\t1.7\tP\n",
        "1234_72019",
        START,
    ),
    "RDB, as summer time ends": (
        "datetime\ttz_cd\tlevel\n20d\t6s\t14n\n"
        "2024-11-03 01:59\tEDT\t1.5\n2024-11-03 01:00\tEST\t1.7\n",
        "level",
        {"start": "2024-11-03 01:59-04:00"},
    ),
    "WISKI": (
        "Station Name:\tP1\nStation Number:\t4711\nEasting:\t1200\nTime series Name:\tGW.1\n"
        "Time series Unit:\tm\nDate\tTime\tValue [m]\tState of value\n"
        "16.05.2024\t13:00:00\t1,5\t40 (G)\n16.05.2024\t13:00:30\t---\t255 (M)\n"
        "16.05.2024\t13:01:00\t1,7\t40 (G)\n",
        "Value",
        START | {"no_data": "---"},
    ),
    "WISKI's web service": (
        "#ts_id;123\n#rows;2\n#Timestamp;Value;Quality Code\n"
        "2024-05-16T13:00:00.000+02:00;1.5;200\n2024-05-16T13:01:00.000+02:00;1.7;200\n",
        "Value",
        {"start": "2024-05-16 11:00Z"},
    ),
    "WISKI's ZRXP": (
        "#SANR4711|*|RINVAL-777|*|\n#LAYOUT(timestamp,value)|*|\n20240516130000 1.5\n"
        "20240516130100 1.7\n",
        1,
        START,
    ),
}


@pytest.mark.parametrize("ending", ["\n", "\r\n"], ids=["LF", "CRLF"])
@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_reads_unedited(name, ending, tmp_path):
    text, sensor, options = EXPORTS[name]
    (tmp_path / "log.txt").write_bytes(text.replace("\n", ending).encode("cp1252"))
    found = rf.read_observations(tmp_path / "log.txt", 0.1, sensors={sensor: (3, 4)}, **options)
    assert found.times.tolist() == [0, 60] and found.values.tolist() == [1.5, 1.7]


def test_the_account_has_all_that_was_passed_over(tmp_path):
    text, sensor, options = EXPORTS["TOA5"]
    (tmp_path / "log.dat").write_text(f"{text}# serviced\n{END}")
    account = rf.read_observations(tmp_path / "log.dat", 1, sensors={sensor: 0}, **options).account
    assert account.replace(str(tmp_path), "").splitlines() == [
        "Read 2 readings of 1 sensor(s) from /log.dat (Lvl_Avg: 2).",
        "  Columns: value 'Lvl_Avg' in m; time 'TIMESTAMP'.",
        "  Times: 0 to 60 s, counted from 2024-05-16 13:00.",
        "  Passed over: 1 line(s) above the table; 2 line(s) of text below the header; "
        "1 comment(s) or repeated header(s); 1 closing line(s); 1 cell(s) with no data; "
        "the column(s) 'RECORD', 'Batt_Min', 'Lvl_Std'.",
    ]


@pytest.mark.parametrize(
    "comment",
    [
        "time (min), head (m)",
        "elapsed time, hydraulic head",
        "t h",
        "Well 3, as read on Monday",
        "",
    ],
)
@pytest.mark.parametrize("delimiter", [" ", "\t", ";"])
def test_columns_by_number_below_any_comment(tmp_path, comment, delimiter):
    (path := tmp_path / "well.txt").write_text(
        f"# {comment}\n" + "1 -7\n2 -8\n".replace(" ", delimiter)
    )
    readings = rf.read_observations(path, 0.1, columns=["time"], sensors={1: 30})
    assert (readings.times.tolist(), readings.values.tolist()) == ([1, 2], [-7, -8])
