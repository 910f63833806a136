"""A linear Gaussian model, whose exact likelihood comes from a Kalman filter."""

import numpy as np
import pandas as pd
from scipy import optimize, stats

import kermack as km

MODEL = km.Model(
    time={"dt": 1},
    method="sde",
    parameters={
        "inflow": {"value": -3, "range": [-10, 10], "prior": "normal(mean = 0, sd = 0.5)"},
        "variance": {"value": 5, "range": [0.02, 20]},
        "first": {"value": 0, "range": [-30, 30]},
        "sigma": "sqrt(variance)",
    },
    compartments={"X": "first"},
    noise={"w": "white(sd = 1)"},
    transitions={"move": "-> X @ inflow - 0.5 * X + sigma * w"},
    observe={"y": "normal(mean = X, sd = 0.8)"},
    sde={"boundary": "none"},
)
_REPORTS = [3.9, 4.6, 1.2, 2.8, 4.9, 2.0, -0.7, 0.3, 2.9, 4.4, 3.1, -0.2, 1.6, 3.8, 0.4]
DATA = pd.DataFrame({"y": _REPORTS}, index=range(1, len(_REPORTS) + 1))


def loglik(inflow, variance, first):
    mean, spread, total = first, 0, 0
    for y in _REPORTS:
        mean, spread = mean / 2 + inflow, spread / 4 + variance
        total = (
            total - ((y - mean) ** 2 / (spread + 0.64) + np.log(2 * np.pi * (spread + 0.64))) / 2
        )
        gain = spread / (spread + 0.64)
        mean, spread = mean + gain * (y - mean), spread * (1 - gain)
    return total


def maximum(**held):
    free = [x for x in ("inflow", "variance", "first") if x not in held]
    found = optimize.minimize(
        lambda x: -loglik(**dict(zip(free, x, strict=True)), **held),
        np.ones(len(free)),
        bounds=[(0.02, None) if x == "variance" else (None, None) for x in free],
    )
    return -found.fun


CUTOFF = stats.chi2.ppf(0.95, 1) / 2
