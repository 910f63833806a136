"""Solves a small ODE without coming back to Python after each step, for fits.

It is LSODA still, with the same tolerances. Transitions are counted as further equations, so
unlike `Solution` its last digits depend on what is recorded. Whatever is out of the ordinary (a
condition to watch, a doubtful rate, a failure) is left to `Solution`, from the last good output.
"""

from __future__ import annotations

import math
import warnings
from functools import cached_property

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from kermack.engines.mean_field import Action
from kermack.engines.ode import Solution
from kermack.engines.plan import Field
from kermack.model.nodes import Floats, Integers
from kermack.model.timing import SAME_TIME

_MOST_EQUATIONS = 200  # for a dense Jacobian
_MOST_STEPS = 2000  # between two outputs
_MOST_STARTS = 12
_LEAST_GAIN = 1e-9  # of a running count: a smaller difference of two is spoiled by rounding


class _DoubtfulRateError(Exception):
    pass


class Direct(Solution):
    @cached_property
    def _counts(self) -> Integers:
        """Where they lie in the record."""
        plan = self._plan
        return np.array([plan.offsets[x] + i for x in plan.counted for i in range(x.size)], int)

    def _hurry(self, now: float, state: Floats, end: float, longest: float) -> tuple[float, Floats]:
        size, record = len(state), self._record
        if self._watching or size + len(self._counts) > _MOST_EQUATIONS:
            return now, state
        for _ in range(_MOST_STARTS):
            ahead = self._times[int(record[Field.CURSOR]) : -1]
            outputs = ahead[ahead + abs(ahead) * SAME_TIME < end]
            times = np.maximum([now, *outputs, end], now)
            if (path := self._solve(times, state, longest)) is None:
                break
            gains = np.diff(path[:, size:], axis=0)
            spoiled = (gains < _LEAST_GAIN * path[1:, size:]).any(axis=1) & (np.diff(times) > 0)
            spoiled |= self._tolerances.outgrown_along(path[:, :size])
            good = int(spoiled.argmax()) if spoiled.any() else len(spoiled)
            for row in range(good):
                now, state = float(times[row + 1]), path[row + 1, :size]
                record[self._counts] += gains[row]
                if row < len(outputs):
                    self._do(Action.WRITE, outputs[row], state)
            if now == end or not good:
                break
        return now, state

    def _solve(self, times: Floats, state: Floats, longest: float) -> Floats | None:
        """The state and the running counts at each time, or None if that needs more care."""
        record, counts, kernel, size = self._record, self._counts, self._kernel, len(state)
        start, end, before = float(times[0]), float(times[-1]), record[counts]
        floor, held, slopes = np.array(self._floor), self._state, self._slopes
        both, clock = np.empty(size + len(counts)), int(Field.TIME)
        action = int(Action.COUNT)

        def derivative(point: Floats, time: float) -> Floats:
            record[clock] = min(start + time, end)
            np.maximum(point[:size], floor, out=held)
            record[counts] = 0.0
            if kernel(action):
                raise _DoubtfulRateError
            both[:size], both[size:] = slopes, record[counts]
            return both

        record[Field.STEP] = 1
        floors = self._tolerances.floors(state, follow=True)
        try:
            with warnings.catch_warnings(action="ignore", category=ODEintWarning):
                path, report = odeint(
                    derivative,
                    np.concatenate([state, np.zeros(len(counts))]),
                    times - start,
                    rtol=self._tolerances.relative,
                    atol=np.append(floors, [self._tolerances.slivers.min()] * len(counts)),
                    tcrit=[end - start],
                    hmax=longest if longest < math.inf else 0,
                    mxstep=_MOST_STEPS,
                    full_output=True,
                )
        except _DoubtfulRateError:
            return None
        finally:
            record[counts] = before
        solved = "successful" in report["message"] and np.isfinite(path).all()
        return np.asarray(path) if solved else None
