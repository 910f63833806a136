"""The mean-field equations in NumPy, and their exact derivatives in any direction.

No Jacobian is stored, so a sum over a million patches costs no more here than in a run.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kermack.engines.mean_field import mean_rate
from kermack.model.network import Flow, Network
from kermack.model.nodes import ZERO, Array, Floats, Node, Read, read
from kermack.model.numeric import evaluate
from kermack.model.rewrite import derivative


@dataclass(frozen=True)
class Equations:
    """The slopes of some compartments at the model's start time, while the rest stand still.

    A state, a direction or a set of slopes is one vector: each of `arrays` in turn.
    """

    arrays: tuple[Array, ...]
    values: Mapping[Array, Floats]
    now: float
    flows: tuple[Flow, ...]
    rates: tuple[Node, ...]
    changes: tuple[Node, ...]  # the derivatives of the rates
    directions: tuple[Array, ...]

    @staticmethod
    def of(network: Network, arrays: Sequence[Array], values: Mapping[Array, Floats]) -> Equations:
        directions = {x: replace(x, name=f"change in {x.name}") for x in arrays}

        def change(leaf: Node) -> Node:
            if isinstance(leaf, Read) and leaf.array in directions:
                return read(directions[leaf.array], leaf.index)
            return ZERO

        flows = tuple(
            flow
            for flow in network.flows
            if flow.size and any(held.array in directions for held, _ in flow.changes)
        )
        rates = tuple(mean_rate(network, flow) for flow in flows)
        changes = tuple(derivative(rate, change) for rate in rates)
        now = network.spec.time.start
        return Equations(tuple(arrays), values, now, flows, rates, changes, (*directions.values(),))

    @property
    def state(self) -> Floats:
        return np.concatenate([self.values[x] for x in self.arrays])

    def split(self, vector: Floats) -> list[Floats]:
        return np.split(vector, np.cumsum([x.size for x in self.arrays[:-1]], dtype=int))

    def at(self, state: Floats) -> Equations:
        moved = dict(zip(self.arrays, self.split(state), strict=True))
        return replace(self, values={**self.values, **moved})

    def slopes(self) -> Floats:
        return self._add_up(self.rates, self.values)

    def busiest(self) -> float:
        """The largest rate of any transition: the scale against which a slope is small."""
        return max((abs(evaluate(x, self.values, self.now)).max() for x in self.rates), default=0.0)

    def response(self, direction: Floats) -> Floats:
        """The Jacobian times `direction`."""
        moved = dict(zip(self.directions, self.split(direction), strict=True))
        return self._add_up(self.changes, {**self.values, **moved})

    def _add_up(self, rates: Sequence[Node], values: Mapping[Array, Floats]) -> Floats:
        sums = {x: np.zeros(x.size) for x in self.arrays}
        for flow, node in zip(self.flows, rates, strict=True):
            rate = np.broadcast_to(evaluate(node, values, self.now), flow.size)
            for held, change in flow.changes:
                if held.array in sums:
                    elements = held.index.over(flow.size)
                    sums[held.array] += np.bincount(elements, change * rate, held.array.size)
        return np.concatenate(list(sums.values()))
