"""The compiled parts of the ODE: its right-hand side, its events and its outputs."""

from __future__ import annotations

import enum
import functools
import math
from collections.abc import Callable

import numpy as np

from kermack import lanes
from kermack.engines.compiled import Compiled
from kermack.engines.events import any_trigger, fire_events, has_turned
from kermack.engines.layout import Layout
from kermack.engines.looped import Looped
from kermack.engines.plan import Field, Plan
from kermack.engines.runs import Arguments, write_row
from kermack.lanes import WHOLE, Value
from kermack.model.network import Flow, Network
from kermack.model.nodes import (
    NOW,
    ONE,
    ZERO,
    Apply,
    Array,
    Node,
    Number,
    Read,
    Uses,
    index,
    read,
    table,
    walk,
    where,
)
from kermack.model.precision import precise
from kermack.model.rewrite import derivative, with_constants


class Action(enum.IntEnum):
    """What one call of the kernel does, at the record's time and state."""

    SLOPES = 0  # into the start of the work space; returns 1 if a rate is negative or not finite
    COUNT = 1  # add STEP times each rate to its transition's count
    TURNED = 2  # returns a digest of the comparisons in conditions, which is odd if one has turned
    FIRE = 3
    WRITE = 4


def is_proportional(flow: Flow, held: Read) -> bool:
    """Whether the rate is sure to shrink with a compartment, at least in proportion to it."""
    known: dict[Node, bool] = {}
    for node in walk([flow.rate], lambda x: isinstance(x, Apply)):
        known[node] = node is held or node is ZERO
        if isinstance(node, Apply) and node.arguments:
            parts, last = [known[x] for x in node.arguments], node.arguments[-1]
            known[node] = {
                **dict.fromkeys(("add", "sub", "neg", "max", "abs", "sin", "tanh"), all(parts)),
                **dict.fromkeys(("mul", "min"), any(parts)),
                "div": parts[0] and not parts[-1],
                "pow": parts[0] and isinstance(last, Number) and last.value >= 1,
                "where": all(parts[1:]),
            }.get(node.operation, False)
    return known[flow.rate]


def may_go_negative(network: Network) -> bool:
    return network.spec.boundary == "none" or any(flow.reversible for flow in network.flows)


def mean_rate(network: Network, flow: Flow) -> Node:
    means = {noise.array: noise.mean for noise in network.noises}
    return flow.guarded(with_constants(flow.rate, means), counts=False)


@functools.lru_cache(maxsize=32)
def compile_mean_field(plan: Plan, target: lanes.Target) -> Compiled:
    return Compiled(plan, None, _emit)


def _emit(layout: Layout, arguments: Arguments) -> Value:
    assert isinstance(layout, Looped)
    plan, record, answer = layout.plan, arguments.records, layout.flag()
    digest = lanes.Variable(0)
    sizes = [array.size for array in plan.network.compartments]
    starts = dict(zip(plan.network.compartments, np.cumsum([0, *sizes]), strict=False))
    shared = Array("slopes, then slivers", Uses.SCRATCH, length=2 * sum(sizes))
    layout.buffer(shared)  # first, so that it lies at the start of the work space

    def slope(held: Read, offset: int = 0) -> Read:
        return read(shared, index(held.index.elements + starts[held.array] + offset))

    layout.live.set(True)
    for field, variable in layout.fields.items():
        variable.set(record.load(field))

    with lanes.if_any(arguments.work <= Action.TURNED):
        view, weight = layout.view(), layout.fields[Field.STEP].get()
        counting = arguments.work.equals(Action.COUNT)
        for site in layout.sites(sum(sizes)):
            site.set(read(shared, index(np.arange(sum(sizes)))), 0)
        for flow in plan.flows:
            for site in layout.sites(flow.size):
                rate = view(precise(mean_rate(plan.network, flow)), site)
                lowest = -math.inf if flow.reversible else 0
                answer.set(answer.get() | site.any(~((rate >= lowest) & (abs(rate) < math.inf))))
                # A rate that drops to 0 in a jump would make a solver chatter there, so it fades
                # over the last sliver of the compartment.
                for held, _ in () if flow.reversible else flow.needs:
                    if not is_proportional(flow, held):
                        sliver = site.get(slope(held, sum(sizes)))
                        rate = rate * lanes.minimum(abs(site.get(held)) / sliver, 1)
                for held, change in flow.changes:
                    site.add(slope(held), change * rate)
                layout.count(flow, site, rate * weight, counting)
    with lanes.if_any(arguments.work.equals(Action.TURNED)):
        answer.set(any_trigger(layout, has_turned))
        digest.set(_comparisons(layout, slope))
    with lanes.if_any(arguments.work.equals(Action.FIRE)):
        fire_events(layout)
    with lanes.if_any(arguments.work.equals(Action.WRITE)):
        write_row(layout, arguments, layout.live.get())

    for field, variable in layout.fields.items():
        record.store(field, variable.get())
    return answer.get().to(WHOLE) + (2 * digest.get()).to(WHOLE)


def _comparisons(layout: Layout, slope: Callable[[Read], Read]) -> Value:
    """A weighted count of the comparisons that hold, and of those whose sides are closing in.

    It changes on the way through `5 < X < 5.1`, and over a peak, however briefly a condition holds.
    """

    def change(leaf: Node) -> Node:
        if isinstance(leaf, Read) and leaf.uses == Uses.STATE:
            return slope(leaf)
        return ONE if leaf is NOW else ZERO

    view, count, random = layout.view(), lanes.Variable(0), np.random.default_rng(0)
    for event in layout.plan.network.events:
        for node in walk([event.when] if event.when else [], lambda x: isinstance(x, Apply)):
            if isinstance(node, Apply) and node.operation in ("lt", "le"):
                closing = derivative(node.arguments[0] - node.arguments[1], change) < 0
                weights = map(table, random.integers(1, 2**24, (2, event.size)))
                digest = where(node, next(weights), 0) + where(closing, next(weights), 0)
                for site in layout.sites(event.size):
                    count.add(site.total(view(digest, site)))
    return count.get()
