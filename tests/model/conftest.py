import pytest

import kermack as km

SIR = {
    "time": {"until": 10},
    "parameters": {"beta": 0.5, "gamma": 0.25, "N": 100},
    "compartments": {"S": "N - I", "I": 10, "R": 0},
    "transitions": {"infection": "S -> I @ beta * S * I / N", "recovery": "I -> R @ gamma * I"},
}


@pytest.fixture
def sir():
    """Makes an SIR model. A table is merged into the section of its name."""

    def make(**changes):
        merged = {k: SIR[k] | x for k, x in changes.items() if k in SIR and isinstance(x, dict)}
        return km.Model(**(SIR | changes | merged))

    return make


@pytest.fixture
def refusal(sir):
    """The message with which such a model is refused."""

    def message(**changes):
        with pytest.raises(km.ModelError) as caught:
            sir(**changes)
        return str(caught.value)

    return message
