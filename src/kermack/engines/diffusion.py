"""Stochastic differential equations: Euler-Maruyama, Milstein, and the Langevin equation.

The schemes are those of Kloeden and Platen (1992), applied to how much each transition moves,
so that conserved totals stay conserved.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping

from kermack import lanes
from kermack.engines.boundaries import move_within_bounds
from kermack.engines.commuting import independent_groups
from kermack.engines.layout import Layout, Shadow, scratch
from kermack.engines.noise import advance_walks, draw_gamma_noise, draw_white_noise
from kermack.engines.plan import Status
from kermack.engines.runs import Runs
from kermack.engines.splitting import along, drift, kick
from kermack.engines.steps import fixed_steps
from kermack.lanes import Value
from kermack.model.network import Flow
from kermack.model.nodes import ZERO, Node, Read, arrays_in


def euler_maruyama(runs: Runs) -> None:
    fixed_steps(runs, _step)


def milstein(runs: Runs) -> None:
    fixed_steps(runs, functools.partial(_step, second_order=True))


def langevin(runs: Runs) -> None:
    """Adds each transition's own noise, with the variance of a Poisson count (Gillespie 2000)."""
    fixed_steps(runs, functools.partial(_step, demographic=True))


def _step(
    runs: Runs, now: Value, h: Value, *, second_order: bool = False, demographic: bool = False
) -> None:
    layout, network = runs.layout, runs.layout.plan.network
    amounts = {flow: scratch(flow.size) for flow in layout.plan.flows}
    white = {noise.array: noise.array for noise in network.noises if noise.white}
    kicks = {flow: kick(flow, white) for flow in amounts}
    bad = layout.flag()

    draw_white_noise(runs, now, h, fine=layout.plan.fine_noise)
    draw_gamma_noise(layout, now, h)
    view = layout.view(now)
    for flow, amount in amounts.items():
        for site in layout.sites(flow.size):
            rate = view(drift(flow, white), site)
            moved = rate * h if kicks[flow] is ZERO else rate * h + view(kicks[flow], site)
            if demographic:
                moved += lanes.sqrt(lanes.maximum(rate * h, 0)) * lanes.normal(site.stream)
            site.set(amount, moved)
            if not any(x in white for x in arrays_in([flow.rate])):
                bad.set(bad.get() | site.any(rate < 0))
            if network.spec.boundary != "none":
                bad.set(bad.get() | site.any(~(abs(moved) < math.inf)))
    layout.fail(Status.BAD_RATE, bad.get())

    # Half of g' g dW^2 turns Euler's step into Stratonovich's, and is his Milstein scheme too.
    # Taking its mean away again leaves Itô's.
    stratonovich = network.spec.calculus == "stratonovich"
    if second_order or stratonovich:
        _add_curvature(layout, now, kicks, amounts, 0.5)
    if second_order and not stratonovich:
        for noise, members in independent_groups(network):
            typical, view = Shadow(), layout.view(now)
            for site in layout.sites(noise.array.size):
                site.set(typical(noise.array), view(noise.sd * members, site) * lanes.sqrt(h))
            mean_kicks = {flow: kick(flow, typical.arrays) for flow in amounts}
            _add_curvature(layout, now, mean_kicks, amounts, -0.5)
    move_within_bounds(layout, amounts)
    advance_walks(layout, now, h)


def _add_curvature(
    layout: Layout,
    now: Value,
    kicks: Mapping[Flow, Node],
    amounts: Mapping[Flow, Read],
    weight: float,
) -> None:
    """Add how much each kick changes along the move that all of them make."""
    move, view = Shadow().clear(layout, layout.plan.network.compartments), layout.view(now)
    noisy = {flow: node for flow, node in kicks.items() if node is not ZERO}
    for flow, node in noisy.items():
        for site in layout.sites(flow.size):
            for held, change in flow.changes:
                site.add(move(held), change * view(node, site))
    view = layout.view(now)
    for flow, node in noisy.items():
        for site in layout.sites(flow.size):
            site.add(amounts[flow], weight * view(along(node, move.arrays), site))
