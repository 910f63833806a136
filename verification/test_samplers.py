"""Each sampler at 10^8 draws, on both sides of every switch of algorithm."""

import math

import laws
import numpy as np
import pytest
from lanes.harness import draw
from scipy import stats

from kermack import lanes

DRAWS, AT_ONCE, STREAMS = 10**8, 10**6, 64

CASES = {
    "exponential": (lanes.exponential, (), stats.expon()),
    "normal": (lanes.normal, (), stats.norm()),
    **{f"gamma({x})": (lanes.gamma, (x,), stats.gamma(x)) for x in (0.3, 1, 30)},
    **{f"poisson({x})": (lanes.poisson, (x,), stats.poisson(x)) for x in (0.1, 9.9, 10, 1e6)},
    **{
        f"binomial({n}, {p})": (lanes.binomial, (n, p), stats.binom(n, p))
        for n, p in [(5, 0.7), (19, 0.5), (20, 0.5), (1000, 0.01), (1000, 0.6), (8e9, 1e-4)]
    },
    "by hazard": (lanes.binomial_by_hazard, (200, 0.1), stats.binom(200, -math.expm1(-0.1))),
}


def p_value(name, sampler, parameters, law):
    """Chi-square on bins that reach out to where 100 draws are expected."""
    tail = np.geomspace(100 / DRAWS, 0.5, 100)
    edges = np.unique(np.append(law.ppf(tail), law.isf(tail)))
    expected = DRAWS * np.diff(law.cdf(edges), prepend=0, append=1)
    words = lanes.seed_streams([laws.SEED, *name.encode()], np.arange(STREAMS))
    seen = np.zeros(len(expected))
    for _ in range(DRAWS // AT_ONCE):
        draws = np.sort(draw(sampler, words, AT_ONCE // STREAMS, *parameters), axis=None)
        seen += np.diff(np.searchsorted(draws, edges, "right"), prepend=0, append=AT_ONCE)
    enough = expected > 5
    assert seen[~enough].sum() < 25
    return stats.chi2.sf(
        ((seen - expected)[enough] ** 2 / expected[enough]).sum(), enough.sum() - 1
    )


@pytest.mark.parametrize("name", CASES)
def test_the_law(name):
    assert p_value(name, *CASES[name]) >= laws.FALSE_ALARM


def test_a_bias_of_one_in_a_thousand_is_caught():
    assert p_value("biased", lanes.poisson, (24.024,), stats.poisson(24)) < laws.FALSE_ALARM
