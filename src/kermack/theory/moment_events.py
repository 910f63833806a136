"""What timed events do to means and covariances."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from kermack.model.network import Assignment, Event, Flow
from kermack.model.nodes import ZERO, Floats, Integers, Node, Read, arrays_in, read
from kermack.model.numeric import evaluate
from kermack.model.rewrite import derivative
from kermack.theory.linear_noise import NoisyField, degree


@dataclass(frozen=True)
class State:
    """`field` holds the parameters as events left them. `inexact` says why, once that is so."""

    field: NoisyField
    mean: Floats
    covariance: Floats
    inexact: str


def check_events(field: NoisyField) -> None:
    """Refuse the events that make the rates themselves differ between runs."""
    for event in field.network.events:
        if event.when is not None:
            raise event.span.error(
                "moments cannot honor an event with `when`, whose time can differ between runs. "
                "Give it a time with `at`, or measure the runs of simulate."
            )
        for action, _ in event.actions:
            if isinstance(action, Flow) or action.target.array in field.places:
                continue
            if degree(action.value, field.moving):
                raise action.span.error(
                    "moments cannot honor a parameter that is set from a compartment. Measure the "
                    "runs of simulate instead."
                )


def next_due(field: NoisyField) -> float:
    dues = (x.due for x in field.network.events if x.due is not None)
    return min((float(evaluate(due, field.values)[0]) for due in dues), default=math.inf)


def fire(state: State, now: float) -> State:
    """Fire all that is due, in file order."""
    fired = True
    while fired:
        fired = False
        for event in state.field.network.events:
            assert event.due is not None
            assert event.margin is not None
            through = now + evaluate(event.margin, state.field.values, now)
            if evaluate(event.due, state.field.values) < through:
                state, fired = _act(state, event, now, through), True
    return state


def _act(state: State, event: Event, now: float, through: Floats) -> State:
    """Map the mean, and the covariance by the map's Jacobian."""
    field, inexact = state.field, state.inexact
    values = {**field.values, event.memory.array: through}
    mean, jacobian = state.mean.copy(), np.eye(field.size)
    for action, _ in event.actions:
        node = action.value if isinstance(action, Assignment) else action.rate
        amounts, slopes = _linearized(state, node, action.sites.size, now)
        if isinstance(action, Assignment) and action.target.array not in field.places:
            values[action.target.array] = values[action.target.array].copy()
            values[action.target.array][action.target.index.over(len(amounts))] = amounts
            continue
        if not ((amounts >= 0) & (amounts < math.inf)).all():
            raise action.span.error(
                f"at the means, this comes to {amounts.min():.6g} at t = {now:g}."
            )
        random = state.covariance.any() and degree(node, field.moving) > 0
        rounds = field.counts and ((slopes % 1).any() or _offset(amounts, slopes, state.mean))
        if random and (rounds or degree(node, field.moving) > 1):
            inexact = inexact or f"the amount at {event.span.place} is rounded or not linear"
        elif field.counts and not random:
            amounts = np.rint(amounts)
        if isinstance(action, Assignment):
            rows = _rows(field, action.target, len(amounts))
            mean[rows], jacobian[rows] = amounts, slopes
        else:
            if state.covariance.any() and not all(node is held for held, _ in action.needs):
                inexact = inexact or f"the move at {event.span.place} is capped at what is there"
            _move(field, action, amounts, slopes, mean, jacobian)
    covariance = jacobian @ state.covariance @ jacobian.T
    return State(replace(field, values=values), mean, covariance, inexact)


def _offset(amounts: Floats, slopes: Floats, mean: Floats) -> bool:
    """Whether the constant term is a fraction."""
    constant = amounts - slopes @ mean
    return not np.allclose(constant, np.rint(constant), rtol=0, atol=1e-6)


def _rows(field: NoisyField, held: Read, size: int) -> Integers:
    return held.index.over(size) + int(field.places[held.array].start)


def _linearized(state: State, node: Node, size: int, now: float) -> tuple[Floats, Floats]:
    """The value at each site, and its gradient."""
    field = state.field
    pushes = {x: replace(x) for x in arrays_in([node]) if x in field.places}

    def change(leaf: Node) -> Node:
        if isinstance(leaf, Read) and leaf.array in pushes:
            return read(pushes[leaf.array], leaf.index)
        return ZERO

    values = field.at(state.mean)
    values |= {push: np.eye(field.size)[:, field.places[x]] for x, push in pushes.items()}
    slopes = np.broadcast_to(evaluate(derivative(node, change), values, now), (field.size, size))
    return np.broadcast_to(evaluate(node, values, now), size).astype(float), slopes.T


def _move(
    field: NoisyField, move: Flow, amounts: Floats, slopes: Floats, mean: Floats, jacobian: Floats
) -> None:
    """Site by site, each taking no more than the earlier ones left."""
    needs = [
        (_rows(field, held, move.size), np.broadcast_to(evaluate(need, field.values), move.size))
        for held, need in move.needs
    ]
    for site, (amount, slope) in enumerate(zip(amounts, slopes, strict=True)):
        for rows, need in needs:
            most = mean[rows[site]] / need[site]
            if most < amount:
                whole = field.counts and mean[rows[site]] % 1 == 0
                amount, slope = most // 1 if whole else most, jacobian[rows[site]] / need[site]
        for held, change in move.changes:
            row = _rows(field, held, move.size)[site]
            mean[row] += change * amount
            jacobian[row] += change * slope
