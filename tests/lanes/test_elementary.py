"""Elementary functions against long double, or against mpmath where that is no wider."""

import math

import laws
import mpmath
import numpy as np
import pytest
from lanes.harness import apply
from numpy.testing import assert_array_equal

from kermack import lanes
from kermack.lanes import elementary

EXTENDED = np.finfo(np.longdouble).nmant >= 63
POINTS = 40_000 if EXTENDED else 1000
TINY, HUGE, INF, NAN = 5e-324, np.finfo(float).max, math.inf, math.nan


@pytest.fixture
def rng():
    return np.random.default_rng(laws.SEED)


def worst_ulp(found, name, *arguments):
    """The largest error against the named function, in units of the last place."""
    if EXTENDED:
        exact = getattr(np, name)(*(x.astype(np.longdouble) for x in arguments))
        errors = abs(found - exact) / np.spacing(abs(exact).astype(float))
        return float(errors.max())
    with mpmath.workprec(100):
        exact = map(getattr(mpmath, name), *(x.tolist() for x in arguments))
        errors = [abs(x - y) / math.ulp(y) for x, y in zip(found.tolist(), exact, strict=True)]
        return float(np.max(np.array(errors, float)))


def spread(rng, low, high):
    """Evenly over the orders of magnitude."""
    return np.exp2(rng.uniform(math.log2(low), math.log2(high), POINTS))


def both_signs(*parts):
    return np.concatenate([*parts, *(-np.asarray(part) for part in parts)])


def near_one(rng):
    return np.append(1 + both_signs(spread(rng, 1e-16, 0.5)), rng.uniform(0.5, 2, POINTS))


def test_log(rng):
    x = np.concatenate([spread(rng, TINY, 1e308), near_one(rng), [TINY, 2.0**-1022, HUGE]])
    assert worst_ulp(apply(lanes.log, x), "log", x) < 1


def test_log_normal(rng):
    x = np.concatenate([spread(rng, 1e-307, 1e308), near_one(rng), [2.0**-1022, HUGE]])
    assert worst_ulp(apply(elementary.log_normal, x), "log", x) < 4


def test_log1p(rng):
    x = np.concatenate([spread(rng, TINY, 1e308), both_signs(spread(rng, 1e-18, 1)), [HUGE]])
    x = np.concatenate([x, spread(rng, 2.0**-53, 1) - 1, rng.uniform(-0.5, 1, POINTS)])
    assert worst_ulp(apply(elementary.log1p, x), "log1p", x) < 4


def test_exp(rng):
    edges = [-745.1332191019411, -708.3964185322641, 709.782712893384]
    x = np.concatenate([rng.uniform(-750, 709.78, POINTS), both_signs(spread(rng, 1e-18, 9))])
    x = np.append(x, edges)
    assert worst_ulp(apply(lanes.exp, x), "exp", x) < 2


def test_exp_normal(rng):
    x = np.append(rng.uniform(-708, 708, POINTS), [-708, 0, 708])
    assert worst_ulp(apply(elementary.exp_normal, x), "exp", x) < 2


def test_inverse_sqrt(rng):
    x = np.append(spread(rng, 1e-300, 1e300), rng.uniform(1, 4, POINTS))
    assert abs(apply(elementary.inverse_sqrt, x) * np.sqrt(x) - 1).max() <= 3 * 2.0**-52


def test_one_minus_exp(rng):
    x = np.concatenate([spread(rng, TINY, 1e308), spread(rng, 1e-3, 60)])
    assert worst_ulp(-apply(lanes.one_minus_exp, x), "expm1", -x) < 2


def test_tanh(rng):
    x = both_signs(spread(rng, TINY, 1e308), spread(rng, 1e-3, 30))
    assert worst_ulp(apply(lanes.tanh, x), "tanh", x) < 4


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_sine_and_cosine(rng, name):
    near_zeros = np.floor(spread(rng, 1, 2.0**47)) * (math.pi / 2)
    x = both_signs(spread(rng, TINY, 1), spread(rng, 0.1, 2.0**48), near_zeros)
    assert worst_ulp(apply(getattr(lanes, name), x), name, x) < 3


