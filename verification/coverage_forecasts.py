"""How often do a forecast's 50% and 95% intervals cover data simulated from the model?

    python verification/coverage_forecasts.py [DATA_SETS] [SEED]

Each data set gives one forecast, so that the outcomes are independent, and ties between counts are
broken at random. Fails if a count lies outside the range that the true rate gives, with a
false-alarm rate of 1% over all the counts together.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.stats import binom

import kermack as km

OUTBREAK = km.loads("""
time = { until = 48, every = 4, dt = 0.5 }
[parameters]
beta0 = { value = 0.45, range = [0.35, 0.6] }
rho = { value = 0.4, range = [0.2, 0.6] }
[compartments]
S = 19970
I = 30
[noise]
x = "walk(sd = 0.04, reversion = 0.05)"
[transitions]
infection = "S -> I @ beta0 * exp(x) * S * I / 20000"
recovery = "I -> @ I / 4"
[observe]
cases = "negative_binomial(mean = rho * infection, size = 30)"
""")
RESPIRATORY = km.load("respiratory")

# The model, its observation, the reports seen, and a draw from its priors.
CASES = {
    "respiratory": (RESPIRATORY, "admissions", 24, lambda x: {"level": x.lognormal(3.5, 3)}),
    "SIR with drift": (
        OUTBREAK,
        "cases",
        7,
        lambda x: {"beta0": x.uniform(0.35, 0.6), "rho": x.uniform(0.2, 0.6)},
    ),
}


def rank(model, name, seen, prior, ahead, random):
    """Where the truth falls among the paths, from 0 to 1."""
    first, second = random.integers(2**62, size=2).tolist()
    run = km.simulate(model, parameters=prior(random), record=name, seed=first)[name][0, 1:]
    data = pd.DataFrame({name: run.values[:seen]}, pd.Index(run.time.values[:seen], name="time"))
    found = km.forecast(model, data, record=name, replicates=999, seed=second, threads=1)
    paths, truth = found.paths[name].values[:, ahead], run.values[seen + ahead]
    return ((paths < truth).sum() + random.random() * ((paths == truth).sum() + 1)) / 1000


def main(count=1000, seed=1):
    warnings.simplefilter("ignore", km.KermackWarning)
    random, good = np.random.default_rng(seed), True
    for title, case in CASES.items():
        ranks = []
        for number in range(count):
            try:
                ranks.append(rank(*case, number % 4, random))
            except km.DataError as refusal:
                print(f"{title}: {refusal}")
        for share in (0.5, 0.95):
            hits = int((abs(np.array(ranks) - 0.5) < share / 2).sum())
            low, high = binom.interval(1 - 0.01 / (2 * len(CASES)), len(ranks), share)
            good &= low <= hits <= high
            print(
                f"{title}: {share:.0%} intervals covered {hits} of {len(ranks)} "
                f"({hits / len(ranks):.1%}); chance allows {low:.0f} to {high:.0f}",
                flush=True,
            )
    return not good


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
