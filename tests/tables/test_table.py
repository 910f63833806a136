import subprocess
import sys
from datetime import date, datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from kermack import DataError, KermackWarning
from kermack.tables import read_table


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("code,rate\n06,0.5\n07,1234\n", [2, 3]),
        ("code;rate\n06;0,5\n07;1.234", [2, 3]),
        ("code\trate\r06\t.5\r07\t1 234\r", [2, 3]),
        ("  code   rate\n  06   5e-1\n  07   1234\n", [2, 3]),
        ('"Code" , "RATE",\n 06 , "0.5",\n\n07,"1,234",\n,,\n', [2, 4]),
        ("sep=|\ncode|rate\n06|0.5\n07|1234\n", [3, 4]),
        ('# a "note, here\nA title, of sorts\n\ncode,rate\n06,0.5\n07,1234\n', [5, 6]),
        ("Report,\nExported:,2020-01-01\ncode,rate\n06,0.5\n07,1234\nTotal,1234.5\n", [4, 5]),
        ("code,rate\n(id),(per day)\n06,0.5\n07,1234\n\nSource: CDC, 2020\n", [3, 4]),
        ("Place,Values\ncode,rate\n06,0.5\n07,1234\nPreliminary data\n", [3, 4]),
        ("```csv\ncode,rate,remark\n06,0.5\n07,1234,late\n```\n", [3, 4]),
        ('code,rate,remark\n06,0.5,"two\nlines"\n07,1234,\n', [2, 4]),
    ],
)
def test_layouts(save, text, rows):
    table = read_table(save(text))
    assert table.text("code").tolist() == ["06", "07"]
    assert table.numbers("rate").tolist() == [0.5, 1234]
    assert table.rows.tolist() == rows


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("t,v\n0,1.234\n1,2.345\n", {}, [1.234, 2.345]),
        ("t;v\n0;1.234\n1;2\n", {"decimal": ","}, [1234, 2]),
        ("t;v\n0;1.234\n1;2\n", {"decimal": "."}, [1.234, 2]),
        ("t;v\n0,5;1.234\n1;2\n", {}, [1234, 2]),
        ("t;v\n0;1.234\n1;1.234.567\n", {}, [1234, 1234567]),
        ("v\n1,5\n2,25\n", {}, [1.5, 2.25]),
        ("t,v\n0,−１２\n1,1'000\n", {}, [-12, 1000]),
        ("t,v\n0,\n1,NA\n2,.\n3,X\n4,0\n", {}, [np.nan] * 4 + [0]),
    ],
)
def test_numbers(save, text, options, expected):
    assert_array_equal(read_table(save(text), **options).numbers("v"), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t;v\n0;5\n1;1.234\n", "row 3, column 'v': '1.234' is ambiguous.*decimal = \",\""),
        ('t,v\n0,"1,234"\n', "'1,234' is ambiguous"),
        ("t;v\n0;1.5\n1;2,5\n", "row 3.*different decimal marks"),
        *[
            (f"t,v\n0,1\n1,{cell}\n2,3\n", "row 3, column 'v'.*not a finite number")
            for cell in ("inf", "1e999", "1_000", "12²", "5%", "<5", "#DIV/0!", "1 2")
        ],
        ("t,v\n0,1\n1,2,5\n2,3\n", "row 3: '1,2,5' has 3 cells, but the table has 2"),
        ("t,v\n0,1,5\n1,2,5\n2,3,5\n", "row 2: '0,1,5' has 3 cells"),
        ("t,u,v\n0,1,2\n1,2\n2,3,4\n", "row 3: '1,2' has 2 cells"),
        ('t,v,w\n0,1,"a\n1,2,b\n2,3,c\n', "row 2: a quotation mark"),
        ("t,v,v\n0,1,2\n", "both named 'v'"),
        ("t,vv\n0,1\n", "no column 'v'. Did you mean 'vv'"),
        ("t,v\n", "no rows of data"),
        ("\n \n", "the file is empty"),
        ("<!DOCTYPE html>\n<html>", "a web page"),
        ("PK\x03\x04 cut short", "cannot be read as a workbook"),
        ("PAR1\x15 cut short", "cannot be read as Parquet"),
    ],
)
def test_faults(save, text, message):
    with pytest.raises(DataError, match=message):
        read_table(save(text)).numbers("v")


@pytest.mark.parametrize(
    "spelling",
    [
        *("2020-03-14", "2020/3/14", "14/03/2020", "3/14/20", "14.03.2020", "14-Mar-20"),
        *("March 14th, 2020", "Sat, 14 March 2020", "14. März 2020", "14mar2020", "20200314"),
        *("2020-03-14T00:00:00Z", "3/14/2020 12:00 AM", "2020年3月14日"),
    ],
)
def test_dates(save, spelling):
    assert read_table(save(f"d;v\n{spelling};1\n")).times("d").tolist() == [datetime(2020, 3, 14)]


