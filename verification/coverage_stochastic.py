"""How often the 95% intervals of if2 and pmcmc hold the truth, on simulated outbreaks.

    python verification/coverage_stochastic.py [DATA_SETS] [SEED]

The truth is drawn from the priors, so a right posterior covers it exactly 95% of the time. Profile
intervals do so approximately. It fails if a count is one that 95% gives less than once in 1,000.
"""

import sys
import time
import warnings

import numpy as np
from scipy import stats

import kermack as km

PRIORS = {"beta": (0.7, 0.15), "rho": (-1.0, 0.2)}  # the ranges cut off less than 1e-6 of them
MODEL = km.Model(
    time={"until": 8, "dt": 0.5},
    method="binomial",
    parameters={
        name: {"value": 1, "range": ends, "prior": "lognormal(meanlog = {}, sdlog = {})".format(*x)}
        for (name, x), ends in zip(PRIORS.items(), [[0.5, 8], [0.05, 1]], strict=True)
    },
    compartments={"S": 490, "I": 10},
    transitions={"infection": "S -> I @ beta * S * I / 500", "recovery": "I -> @ I"},
    observe={"cases": "negative_binomial(mean = rho * infection, size = 20)"},
)
EFFORT = {
    "if2": {"starts": 3, "iterations": 9, "particles": 200, "replicates": 2},
    "pmcmc": {"chains": 2, "warmup": 120, "iterations": 350, "particles": 100, "replicates": 2},
}


def covered(seed: int) -> dict[tuple[str, str], bool]:
    random = np.random.default_rng([seed, 1])
    truth = {name: random.lognormal(*x) for name, x in PRIORS.items()}
    reports = km.simulate(MODEL, parameters=truth, record=["cases"], seed=seed).cases
    data, found = reports.squeeze().to_series().iloc[1:], {}
    for algorithm, effort in EFFORT.items():
        fit = km.fit(
            MODEL, data, algorithm=algorithm, seed=seed, threads=1, progress=False, **effort
        )
        found |= {
            (algorithm, k): low <= truth[k] <= high for k, (low, high) in fit.intervals.items()
        }
    return found


def main(count: int = 100, seed: int = 0) -> bool:
    warnings.simplefilter("ignore", km.KermackWarning)  # such short fits are told they are short
    results, sound = [], True
    for number in range(count):
        results.append(covered(seed * count + number))
        print(f"\r{number + 1} of {count}", end="", file=sys.stderr)
    print(f"\n{count} data sets in {time.process_time():.0f} s of CPU")
    for algorithm, name in results[0]:
        hits = sum(x[algorithm, name] for x in results)
        p = stats.binomtest(hits, count, 0.95).pvalue
        print(f"{algorithm:6} {name:5} {hits} covered, p = {p:.2g}")
        sound &= p > 1e-3
    return sound


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
