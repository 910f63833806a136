"""Solves the mean-field equations with SciPy, stopping at events and where the rates jump."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator
from typing import Any

import numpy as np

from kermack import lanes
from kermack.engines.compiled import Settings
from kermack.engines.failures import explain, rate_error
from kermack.engines.mean_field import Action, compile_mean_field, may_go_negative, mean_rate
from kermack.engines.pace import Pace
from kermack.engines.pieces import PARTS, Clockwork
from kermack.engines.plan import Field, Plan, Status
from kermack.engines.solvers import Solvers, Step
from kermack.engines.tolerances import Tolerances
from kermack.errors import SimulationError
from kermack.model.nodes import Floats, Uses, arrays_in
from kermack.model.numeric import evaluate
from kermack.model.timing import SAME_TIME

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def _just_after(time: float) -> float:
    return time + abs(time) * SAME_TIME


class Solution:
    """One record on its way through `times`, which ends with infinity."""

    def __init__(
        self, plan: Plan, record: Floats, times: Floats, results: Floats, first_row: int,
        tolerance: float, who: str,
    ) -> None:  # fmt: skip
        self._plan, self._record, self._times, self._who = plan, record, times, who
        self._values = plan.values(record)
        size = sum(array.size for array in plan.network.compartments)
        self._state = record[plan.head : plan.head + size]
        self._floor = -math.inf if may_go_negative(plan.network) else 0.0
        compiled = compile_mean_field(plan, lanes.host())
        work_space = compiled.work_space()
        self._slopes, slivers = work_space[:size], work_space[size : 2 * size]
        self._tolerances = Tolerances(plan, self._state, tolerance, slivers)
        self._solvers = Solvers(plan, self._tolerances, self._derivative)
        self._kernel = compiled.bind(
            record[None], times, results, first_row, work_space, Settings()
        )
        conditions = [x.when for x in plan.network.events if x.when is not None]
        self._watching = bool(conditions)
        self._clockwork = Clockwork(plan.network, conditions)
        self._pace = Pace(plan.network, self._values, float(times[-2]))

    def _do(self, action: Action, time: float, state: Floats) -> int:
        self._record[Field.TIME] = time
        np.maximum(state, self._floor, out=self._state)
        return self._kernel(action)

    def _derivative(self, time: float, state: Floats) -> Floats:
        self._do(Action.SLOPES, time, state)
        return self._slopes.copy()

    @property
    def _next_output(self) -> float:
        return float(self._times[int(self._record[Field.CURSOR])])

    def run(self) -> Iterator[None]:
        """Yields after each step of the solver."""
        now, until = float(self._record[Field.TIME]), float(self._times[-2])
        while True:
            self._do(Action.FIRE, now, self._state)
            if self._record[Field.STATUS]:
                raise explain(self._plan, self._record, self._who)
            state = self._state.copy()
            while self._next_output <= _just_after(now):
                self._do(Action.WRITE, self._next_output, state)
            if self._next_output == math.inf:
                return
            dues = [evaluate(x.due, self._values)[0] for x in self._plan.network.events if x.due]
            due = min(dues, default=math.inf)
            now = yield from self._integrate(
                now, state, due if due <= _just_after(until) else until
            )
            if self._record[Field.STATUS] == Status.DIVERGED:
                return
            if self._watching and self._do(Action.TURNED, now, self._state) % 2:
                self._pace.note_turn(now)
            yield

    def _integrate(self, now: float, state: Floats, stop: float) -> Generator[None, None, float]:
        """Go on to `stop`, or until a condition turns. Leaves the state in the record."""
        varies = self._clockwork.varies
        for start, end in (
            self._clockwork.pieces(self._values, now, stop) if varies else [(now, stop)]
        ):
            if self._watching and self._do(Action.TURNED, start, state) % 2:
                return float(start)
            if end - start <= SAME_TIME * max(abs(start), abs(end)):
                continue
            if not self._judge(start, state):
                return float(start)
            longest = (end - start) / PARTS if varies else math.inf
            reached, state = self._hurry(start, state, end, longest)
            for step in self._solvers.steps(reached, state, end, longest):
                if step is None or self._pace.is_hopeless(step.end):
                    self._give_up()
                    return now
                turn = self._first_turn(step) if self._watching else None
                now = step.end if turn is None else turn
                state = step.after if turn is None else step.joined(turn)
                self._report(step.path, step.start, now)
                if not self._judge(now, state) or turn is not None:
                    return now
                yield
        np.maximum(state, self._floor, out=self._state)
        return stop

    def _hurry(self, now: float, state: Floats, end: float, longest: float) -> tuple[float, Floats]:
        """The time and the state from which to go step by step. `Direct` gets further."""
        return now, state

    def _give_up(self) -> None:
        """Raise the error, unless the model allows a path to diverge and this one has."""
        # The record holds the last state that the solver tried.
        now, spec = float(self._record[Field.TIME]), self._plan.network.spec
        if np.isfinite(self._state).all() and not self._judge(now, self._state):
            return
        if spec.boundary == "none" and not abs(self._state).max() < 1e6 * self._tolerances.scale:
            self._record[Field.STATUS] = Status.DIVERGED
            return
        raise SimulationError(
            f"{spec.source}: the ODE solver cannot get past {self._moment(now)}, after "
            f"{self._pace.steps:,} steps. If the solution may grow without bound there, check the "
            "rates or stop sooner. If a rate may switch back and forth with the state, as "
            "where(X < limit, 1, 0) does, give it a slope: min(1, max(0, limit - X))."
        )

    def _moment(self, now: float) -> str:
        return f"{self._plan.network.spec.time.describe(now)} {self._who}".rstrip()

    def _judge(self, now: float, state: Floats) -> bool:
        """Refuse a rate that is negative by more than the solver's error can explain."""
        if not self._do(Action.SLOPES, now, state):
            return True
        network, values = self._plan.network, self._values
        sliver = self._tolerances.slivers.max()
        white = {noise.array for noise in network.noises if noise.white}
        for flow in self._plan.flows:
            node = mean_rate(network, flow)
            rates, arrays = evaluate(node, values, now), arrays_in([flow.rate])
            if not np.isfinite(rates).all() and network.spec.boundary == "none":
                self._record[Field.STATUS] = Status.DIVERGED
                return False
            bad = ~np.isfinite(rates)
            if (rates < 0).any() and not flow.reversible and white.isdisjoint(arrays):
                doubt = abs(evaluate(node, values, now + 1e-9 * abs(now)) - rates)
                for array in (x for x in arrays if x.kind == Uses.STATE):
                    nudged = values[array] * (1 + self._tolerances.error) + sliver
                    doubt = doubt + abs(evaluate(node, {**values, array: nudged}, now) - rates)
                bad = bad | (rates < -doubt)
            if bad.any():
                site = int(bad.argmax())
                raise rate_error(flow, site, float(rates[site]), values, f"at {self._moment(now)}")
        return True

    def _first_turn(self, step: Step) -> float | None:
        """The first time in a step at which a condition has turned, by sampling and bisection."""

        def look(time: float) -> int:
            return self._do(Action.TURNED, time, step.joined(time))

        low, before = step.start, look(step.start) // 2 * 2
        for sample in np.linspace(step.start, step.end, 9)[1:].tolist():
            while (found := look(high := sample)) != before:
                while low < (middle := (low + high) / 2) < high:
                    if (seen := look(middle)) == before:
                        low = middle
                    else:
                        high, found = middle, seen
                if found % 2:
                    return float(high)
                low, before = high, found
            low = sample
        return None

    def _report(self, path: Callable[[Any], Floats], start: float, end: float) -> None:
        """Write the outputs inside a step. Transitions are counted by quadrature along it, so
        recording them changes nothing else."""
        while True:
            inside = _just_after(self._next_output) < end
            to = self._next_output if inside else end
            if self._plan.counted and to > start:
                times = start + (to - start) * (_NODES + 1) / 2
                for time, state, weight in zip(times, path(times).T, _WEIGHTS, strict=True):
                    self._record[Field.STEP] = weight * (to - start) / 2
                    self._do(Action.COUNT, time, state)
            if not inside:
                return
            self._do(Action.WRITE, to, path(to))
            start = max(start, to)
