"""The profile of gamma on the Consett measles outbreak, found without iterated filtering.

    python verification/consett_profile.py MODEL DATA

At each gamma, the cross-entropy method climbs on plain filters, in coordinates that straighten this
model's ridge. Fresh filters score where it ends. Compare if2's interval.
"""

import sys

import numpy as np

import kermack as km

UPWARD, DOWNWARD = [1.1, 2, 2.7, 3.3, 3.7, 4], [0.6, 0.4, 0.33, 0.3]
# The growth rate, and the logs of rho * eta, eta and k.
FIRST, SPANS = np.array([0.42, *np.log([0.023, 0.2, 4.5])]), np.array([0.08, 0.12, 0.5, 0.3])
ROUNDS, TRIALS, KEPT = 8, 32, 8


def parameters(gamma, point):
    reported, eta, k = np.exp(point[1:])
    eta = min(eta, 1)
    beta, rho = (gamma + point[0]) / eta, min(reported / eta, 1)
    return {"gamma": gamma, "beta": beta, "rho": rho, "eta": eta, "k": k}


def best(score, gamma, center, random):
    spread, centers = np.diag(SPANS**2), []
    for _ in range(ROUNDS):
        points = random.multivariate_normal(center, spread, TRIALS)
        logliks = [score(gamma, x, 600, 1).loglik for x in points]
        steps = points[np.argsort(logliks)[-KEPT:]] - center
        center, spread = center + steps.mean(axis=0), (spread + steps.T @ steps / KEPT) / 2
        centers.append(center)
    return np.mean(centers[-2:], axis=0)


def main(model, data):
    model, data, random = km.load(model), km.read_cases(data), np.random.default_rng(0)

    def score(gamma, point, particles, replicates):
        return km.likelihood(
            model, data, parameters=parameters(gamma, point), particles=particles,
            replicates=replicates, seed=int(random.integers(2**31)), threads=1, progress=False,
        )  # fmt: skip

    for way in UPWARD, DOWNWARD:
        center = FIRST
        for gamma in way:
            center = best(score, gamma, center, random)
            found, at = score(gamma, center, 5000, 6), parameters(gamma, center)
            values = ", ".join(f"{name} {x:.4g}" for name, x in at.items())
            print(f"{found.loglik:.2f} (se {found.se:.2f}) at {values}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
