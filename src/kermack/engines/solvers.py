"""Chooses among SciPy's ODE solvers, and their tolerances."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from kermack.engines.mean_field import is_proportional, may_go_negative, mean_rate
from kermack.engines.plan import Plan
from kermack.model.nodes import Floats, Uses

_MOST_DENSE = 200
"""Up to this many equations a dense Jacobian is cheap, and LSODA handles stiffness itself."""

_MOST_ENTRIES = 20_000_000  # of a sparse Jacobian
_PATIENCE = 100  # explicit steps between looks at whether the system is stiff


class Solvers:
    def __init__(self, plan: Plan, state: Floats, tolerance: float) -> None:
        self._plan, self._tolerance = plan, tolerance
        self.scale = float(abs(state).max()) or 1.0
        self.sliver = self.scale * tolerance / 10
        self.error = 1e4 * tolerance  # what may build up over a run, as a share
        self._stiff = False
        # Between waves an epidemic can sink many decades and return, so a compartment that only
        # decays is followed in relative terms. One that can hit 0 needs an absolute tolerance.
        draining = {
            held.array
            for flow in plan.flows
            for held, change in flow.changes
            if flow.reversible or (change < 0 and not is_proportional(flow, held))
        }
        tiny = self.scale * (1e-14 if may_go_negative(plan.network) else 1e-20) * tolerance
        floors = [self.sliver / 100 if x in draining else tiny for x in plan.network.compartments]
        self._floors = np.repeat(floors, [x.size for x in plan.network.compartments])

    def steps(
        self,
        derivative: Callable[[float, Floats], Floats],
        start: float,
        state: Floats,
        end: float,
        longest: float,
    ) -> Iterator[Any]:
        """The solver after each of its steps, or once it has failed."""
        from scipy import integrate

        def begin(time: float, y: Floats) -> Any:
            options = {"rtol": self._tolerance, "atol": self._floors, "max_step": longest}
            if len(y) <= _MOST_DENSE:
                return integrate.LSODA(derivative, time, y, end, **options)
            options["atol"] = np.maximum(self._floors, self.sliver / 100)
            if self._stiff:
                return integrate.BDF(
                    derivative, time, y, end, jac_sparsity=self._sparsity, **options
                )
            return integrate.DOP853(derivative, time, y, end, **options)

        solver, taken = begin(start, state), 0
        while solver.status == "running":
            with warnings.catch_warnings(action="ignore"):  # the caller explains a failure
                solver.step()
            yield solver
            taken += 1
            if isinstance(solver, integrate.DOP853) and taken % _PATIENCE == 0:
                far = end - solver.t > 20 * _PATIENCE * solver.step_size
                if far and self._sparsity is not None and _held_by_stability(derivative, solver):
                    self._stiff = True
                    solver = begin(solver.t, solver.y)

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


def _held_by_stability(derivative: Callable[[float, Floats], Floats], solver: Any) -> bool:
    """Whether the step times the largest eigenvalue, by power iteration, is near its limit of 6."""
    slopes, size = derivative(solver.t, solver.y), 1e-7 * (np.linalg.norm(solver.y) or 1)
    direction = np.random.default_rng(0).random(len(slopes))
    for _ in range(12):
        direction *= size / (np.linalg.norm(direction) or 1)
        direction = derivative(solver.t, solver.y + direction) - slopes
    return bool(np.linalg.norm(direction) / size * solver.step_size > 2)
