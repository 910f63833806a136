import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from kermack import DataError, KermackWarning
from kermack.tables import read_array, read_labels

AB = ["a", "b"]
ABC = ["a", "b", "c"]
BANDS = [f"{age}-{age + 4}" for age in range(0, 75, 5)] + ["75+"]


def dense(path, axes, **options):
    keys, values = read_array(path, axes, **options)
    assert keys.dtype == np.int64
    assert (np.diff(keys) > 0).all()
    assert values.all()
    array = np.zeros([len(axis) for axis in axes])
    array.flat[keys] = values
    return array


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("town\nNew York\nLos Angeles\n", ("New York", "Los Angeles")),
        ("ward name\nWard 1\nWard 2\n", ("Ward 1", "Ward 2")),
        ("0-4\n5-9\n10+\n", ("0-4", "5-9", "10+")),
        ("06\n07\n", ("06", "07")),
        (",size\nNA,1\nX,2\n", ("NA", "X")),
        ("town,size\na,\nb,2\nc,\n", ("a", "b", "c")),
        ("town,size\na,unknown\nb,2\nc,3\n", ("a", "b", "c")),
        ("town,2020\na,1\nb,2\n", ("a", "b")),
        ("a,1\nb,2\n", ("a", "b")),
    ],
)
def test_labels(save, text, labels):
    assert read_labels(save(text)) == labels


def test_faulty_labels(save):
    with pytest.raises(DataError, match=r"row 4.*'a' is repeated from row 2"):
        read_labels(save("town\na\nb\na\n"))
    with pytest.raises(DataError, match=r"row 3.*the label is empty"):
        read_labels(save("town,n\na,1\n,2\nb,3\n"))
    with pytest.warns(KermackWarning, match='as in column = "town"'):
        read_labels(save("population,town\n10,a\n20,b\n"))
    with pytest.warns(KermackWarning, match="'Bern' was taken as the header"):
        read_labels(save("Bern\nBasel\nGenf\n"))


@pytest.mark.parametrize(
    "text",
    ["k,v\nc,3\na,1\nb,0\n", "v,k\n3,C\n1,A\n0,B\n", "v\n1\n0\n3\n", "1,0,3\n", "c,a,b\n3,1,0\n"],
)
def test_one_axis(save, text):
    assert dense(save(text), [ABC]).tolist() == [1, 0, 3]


@pytest.mark.parametrize(
    "text",
    [
        "1,2,0\n4,5,6\n",
        ",c,a,b\nb,6,4,5\na,0,1,2\n",
        "c,a,b\nb,6,4,5\na,0,1,2\n",
        "c,a,b\n0,1,2\n6,4,5\n",
        "c,a,b,\n6,4,5,b\n0,1,2,a\n",
        "b,4,5,6\na,1,2,0\n",
        "from,to,n\nb,c,6\na,a,1\na,b,2\nb,a,4\nb,b,5\n",
        "n,dest,ori\n6,c,b\n1,a,a\n2,b,a\n4,a,b\n5,b,b\n",
        "b c 6\na a 1\na b 2\nb a 4\nb b 5\n",
    ],
)
@pytest.mark.parametrize("names", [ABC, ["101", "102", "103"]])
def test_two_axes(save, text, names):
    words = dict(zip(ABC, names, strict=True))
    path = save(re.sub(r"\b[abc]\b", lambda match: words[match[0]], text), "data.txt")
    expected = np.array([[1, 2, 0], [4, 5, 6]])
    assert_array_equal(dense(path, [names[:2], names]), expected)
    assert_array_equal(dense(path, [names, names[:2]], transpose=True), expected.T)


def test_small_whole_numbers_as_labels(save):
    axes = [["1", "2"]] * 2
    assert dense(save("1,2\n2,0\n"), axes).tolist() == [[1, 2], [2, 0]]
    assert dense(save(",2,1\n1,2,1\n2,0,2\n"), axes).tolist() == [[1, 2], [2, 0]]
    assert dense(save("i,j,x\n1,2,2\n2,1,1\n"), axes).tolist() == [[0, 2], [1, 0]]
    with pytest.raises(DataError, match="could be a matrix or an edge list"):
        read_array(save("1,2,5\n2,3,6\n3,1,7\n"), [["1", "2", "3"]] * 2)


def test_a_square_matrix_labeled_on_one_side(save):
    with pytest.warns(KermackWarning, match="the rows have no labels"):
        assert dense(save("b,a\n4,3\n2,1\n"), [AB, AB]).tolist() == [[1, 2], [3, 4]]


def test_long_form(save):
    path = save("sex,x,y,u,v\nf,a,b,-1,9\nm,b,a,2,9\n")
    axes = [AB, AB, ["f", "m"]]
    array = dense(path, axes, column="u", labels=["y", "x", "sex"], negative=True)
    assert (array[1, 0, 0], array[0, 1, 1], np.count_nonzero(array)) == (-1, 2, 2)
    assert dense(path, axes, column="v")[0, 1, 0] == 9


