"""The three facts that make binomial rejection exact, checked with no random draws.

The hat lies above the mass function, the squeeze brackets it, and the full test computes it.
"""

import math

import mpmath
import numpy as np
import pytest
from lanes.harness import apply

from kermack import lanes
from kermack.lanes import counts

POISSON = 2.0**200


def hat_shape(n, p):
    hat = counts.Hat(n, p)
    return hat.mode, hat.a, hat.b, hat.center


def hat_top(n, p, u):
    d, above, below = counts.Hat(n, p).propose(u, 1)
    return d, lanes.log(above / below)


def squeeze(n, p, mode, d):
    high, gap = counts.Squeeze(n, p, mode).bounds(d)
    return high - gap, high


def dense_cases():
    """The bounds are tightest at small means, and depend on where the mean falls between counts."""
    means = np.append(np.arange(24, 28, 0.04), np.geomspace(28, 3000, 40))
    for mean in means:
        for p in (1e-6, 0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.45, 0.5):
            yield math.ceil(mean / p), mean / math.ceil(mean / p)
        yield POISSON, mean / POISSON
    for n in range(48, 300):
        yield from [(n, 0.5), (n, 24 / n)]


def dense_rows(n, p):
    """Every count to 14 sd, from the ratios of neighboring masses."""
    mode, reach = math.floor((n + 1) * p), math.ceil(14 * math.sqrt(n * p))
    x = np.arange(max(mode - reach, 0), min(mode + reach, n) + 1, dtype=np.longdouble)
    logs = np.append(0, np.cumsum(np.log((n - x[:-1]) / x[1:] * p / (1 - np.longdouble(p)))))
    return np.broadcast_arrays(n, p, mode, x - mode, logs - logs[x == mode])


def large_cases():
    for n in (1e5, 1e7, 8e9, 1e13, 2.0**53 - 1, 2.0**53):
        yield from ((n, p) for p in (24.1 / n, 1e4 / n, 0.013, 0.3, 0.5))
    yield from ((POISSON, mean / POISSON) for mean in (24.1, 1e4 + 0.7, 1e6, 8e9, 9e15))


def large_rows(n, p):
    """Counts across 14 sd and at the ends of the squeeze's series, from mpmath's log gamma."""
    mode, sd = math.floor((n + 1) * p), math.sqrt(n * p * (1 - p))
    steps = np.append(np.linspace(-3, 3, 31), [-14, -9, -5, -1.63, 1.63, 5, 9, 14])
    d = np.append(np.round(steps * sd), np.add.outer([-mode // 2, 0, mode // 2], [-1, 0, 1]))
    d = d[(d >= -mode) & (d <= n - mode)]

    def log_mass(x):
        odds = mpmath.mpf(p) / (1 - mpmath.mpf(p))
        return x * mpmath.log(odds) - mpmath.loggamma(x + 1) - mpmath.loggamma(int(n) - x + 1)

    with mpmath.workprec(300):
        top = log_mass(mode)
        logs = [float(log_mass(mode + int(step)) - top) for step in d]
    return np.broadcast_arrays(n, p, mode, d, logs)


@pytest.fixture(scope="module")
def masses():
    """Rows of n, p, mode, d and the true log f(mode + d) / f(mode)."""
    parts = [dense_rows(*case) for case in dense_cases()]
    parts += [large_rows(*case) for case in large_cases()]
    return np.hstack([np.array(part, float) for part in parts])


@pytest.mark.skipif(np.finfo(np.longdouble).nmant < 63, reason="needs a wide long double")
def test_log_mass_ratio(masses):
    n, p, mode, d, truth = masses
    allowed = 2.0**-50 * (1 + abs(truth) + np.minimum(abs(d), 16 * (1 + abs(truth))))
    assert (abs(apply(counts.log_mass_ratio, n, p, mode, d) - truth) <= allowed).all()


def test_stirling_tail():
    counted = [*range(40), 1000, 2**53]
    with mpmath.workprec(200):
        expected = [
            mpmath.loggamma(y) - (y - 0.5) * mpmath.log(y) + y - mpmath.log(2 * mpmath.pi) / 2
            for y in (mpmath.mpf(x + 1) for x in counted)
        ]
    assert abs(apply(counts.stirling_tail, counted) - np.array(expected, float)).max() < 2.0**-52


def test_the_squeeze_brackets_the_mass(masses):
    n, p, mode, d, truth = masses
    low, high = apply(squeeze, n, p, mode, d)
    assert (low <= truth).all()
    assert (truth <= high).all()


def test_the_squeeze_accepts_no_impossible_count():
    n, p = np.array([*dense_cases(), *large_cases()]).T
    mode = np.floor((n + 1) * p)
    for d in -mode - 1, n - mode + np.maximum(1, np.spacing(n)):
        assert (apply(squeeze, n, p, mode, d)[0] == -math.inf).all()


def test_the_hat_lies_above_the_mass(masses):
    """The hat falls away from its center, so it is lowest at one end of each count's cell."""
    n, p, mode, d, truth = masses
    found_mode, a, b, center = apply(hat_shape, n, p)
    assert (found_mode == mode).all()
    for end in d, d + 1:
        level = apply(hat_top, n, p, uniform_at(end - center, a, b))[1]
        assert (truth < level).all()


def test_the_hat_is_the_density_of_the_proposals(masses):
    """Its height times the slope of the transformation is Hörmann's constant."""
    n, p, _, d, _ = masses[:, abs(masses[3]) < 1e5]
    _, a, b, center = apply(hat_shape, n, p)
    u = uniform_at(d + 0.5 - center, a, b)
    proposed, level = apply(hat_top, n, p, u)
    assert (proposed == d).all()
    sd = np.sqrt(n * p * (1 - p))
    slope = b + a / (0.5 - abs(u)) ** 2
    np.testing.assert_allclose(np.exp(level) * slope, (2.83 + 5.1 / b) * sd, rtol=1e-13)


def uniform_at(x, a, b):
    """Solves Hörmann's transformation x = (2 a / (1/2 - |u|) + b) u for u."""
    middle = abs(x) + 2 * a + b / 2
    return x / (middle + np.sqrt(middle**2 - 2 * b * abs(x)))
