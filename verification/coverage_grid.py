"""What the chi-square cutoff itself covers in the negative binomial study of coverage_mle.py.

    python verification/coverage_grid.py [DATA_SETS] [SEED]

It uses no Kermack: NumPy draws the data, takes the Euler steps, and maximizes over a grid.
"""

import sys

import numpy as np
from scipy.stats import chi2

SIZE, BETA, GAMMA, RHO = 20, 0.5, 0.25, 0.4


def infections(beta, gamma):
    beta, gamma = np.broadcast_arrays(beta, gamma)
    s, i, found = 4990.0, 10.0, np.zeros((*beta.shape, 14))
    for step in range(280):
        new = beta * s * i / 5000 / 4
        s, i = s - new, i + new - gamma * i / 4
        found[..., step // 20] += new
    return found


def main(sets=10_000, seed=1):
    truth = RHO * infections(BETA, GAMMA)
    data = np.random.default_rng(seed).negative_binomial(SIZE, SIZE / (SIZE + truth), (sets, 14))
    centered = np.vstack([(data - truth).T, np.ones(sets)]).astype("f4")

    def best(means):
        """The log-likelihood less that of the truth is linear in the data."""
        means = means.reshape(-1, 14)
        slopes = np.log(means / (means + SIZE) * (truth + SIZE) / truth)
        usual = slopes @ truth + SIZE * np.log((truth + SIZE) / (means + SIZE)).sum(axis=1)
        near = np.column_stack([slopes, usual])[usual > -40].astype("f4")
        return (near @ centered).max(axis=0, initial=-np.inf)

    gammas, rhos = np.geomspace(0.05, 1, 150)[:, None], np.geomspace(0.05, 1, 200)[:, None, None]
    growths = np.arange(0.1, 0.45, 0.001)
    grid = infections(gammas + growths, gammas)
    top = np.max([best(rhos * x) for x in grid], axis=0)
    held = {
        "beta": rhos * infections(BETA, np.arange(0.05, 0.45, 0.001)),
        "gamma": rhos * infections(GAMMA + growths, GAMMA),
        "rho": RHO * grid,
    }
    for name, means in held.items():
        print(f"{name}: {np.mean(2 * (top - best(means)) < chi2.ppf(0.95, 1)):.1%} of {sets:,}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
