"""A file, however it was saved, gives the arrays of the frame that it holds."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest

import qlpspline as qp
from qlpspline.data import read_table

FRAME = pd.DataFrame(
    {"flask": ["é", "é", "é", "ß", "ß"], "time": [0, 1.5, 3, 0, 2], "x": [1234.5, 0.25, np.nan, -3, 1e-7]}
)
CLEAN = FRAME.to_csv(index=False)
GERMAN = FRAME.to_csv(index=False, sep=";", decimal=",")
HEAD, BODY = CLEAN.split("\n", 1)
FORMS = {
    "clean": CLEAN.encode(),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "Windows lines": CLEAN.replace("\n", "\r\n").encode(),
    "old Mac lines": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": GERMAN.encode("cp1252"),
    "thousands": GERMAN.replace("1234,5", "1.234,5").encode(),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"').encode(),
    "tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "spaces": FRAME.to_string(index=False).encode(),
    "sep line": f"sep=;\n{GERMAN}".encode(),
    "title": f"Run 3, by time\nTime,13:30\n\n{CLEAN}".encode(),
    "empty rows": f"\n{HEAD}\n,,\n{BODY}\n,,\n".encode(),
    "empty columns": "".join(f",{line},\n" for line in CLEAN.splitlines()).encode(),
    "comments": f"# flask,time,x\n{CLEAN}# the end\n".encode(),
    "compressed": gzip.compress(CLEAN.encode()),
}


def read(data, **options):
    return read_table(data, **{"time": "time", "states": ["x"], "group": "flask"} | options)


def saved(content, folder):
    (folder / "run.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / "run.csv"


def assert_same(table, frame=FRAME, **options):
    expected = read(frame, **options)
    for name in ("times", "values", "weights"):
        np.testing.assert_array_equal(getattr(table, name), getattr(expected, name))
    assert table.group_labels == expected.group_labels


@pytest.mark.parametrize("form", FORMS)
def test_a_text_file(form, tmp_path):
    assert_same(table := read(saved(FORMS[form], tmp_path)))
    assert not table.notes


def test_a_workbook(tmp_path):
    with pd.ExcelWriter(tmp_path / "run.xlsx") as book:
        pd.DataFrame({"Notes": ["Measured on Monday"]}).to_excel(book, sheet_name="About")
        FRAME.to_excel(book, sheet_name="Run 3", index=False, startrow=2, startcol=1)
    assert_same(read(str(tmp_path / "run.xlsx")))
    with pd.ExcelWriter(tmp_path / "run.xlsx", mode="a") as book:
        FRAME.to_excel(book, sheet_name="Run 4", index=False)
    with pytest.raises(qp.InputError, match=r"sheets 'Run 3'.*'Run 4'"):
        read(tmp_path / "run.xlsx")


def test_rows_that_are_left_out_are_named(tmp_path):
    path = saved(f"{HEAD}\n,h,mg/L\n{BODY}Total,,1231.75\n", tmp_path)
    assert_same(table := read(path))
    assert re.search(r"line 2 \('h'\).*line 8 \('Total'\)", table.notes[0])


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y"])
def test_a_late_day_shows_the_order_of_a_date(form, tmp_path):
    frame = FRAME.assign(time=pd.Timestamp("2024-03-01") + pd.to_timedelta([0, 5, 20, 1, 9], "D"))
    path = saved(frame.to_csv(index=False, date_format=form), tmp_path)
    assert_same(read(path, time_unit="D"), frame, time_unit="D")


def test_labels_stay_as_they_were_written(tmp_path):
    path = saved("flask,time,x\n1.1,0,1\n1.1,1,2\n1.10,0,3\n1.10,1,4\n", tmp_path)
    assert read(path).group_labels == ("1.1", "1.10")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('time,x\n0,"1,234"\n1,"2,345"\n', "line 2.*1,234"),
        ("time;x\n0;1.234\n1;2.345\n", "line 2, column 'x': '1.234' is ambiguous"),
        ("time,x\n01/02/2024,1\n03/02/2024,2\n", "01/02/2024.*(day|month)"),
        ("time,x\n0,1,5\n1,2,5\n", "line 2, has 3 fields.*decimal commas"),
        ("time,x\n0,1\n\n1,oops\n", "line 4.*'oops'"),
        ("time,x\n0,1\n1O,2\n2,3\n", "line 3.*'1O'"),
        ("hour,x\n0,1\n1,2\n", "'time'"),
        ("", "empty"),
        (b"PK\x03\x04 cut short", "cannot be read as a workbook"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(content, message, tmp_path):
    with pytest.raises(qp.InputError, match=message):
        read(saved(content, tmp_path), group=None)


def test_a_path_must_be_a_file_here(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.csv"):
        read(tmp_path / "absent.csv")
    with pytest.raises(qp.InputError, match="URL"):
        read("https://example.invalid/run.csv")


def test_a_fit_of_files_outlives_them(tmp_path):
    times = np.arange(1.0, 9)
    data = pd.DataFrame({"time": times, "x": np.round(5 * np.exp(-0.3 * times), 2)})
    doses = pd.DataFrame({"time": [0], "x": [5.0]})
    for name, frame in {"data": data, "doses": doses}.items():
        frame.to_csv(tmp_path / name, sep=";", decimal=",", index=False)
    ode, setup = qp.ODE({"x": "-k*x"}), {"initial": {"x": 0}, "domain": (0, None)}
    qp.QLPSpline(ode, tmp_path / "data", events=tmp_path / "doses", **setup).fit().save(tmp_path / "fit")
    for name in ("data", "doses"):
        (tmp_path / name).unlink()
    expected = qp.QLPSpline(ode, data, events=doses, **setup).fit().params
    pd.testing.assert_series_equal(qp.load(tmp_path / "fit").model.fit().params, expected)


def test_a_unit_in_the_header_does_not_make_spaces_the_delimiter(tmp_path):
    (path := tmp_path / "run.csv").write_text("Time (min);x\n0;4\n1;2\n2;1\n")
    with pytest.raises(qp.InputError, match=r"Time \(min\)"):
        qp.QLPSpline(qp.ODE({"x": "-k*x"}), path, time="Time")