def test_power(rng):
    x = np.append(spread(rng, TINY, 1e308), near_one(rng))
    x = x[x != 1]
    for logarithm in rng.uniform(-745, 709, len(x)), rng.uniform(-3, 3, len(x)):
        y = logarithm / np.log(x)
        assert worst_ulp(apply(lanes.power, x, y), "power", x, y) < 1


def test_powers_that_float64_holds_are_exact():
    bases = [*range(-300, 301), *range(208_000, 208_064), *range(94_906_000, 94_906_266), 2**53 - 1]
    cases = [(x, y, x**y) for x in bases for y in range(54) if abs(x) ** y <= 2**53]
    cases += [(x**y, 1 / y, x) for x in range(1, 99) for y in (2, 4, 8)]
    cases += [(x / 8, 3, x**3 / 512) for x in range(99)]
    cases += [(2, y, math.ldexp(1, y)) for y in range(-1074, 1024)]
    cases += [(10, y, 10**y) for y in range(23)]
    x, y, expected = np.array(cases, float).T
    assert_array_equal(apply(lanes.power, x, y), expected)


def test_power_has_the_signs_and_edges_of_c():
    edges = both_signs([0, TINY, 0.25, 0.5, 1, 2, 3, 4, 2.0**53 - 1, 2.0**53, HUGE, INF, NAN])
    x, y = (grid.ravel() for grid in np.meshgrid(edges, edges))
    with np.errstate(all="ignore"):
        expected = np.power(x, y)
    found, number = apply(lanes.power, x, y), ~np.isnan(expected)
    np.testing.assert_allclose(found, expected, rtol=5e-16)
    assert_array_equal(np.signbit(found[number]), np.signbit(expected[number]))


@pytest.mark.parametrize(
    ("function", "x", "expected"),
    [
        (lanes.log, [0, -0.0, 1, INF], [-INF, -INF, 0, INF]),
        (lanes.log, [-TINY, -1, -INF, NAN], NAN),
        (lanes.exp, [0, TINY, -745.14, -1e9, -HUGE, -INF, NAN], [1, 1, 0, 0, 0, 0, NAN]),
        (lanes.exp, [709.7827128933841, 710, 1e9, HUGE, INF], INF),
        (lanes.one_minus_exp, [0, TINY, 40, INF, NAN], [0, TINY, 1, 1, NAN]),
        (lanes.tanh, [0, HUGE, INF, -INF, NAN], [0, 1, 1, -1, NAN]),
        (lanes.sin, [0, 2.0**48, INF, -INF, NAN], [0, NAN, NAN, NAN, NAN]),
        (lanes.cos, [0, 2.0**48, INF, -INF, NAN], [1, NAN, NAN, NAN, NAN]),
        (lanes.rint, [0.5, 1.5, 2.5, -2.5, 2.0**52 + 1, INF], [0, 2, 2, -2, 2.0**52 + 1, INF]),
        (lanes.floor, [-0.5, 0.5, 3], [-1, 0, 3]),
        (lanes.ceil, [-0.5, 0.5, 3], [0, 1, 3]),
        (lanes.sqrt, [0, 9, -1], [0, 3, NAN]),
    ],
)
def test_edges(function, x, expected):
    assert_array_equal(apply(function, x), expected)


def test_minimum_and_maximum_give_the_second_if_either_is_nan():
    a, b = [1, 2, NAN, 1], [2, 1, 1, NAN]
    assert_array_equal(apply(lanes.minimum, a, b), [1, 1, 1, NAN])
    assert_array_equal(apply(lanes.maximum, a, b), [2, 2, 1, NAN])
