"""Every method against the master equation. Each check must fail if a rate is 1% too high."""

import functools

import laws
import pytest

import kermack as km

SEASONAL = km.Model(
    parameters={"bias": 1},
    compartments={"S": 17, "I": 3},
    transitions={
        "infection": "S -> I @ bias * (1 + 0.5 * sin(3 * t)) * S * (I + 0.2) / 10",
        "recovery": "I -> @ 0.7 * I",
        "birth": "-> S @ where(1 < t < 1.5, 4, 0.5)",
    },
    events=[{"at": 2, "move": "S -> @ 2"}],
)
COPIES = 20
SEASONAL_TOWNS = km.Model(
    dimensions={"town": [f"t{i}" for i in range(COPIES)]},
    parameters={"bias": 1},
    compartments={"S[town]": 17, "I[town]": 3},
    transitions={
        name: text.replace("S", "S[town]").replace("I", "I[town]")
        for name, text in SEASONAL.transitions.items()
    },
    events=[{"at": 2, "move": "S[town] -> @ 2"}],
)
LINEAR = km.Model(
    parameters={"bias": 1},
    compartments={"X": 300},
    transitions={"birth": "-> X @ bias * 0.5 * X + 20", "death": "X -> @ 0.8 * X"},
)


@functools.cache
def exact_law(model, time):
    return km.distribution(model, at=time, tolerance=1e-10)


def whole_law(bias, model, method, runs):
    """Chi-square on the joint law of S and I. Towns are independent copies."""
    law = exact_law(SEASONAL, 3)
    assert law.S[0] == law.I[0] == 0
    options = {"times": [3], "replicates": runs, "seed": laws.SEED, "parameters": {"bias": bias}}
    found = km.simulate(model, method=method, **options)
    laws.assert_counts_follow((found.S * law.sizes["I"] + found.I).values, law.values.ravel())


def moments(bias, method, setting, coarse):
    """The mean and variance, with the step's error taken out by Richardson's extrapolation."""
    law = exact_law(LINEAR, 2)
    mean = float((law * law.X).sum())
    variance = float((law * (law.X - mean) ** 2).sum())
    rough, fine = (
        km.simulate(
            LINEAR, method=method, times=[2], replicates=200_000, seed=laws.SEED + i,
            parameters={"bias": bias}, **{setting: coarse / 2**i},
        ).X.values.ravel()
        for i in range(2)
    )  # fmt: skip
    if method in ("sde", "milstein", "ode"):  # they leave out the transitions' chance
        assert 2 * fine[0] - rough[0] == pytest.approx(mean, rel=2e-5)
    else:
        laws.assert_mean(2 * fine - rough, mean)
        laws.assert_mean(2 * (fine - mean) ** 2 - (rough - mean) ** 2, variance)


CHECKS = {
    "exact": (whole_law, SEASONAL, "exact", 2_000_000),
    "exact, in towns": (whole_law, SEASONAL_TOWNS, "exact", 50_000),
    "first-reaction": (whole_law, SEASONAL, "first-reaction", 2_000_000),
    "first-reaction, in towns": (whole_law, SEASONAL_TOWNS, "first-reaction", 50_000),
    "tau, near zero": (whole_law, SEASONAL, "tau", 1_000_000),
    "tau, leaping": (moments, "tau", "tolerance", 0.04),
    **{x: (moments, x, "dt", 0.02) for x in ("binomial", "langevin", "sde", "milstein")},
    "ode": (moments, "ode", "tolerance", 1e-10),
}


@pytest.mark.parametrize("name", CHECKS)
def test_the_method_agrees(name):
    check, *arguments = CHECKS[name]
    check(1, *arguments)


@pytest.mark.parametrize("name", CHECKS)
def test_a_rate_one_percent_too_high_fails(name):
    check, *arguments = CHECKS[name]
    with pytest.raises(AssertionError, match=r"p = |Obtained"):
        check(1.01, *arguments)
