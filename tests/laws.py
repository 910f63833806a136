"""Assertions that a sample of independent draws follows a law.

When the law is right, each assertion fails by chance with probability FALSE_ALARM. That is a strict
bound for `assert_share` and `assert_follows`. The others rest on the central limit theorem: give
them thousands of draws, and more if the law is very skewed. Set KERMACK_TEST_SEED for fresh draws.
"""

import os

import numpy as np
from scipy import stats

FALSE_ALARM = 1e-6
SEED = int(os.environ.get("KERMACK_TEST_SEED", "1927"))

_FEWEST_IN_A_BIN = 50
_MOST_BINS = 200


def assert_counts_follow(sample, law):
    """Chi-square on pooled bins.

    `law` is a frozen SciPy distribution, the probabilities of 0, 1, 2, ..., or a function that
    gives them for an array of counts. What a list leaves short of 1 lies beyond its end.
    """
    sample = _numbers(sample)
    assert (sample == np.floor(sample)).all(), "some draws are not whole numbers"
    values, seen = np.unique(sample, return_counts=True)
    if hasattr(law, "cdf"):
        low, high = law.support()
        possible = (values >= low) & (values <= high)
        edges = np.unique(np.floor(np.linspace(values[0] - 1, values[-1], 5 * _MOST_BINS)))
        below = law.cdf(edges)
    else:
        masses = np.asarray(law(np.arange(int(values[-1]) + 1)) if callable(law) else law, float)
        edges, below = np.arange(len(masses)), np.cumsum(masses)
        assert below[-1] < 1 + 1e-6, f"the probabilities add up to {below[-1]}"
        places = np.clip(values, 0, len(masses)).astype(int)
        possible = (values >= 0) & (np.append(masses, 1 - below[-1])[places] > 0)
    assert possible.all(), f"impossible draws: {values[~possible][:5]}"
    chances = np.diff(below, prepend=0, append=1)
    observed = np.bincount(np.searchsorted(edges, values), seen, len(chances))
    starts = _pool(chances * len(sample))
    if len(starts) == 1:  # nearly all of the law is on one count
        top = chances.argmax()
        assert_share(len(sample) - int(observed[top]), max(1 - chances[top], 0), of=len(sample))
        return
    expected = np.add.reduceat(chances, starts) * len(sample)
    statistic = ((np.add.reduceat(observed, starts) - expected) ** 2 / expected).sum()
    _judge(stats.chi2.sf(statistic, len(starts) - 1), f"chi-square on {len(starts)} bins")


def assert_follows(sample, cdf):
    """Kolmogorov-Smirnov, for a continuous law: a cdf or a frozen SciPy distribution."""
    sample = np.sort(_numbers(sample))
    size = len(sample)
    gaps = abs(getattr(cdf, "cdf", cdf)(sample) - (np.arange(size) + 0.5) / size) + 0.5 / size
    # Massart's bound holds at every size, and is far quicker than the exact tail.
    bound = 2 * np.exp(-2 * size * gaps.max() ** 2)
    _judge(bound, f"cdf off by {gaps.max():.3g} at {sample[gaps.argmax()]:.6g}")


def assert_same_law(a, b):
    """Chi-square on pooled bins for two independent samples, of counts or of real numbers."""
    a, b = _numbers(a), _numbers(b)
    values, places, seen = np.unique(np.append(a, b), return_inverse=True, return_counts=True)
    if len(values) == 1:
        return
    starts = _pool(seen * (min(len(a), len(b)) / (len(a) + len(b))))
    table = np.array([np.bincount(x, minlength=len(values)) for x in np.split(places, [len(a)])])
    if len(starts) == 1:  # nearly all draws are alike
        top = table[:, seen.argmax()]
        _judge(stats.fisher_exact([top, table.sum(axis=1) - top]).pvalue, "Fisher's exact test")
        return
    result = stats.chi2_contingency(np.add.reduceat(table, starts, axis=1))
    _judge(result.pvalue, f"chi-square on {len(starts)} bins, means {a.mean():g} and {b.mean():g}")


def assert_mean(sample, expected):
    """Student's t. It tolerates about 4.9 standard errors."""
    _assert_average(_numbers(sample), expected, "mean")


def assert_variance(sample, expected):
    """Student's t on the squared deviations, so the law need not be normal."""
    sample = _numbers(sample)
    squares = (sample - sample.mean()) ** 2 * (len(sample) / (len(sample) - 1))
    _assert_average(squares, expected, "variance")


def assert_share(hits, p, of=None):
    """The exact binomial test. `hits` is an array of truth values, or a count out of `of`."""
    if of is None:
        hits = np.asarray(hits)
        assert hits.dtype == bool, "give truth values, or a count and `of`"
        hits, of = hits.sum(), hits.size
    assert of > 0, "the sample is empty"
    hits, law = int(hits), stats.binom(int(of), float(p))
    _judge(2 * min(law.cdf(hits), law.sf(hits - 1)), f"share {hits / of:.6g}, not {float(p):.6g}")


def _numbers(sample):
    sample = np.asarray(sample, float).ravel()
    assert sample.size > 1, "the sample is too small"
    assert np.isfinite(sample).all(), "some draws are not finite"
    return sample


def _pool(expected):
    """Where bins start, so that each expects enough draws. A short last bin joins its neighbor."""
    total = np.cumsum(expected)
    enough = max(_FEWEST_IN_A_BIN, total[-1] / _MOST_BINS)
    starts, used = [0], 0
    while True:
        # Small bins at both ends keep a fault in a tail from drowning in the bulk.
        size = max(_FEWEST_IN_A_BIN, min(enough, used, (total[-1] - used) / 2))
        last = np.searchsorted(total, used + size)
        if last >= len(total) or total[-1] - total[last] < _FEWEST_IN_A_BIN:
            return starts
        starts.append(last + 1)
        used = total[last]


def _assert_average(terms, expected, name):
    expected = float(expected)
    found = f"{name} {terms.mean():.8g}, not {expected:.8g}"
    if terms.min() == terms.max():
        assert np.isclose(terms[0], expected, rtol=1e-12, atol=1e-24), found
        return
    errors = (terms - expected).mean() / stats.sem(terms)
    _judge(2 * stats.t.sf(abs(errors), len(terms) - 1), f"{found} ({errors:+.1f} standard errors)")


def _judge(p_value, finding):
    assert p_value >= FALSE_ALARM, f"{finding}: p = {p_value:.2g} with seed {SEED}"
