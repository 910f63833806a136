"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), as one step that others reuse.

    with Swarm(problem, values, particles, seed) as swarm:
        loglik = sum(swarm.step(stage).loglik for stage in range(len(problem.schedule.times)))

Between steps, `records` holds equally weighted particles, and may be read or changed.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from kermack import lanes
from kermack.engines.compiled import compile_method, lanes_for
from kermack.engines.observing import invalid_arguments, weigher
from kermack.engines.plan import Field, Status
from kermack.ensemble.crew import Crew
from kermack.ensemble.running import FIRST_SLICE, blocks, in_slices
from kermack.inference.likelihoods.problem import Problem
from kermack.inference.likelihoods.resampling import kernels
from kermack.model.nodes import Array, Floats

_WORTH_A_THREAD = 10_000  # numbers in the records of its particles
_VECTORS_IN_A_JOB, _MOST_JOBS = 16, 4  # for each thread, so that a quick one can relieve a slow one


@dataclass(frozen=True)
class Health:
    """A stage's conditional log-likelihood, and the effective sample size of its weights."""

    loglik: float
    ess: float


class Swarm:
    """`values` may have a row for each particle. Results depend on `seed`, not on `threads`.

    A `forgiving` swarm gives weight 0 to a particle whose rates or observations are invalid,
    where another raises the error. A search needs that, to go on.
    """

    def __init__(
        self, problem: Problem, values: Mapping[Array, Floats], particles: int,
        seed: Sequence[int], *, threads: int = 1, forgiving: bool = False,
    ) -> None:  # fmt: skip
        self._problem, self._forgiving = problem, forgiving
        request, plan, numbers = problem.request, problem.request.plan, np.arange(particles)
        first = plan.new_records(values, numbers, request.dt)
        plan.seed(first, [*seed, 1], numbers)
        self._records, self._side, self._settled = (first, np.empty_like(first)), 0, True
        self._random = np.random.default_rng([*seed, 2])
        self._until = np.array([math.nan, math.inf])
        self._results = np.zeros(particles * plan.output_size)
        self.outputs = [x[:, 0] for x in blocks(plan, self._results, 1)]  # before resampling
        self._logs, self.weights, self._health = (
            np.zeros(particles),
            np.ones(particles),
            np.empty(2),
        )
        self._ancestors = np.arange(particles + 1)
        self.ancestors = self._ancestors[:-1]

        threads = max(1, min(threads, first.size // _WORTH_A_THREAD, particles))
        width = lanes_for(plan, particles)
        self._compiled = compile_method(plan, request.method, width, lanes.host())
        each = math.ceil(particles / threads / width / _VECTORS_IN_A_JOB)
        each = min(each, _MOST_JOBS if threads > 1 else 1)
        edges = {particles * x // (threads * each) // width * width for x in range(threads * each)}
        jobs = [self._jobs(slice(*x)) for x in itertools.pairwise([*sorted(edges), particles])]
        self._inherit = [[job[side][0] for job in jobs] for side in (0, 1)]
        self._crew = Crew(list(zip(*jobs, strict=True)), threads)
        self._pace = [FIRST_SLICE // plan.record_size // each + 1]
        buffers = self._logs, self.weights, self._ancestors, self._health
        self._resample = kernels(lanes.host())[0].bind(*buffers, particles)

    def __enter__(self) -> Self:
        self._crew.__enter__()
        return self

    def __exit__(self, *error: object) -> None:
        self._crew.__exit__(*error)

    def _jobs(self, part: slice) -> list[list[lanes.Bound]]:
        """For each of the two arrays of records, what inherits, moves and weighs some particles."""
        request, space = self._problem.request, self._compiled.work_space()
        sizes = part.start, request.plan.record_size, request.plan.head, part.stop - part.start
        moving = self._until, self._results, part.start, space, request.settings
        weighing = [
            weigher(x.observation, [y[part] for y in self.outputs[at]], x.values, self._logs[part])
            for x, at in self._problem.arguments.items()
        ]
        inherit = kernels(lanes.host())[1]
        return [
            [
                inherit.bind(new, old, self._ancestors, *sizes),
                self._compiled.bind(new[part], *moving),
                *weighing,
            ]
            for new, old in (self._records, self._records[::-1])
        ]

    @property
    def records(self) -> Floats:
        if not self._settled:
            self._side, self._settled = 1 - self._side, True
            for inherit in self._inherit[self._side]:
                inherit(1)
        return self._records[self._side]

    def step(self, stage: int) -> Health:
        """Move to the end of a stage, weigh the particles by its reports, and resample them."""
        problem, inheriting = self._problem, not self._settled
        self._until[0], self._stage = problem.schedule.times[stage], stage
        self._side ^= inheriting
        records = self._records[self._side]
        if self._advance(self._pace[0], inheriting) <= 0:
            self._go_on(records)
        if self._forgiving or problem.network.spec.boundary == "none":
            self._logs[records[:, Field.STATUS] != Status.FINE] = -math.inf
        for carry in problem.carries:
            kept = 0 if carry.stream.opens[stage] else self.outputs[carry.output]
            problem.request.plan.view(records, carry.array)[:] = kept
        if self._invalid:
            self._judge_invalid(stage)
        self._resample(self._random.random())
        self._settled = False
        return Health(*self._health.tolist())

    def _advance(self, work: int, inheriting: bool = False) -> int:
        """Returns the least work left over. With none, the weights are not to be trusted."""
        stages = [self._stage] * len(self._problem.arguments)
        results = self._crew.run(self._side, inheriting, work, *stages).T.tolist()
        self._invalid = any(map(any, results[2:]))
        if (left := min(results[1])) <= 0:
            self._logs[:] = 0
        return int(left)

    def _go_on(self, records: Floats) -> None:
        """The kernel came back early, because the work is long or a particle failed."""
        status = records[:, Field.STATUS]

        def forgiving(work: int) -> int:
            while True:
                status[status > Status.DIVERGED] = Status.DIVERGED
                if (left := self._advance(work)) > 0 or status.max() <= Status.DIVERGED:
                    return left

        request, kernel = self._problem.request, forgiving if self._forgiving else self._advance
        for _ in in_slices(request, records, kernel, self._pace, "in particle {}".format):
            pass

    def _judge_invalid(self, stage: int) -> None:
        bad = np.isnan(self._logs)
        if self._forgiving or not bad.any():
            self._logs[bad] = -math.inf
            return
        particle = int(bad.argmax())
        moment = self._problem.network.spec.time.describe(self._until[0])
        for stream, at in self._problem.arguments.items():
            arguments = [x[particle] for x in self.outputs[at]]
            alone = [x[None] for x in arguments]
            if weigher(stream.observation, alone, stream.values, np.zeros(1))(stage):
                raise invalid_arguments(
                    stream.observation, arguments, f"at {moment} in particle {particle}"
                )
