"""Chooses among SciPy's ODE solvers, and starts them afresh where they falter."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kermack.engines.mean_field import mean_rate
from kermack.engines.plan import Plan
from kermack.engines.tolerances import Tolerances
from kermack.model.nodes import Floats, Uses

_MOST_DENSE = 200
"""Up to this many equations a dense Jacobian is cheap, and LSODA handles stiffness itself."""

_MOST_ENTRIES = 20_000_000  # of a sparse Jacobian
_PATIENCE = 100  # steps between looks at whether the solver is stalled, or the system stiff
_STALLED, _CLEAR = 1e-9, 1e-6  # progress, as a share of the time


@dataclass(frozen=True)
class Step:
    """`path` gives the state at times within the step, and `state` is that at its end."""

    start: float
    end: float
    state: Floats
    path: Callable[[Any], Floats]


class Solvers:
    def __init__(
        self, plan: Plan, tolerances: Tolerances, derivative: Callable[[float, Floats], Floats]
    ) -> None:
        self._plan, self._tolerances, self._derivative = plan, tolerances, derivative
        self._stiff = False
        self._clear_at = 0.0

    def steps(self, now: float, state: Floats, end: float, longest: float) -> Iterator[Step | None]:
        """The steps to `end`. The last is None if no solver can get there."""
        tolerances = self._tolerances
        while now < end:
            origin, stalled = now, False
            solver, looked = self._begin(origin, state, end, longest), 0.0
            for taken in range(1, 2**62):
                with warnings.catch_warnings(action="ignore"):  # the caller explains a failure
                    solver.step()
                stalled = solver.status == "failed" or solver.t == solver.t_old
                if stalled := stalled or not np.isfinite(solver.y).all():
                    break
                reached = end if solver.status == "finished" else min(origin + solver.t, end)
                yield Step(now, reached, solver.y, _shifted(solver.dense_output(), origin))
                now, before, state = reached, state, solver.y
                if tolerances.loose and now > self._clear_at:
                    tolerances.tighten()
                    break
                if now == end or tolerances.outgrown(before, state):
                    break
                if taken % _PATIENCE == 0:
                    stalled, looked = solver.t - looked < _STALLED * solver.t, solver.t
                    if stalled or self._turns_stiff(solver, origin):
                        break
            if stalled:
                self._clear_at = now + _CLEAR * abs(now)
                if not tolerances.loosen():
                    yield None
                    return

    def _begin(self, origin: float, state: Floats, end: float, longest: float) -> Any:
        """A solver counts time from its own start, so its first steps can be as short as needed."""
        from scipy import integrate

        dense = len(state) <= _MOST_DENSE
        options = {
            "rtol": self._tolerances.relative,
            "atol": self._tolerances.floors(state, follow=dense),
            "max_step": longest,
        }
        problem = (lambda t, y: self._derivative(min(origin + t, end), y)), 0, state, end - origin
        with warnings.catch_warnings(action="ignore"):
            if dense:
                return integrate.LSODA(*problem, **options)
            if self._stiff:
                return integrate.BDF(*problem, jac_sparsity=self._sparsity, **options)
            return integrate.DOP853(*problem, **options)

    def _turns_stiff(self, solver: Any, origin: float) -> bool:
        if self._stiff or len(solver.y) <= _MOST_DENSE:
            return False
        far = solver.t_bound - solver.t > 20 * _PATIENCE * solver.step_size
        self._stiff = (
            far
            and self._sparsity is not None
            and _held_by_stability(lambda y: self._derivative(origin + solver.t, y), solver)
        )
        return self._stiff

    @cached_property
    def _sparsity(self) -> Any:
        """Which slopes depend on which compartments, or None if that is too many pairs."""
        from scipy import sparse

        from kermack.model.dependencies import dependencies, selection

        network = self._plan.network
        blocks = {
            (a, b): sparse.csr_array((a.size, b.size), dtype=bool)
            for a in network.compartments
            for b in network.compartments
        }
        for flow in self._plan.flows:
            try:
                reads = dependencies(
                    [mean_rate(network, flow)], flow.size, Uses.STATE, _MOST_ENTRIES
                )
            except OverflowError:
                return None
            for held, _ in flow.changes:
                for array, matrix in reads.items():
                    blocks[held.array, array] += (
                        selection(held.index, flow.size, held.array.size).T @ matrix
                    )
        return sparse.block_array(
            [[blocks[a, b] for b in network.compartments] for a in network.compartments]
        )


def _held_by_stability(derivative: Callable[[Floats], Floats], solver: Any) -> bool:
    """Whether the step times the largest eigenvalue, by power iteration, is near its limit of 6."""
    slopes, size = derivative(solver.y), 1e-7 * (np.linalg.norm(solver.y) or 1)
    direction = np.random.default_rng(0).random(len(slopes))
    for _ in range(12):
        direction *= size / (np.linalg.norm(direction) or 1)
        direction = derivative(solver.y + direction) - slopes
    return bool(np.linalg.norm(direction) / size * solver.step_size > 2)


def _shifted(path: Callable[[Any], Floats], origin: float) -> Callable[[Any], Floats]:
    return lambda times: path(times - origin)
