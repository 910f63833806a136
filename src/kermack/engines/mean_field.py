"""The compiled parts of the ODE: its right-hand side, its events and its outputs."""

from __future__ import annotations

import enum
import functools
import math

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
from kermack.model.nodes import Array, Node, Read, Uses, index, read
from kermack.model.rewrite import factors, with_constants


class Action(enum.IntEnum):
    """What one call of the kernel does, at the record's time and state."""

    SLOPES = 0  # into the start of the work space; returns 1 if a rate is negative or not finite
    COUNT = 1  # add STEP times each rate to its transition's count
    TURNED = 2  # returns 1 if the condition of an event has turned
    FIRE = 3
    WRITE = 4


def is_proportional(flow: Flow, held: Read) -> bool:
    return held in factors(flow.rate)[0]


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
    sizes = [array.size for array in plan.network.compartments]
    starts = dict(zip(plan.network.compartments, np.cumsum([0, *sizes]), strict=False))
    slopes = Array("slopes", Uses.SCRATCH, length=sum(sizes))
    layout.buffer(slopes)  # first, so that it lies at the start of the work space
    layout.live.set(True)
    for field, variable in layout.fields.items():
        variable.set(record.load(field))

    with lanes.if_any(arguments.work <= Action.COUNT):
        view, weight = layout.view(), layout.fields[Field.STEP].get()
        counting = arguments.work.equals(Action.COUNT)
        layout.fill(slopes, 0)
        for flow in plan.flows:
            changes = [
                (read(slopes, index(x.index.elements + starts[x.array])), n)
                for x, n in flow.changes
            ]
            for site in layout.sites(flow.size):
                rate = view(mean_rate(plan.network, flow), site)
                lowest = -math.inf if flow.reversible else 0
                answer.set(answer.get() | site.any(~((rate >= lowest) & (abs(rate) < math.inf))))
                # A rate that drops to 0 in a jump would make a solver chatter there, so it fades
                # over the last sliver, `tolerance`, of the compartment.
                for held, _ in () if flow.reversible else flow.needs:
                    if not is_proportional(flow, held):
                        rate = rate * lanes.minimum(abs(site.get(held)) / arguments.tolerance, 1)
                for element, change in changes:
                    site.add(element, change * rate)
                layout.count(flow, site, rate * weight, counting)
    with lanes.if_any(arguments.work.equals(Action.TURNED)):
        answer.set(any_trigger(layout, has_turned))
    with lanes.if_any(arguments.work.equals(Action.FIRE)):
        fire_events(layout)
    with lanes.if_any(arguments.work.equals(Action.WRITE)):
        write_row(layout, arguments, layout.live.get())

    for field, variable in layout.fields.items():
        record.store(field, variable.get())
    return answer.get().to(WHOLE)
