"""Tables of readings, as people and spreadsheets save them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rmhmc_fenics as rf

pytestmark = pytest.mark.filterwarnings("error::rmhmc_fenics.SamplingWarning")
CLEAN = "x,y,value\n0.5,-1.25,10.0625\n2,0.001,3\n"

SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "code page": "Größe\nx;y;T (°C)\n0,5;-1,25;10,0625\n2;0,001;3\n".encode("cp1252"),
    "Shift JIS": "x,y,value,場所\n0.5,-1.25,10.0625,表\n2,0.001,3,裏".encode("shift_jis"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": "  x [m]   y [m]   Temperature [K]\n  0.5    -1.25   10.0625\n  2  1e-3  3\n",
    "order and case": "VALUE,Y,X\n10.0625,-1.25,0.5\n3,0.001,2\n",
    "quoted decimal commas": 'x,y,value\n"0,5","-1,25","10,0625"\n2,"0,001",3\n',
    "extra columns": 'id,x,note,y,value,\nA,0.5,"a, b",-1.25,10.0625,\nB,2,,0.001,3,\n',
    "a time column": "t (s),x,y,T\n0,0.5,-1.25,10.0625\n1,2,0.001,3\n",
    "title and comments": "Run 12, rig 3\n,,\n# x, y, value\nx,y,value\n"
    "\n0.5,-1.25,10.0625 # hot\n#9,9,9\n,,\n2,0.001,3",
    "Excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "NumPy's header": "# x y value\n5e-1 -1.25e0 1.00625E+01\n2 1D-3 +3.\n",
    "a row of units": "x,y,T\nm,m,°C\n0.5,−1.25,10.0625\n2,.001,3\n",
    "any name for the value": "well,x,y,head\n1,0.5,-1.25,10.0625\n2,2,0.001,3\n",
    "a small t is a time": "x,y,t,head\n0.5,-1.25,7,10.0625\n2,0.001,7,3\n",
    "map coordinates": "Date,Easting (m),Northing (m),level (m AOD)\n2024-01-05,0.5,-1.25,10.0625\n"
    "2024-01-06,2,0.001,3\n",
    "pandas' index": ",x,y,p\n0,0.5,-1.25,10.0625\n1,2,0.001,3\n",
    "a title with numbers": "Site 12, 2021\nx (mE),y (mN),value\n0.5,-1.25,10.0625\n2,0.001,3\n",
    "numbered with #": "#,x,y,value\n#1,0.5,-1.25,10.0625\n#2A,2,0.001,3\n",
    "a note over two lines": 'x,y,value,note\n0.5,-1.25,10.0625,"loose\n1,2,3,wire"\n2,0.001,3,\n',
}

REFUSED = {
    "line 3, column 3 .*empty": "x,y,value\n1,2,3\n1,2,\n",
    "line 2, column 2 .*'n/a' is not a number": "x,y,value\n1,n/a,3\n",
    "line 2, column 2 .*'nan' is not": "x,value\n1,nan\n",
    "line 3, column 1 .*'#N/A'": "x,value\n1,2\n#N/A,3\n",
    "line 3: the row 'Total' is no reading": "id,x,value\nA,1,2\nTotal,1,2\n",
    r"whether 'r' or 'drawdown \(s\)'": "x,r,drawdown (s)\n1,2,3\n",
    "whether 'depth' or 'level'": "x,depth,level\n1,2,3.1 m\n",
    "the std is in %": "x,value,std (%)\n1,2,5\n",
    "whether 'depth' or 'head'": "x,depth,head\n1,2,\n",
    "line 2, column 2 .*too large": "x,value\n1,1e999\n",
    "line 2, column 3: this row has 4 cells": "x,value\n0,5,10,1\n",
    "line 2, column 4: this row has 3 cells": "x y value id\n1 3 4\n",
    "line 2, column 2 .*'1.234' is ambiguous.*decimal='.'": "x;value\n1;1.234\n",
    "line 2, column 2 .*'1,234' is ambiguous.*decimal=','": "x\tvalue\n1\t1,234\n",
    "line 3, column 2 .*one mark": "x;value\n0,5;1,5\n0,7;1.5\n",
    "line 1, column 3: it is ambiguous": "x,temp,T\n1,2,3\n",
    "'depth' or 'head' .* columns are 'x', 'y', 'depth', 'head'": "x,y,depth,head\n1,2,3,4\n",
    r"whether 'T \(m2/d\)' or": "x,T (m2/d),head (m)\n1,2,3\n",
    r"no column of numbers can be the value.*'t \(d\)'": "x,y,t (d)\n1,2,3\n",
    "no column of numbers can be the value.*'Year'": "well,x,y,Year\n7,1,2,1999\n",
    "line 2, no column is 'x'. The columns are 'well', 'lon'": "State\nwell,lon,lat,h\nA,1,2,3\n",
    "line 1, .*units differ": "x (m),y (mm),value\n1,2,3\n",
    "line 1, column 2: there is a z but no y": "x,z,value\n1,2,3\n",
    "line 2, column 3 .*std must be positive": "x,value,std\n1,2,0\n",
    "line 1, .*no header": "1,2\n3,4\n",
    "line 2: a quote": 'x,value,note\n1,2,"open\n3,4,b\n',
    "is empty": "\n\n",
    "no readings": "x,value\n",
    "is a workbook": b"PK\x03\x04rest",
}


def read(folder, content, noise_std=0.1, **options):
    path = folder / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return rf.read_observations(path, noise_std, **options)


@pytest.mark.parametrize("form", SAME)
def test_the_same_as_a_clean_file(form, tmp_path):
    found = read(tmp_path, SAME[form])
    assert found.points.tolist() == [[0.5, -1.25], [2, 0.001]]
    assert found.values.tolist() == [10.0625, 3]


@pytest.mark.parametrize("message", REFUSED)
def test_refused_with_file_line_and_column(message, tmp_path):
    with pytest.raises(ValueError, match=f"table.csv.*{message}"):
        read(tmp_path, REFUSED[message])


def is_clean(found):
    return (found.points.tolist(), found.values.tolist()) == (
        [[0.5, -1.25], [2, 0.001]],
        [10.0625, 3],
    )


def test_what_numpy_pandas_and_spreadsheets_write(tmp_path):
    frame = pd.DataFrame({"x": [0.5, 2], "y": [-1.25, 0.001], "head": [10.0625, 3]})
    frame.to_excel(tmp_path / "a.xlsx", startrow=2, startcol=1)
    frame.to_csv(tmp_path / "a.csv")
    np.save(tmp_path / "a.npy", frame.to_records(index=False))
    np.savetxt(tmp_path / "a.txt", frame, header="x,y,head", delimiter=",")
    for source in (frame, frame.set_index("x"), frame.to_dict("list"), *tmp_path.iterdir()):
        assert is_clean(rf.read_observations(source, 0.1))
    np.savetxt(tmp_path / "bare.txt", frame)
    for source in (tmp_path / "bare.txt", frame.to_numpy()):
        assert is_clean(rf.read_observations(source, 0.1, columns=["x", "y", "value"]))


def test_a_workbook_with_two_sheets_needs_a_name(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for name, value in (("May", 1.234), ("June", 2.5)):
            pd.DataFrame({"x": [1], "value": [value]}).to_excel(book, sheet_name=name)
    with pytest.raises(ValueError, match=r"sheets \['May', 'June'\]"):
        rf.read_observations(tmp_path / "a.xlsx", 0.1)
    assert rf.read_observations(tmp_path / "a.xlsx", 0.1, sheet="May").values == [1.234]


def test_named_columns(tmp_path):
    text = "RW;HW;z;T;head (m);±\n0,5;-1,25;9;4;10,0625;0,5\n2;0,001;9;4;3;0,25\n"
    names = {"x": "RW", "y": 1, "z": None, "value": "Head", "std": "±"}
    found = read(tmp_path, text, None, columns=names)
    assert is_clean(found) and found.noise_std.tolist() == [0.5, 0.25]
    with pytest.raises(ValueError, match=r"no column 'level'. The columns are 'RW'"):
        read(tmp_path, text, columns=names | {"value": "level"})
    with pytest.warns(rf.SamplingWarning, match="'T' is taken for the readings, and not 'head"):
        read(tmp_path, text, columns={"x": "RW", "y": "HW"})


def test_marks_for_no_data(tmp_path):
    with pytest.warns(rf.SamplingWarning, match="line 4.* -9999, which looks like a logger's"):
        read(tmp_path, CLEAN + "1,1,-9999.0\n")
    marked = CLEAN + "1,1,-9999.0\n1,1,NA\n,1,\n"
    assert is_clean(read(tmp_path, CLEAN + f"1,1,{float(np.float32(-999.9))}", no_data=-999.9))
    assert is_clean(read(tmp_path, marked, no_data=[-9999, "na", ""]))


@pytest.mark.parametrize("rows", ['"512,400";"1,030.5"', "512.400;1.030,5", "512 400;1 030,5"])
def test_thousands_separators_that_leave_no_doubt(rows, tmp_path):
    found = read(tmp_path, f"x;value\n{rows}\n")
    assert (found.points.item(), found.values.item()) == (512400, 1030.5)


def test_a_stated_decimal_mark_settles_the_doubt(tmp_path):
    assert read(tmp_path, "x;value\n1;1.234\n", decimal=".").values.tolist() == [1.234]


def test_a_std_column_is_the_noise(tmp_path):
    assert read(tmp_path, "x,T (°C),std (K)\n1,2,0.5\n", None).noise_std.tolist() == [0.5]
    with pytest.raises(ValueError, match="noise_std must be given"):
        read(tmp_path, CLEAN, None)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**36)
    with pytest.raises(ValueError, match="limit is 200 MiB"):
        rf.read_observations(tmp_path / "huge.csv", 0.1)


@given(
    rows=st.lists(st.tuples(*[st.floats(-1e30, 1e30)] * 2), min_size=1, max_size=5),
    style=st.sampled_from([(",", "."), (";", ","), ("\t", "."), (" ", "."), ("\t", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "latin-1"]),
)
def test_numbers_come_back_exactly(rows, style, encoding, tmp_path_factory):
    delimiter, mark = style
    lines = [("x", "value"), *((f"{x:.17e}", f"{v:.17e}") for x, v in rows)]
    text = "\n".join(delimiter.join(line) for line in lines).replace(".", mark)
    found = read(tmp_path_factory.mktemp("table"), text.encode(encoding))
    np.testing.assert_array_equal(np.column_stack([found.points, found.values]), rows)
