import numpy as np
import pytest

from kermack import DataError
from kermack.tables import read_series


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("t,v\n5,1\n6,2\n", [2, 3]),
        ("5 1\n6 2\n", [1, 2]),
        ("t,v\n6,2\n5,1\n", [3, 2]),
        ("v,day\n1,5\n2,6\n", [2, 3]),
        (",time,v,remark\n0,5,1,ok\n1,6,2,ok\n", [2, 3]),
    ],
)
def test_series(save, text, rows):
    series = read_series(save(text))
    assert (series.times.tolist(), series.values.tolist()) == ([5, 6], [1, 2])
    assert series.rows.tolist() == rows


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,v\n0,1\n1,\n2,3\n", "row 3, column 'v': the value is missing"),
        ("t,v\n0,\n1,2\n2,3\n", "row 2, column 'v': the value is missing"),
        ("0,\n1,2\n2,3\n", "row 1, column 2: the value is missing"),
        ("t,v\n0,1\n1,2\n2,\n", "row 4, column 'v': the value is missing"),
        ("t,v\n,1\n1,2\n", "row 2, column 't': the time is missing"),
        ("t,v\n0,1\n1,2\n1,3\n", "row 4.*'1' is repeated from row 3"),
        ("t,v\n0,1\n2,2\n1,3\n3,3\n", "row 4.*'1' is out of order, after '2' in row 3"),
        ("t,a,b\n0,1,2\n", "any of 'a', 'b'. Choose one, as in column ="),
        ("t,v\nspring,1\nfall,2\n", "row 2.*neither a number nor a date"),
        ("t\n0\n1\n", "no column of values"),
        (",a,b\n0,5,1\n1,6,2\n", "only counts the rows"),
    ],
)
def test_faulty_series(save, text, message):
    with pytest.raises(DataError, match=message):
        read_series(save(text))


def test_real_series(shared):
    path = shared / "data/measles/london_demography.csv"
    series = read_series(path, time="year", column="recruits")
    assert (series.times[0], series.values[0], series.rows[-1]) == (1949, 43450.95, 188)
    series = read_series(shared / "data/messy/zika_girardot_2015.csv")
    assert series.times.dtype == "datetime64[s]"
    assert series.times[0] == np.datetime64("2015-10-19")
