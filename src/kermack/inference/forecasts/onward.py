"""Moves particles into the records of a new simulation, which may be of a scenario."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from kermack.engines.plan import Field, Plan
from kermack.ensemble.request import Request
from kermack.inference.likelihoods.problem import Problem
from kermack.model.network import Network
from kermack.model.nodes import Array, Floats, Uses, arrays_in
from kermack.model.numeric import evaluate
from kermack.model.spec import BEFORE_SCENARIO
from kermack.model.starting import declared_value
from kermack.theory.along_runs import set_by_events


def carried_over(
    problem: Problem, records: Floats, unknowns: Mapping[Array, Floats], request: Request
) -> Floats:
    """The state stays. So do the parameters, but for those that a new scenario changes."""
    old, new = problem.request.plan, request.plan
    given = _laid(problem.request.given, unknowns)
    began, changed = _worked_out(old.network, given), {}
    for array in set_by_events(old.network):
        now = old.view(records, array)
        changed[array] = np.where(now == began[array], math.nan, now)
    given = _laid(given, changed)
    if new.network is not old.network:
        given = _under_scenario(new.network, given)
    moved = new.new_records(_worked_out(new.network, given), np.arange(len(records)), request.dt)
    moved[:, [Field.TIME, Field.STATUS]] = records[:, [Field.TIME, Field.STATUS]]
    for ours, theirs in zip(_state(old.network), _state(new.network), strict=False):
        new.view(moved, theirs)[:] = old.view(records, ours)
    for event in new.network.events[len(old.network.events) :]:
        if event.every is not None:  # its turns before now are past, and are not made up for
            start = new.view(moved, event.memory.array)
            now = moved[:, Field.TIME, None]
            start[:] = now - 2 * evaluate(event.margin, new.values(moved), now[0, 0])  # type: ignore[arg-type]
    return moved


def _state(network: Network) -> list[Array]:
    """In the same order under any scenario, whose own events come last."""
    walks, memories = [x.array for x in network.walks], [x.memory.array for x in network.events]
    return [*network.compartments, *walks, *memories]


def _laid(under: Mapping[Array, Floats], over: Mapping[Array, Floats]) -> dict[Array, Floats]:
    return {**under, **{k: np.where(np.isnan(x), under.get(k, x), x) for k, x in over.items()}}


def _under_scenario(network: Network, given: Mapping[Array, Floats]) -> dict[Array, Floats]:
    own = network.spec.scenarios[network.scenario or ""].parameters
    names = {x.name + BEFORE_SCENARIO * (x.name in own): value for x, value in given.items()}
    return {network.arrays[name]: x for name, x in names.items() if name in network.arrays}


def _worked_out(network: Network, given: Mapping[Array, Floats]) -> dict[Array, Floats]:
    """Like the starting values, but unchecked: the initial state is long past."""
    values: dict[Array, Floats] = {}
    for array in network.initial:
        follows = array.name in network.following and array.kind == Uses.PARAMETERS
        value = declared_value(network, array, values) * (math.nan if follows else 1)
        over = given.get(array, value)
        values[array] = np.where(np.isnan(over), value, over)
    return values


def scenario_notes(old: Plan, request: Request, origin: float) -> list[str]:
    """What a scenario cannot do as it is written, now that it starts at the origin."""
    network, notes = request.plan.network, []
    if network is old.network:
        return []
    name, time = network.scenario or "", network.spec.time
    events = network.events[len(old.network.events) :]
    for event in (x for x in events if x.at is not None and x.every is None):
        if (at := float(evaluate(event.at, request.values)[0])) < origin:  # type: ignore[arg-type]
            notes.append(
                f"Scenario '{name}' has an event at {time.describe(at)}, before the origin. It "
                "happens at the origin instead."
            )
    used = set(arrays_in(request.plan.nodes()))
    for array, node in reversed(list(network.initial.items())):
        if array in used and array.kind == Uses.PARAMETERS:
            used.update(arrays_in([node]))
    if idle := [
        x for x in network.spec.scenarios[name].parameters if network.arrays[x] not in used
    ]:
        notes.append(
            f"Scenario '{name}' sets {', '.join(idle)}, which has no effect after the origin. To "
            "change the state, give the scenario an event."
        )
    return notes
