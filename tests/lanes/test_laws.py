"""The statistical assertions accept NumPy's draws from the right law and refuse a wrong one."""

import laws
import numpy as np
import pytest
from scipy import stats

DRAWS = 200_000


@pytest.fixture
def rng():
    return np.random.default_rng(laws.SEED)


@pytest.mark.parametrize(
    "law", [stats.poisson(9), stats.poisson(9).pmf, stats.poisson(9).pmf(np.arange(12))]
)
def test_counts(rng, law):
    laws.assert_counts_follow(rng.poisson(9, DRAWS), law)
    with pytest.raises(AssertionError, match="chi-square"):
        laws.assert_counts_follow(rng.poisson(9.09, DRAWS), law)


@pytest.mark.parametrize("stray", [-1, 0.5, 1, 3, np.nan])
def test_one_impossible_count_is_enough(rng, stray):
    sample = np.append(2 * rng.integers(0, 2, DRAWS), stray)
    with pytest.raises(AssertionError, match=r"impossible|not whole|not finite"):
        laws.assert_counts_follow(sample, [0.5, 0, 0.5])


def test_counts_that_are_nearly_always_alike(rng):
    laws.assert_counts_follow(rng.poisson(1e-5, DRAWS), stats.poisson(1e-5))
    with pytest.raises(AssertionError, match="share"):
        laws.assert_counts_follow(rng.poisson(3e-4, DRAWS), stats.poisson(1e-5))
    with pytest.raises(AssertionError):
        laws.assert_counts_follow(np.full(DRAWS, 9), stats.poisson(9))


def test_continuous_law(rng):
    laws.assert_follows(rng.normal(size=DRAWS), stats.norm)
    with pytest.raises(AssertionError, match="cdf off"):
        laws.assert_follows(rng.normal(0.03, size=DRAWS), stats.norm.cdf)


@pytest.mark.parametrize(
    ("name", "right", "wrong"), [("poisson", 9, 9.2), ("gamma", 2, 2.1), ("poisson", 1e-5, 1e-3)]
)
def test_same_law(rng, name, right, wrong):
    draw = getattr(rng, name)
    laws.assert_same_law(draw(right, size=DRAWS), draw(right, size=DRAWS // 4))
    with pytest.raises(AssertionError):
        laws.assert_same_law(draw(right, size=DRAWS), draw(wrong, size=DRAWS // 4))


def test_mean_variance_and_share(rng):
    sample = rng.gamma(4, size=DRAWS)
    for check, data, right, wrong in [
        (laws.assert_mean, sample, 4, 4.04),
        (laws.assert_mean, np.ones(9), 1, 1.01),
        (laws.assert_variance, sample, 4, 4.2),
        (laws.assert_share, rng.random(DRAWS) < 0.3, 0.3, 0.31),
        (laws.assert_share, sample < 0, 0, 0.001),
    ]:
        check(data, right)
        with pytest.raises(AssertionError):
            check(data, wrong)