def test_ambiguous_dates(save):
    path = save("d,v\n03/04/2020,1\n04/04/2020,2\n")
    with pytest.raises(DataError, match=r"row 2.*'03/04/2020' is ambiguous.*dates = \"day-first"):
        read_table(path).dates("d")
    assert read_table(path, dates="day-first").dates("d")[0] == np.datetime64("2020-04-03")
    assert read_table(path, dates="month-first").dates("d")[0] == np.datetime64("2020-03-04")
    with pytest.raises(DataError, match="dates cannot be 'dmy'"):
        read_table(path, dates="dmy")


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["13/01/2020", "01/14/2020"], "row 3.*has the month first"),
        (["2021-02-28", "2021-02-29"], "row 3.*not a day of the calendar"),
        (["20/03/01", "20/03/02", "20/03/03"], "year may come first or last"),
    ],
)
def test_faulty_dates(save, cells, message):
    with pytest.raises(DataError, match=message):
        read_table(save("d,v\n" + "".join(f"{cell},1\n" for cell in cells))).dates("d")


def test_serial_dates(save):
    with pytest.warns(KermackWarning, match="serial number for 2020-03-01"):
        assert read_table(save("date,v\n43891,1\n")).times(0)[0] == np.datetime64("2020-03-01")


def test_a_row_that_may_be_a_comment_is_reported(save):
    with pytest.warns(KermackWarning, match="row 3: '#2,5' was skipped as a comment"):
        assert len(read_table(save("ward,v\na,1\n#2,5\n"))) == 1


def test_a_stated_encoding(save):
    path = save("town,v\nŁódź,1\n".encode("cp1250"))
    assert read_table(path, encoding="cp1250").text(0).tolist() == ["Łódź"]
    with pytest.raises(DataError, match="unknown encoding"):
        read_table(path, encoding="polish")


def test_workbook(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [[], [None, "Report"], [None, "date", "code", "v"]]:
        book.active.append(row)
    book.active.append([None, date(2020, 3, 4), "06", 1.234])
    book.active.append([None, datetime(2020, 3, 5, 12), 7, "2,5"])
    book.create_sheet("Notes")
    book.save(path := tmp_path / "a.xlsx")
    table = read_table(path)
    assert table.rows.tolist() == [4, 5]
    assert table.text("code").tolist() == ["06", "7"]
    assert table.numbers("v").tolist() == [1.234, 2.5]
    assert table.dates(0).tolist() == [datetime(2020, 3, 4), datetime(2020, 3, 5, 12)]
    book["Notes"].append(["text"])
    book.save(path)
    with pytest.raises(DataError, match="several sheets: 'Sheet', 'Notes'"):
        read_table(path)
    assert len(read_table(path, sheet="Sheet")) == len(read_table(path, sheet=1)) == 2
    with pytest.raises(DataError, match="Did you mean 'Notes'"):
        read_table(path, sheet="note")


def test_parquet(tmp_path):
    days = pd.date_range("2020-03-04", periods=2, name="date")
    pd.DataFrame({"code": ["06", None], "v": [1.234, np.nan]}, days).to_parquet(tmp_path / "a")
    table = read_table(tmp_path / "a")
    assert table.names == ("date", "code", "v")
    assert table.text("code").tolist() == ["06", ""]
    assert_array_equal(table.numbers("v"), [1.234, np.nan])
    assert_array_equal(table.dates(0), days)


def test_real_files(shared):
    nowcast = read_table(shared / "data/messy/Nowcasting_Zahlen_csv.csv")
    assert nowcast.numbers(1)[[0, -1]].tolist() == [304, 9220]
    assert_array_equal(nowcast.numbers(7)[[0, -1]], [np.nan, 1.15])
    assert nowcast.dates(0)[-1] == np.datetime64("2021-02-24")
    school = read_table(shared / "data/messy/bsflu_data.txt")
    assert (school.numbers("B").max(), school.rows[0]) == (293, 8)
    visits = read_table(shared / "data/flu/ILINet.csv")
    assert visits.numbers("ILITOTAL")[0] == 16466
    assert np.isnan(visits.numbers("AGE 25-64")).all()
    ebola = read_table(shared / "data/messy/ebola_sierraleone_2014_confirmed.csv")
    assert len(ebola) == 8358
    assert ebola.dates("Date of symptom onset")[0] == np.datetime64("2014-05-18")
    assert read_table(shared / "data/sars/who_reports.csv").text("Country")[0] == "Germany"


def test_plain_files_import_nothing_heavy(save):
    script = (
        "import sys; from kermack.tables import read_series, read_text\n"
        "read_text(sys.argv[1], limit=99); read_series(sys.argv[1])\n"
        "assert not {'pandas', 'pyarrow', 'xarray', 'charset_normalizer'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, save("t,v\n0,1\n1,2\n")], check=True)
