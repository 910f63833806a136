"""Small models that several files share, so that each is compiled once for a method."""

import functools
from collections import defaultdict

import numpy as np
from laws import SEED

import kermack as km

EXACT = ["exact", "first-reaction"]
COUNTING = [*EXACT, "binomial", "tau"]
DIFFUSIONS = ["sde", "milstein", "langevin"]
FIXED_STEPS = ["binomial", *DIFFUSIONS]
METHODS = [*COUNTING, *DIFFUSIONS, "ode"]
# These pairs share all but their innermost step: first-reaction with exact, milstein with sde.
KINDS = ["exact", "binomial", "tau", "sde", "ode"]

SIR = km.Model(
    time={"until": 200},
    parameters={"beta": 3, "gamma": 1, "N": 300, "I0": 1},
    compartments={"S": "N - I0", "I": "I0", "R": 0},
    transitions={"infection": "S -> I @ beta * S * I / N", "recovery": "I -> R @ gamma * I"},
)

BDI = km.Model(
    parameters={"lambda": 0.5, "mu": 0.2, "nu": 0.2, "I0": 1},
    compartments={"I": "I0", "R": 0},
    transitions={
        "infection": "-> I @ lambda * I",
        "removal": "I -> R @ mu * I",
        "immigration": "-> I @ nu",
    },
)

EXITS = km.Model(
    parameters={"X0": 5, "a": 0, "b": 0, "c": 0, "drain": 0, "inflow": 0},
    compartments={"X": "X0", "A": 0, "B": 0},
    transitions={
        "first": "X -> A @ a * X",
        "second": "X -> B @ b * X",
        "third": "X -> B @ c * X",
        "constant": "X -> A @ drain",
        "arrival": "-> X @ inflow",
    },
)


def run(model, method, replicates=4, **options):
    """Simulate with the suite's seed. More than two replicates always share one kernel."""
    options = {"seed": SEED, "threads": 1, **options}
    return km.simulate(model, method=method, replicates=replicates, **options)


def exits(method, replicates=4, *, parameters, **options):
    """Run EXITS, with everything recorded."""
    record = [*EXITS.compartments, *EXITS.transitions]
    return run(EXITS, method, replicates, parameters=parameters, record=record, **options)


def last(variable):
    return variable.isel(time=-1).values


@functools.cache
def inflow(rate, **time):
    """A counter of arrivals, which is Poisson with the rate's integral for its mean."""
    return km.Model(time=time, compartments={"X": 0}, transitions={"arrival": f"-> X @ {rate}"})


@functools.cache
def final_size_law(population, r0):
    """P(0), P(1), ... cases from one first case, by following the SIR's jump chain."""
    law, states = np.zeros(population + 1), {(population - 1, 1): 1.0}
    while states:
        following = defaultdict(float)
        for (s, i), chance in states.items():
            if i == 0:
                law[population - s] += chance
                continue
            recovery = 1 / (1 + r0 * s / population)
            following[s, i - 1] += chance * recovery
            if s:
                following[s - 1, i + 1] += chance * (1 - recovery)
        states = following
    return law
