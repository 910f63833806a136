"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), as one step that others reuse.

    with Swarm(problem, values, particles, seed) as swarm:
        loglik = sum(swarm.step(stage).loglik for stage in range(len(problem.schedule.times)))

Between steps, `records` holds equally weighted particles, and may be read or changed.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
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
from kermack.inference.likelihoods.schedule import Reports
from kermack.model.nodes import Array, Floats

_WORTH_A_THREAD = 10_000  # numbers in the records of its particles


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
        self._observed, self._pace = (
            problem.schedule.observed,
            [FIRST_SLICE // plan.record_size + 1],
        )

        threads = max(1, min(threads, first.size // _WORTH_A_THREAD, particles))
        width = lanes_for(plan, particles)
        self._compiled = compile_method(plan, request.method, width, lanes.host())
        edges = [particles * x // threads // width * width for x in range(threads)]
        self._shares = [self._share(*x) for x in itertools.pairwise([*edges, particles])]
        self._crew = Crew(threads)
        buffers = self._logs, self.weights, self._ancestors, self._health
        self._resample = kernels(lanes.host())[0].bind(*buffers, particles)

    def __enter__(self) -> Self:
        self._crew.__enter__()
        return self

    def __exit__(self, *error: object) -> None:
        self._crew.__exit__(*error)

    def _share(self, first: int, last: int) -> _Share:
        problem, part = self._problem, slice(first, last)
        plan, space, inherit = (
            problem.request.plan,
            self._compiled.work_space(),
            kernels(lanes.host())[1],
        )
        sizes, settings = (first, last, plan.record_size, plan.head), problem.request.settings
        return _Share(
            range(first, last),
            [
                inherit.bind(*pair, self._ancestors, *sizes)
                for pair in (self._records, self._records[::-1])
            ],
            [
                self._compiled.bind(x[part], self._until, self._results, first, space, settings)
                for x in self._records
            ],
            {
                x: weigher(
                    x.observation, [y[part] for y in self.outputs[at]], x.values, self._logs[part]
                )
                for x, at in problem.arguments.items()
            },
        )

    @property
    def records(self) -> Floats:
        if not self._settled:
            self._side, self._settled = 1 - self._side, True
            for share in self._shares:
                share.inherit[self._side]()
        return self._records[self._side]

    def step(self, stage: int) -> Health:
        """Move to the end of a stage, weigh the particles by its reports, and resample them."""
        self._until[0], copying = self._problem.schedule.times[stage], not self._settled
        self._side ^= copying
        self._crew.run(lambda number: self._move(self._shares[number], stage, copying))
        self._resample(self._random.random())
        self._settled = False
        return Health(*self._health.tolist())

    def _move(self, share: _Share, stage: int, copying: bool) -> None:
        problem, part = self._problem, slice(share.particles.start, share.particles.stop)
        records, advance = self._records[self._side][part], share.advance[self._side]
        if copying:
            share.inherit[self._side]()
        if advance(self._pace[0]) <= 0:
            self._go_on(share, records, advance)
        if self._forgiving or problem.network.spec.boundary == "none":
            self._logs[part][records[:, Field.STATUS] != Status.FINE] = -math.inf
        for carry in problem.carries:
            kept = 0 if carry.stream.opens[stage] else self.outputs[carry.output][part]
            problem.request.plan.view(records, carry.array)[:] = kept
        for stream, weigh in share.weigh.items():
            if weigh(stage):
                self._invalid(stream, stage, part)

    def _go_on(self, share: _Share, records: Floats, advance: Callable[[int], int]) -> None:
        """The kernel came back early, because the work is long or a particle failed."""
        status = records[:, Field.STATUS]

        def forgiving(work: int) -> int:
            while True:
                status[status > Status.DIVERGED] = Status.DIVERGED
                if (left := advance(work)) > 0 or status.max() <= Status.DIVERGED:
                    return left

        request, kernel = self._problem.request, forgiving if self._forgiving else advance
        for _ in in_slices(
            request, records, kernel, self._pace, lambda x: f"in particle {share.particles[x]}"
        ):
            if self._crew.dismissed:
                return

    def _invalid(self, stream: Reports, stage: int, part: slice) -> None:
        bad = np.isnan(self._logs[part])
        if self._forgiving:
            self._logs[part][bad] = -math.inf
            return
        particle = part.start + int(bad.argmax())
        arguments = [x[particle] for x in self.outputs[self._problem.arguments[stream]]]
        moment = self._problem.network.spec.time.describe(self._until[0])
        raise invalid_arguments(
            stream.observation, arguments, f"at {moment} in particle {particle}"
        )


@dataclass(frozen=True)
class _Share:
    """One thread's particles, and its kernels, bound to each of the two arrays of records."""

    particles: range
    inherit: Sequence[Callable[[], int]]
    advance: Sequence[Callable[[int], int]]
    weigh: Mapping[Reports, Callable[[int], int]]
