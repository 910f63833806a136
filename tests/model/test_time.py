"""Calendars, series, events and scenarios, on models whose answer needs no simulation."""

import datetime
import re

import pytest

import kermack as km

MARCH = {"start": datetime.date(2020, 2, 28), "until": "2020-03-03"}


def still(**keys):
    """A model in which only events happen."""
    base = {"time": {"until": 4}, "parameters": {"a": 1, "b": "10 * a"}, "define": {"c": "b"}}
    return km.Model(**base | {"compartments": {"X": 10, "Y": 0}} | keys)


def path(model, name, **options):
    return km.simulate(model, method="ode", record=[name], **options)[name].values[0].tolist()


@pytest.mark.parametrize(
    ("events", "name", "expected"),
    [
        ([{"at": 1, "set": {"X": "Y", "Y": "X"}}], "Y", [0, 10, 10, 10, 10]),
        ([{"at": 2, "set": {"Y": 3}}, {"at": 2, "set": {"Y": "2 * Y"}}], "Y", [0, 0, 6, 6, 6]),
        ([{"at": [0, "3 * a"], "move": "X -> Y @ 7"}], "Y", [7, 7, 7, 10, 10]),
        ([{"at": 1, "every": 1, "until": 3, "move": "-> Y @ 1"}], "Y", [0, 1, 2, 3, 3]),
        ([{"at": -1, "every": 2, "move": "-> Y @ 1"}], "Y", [0, 1, 1, 2, 2]),
        ([{"at": 1, "move": ["X -> @ 8", "X -> Y @ X / 2"]}], "Y", [0, 2, 2, 2, 2]),
        ([{"when": "X > 5", "move": "-> Y @ 1"}], "Y", [1, 1, 1, 1, 1]),
        ([{"when": "X > 5", "at_start": False, "move": "-> Y @ 1"}], "Y", [0, 0, 0, 0, 0]),
        ([{"when": "mod(t, 2) > 0.5", "move": "-> Y @ 1"}], "Y", [0, 1, 1, 2, 2]),
        ([{"when": "mod(t, 2) > 0.5", "once": True, "move": "-> Y @ 1"}], "Y", [0, 1, 1, 1, 1]),
        ([{"at": 2, "set": {"a": 3}}], "c", [10, 10, 30, 30, 30]),
        ([{"at": 1, "set": {"b": 5}}, {"at": 2, "set": {"a": 3}}], "c", [10, 5, 5, 5, 5]),
    ],
)
def test_events(events, name, expected):
    assert path(still(events=events), name) == expected


@pytest.mark.parametrize("times", [{"at": -1}, {"at": 3, "every": 1, "until": 2}])
def test_an_event_that_never_fires_is_pointed_out(times):
    with pytest.warns(km.KermackWarning, match="never fires"):
        still(events=[times | {"set": {"a": 2}}])


def test_scenarios_are_laid_over_the_model():
    model = still(
        events=[{"at": 3, "set": {"a": "a + 1"}}],
        scenarios={
            "half": {"parameters": {"a": "a / 2"}},
            "reset": {"events": [{"at": 3, "set": {"a": "3 * a"}}]},
        },
    )
    assert path(model, "c") == path(model, "c", scenario="baseline") == [10, 10, 10, 20, 20]
    assert path(model, "c", scenario="half") == [5, 5, 5, 15, 15]
    assert path(model, "c", scenario="half", parameters={"a": 4}) == [20, 20, 20, 30, 30]
    assert path(model, "c", scenario="reset") == [10, 10, 10, 60, 60]


def test_a_scenario_scales_a_list_by_itself():
    model = still(
        dimensions={"g": ["x", "y"]},
        parameters={"k[g]": [2, 4]},
        define={"c": "k[x] + 10 * k[y]"},
        scenarios={"half": {"parameters": {"k": ["k[x] / 2", "k[y]"]}}},
    )
    assert path(model, "c", scenario="half")[0] == 41


def test_dates_stand_wherever_times_do():
    model = still(
        time=MARCH,
        parameters={"closure": datetime.date(2020, 3, 1)},
        define={"c": "Y + (t >= closure) + 10 * (t > 2020-03-02)"},
        events=[{"at": datetime.date(2020, 2, 29), "set": {"Y": 100}}],
    )
    assert path(model, "c") == [0, 100, 101, 101, 111]
    assert path(model, "c", parameters={"closure": "2020-03-03"}) == [0, 100, 100, 100, 111]


def test_the_start_may_be_a_date_in_quotes():
    model = still(time={"start": "2020-03-01"}, parameters={"b": "2020-03-05"})
    assert model.parameters["b"] == 4


@pytest.mark.parametrize(("unit", "days"), [("hours", 1 / 24), ("week", 7), ("Year", 365.25)])
def test_a_date_counts_in_the_models_unit(unit, days):
    model = still(time=MARCH | {"unit": unit}, parameters={"b": "2021-02-28"})
    assert model.parameters["b"] == pytest.approx(366 / days)


@pytest.mark.parametrize("date", ["2020-3-1", "2020/03/01", "01/03/2020", "1-3-2020"])
def test_a_date_in_another_form_is_not_taken_for_arithmetic(date):
    for keys in ({"time": {"start": date}}, {"time": MARCH, "define": {"c": f"t > {date}"}}):
        with pytest.raises(km.ModelError, match="Write it as YYYY-MM-DD"):
            still(**keys)


@pytest.fixture
def with_series(tmp_path):
    def make(rows, interpolate="linear", **keys):
        (tmp_path / "s.csv").write_text("day,level\n" + rows.replace(" ", "\n"))
        source = {"file": tmp_path / "s.csv", "time": "day", "column": "level"}
        series = {"s": source | {"interpolate": interpolate}}
        return still(**{"series": series, "define": {"c": "s"}} | keys)

    return make


def test_a_series_is_joined_by_lines_or_steps(with_series):
    assert path(with_series("0,0 2,4 4,0"), "c") == [0, 2, 4, 2, 0]
    assert path(with_series("0,0 2,4 4,1", "step"), "c") == [0, 0, 4, 4, 1]
    dated = with_series("2020-02-27,0 2020-03-03,5", time=MARCH, compartments={"X": "7 * s"})
    assert path(dated, "c") == [1, 2, 3, 4, 5]
    assert dated.compartments["X"] == 7


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("1,5 4,5", "begins at t = 1 (s.csv, row 2)"),
        ("0,5 1,5 3,5", "ends at t = 3 (s.csv, row 4)"),
        ("0,5 2, 4,5", "row 3"),
        ("0,5 2,5 2,6 4,5", "repeated from row 3"),
    ],
)
def test_a_faulty_series_names_the_row(with_series, rows, words):
    with pytest.raises(km.DataError, match=re.escape(words)):
        path(with_series(rows), "c")


def test_an_initial_value_is_not_read_from_outside_a_series(with_series):
    with pytest.raises(km.DataError, match="begins at t = 1"):
        with_series("1,5 4,5", compartments={"X": "s"})