def test_a_long_edge_list(save):
    axis = [f"p{k}" for k in range(510)]
    text = "from,to,n\n" + "".join(f"{a},{b},{k + 1}\n" for a in axis for k, b in enumerate(axis))
    assert_array_equal(dense(save(text), [axis, axis]), np.tile(np.arange(1, 511), (510, 1)))
    with pytest.raises(DataError, match=r"row 260103.*unknown label 'q'"):
        read_array(save(text + "\np1,q,1"), [axis, axis])


def test_an_edge_list_stays_sparse(save):
    axis = [f"p{k}" for k in range(300_000)]
    keys, values = read_array(save("from,to,n\np299999,p1,2\np0,p5,3\n"), [axis, axis])
    assert (keys.tolist(), values.tolist()) == ([5, 299_999 * 300_000 + 1], [3, 2])


@pytest.mark.parametrize(
    ("text", "axes", "message"),
    [
        ("k,v\na,1\nbb,2\n", [AB], "row 3.*unknown label 'bb'. Did you mean 'b'"),
        ("k,v\np,1\nq,2\n", [AB], "row 2.*unknown label 'p'.*Also unknown: 'q'"),
        ("k,v\n8,1\n9,2\n", [["1", "2"]], "unknown label '8'"),
        ("i,j,x\n1,2,1\n9,1,2\n", [["1", "2"]] * 2, "row 3.*unknown label '9'"),
        ("k,v\na,1\n", [ABC], "row is missing for 'b', 'c'"),
        ("k,v\na,1\nb,2\na,3\n", [AB], "row 4.*'a' is repeated from row 2"),
        ("k,v\n6,1\n12,2\n", [["06", "12"]], "row 2.*'06' after a spreadsheet dropped"),
        ("k,v\n0-4,1\n9-May,2\n", [["0-4", "5-9"]], "into a date"),
        ("v\n1\n2\n", [ABC], "2 values and no column of labels"),
        ("1,2\n3,4\n", [ABC, ABC], "2 rows and 2 columns.*needs 3 rows and 3 columns"),
        ("1,2\n3,4\n5,6\n", [AB, ABC], "transpose = true"),
        (",a,b\na,1,\nb,3,4\n", [AB, AB], "row 2, column 'b': the value is missing"),
        (",a,b\na,1,2\nb,-3,4\n", [AB, AB], "row 3, column 'a': '-3' is negative"),
        (",a,z\na,1,2\nb,3,4\n", [AB, AB], "row 1, column 3: unknown label 'z'"),
        ("p,q\n1,2\n3,4\n", [AB, AB], "unknown label 'p'"),
        (",a,b\na,1,2\nb,3,4\n", [ABC, ABC], "column is missing for 'c'"),
        ("f,t,n\na,b,1\nb,a,1\na,b,2\n", [AB, AB], "row 4.*'a', 'b' are repeated from row 2"),
        ("f,t,n\n6,12,1\n12,6,1\n", [["06", "12"]] * 2, "dropped the leading zeros"),
        ("f,t,via,n\na,b,b,1\nb,a,b,1\n", [AB, AB], "could hold the labels"),
    ],
)
def test_faulty_arrays(save, text, axes, message):
    with pytest.raises(DataError, match=message):
        read_array(save(text), axes)


@pytest.mark.parametrize(
    ("ages", "axis", "message"),
    [
        ("0 1 3 4", ["0-4"], "row 4.*gap between '1' and '3'"),
        ("0 1 1 2", ["0-2"], "'1' overlaps '1'"),
        ("0 1 2 3", ["0-1", "3+"], "gap between '0-1' and '3"),
        ("0 1 2 3", ["0-2", "2+"], "overlaps '0-2'"),
        ("0 1 2+", ["0-2", "3+"], "row 4.*cannot be split"),
        ("0 1 2", ["0-1"], "row 4.*in none of the bands"),
        ("0 1 2", ["0-4"], "no row for age 3"),
        ("0 1 2", ["young"], "'young' is not an age"),
    ],
)
def test_faulty_bands(save, ages, axis, message):
    with pytest.raises(DataError, match=message):
        read_array(save("age,n\n" + "".join(f"{a},1\n" for a in ages.split())), [axis], bands=True)


def test_uk(shared):
    ages, contacts = (shared / f"data/networks/uk_{name}.csv" for name in ("ages", "contacts"))
    people = np.loadtxt(ages, delimiter=",", skiprows=1, usecols=1)
    assert_array_equal(dense(ages, [BANDS], bands=True), np.add.reduceat(people, range(0, 80, 5)))
    assert_array_equal(dense(contacts, [BANDS, BANDS]), np.loadtxt(contacts, delimiter=","))


def test_kansas(shared):
    folder = shared / "data/networks"
    counties = read_labels(folder / "kansas_counties.csv")[::-1]
    assert (len(counties), counties[-1]) == (105, "20001")
    flows = dense(folder / "kansas_commuters.csv", [counties, counties])
    leaving = dense(folder / "kansas_counties.csv", [counties], column="Out-commuters")
    assert_array_equal(flows.sum(axis=1), leaving)


def test_usa(shared):
    states = read_labels(shared / "data/networks/geodata_USA.csv")
    flows = dense(shared / "data/networks/mobility_USA.csv", [states, states])
    assert flows[states.index("01000"), states.index("06000")] == 1030
    assert np.count_nonzero(flows) == 2329
