"""Faults that users meet in other tools, and what a rate means at its edges."""

import math

import numpy as np
import pytest
from engines.examples import (
    COUNTING,
    DIFFUSIONS,
    EXACT,
    KINDS,
    METHODS,
    SIR,
    exits,
    inflow,
    last,
    run,
)
from laws import assert_counts_follow, assert_share
from scipy import stats

import kermack as km

FRACTIONS = km.Model(compartments={"s": 0.99, "i": 0.01}, transitions={"x": "s -> i @ s * i"})

EDGES = km.Model(
    time={"until": 2, "dt": 0.1},
    parameters={"power": 1, "sign": 1, "root": 1},
    compartments={"X": 10, "Y": 0},
    transitions={"bad": "X -> X + Y @ sign * sqrt(root) * X^power"},
)


@pytest.mark.parametrize("method", METHODS)
def test_names_that_clash_and_empty_strata(method):
    model = km.Model(
        parameters={
            "Sa": 0.1,
            "lambda": 2,
            "N": 3,
            "E": 0.5,
            "gamma": 1,
            "β": 1,
            "in": 1,
            "exp": 1,
        },
        compartments={"S": 1e5, "I": 0, "none": 0, "nobody": 0},
        define={"empty": "none + nobody"},
        transitions={
            "x": "S -> I @ Sa * lambda * N * E * gamma * β * in * exp * exp(0) * S",
            "zero_over_zero": "S -> none @ S * nobody / empty",
            "zero_times_infinity": "S -> none @ nobody * log(empty)",
            "from_nothing": "none -> nobody @ 1 / empty",
            "without_its_catalyst": "S + none -> nobody + none @ 5",
        },
    )
    runs = run(model, method, times=[1], dt=0.01)
    assert last(runs.S) == pytest.approx(1e5 * math.exp(-0.3), rel=0.015)
    assert not (runs.none + runs.nobody).any()


def test_typos_are_offered_the_nearest_name():
    with pytest.raises(km.ModelError, match=r"'bta'.* Did you mean 'beta'\?"):
        run(SIR, "exact", parameters={"bta": 1})
    with pytest.raises(km.ModelError, match=r"'transitons'.* Did you mean 'transitions'\?"):
        km.loads("compartments.X = 1\n[transitons]")
    for typo, meant in {"binomal": "binomial", "Gillespie": "exact", "SSA": "exact"}.items():
        with pytest.raises(km.ModelError, match=rf"method '{typo}'. Did you mean '{meant}'\?"):
            run(SIR, typo)


@pytest.mark.parametrize("method", ["ode", "sde"])
def test_fractions_are_kept(method):
    runs = run(FRACTIONS, method, times=[0, 5], dt=1e-4)
    np.testing.assert_allclose(runs.i[0], [0.01, 1 / (1 + 99 * math.exp(-5))], rtol=1e-4)


@pytest.mark.parametrize("method", COUNTING)
def test_counting_refuses_fractions_and_rounds_the_rest(method):
    with pytest.raises(km.ModelError, match=r"written in fractions.* multiply each initial value"):
        run(FRACTIONS, method, until=1)
    assert (exits(method, until=1, parameters={"X0": 100.4}).X == 100).all()
    with pytest.warns(km.KermackWarning, match="initial X is rounded from 10.4 to 10"):
        exits(method, until=1, parameters={"X0": 10.4})


@pytest.mark.parametrize("method", [*COUNTING, "ode"])
def test_output_on_the_right_side_of_a_jump(method):
    runs = exits(method, 100_000, times=[0.002], parameters={"X0": 1, "a": 10})
    if method == "ode":
        assert runs.X[0] == pytest.approx(0.980199, abs=5e-7)
    else:
        assert_share(last(runs.X) == 1, math.exp(-0.02))


@pytest.mark.parametrize("method", METHODS)
def test_grids(method):
    options = {"parameters": {"X0": 0, "inflow": 1e6}}
    for grid, times in [
        ({"until": 1, "every": 0.1}, np.arange(11) / 10),
        ({"until": 1, "every": 0.4}, [0, 0.4, 0.8, 1]),
        ({"until": 0}, [0]),
        ({"times": [0.013, 0.5, 0.5 + 1e-15, 0.51]}, [0.013, 0.5, 0.5 + 1e-15, 0.51]),
    ]:
        runs = exits(method, **grid, **options)
        np.testing.assert_array_equal(runs.time, times)
        np.testing.assert_allclose(runs.X[0], 1e6 * runs.time, rtol=0.05)


@pytest.mark.parametrize("method", METHODS)
def test_outflow_from_nothing(method):
    runs = exits(method, 500, until=20, parameters={"X0": 3, "drain": 5})
    assert runs.X.min() >= 0
    np.testing.assert_allclose(last(runs.X), 0, atol=1e-9)
    np.testing.assert_allclose(last(runs.A), 3, rtol=1e-9)


