"""Compares data with whole paths: one solve over all stages, and no filter."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from kermack.engines.observing import argument_outputs, invalid_arguments, weigher
from kermack.engines.plan import Output
from kermack.ensemble.memory import check_memory
from kermack.ensemble.progress import Report
from kermack.ensemble.recording import Recorded
from kermack.ensemble.request import Request
from kermack.ensemble.running import run
from kermack.inference.likelihoods.problem import Problem
from kermack.inference.likelihoods.schedule import Reports
from kermack.model.network import Assignment
from kermack.model.nodes import Array, Floats, Uses, arrays_in
from kermack.model.numeric import evaluate

Arguments: TypeAlias = Mapping[Reports, Sequence[Floats]]
"""Those of each stream's distribution, each as stages by sites."""


@dataclass(frozen=True, eq=False)
class Paths:
    """With several `replicates`, the data are compared with their mean. Every call draws the same
    random numbers, so that the mean changes with the parameters alone."""

    problem: Problem
    replicates: int = 1
    seed: int = 0
    threads: int = 1

    @cached_property
    def _recorded(self) -> list[Array]:
        """The compartments, and whatever else the observations read that changes in a run."""
        network, streams = self.problem.network, self.problem.schedule.streams
        actions = (x for event in network.events for x, _ in event.actions)
        assigned = {x.target.array for x in actions if isinstance(x, Assignment)}
        read = arrays_in(x for stream in streams for x in stream.observation.arguments.values())
        changing = (x for x in read if x.kind != Uses.PARAMETERS or x in assigned)
        return list(dict.fromkeys([*network.compartments, *changing]))

    @cached_property
    def _request(self) -> Request:
        request = self.problem.request
        outputs = tuple(Output(x.name, x.size, x.whole()) for x in self._recorded)
        plan, variables = (
            replace(request.plan, outputs=outputs),
            [Recorded(x, (), "") for x in outputs],
        )
        check_memory(plan, 1, self.replicates, len(request.times))
        return replace(
            request,
            plan=plan,
            variables=tuple(variables),
            replicates=self.replicates,
            seed=self.seed,
        )

    def solve(
        self, values: Mapping[Array, Floats], report: Report = lambda _: None
    ) -> dict[Array, Floats]:
        """The values, with those that change as replicates by stages by elements."""
        blocks = run(replace(self._request, values=values), self.threads, report)
        return {**values, **dict(zip(self._recorded, blocks, strict=True))}

    def each_run(self, stream: Reports, solved: Mapping[Array, Floats]) -> list[Floats]:
        """The arguments of a stream's distribution, as replicates by stages by sites."""
        counts = (x for x in self._recorded if x.kind == Uses.COUNTS and stream.spans_stages)
        values = {**solved, **{x: _over_periods(solved[x], stream) for x in counts}}
        times, shape = self.problem.schedule.times, (self.replicates, *stream.values.shape)
        return [
            np.broadcast_to(evaluate(x.node, values, times), shape)
            for x in argument_outputs(stream.observation)
        ]

    def arguments(self, solved: Mapping[Array, Floats]) -> Arguments:
        found = {}
        for stream in self.problem.schedule.streams:
            first, *others = self.each_run(stream, solved)
            if stream.observation.family == "lognormal":  # a path that died out has no log
                first = np.logaddexp.reduce(first, keepdims=True) - math.log(self.replicates)
            found[stream] = [np.ascontiguousarray(x.mean(axis=0)) for x in (first, *others)]
        return found


def _over_periods(firings: Floats, stream: Reports) -> Floats:
    """From firings in each stage to those since the reporting period opened."""
    totals = firings.copy()
    for stage in np.flatnonzero(~stream.opens[:-1]):
        totals[:, stage + 1] += totals[:, stage]
    return totals


def path_logliks(problem: Problem, arguments: Arguments) -> Floats:
    """Each stage's log-likelihood. It is -inf once a path has diverged."""
    logs = np.zeros(len(problem.schedule.times))
    for stream, own in arguments.items():
        rows, weight = np.stack(own, axis=1), np.empty(1)
        row = np.empty(rows.shape[1:])  # binding a kernel costs far more than filling its buffers
        weigh = weigher(stream.observation, list(row), stream.values, weight)
        for stage in np.flatnonzero(stream.present).tolist():
            row[:], weight[0] = rows[stage], logs[stage]
            if not weigh(stage):
                logs[stage] = weight[0]
            elif problem.network.spec.boundary == "none" and not np.isfinite(row).all():
                logs[stage] = -math.inf
            else:
                moment = problem.network.spec.time.describe(problem.schedule.times[stage])
                raise invalid_arguments(stream.observation, list(row), f"at {moment}")
    return logs


def residuals(arguments: Arguments) -> list[Floats]:
    """For each stream, the data less their expected values, as stages by sites."""
    return [stream.values - expected(stream, *own) for stream, own in arguments.items()]


def expected(stream: Reports, first: Floats, *others: Floats) -> Floats:
    family = stream.observation.family
    if family == "lognormal":
        return np.asarray(np.exp(first + others[0] ** 2 / 2))
    return first * others[0] if family in ("binomial", "beta_binomial") else first
