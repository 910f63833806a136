"""How often do the 95% intervals of `mle` and `least-squares` cover the truth?

    python verification/coverage_mle.py [SEED]

Fails if a count lies outside the range that a true 95% gives, with a false-alarm rate of 1% over
all the counts together. Each search starts away from the truth. coverage_grid.py is an independent
check of the negative binomial study.
"""

import sys
import warnings

from scipy.stats import binom

import kermack as km

OUTBREAK = """
time = { until = 70, every = 5, dt = 0.25 }
[parameters]
beta = { value = 0.5, range = [0.1, 2] }
gamma = { value = 0.25, range = [0.05, 1] }
rho = { value = 0.4, range = [0.05, 1] }
[compartments]
S = 4990
I = 10
[transitions]
infection = "S -> I @ beta * S * I / 5000"
recovery = "I -> @ gamma * I"
[observe]
cases = "%s"
"""
STUDIES = [
    ("least-squares", "sde", 100, OUTBREAK % "normal(mean = rho * infection, sd = 5)"),
    ("mle", "sde", 400, OUTBREAK % "negative_binomial(mean = rho * infection, size = 20)"),
    ("mle", "ode", 100, OUTBREAK % "poisson(mean = rho * infection)"),
]


def covered(algorithm, method, model, sets, seed):
    truth = dict(model.parameters)
    runs = km.simulate(model, method=method, record=["cases"], replicates=sets, seed=seed)
    start, hits = {name: 1.5 * value for name, value in truth.items()}, dict.fromkeys(truth, 0)
    for number in range(sets):
        data = runs.isel(replicate=number, time=slice(1, None), drop=True).to_dataframe()
        fit = km.fit(
            model, data, algorithm=algorithm, method=method, parameters=start, starts=2, seed=seed
        )
        for name, (low, high) in fit.intervals.items():
            hits[name] += low <= truth[name] <= high
    return hits


def main(seed=1):
    warnings.simplefilter("ignore", km.KermackWarning)
    models = [km.loads(text) for *_, text in STUDIES]
    level, passed = 1 - 0.01 / sum(len(x.parameters) for x in models), True
    for (algorithm, method, sets, _), model in zip(STUDIES, models, strict=True):
        low, high = binom.interval(level, sets, 0.95)
        hits = covered(algorithm, method, model, sets, seed)
        print(f"{algorithm} with method {method}: {hits}", end=" ")
        print(f"of {sets}, where {low:.0f} to {high:.0f} should.", flush=True)
        passed &= all(low <= count <= high for count in hits.values())
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