@pytest.mark.parametrize("method", [*EXACT, "tau"])
def test_too_few_to_fire(method):
    model = km.Model(compartments={"P": 1001, "D": 0}, transitions={"x": "2 P -> D @ 1e4"})
    runs = run(model, method, 100, until=1)
    assert (last(runs.P) == 1).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_leap_never_overdraws(method):
    runs = exits(method, 2000, until=3, dt=1, parameters={"a": 10, "b": 10})
    assert min(runs[x].min() for x in "XAB") >= 0
    np.testing.assert_allclose(runs.X + runs.A + runs.B, 5, rtol=1e-12)
    if method in COUNTING:
        assert_counts_follow(last(runs.A), stats.binom(5, 0.5))
    elif method != "langevin":
        np.testing.assert_allclose(last(runs.A), 2.5)


@pytest.mark.parametrize("method", METHODS)
def test_nothing_left_to_happen(method):
    runs = exits(method, until=1e12, every=1e11, parameters={}, max_events=2000)
    assert (runs.X == 5).all()


@pytest.mark.parametrize("method", METHODS)
def test_each_transition_has_its_own_count_since_the_last_output(method):
    runs = exits(method, until=2, dt=0.001, parameters={"X0": 1e6, "b": 0.1, "c": 0.3})
    left = 1e6 * -np.diff(np.exp([0, 0, -0.4, -0.8]))
    np.testing.assert_allclose(runs.second[0], left / 4, rtol=0.025)
    np.testing.assert_allclose((runs.second + runs.third).cumsum("time"), runs.B, rtol=1e-8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("parameters", "what"),
    [
        ({"power": 1000}, "infinite"),
        ({"sign": -1}, r"negative \(-10\)"),
        ({"root": -1}, "not a number"),
    ],
)
def test_a_bad_rate_is_named(method, parameters, what):
    who = "" if method == "ode" else " in replicate 0"
    message = rf"\[transitions\] bad: the rate of bad is {what} at t = 0{who}, where X = 10, "
    with pytest.raises(km.SimulationError, match=message):
        run(EDGES, method, parameters=parameters)


@pytest.mark.parametrize("method", METHODS)
def test_explosion(method):
    model = km.Model(compartments={"X": 1}, transitions={"birth": "-> X @ X^2"})
    advice = {
        "ode": r"cannot get past t = (1|0\.9999).* grow without bound",
        **dict.fromkeys(EXACT, r"limit of 100,000 events .* If the model explodes"),
        **dict.fromkeys(["binomial", "tau"], r"X passed 2\^53 .* unbounded growth|is infinite"),
        **dict.fromkeys(DIFFUSIONS, "birth is infinite .* an overflow"),
    }
    with pytest.raises(km.SimulationError, match=advice[method]):
        run(model, method, until=50, max_events=1e5, dt=None if method == "tau" else 0.01)


@pytest.mark.parametrize("method", ["binomial", "tau"])
def test_counts_past_their_exact_range_are_refused(method):
    with pytest.raises(km.SimulationError, match=r"X passed 2\^53"):
        run(inflow("1e17"), method, until=1)


@pytest.mark.parametrize("method", KINDS)
def test_a_sweep_names_the_point_that_fails(method):
    with pytest.raises(km.SimulationError, match=r"negative .* with sign = -2, where"):
        run(EDGES, method, sweep={"sign": [1, -2]})


@pytest.mark.parametrize(
    ("noise", "default", "refusing"),
    [
        ({"a": "white(sd = 1)"}, "sde", COUNTING),
        ({"a": "gamma(sd = 1)"}, "binomial", [*EXACT, "tau", "milstein"]),
        ({"a": "gamma(sd = 1)", "b": "white(sd = 1)"}, "sde", [*COUNTING, "milstein"]),
    ],
)
@pytest.mark.parametrize("arrow", ["X ->", "2 X ->"])
def test_a_refusal_names_a_method_that_works(noise, default, refusing, arrow):
    rate = " + ".join(noise)
    model = km.Model(compartments={"X": 9}, noise=noise, transitions={"x": f"{arrow} @ {rate}"})
    if arrow == "X ->":
        assert run(model, None, until=0).method == default
    else:
        refusing = [*refusing, "binomial"]
    for method in refusing:
        with pytest.raises(km.ModelError, match=r"Use method '[a-z]+'") as refusal:
            run(model, method, until=0)
        named = str(refusal.value).split("Use method '")[1].split("'")[0]
        assert named not in refusing


def test_the_default_method_and_its_range():
    model = km.Model(
        method="ode",
        parameters={"rate": {"value": 1, "range": [0, 2]}},
        compartments={"X": 0},
        transitions={"x": "-> X @ rate"},
    )
    assert last(run(model, None, until=1, parameters={"rate": 5}).X) == pytest.approx(5)
    runs = run(SIR, None, until=1)
    assert runs.method == "exact"
    assert "approximation" not in runs.attrs
