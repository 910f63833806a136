"""Models unlike the library's, each against a closed form."""

import math

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import kermack as km

INFECTION = "S -> I @ b * S * I / N"


def sir(*more, infection=INFECTION, size=1000, start=0, **keys):
    transitions = [infection, "I -> R @ g * I", *more]
    return km.Model(
        time={"start": start, "until": start + 100},
        parameters={"b": 0.6, "g": 0.2, "N": size},
        compartments={"S": "N - I", "I": 1, "R": 0, "V": 0},
        transitions={f"flow{i}": x for i, x in enumerate(transitions)},
        **keys,
    )


def test_r0_is_that_of_the_start_where_vaccination_leaves_no_one_susceptible():
    analysis = km.analyze(sir("S -> V @ 0.01 * S"), time_limit=600)
    with pytest.warns(km.KermackWarning, match="run out even without infection"):
        value, formula = analysis.r0, analysis.r0_formula
    assert value == pytest.approx(3)
    assert formula == sympy.Symbol("b") / sympy.Symbol("g")
    assert analysis.equilibria[0].state == pytest.approx({"S": 0, "I": 0, "R": 0, "V": 1000})


@pytest.mark.parametrize("part", ["r0", "equilibria"])
def test_pulses_that_are_left_out_get_a_warning(part):
    pulse = {"at": 10, "every": 10, "move": "S -> R @ S / 2"}
    with pytest.warns(km.KermackWarning, match="even those that repeat"):
        getattr(km.analyze(sir("R -> S @ 0.01 * R", events=[pulse])), part)


def test_births_that_are_zero_at_the_start_count_by_their_mean():
    deaths = [f"{x} -> @ 0.02 * {x}" for x in "SIR"]
    model = sir("-> S @ 0.01 * N * (1 - cos(2 * pi * t / 365))", *deaths)
    assert km.analyze(model).r0 == pytest.approx(0.3 / 0.22, rel=1e-5)


def test_a_closed_population_at_its_threshold_is_undecided():
    assert km.analyze(sir(), parameters={"b": 0.2}).equilibria[0].stability == "undecided"


def test_a_return_from_quarantine_does_not_make_an_epidemic_endless():
    model = sir("S -> V @ 0.3 * S * I / N", "V -> S @ V / 14")
    late = km.simulate(model, method="ode", times=[2000])["R"].item()
    assert km.analyze(model).final_size == pytest.approx(late, rel=1e-6)


@pytest.mark.parametrize("start", [0, -3, 1950])
def test_the_exact_final_size_counts_events_at_the_start(start):
    events = [{"at": start, "move": "S -> V @ 10", "set": {"b": 0.8}}]
    sizes = km.final_size(sir(size=20, start=start, events=events))
    assert sizes.sel(cases=1) == pytest.approx(0.2 / (0.2 + 0.8 * 9 / 20))
    assert sizes.sel(cases=slice(10)).sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("written", "force"),
    [
        ("1 - exp(-b * I / N)", lambda x: -math.expm1(-0.6 * x)),
        ("exp(b * I / N) - 1", lambda x: math.expm1(0.6 * x)),
        ("1 - 1 / (1 + I / N)", lambda x: x / (1 + x)),
        ("log(1 + b * I / N)", lambda x: math.log1p(0.6 * x)),
        ("1 - (1 - b / N)^I", lambda x: -math.expm1(1000 * x * math.log1p(-0.0006))),
        ("1 - (1 - I / N)^b", lambda x: -math.expm1(0.6 * math.log1p(-x))),
    ],
)
@pytest.mark.long
def test_the_ode_outlasts_an_epidemic_whose_force_cancels_near_zero(written, force):
    def slopes(_, y):
        new = y[0] * force(y[1] / 1000)
        return -new, new - 0.2 * y[1]

    expected = solve_ivp(slopes, (0, 1000), [999, 1], "DOP853", rtol=1e-11, atol=1e-12).y[0, -1]
    model = sir(infection=f"S -> I @ S * ({written})")
    runs = km.simulate(model, method="ode", times=[1000], max_events=20_000)
    assert runs["S"].item() == pytest.approx(expected, rel=1e-7)


def test_a_long_list_of_times_fires_once_at_each():
    times = np.random.default_rng(0).permutation(np.arange(300) * 0.1).tolist()
    model = km.Model(
        time={"until": 40},
        compartments={"X": 0},
        transitions={"idle": "X -> @ 0 * X"},
        events=[{"at": times, "move": "-> X @ 1"}],
    )
    grid, expected = [0, 0.3, 7.05, 40], [1, 4, 71, 300]
    for method in ("ode", "exact", "binomial"):
        assert km.simulate(model, method=method, times=grid)["X"][0].values.tolist() == expected
    assert km.moments(model, times=grid[:2])["expected"].values.ravel() == pytest.approx([1, 4])
    assert km.distribution(model, at=0.3).sel(X=4) == pytest.approx(1)


def test_a_long_list_of_times_survives_sbml(tmp_path):
    model = sir(events=[{"at": list(range(1, 13)), "move": "-> V @ 1"}])
    km.convert(model, tmp_path / "model.xml")
    runs = km.simulate(tmp_path / "model.xml", method="ode", times=[5.5, 20])
    assert runs["V"].values.ravel() == pytest.approx([5, 12])


def test_germs_in_water_are_not_counted_as_cases():
    model = km.Model(
        time={"until": 200},
        compartments={"S": 1000, "I": 0, "B": 1e6},
        transitions={
            "infection": "S -> I @ 1e-8 * B * S",
            "recovery": "I -> @ 0.2 * I",
            "shedding": "-> B @ 1000 * I",
            "decay": "B -> @ 0.1 * B",
        },
    )
    # The integral of B is (1e6 + 1000 * cases / 0.2) / 0.1.
    expected = brentq(lambda x: x + 1000 * math.expm1(-1e-7 * (1e6 + 5000 * x)), 0, 1000)
    analysis = km.analyze(model)
    assert analysis.final_size == pytest.approx(expected, rel=1e-6)
    ill = km.simulate(model, method="ode", every=0.01, until=50)["I"]
    assert analysis.peak.size == pytest.approx(ill.max().item(), rel=1e-5)


def test_the_final_size_waits_for_a_wave_after_until():
    model = sir(infection="S -> I @ where(15 < t < 250, 0.01, b) * S * I / N")
    late = km.simulate(model, method="ode", times=[5000])["R"].item()
    assert km.analyze(model).final_size == pytest.approx(late, rel=1e-6)


def test_cases_from_an_event_at_the_start_are_first_cases():
    model = sir(events=[{"at": 0, "move": "S -> I @ 9"}])
    expected = brentq(lambda x: 1000 - x - 990 * math.exp(-0.003 * x), 10, 1000)
    assert km.analyze(model).final_size == pytest.approx(expected, rel=1e-6)


def test_an_index_case_in_a_compartment_of_its_own_is_a_case():
    model = km.Model(
        infected=["I", "J"],
        compartments={"S": 5, "I": 0, "J": 1},
        transitions={"a": "S -> I @ 0.1 * S * (I + J)", "b": "I -> @ I", "c": "J -> @ J"},
    )
    assert km.final_size(model).values[:2] == pytest.approx([0, 1 / 1.5])
