"""Binomial inversion is exact, checked with no random draws at the scores where counts change."""

import math

import numpy as np
import pytest
from lanes.harness import apply
from numpy.testing import assert_array_equal
from scipy import special, stats

from kermack import lanes
from kermack.lanes import quantiles

POISSON = 2.0**200
FARTHEST = 13  # no normal draw is larger


def series(z, n, p):
    return quantiles.series(z, n, p, lanes.lift(0))


def count_at(z, n, p):
    return quantiles.count_at(z, n, p, n > 0)


def dense_cases():
    """The series is worst at small means. At a smaller p, SciPy's cdf loses digits."""
    least = quantiles.LEAST_MEAN
    for mean in np.append(np.arange(least, least + 3, 0.07), np.geomspace(least + 3, 5000, 40)):
        for p in (1e-3, 0.01, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.45, 0.5):
            yield math.ceil(mean / p), mean / math.ceil(mean / p)
        yield POISSON, mean / POISSON
    for n in range(2 * least, 200):
        yield from [(n, 0.5), (n, least / n)]


def edges_of(n, p):
    """Each count k, and the score at which it gives way to k + 1, by SciPy."""
    mean = n * p
    reach = FARTHEST * math.sqrt(mean) + 60
    k = np.arange(max(0, math.floor(mean - reach)), min(n, mean + reach))
    law, shape = (stats.poisson, [mean]) if n == POISSON else (stats.binom, [n, p])
    z = np.where(k < mean, special.ndtri(law.cdf(k, *shape)), -special.ndtri(law.sf(k, *shape)))
    return np.array(np.broadcast_arrays(z, n, p, k), float)


@pytest.fixture(scope="module")
def laws():
    return [edges_of(*case) for case in dense_cases()]


@pytest.fixture(scope="module")
def edges(laws):
    rows = np.hstack(laws)
    return rows[:, abs(rows[0]) < FARTHEST]


def test_the_bound_is_well_above_the_error_of_the_series(edges):
    z, n, p, k = edges
    x, bound = apply(series, z, n, p)
    assert (1.5 * abs(x - (k + 1)) < bound).all()


@pytest.mark.parametrize(("side", "more"), [(-1, 0), (1, 1)])
def test_counts_change_where_the_law_says(edges, side, more):
    z, n, p, k = edges
    assert_array_equal(apply(count_at, z + side * 1e-10, n, p), k + more)


def test_counts_between_and_beyond_the_edges(laws):
    """Far out the series turns back, and past the last edge it leaves the possible counts."""
    z = np.random.default_rng(1).uniform(-FARTHEST, FARTHEST, (len(laws), 200))
    expected = [law[3, 0] + np.searchsorted(law[0], x) for law, x in zip(laws, z, strict=True)]
    n, p = np.repeat([law[1:3, 0] for law in laws], 200, axis=0).T
    assert_array_equal(apply(count_at, z.ravel(), n, p), np.ravel(expected))


@pytest.mark.parametrize(("n", "p"), [(1e7, 0.5), (8e9, 1e-4), (POISSON, 1e6 / POISSON)])
def test_large_laws(n, p):
    rows = edges_of(n, p)
    z, _, _, k = rows[:, abs(rows[0]) < 4][:, ::97]
    for side, more in (-1, 0), (1, 1):
        assert_array_equal(apply(count_at, z + side * 1e-9, n, p), k + more)
        summed = apply(quantiles.by_summing, z + side * 1e-9, n, p, width=1)
        assert_array_equal(summed, k + more)
