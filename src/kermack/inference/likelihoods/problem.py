"""A model, a method and data, checked against each other: what every estimator starts from."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.engines.observing import argument_outputs
from kermack.engines.plan import Output, Plan
from kermack.ensemble.request import Request, prepare
from kermack.inference.likelihoods.lookback import looking_back
from kermack.inference.likelihoods.matching import cases_for
from kermack.inference.likelihoods.schedule import Reports, Schedule, schedule
from kermack.model import Model, network_of
from kermack.model.fields import as_constant, as_positive
from kermack.model.network import Network
from kermack.model.nodes import Array, Floats, Node, Read, Uses, arrays_in, read
from kermack.model.rewrite import rewrite
from kermack.model.starting import check_coverage, series_in, starting_values

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Carry:
    """Firings since a stream's reporting period opened, where that was several stages ago."""

    stream: Reports
    array: Array
    output: int  # of the carry plus the firings in this stage


@dataclass(frozen=True, eq=False)
class Problem:
    """The request's times are the schedule's. Its outputs are the compartments, and then for each
    stream the `arguments` of its distribution."""

    request: Request
    table: pd.DataFrame
    schedule: Schedule
    arguments: Mapping[Reports, slice]
    carries: tuple[Carry, ...]

    @property
    def network(self) -> Network:
        return self.request.plan.network

    def values(self, overrides: Mapping[Array, Floats]) -> Mapping[Array, Floats]:
        """The starting values with more overrides, whose leading axis may be one of particles."""
        method, merged = self.request.method, dict(self.request.given)
        for array, value in overrides.items():
            merged[array] = _laid_over(merged[array], value) if array in merged else value
        return starting_values(self.network, merged, method.name if method.counts else None)


def _laid_over(under: Floats, over: Floats) -> Floats:
    return np.where(np.isnan(over), under, over)


def pose(
    model: Model, data: Any, *, until: Any = None, period: Any = None, **options: Any
) -> Problem:
    """`options` are those of simulate: method, dt, parameters, scenario, tolerance, max_events."""
    network, table = network_of(model, options.get("scenario")), cases_for(model, data)
    time = network.spec.time
    last = time.last_of_data if until is None else as_constant(until, "until", time)
    length = None if period is None else as_positive(period, "period")
    if time.lookback:
        model, table = looking_back(model, table, math.inf if last is None else last, length)
        network = network_of(model, options.get("scenario"))
    stages = schedule(network, table, math.inf if last is None else last, length)
    request = prepare(model, times=stages.times, seed=0, **options)
    plan, arguments, carries = _plan(request.plan, stages)
    check_coverage(network, series_in(plan.nodes()), stages.times[-1])
    return Problem(replace(request, plan=plan), table, stages, arguments, carries)


def _plan(plan: Plan, stages: Schedule) -> tuple[Plan, dict[Reports, slice], tuple[Carry, ...]]:
    outputs, arguments, carries = list(plan.outputs), {}, []
    for stream in stages.streams:
        own = argument_outputs(stream.observation)
        counts = [x for x in arrays_in(x.node for x in own) if x.kind == Uses.COUNTS]
        for array in counts if stream.spans_stages else ():
            carry = Array(f"{array.name} carried", Uses.SCRATCH, length=array.size)
            own = [replace(x, node=_with_carry(x.node, array, carry)) for x in own]
            carries.append(Carry(stream, carry, len(outputs)))
            outputs.append(Output(carry.name, array.size, array.whole() + carry.whole()))
        arguments[stream] = slice(len(outputs), len(outputs) + len(own))
        outputs += own
    return replace(plan, outputs=tuple(outputs)), arguments, tuple(carries)


def _with_carry(node: Node, counts: Array, carry: Array) -> Node:
    def rule(x: Node) -> Node | None:
        return x + read(carry, x.index) if isinstance(x, Read) and x.array is counts else None

    return rewrite(node, rule)
