import math
import unicodedata

import pytest

import kermack as km

FAIR = ["lambda", "gamma", "N", "I", "E", "β", "in", "for", "if", "exp", "sum", "where", "Sa", "_"]
FAIR += [
    "row",
    "column",
    "None",
    "inf",
    "nan",
    "e",
    "R₀",
    "β\u0302",
    "感染",
    "संक्रमण",
    "self",
    "name",
]


def test_every_other_identifier_is_fair():
    model = km.Model(
        parameters={name: k + 1 for k, name in enumerate(FAIR)},
        compartments={"S": 1},
        transitions={"decay": f"S -> @ S * exp(0) * ({' + '.join(FAIR)}) / 1000"},
    )
    rate = len(FAIR) * (len(FAIR) + 1) / 2000
    left = km.simulate(km.loads(model.text), method="ode", until=1).S[0, -1]
    assert left == pytest.approx(math.exp(-rate), rel=1e-5)


def test_fair_names_serve_as_compartments():
    moves = {f"move{k}": f"{name} -> @ 1000 * {name}" for k, name in enumerate(FAIR)}
    runs = km.simulate(km.Model(compartments=dict.fromkeys(FAIR, 3), transitions=moves), until=1)
    assert [list(runs[name].values[0]) for name in FAIR] == [[3, 0]] * len(FAIR)


def test_an_accent_matches_however_it_is_stored(sir):
    model = sir(parameters={unicodedata.normalize("NFD", "é"): 2, "x": "3 * é"})
    assert model.parameters["x"] == 6


@pytest.mark.parametrize("name", ["t", "pi", "and", "or", "not", "time", "replicate", "statistic"])
@pytest.mark.parametrize("section", ["parameters", "compartments", "define", "transitions"])
def test_reserved_names(refusal, section, name):
    assert f"[{section}] {name}: '{name}' is reserved." in refusal(**{section: {name: "1"}})


def test_row_is_reserved_beside_a_lattice(refusal):
    message = refusal(dimensions={"cell": {"lattice": [2, 2]}}, parameters={"row": 1})
    assert "'row' is reserved" in message


def test_a_name_is_declared_once(refusal):
    assert "'S' is already in [parameters]" in refusal(parameters={"S": 1})


def test_a_transition_may_share_the_name_of_its_rate(sir):
    model = sir(parameters={"birth": 2}, transitions={"birth": "-> S @ birth"})
    assert model.parameters["birth"] == 2


def test_definitions_come_in_any_order(sir):
    model = sir(compartments={"R": "c"}, define={"c": "b + 1", "b": "2 * a", "a": "I"})
    assert model.compartments["R"] == 21


@pytest.mark.parametrize(
    ("changes", "links"),
    [
        ({"parameters": {"x": "x + 1"}}, ["x uses x"]),
        ({"define": {"x": "y", "y": "z", "z": "x"}}, ["x uses y", "y uses z", "z uses x"]),
        ({"compartments": {"I": "N - S"}}, ["S uses I", "I uses S"]),
    ],
)
def test_a_cycle_is_spelled_out(refusal, changes, links):
    message = refusal(**changes)
    assert all(link in message for link in links)


@pytest.mark.parametrize(
    ("changes", "nearest"),
    [
        ({"transitons": {}}, "transitions"),
        ({"time": {"untill": 3}}, "until"),
        ({"method": "exakt"}, "exact"),
        ({"sde": {"boundary": "reflekt"}}, "reflect"),
        ({"parameters": {"x": {"value": 1, "rnage": [0, 1]}}}, "range"),
        ({"parameters": {"x": "Gamma"}}, "gamma"),
        ({"transitions": {"x": "s -> @ 1"}}, "S"),
        ({"infected": ["i"]}, "I"),
        ({"noise": {"w": "whit(sd = 1)"}}, "white"),
        ({"observe": {"cases": "poison(mean = I)"}}, "poisson"),
        ({"observe": {"cases": "poisson(mean = recovry)"}}, "recovery"),
        ({"events": [{"at": 1, "sett": {}}]}, "set"),
        ({"events": [{"at": 1, "set": {"bta": 1}}]}, "beta"),
        ({"scenarios": {"x": {"parameters": {"bta": 1}}}}, "beta"),
    ],
)
def test_a_typo_offers_the_nearest_name(refusal, changes, nearest):
    assert f"Did you mean '{nearest}'?" in refusal(**changes)


def test_a_typo_in_a_call_offers_the_nearest_name(sir):
    with pytest.raises(km.ModelError, match=r"no parameter 'bta'\. Did you mean 'beta'\?"):
        km.simulate(sir(), parameters={"bta": 1})
    with pytest.raises(km.ModelError, match=r"Did you mean 'baseline'\?"):
        km.simulate(sir(scenarios={"x": {}}), scenario="basline")
