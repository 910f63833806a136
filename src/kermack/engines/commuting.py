"""Checks that noise commutes. Otherwise Milstein's scheme needs Lévy areas to gain any order.

The check compares exact derivatives at random states near the initial one and far from it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from kermack.engines.layout import Shadow
from kermack.engines.splitting import along, kick
from kermack.errors import ModelError, listing
from kermack.model.network import Network, Noise
from kermack.model.nodes import ONE, Array, Floats, Node, Uses, table
from kermack.model.numeric import evaluate
from kermack.model.starting import resolved, starting_values

_TRIALS, _MOST_SEPARATE = 8, 16


def check(network: Network) -> None:
    for values, now, random in _trials(network):
        u, v = ({x.array: random.normal(size=x.array.size) for x in network.noises} for _ in "uv")
        if _differ(_bend(network, values, now, u, v), _bend(network, values, now, v, u)):
            names = listing(noise.array.name for noise in network.noises)
            raise ModelError(
                f"{network.spec.source}: the noise ({names}) does not commute, so Milstein's "
                "scheme is no better than Euler's. Use method 'sde' with a smaller dt."
            )
    independent_groups(network)


def independent_groups(network: Network) -> list[tuple[Noise, Node]]:
    """Sets of a noise's elements, as masks, none of which changes the effect of another."""
    groups: list[tuple[Noise, Node]] = []
    for noise in network.noises:
        size = noise.array.size
        if size == 1 or not _interacts(network, noise.array):
            groups.append((noise, ONE))
        elif size <= _MOST_SEPARATE:
            groups += [(noise, table(row)) for row in np.eye(size)]
        else:
            raise noise.span.error(
                f"more than {_MOST_SEPARATE} elements of this noise act on each other's "
                "compartments, which 'milstein' cannot follow. Use method 'sde'."
            )
    return groups


def _interacts(network: Network, array: Array) -> bool:
    """Without terms between elements, only the product of two directions' weights matters."""
    for values, now, random in _trials(network):
        u, v = random.normal(size=(2, array.size))
        apart = _bend(network, values, now, {array: u}, {array: v})
        if _differ(
            apart, _bend(network, values, now, {array: u * v}, {array: np.ones(array.size)})
        ):
            return True
    return False


def _trials(network: Network) -> Iterator[tuple[dict[Array, Floats], float, np.random.Generator]]:
    """A parameter that is 0 in the file may be set to something else, so it is moved too."""
    random, start = np.random.default_rng(0), resolved(network, starting_values(network))
    scale = max(abs(start[x]).max() for x in network.compartments) or 1
    time = network.spec.time
    for trial in range(_TRIALS):
        values = dict(start)
        for array, value in start.items():
            if array.kind == Uses.STATE:
                values[array] = (value + scale * 0.1 ** (trial // 2)) * random.uniform(
                    0.2, 0.5, array.size
                )
            elif array.kind == Uses.PARAMETERS and array.keys is None and trial % 2:
                values[array] = np.where(value == 0, random.uniform(0.1, 0.2, array.size), value)
        # A caller may run on past the model's own end.
        span = time.until - time.start if time.until and trial < 3 else 10.0 ** (trial - 3)
        yield values, time.start + span * random.uniform(), random


def _bend(
    network: Network,
    values: Mapping[Array, Floats],
    now: float,
    first: Mapping[Array, Floats],
    second: Mapping[Array, Floats],
) -> tuple[Floats, Floats]:
    """How the move by noise `second` changes along the move by `first`, and its rough size."""

    def move(
        nodes: list[Node], known: Mapping[Array, Floats]
    ) -> tuple[dict[Array, Floats], Floats]:
        net, gross = ({x: np.zeros(x.size) for x in network.compartments} for _ in range(2))
        for flow, node in zip(network.flows, nodes, strict=True):
            amount = evaluate(node, known, now)
            for held, change in flow.changes:
                np.add.at(net[held.array], held.index.over(flow.size), change * amount)
                np.add.at(gross[held.array], held.index.over(flow.size), abs(change * amount))
        return net, np.concatenate(list(gross.values()))

    direction = Shadow()
    known = {**values, **first}
    net, _ = move([kick(flow, {x: x for x in first}) for flow in network.flows], known)
    known = {**values, **second, **{direction(x).array: value for x, value in net.items()}}
    bent = [along(kick(flow, {x: x for x in second}), direction.arrays) for flow in network.flows]
    net, gross = move(bent, known)
    return np.concatenate(list(net.values())), gross


def _differ(a: tuple[Floats, Floats], b: tuple[Floats, Floats]) -> bool:
    return bool((abs(a[0] - b[0]) > 1e-7 * (a[1] + b[1])).any())
