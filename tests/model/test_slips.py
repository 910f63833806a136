"""Input that would be valid, and yet not what was meant."""

import datetime

import pytest

import kermack as km
from kermack.model import network_of


def value(text):
    return km.Model(parameters={"a1": 7, "b": text}, compartments={"X": 1}).parameters["b"]


@pytest.mark.parametrize("text", ["min(a1, 10,000)", "max(0,5 * a1, 1)", "min(a1,2*1,500)"])
def test_a_comma_in_a_number_makes_no_extra_argument(text):
    with pytest.raises(km.ModelError, match="reads as two arguments"):
        value(text)


def test_commas_between_arguments_need_no_space():
    assert [value(x) for x in ("min(a1,5,a1)", "max(3,1,2)", "max(0,5*a1)")] == [5, 3, 35]


def test_an_element_stands_over_its_array_in_either_order():
    model = km.Model(dimensions={"a": ["x", "y"]}, compartments={"X[a]": 0})
    runs = km.simulate(model, method="ode", times=[0], parameters={"X[x]": 3, "X": 9})
    assert runs.X.values.ravel().tolist() == [3, 9]


def test_a_series_in_another_unit_gets_a_warning(tmp_path):
    (path := tmp_path / "s.csv").write_text("day,level\n0,1\n70,2\n")
    with pytest.warns(km.KermackWarning, match=r"\[series\] s.*'day', but the model counts weeks"):
        km.Model(time={"unit": "week"}, compartments={"X": 1}, series={"s": {"file": path}})


def test_a_range_may_be_of_dates():
    first, last = datetime.date(2020, 1, 8), datetime.date(2020, 1, 29)
    model = km.Model(
        time={"unit": "week", "start": datetime.date(2020, 1, 1)},
        parameters={"lockdown": {"value": first, "range": [first, last]}},
        compartments={"X": 1},
    )
    assert network_of(model).spec.parameters["lockdown"].range == (1, 4)
