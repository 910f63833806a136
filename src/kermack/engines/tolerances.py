"""The absolute error that the ODE solver may make in each compartment.

No one number serves. Between waves an epidemic can sink many decades and return, so a compartment
that only decays is followed in relative terms. One that starts from 0, or can run dry, cannot be.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from kermack.engines.mean_field import is_proportional
from kermack.engines.plan import Plan
from kermack.model.nodes import Floats

DEEPEST = 1e-100
"""How far below the largest compartment another is followed."""

_AHEAD = 1e-15  # how far a compartment may sink before its floor must be lowered
_LOOSEST = 4
_NUDGE = 1e-7


class Tolerances:
    """A rate that would empty a compartment fades over its entry in `slivers`."""

    def __init__(self, plan: Plan, state: Floats, relative: float, slivers: Floats) -> None:
        self.relative, self.slivers = relative, slivers
        self.scale = float(abs(state).max()) or 1.0
        self.error = 1e4 * relative  # what may build up over a run, as a share
        smallest = abs(state[state != 0]).min(initial=self.scale)
        self._peaks = np.maximum(abs(state), max(smallest, 1e-12 * self.scale))
        self._looseness = 0
        self._begun = state != 0  # has been more than the error in it
        draining = {
            held.array
            for flow in plan.flows
            for held, change in flow.changes
            if flow.reversible or (change < 0 and not is_proportional(flow, held))
        }
        arrays = plan.network.compartments
        self._decaying = np.repeat([x not in draining for x in arrays], [x.size for x in arrays])
        self.floors(state, follow=False)

    def floors(self, state: Floats, *, follow: bool) -> Floats:
        """For a solver that starts from this state, and is to `follow` what decays or not."""
        np.maximum(self._peaks, abs(state), out=self._peaks)
        sizes = self._peaks.max() * 1e3 ** (self._looseness - 1) if self._looseness else self._peaks
        self.slivers[:] = sizes * self.relative / 10
        floors, deepest = self.slivers / 100, DEEPEST * self.scale
        self._begun |= abs(state) > 1e3 * floors
        watched = self._decaying & (follow and not self._looseness)
        followed = watched & self._begun & (state != 0)
        floors[followed] = self.relative * np.maximum(abs(state[followed]) * _AHEAD, deepest)
        self._lowest = np.where(watched & (floors > self.relative * deepest), floors, 0)
        self._lowest *= 1 / self.relative
        return floors

    def outgrown(self, before: Floats, state: Floats) -> bool:
        """Whether something has sunk to where the floor decides its error."""
        size = abs(state)
        np.maximum(self._peaks, size, out=self._peaks)
        self._begun |= size > 10 * self.slivers
        sunk = (size < self._lowest) & (size < abs(before)) & (size > 0)
        return bool((sunk & self._begun).any())

    def outgrown_along(self, path: Floats) -> NDArray[np.bool_]:
        """The same for each stretch between the rows of a path."""
        sizes = abs(path)
        np.maximum(self._peaks, sizes.max(axis=0), out=self._peaks)
        self._begun |= (sizes > 10 * self.slivers).any(axis=0)
        sunk = (sizes[1:] < self._lowest) & (sizes[1:] < sizes[:-1])
        return np.asarray((sunk & self._begun).any(axis=1))

    def release(self, before: Floats, state: Floats) -> bool:
        """Stop following what vanishes too fast to matter again. Returns whether anything does."""
        vanishing = self._begun & self._decaying & (abs(state) < abs(before) / 2)
        self._begun &= ~vanishing
        return bool(vanishing.any())

    def drown(self, before: Floats, state: Floats, slopes: Callable[[Floats], Floats]) -> bool:
        """Stop following what has sunk into its own rate's rounding, as under 1 - 1 / (1 + I).

        Returns whether anything has. A second difference shows that rounding.
        """
        sunk = self._decaying & self._begun & (abs(state) < 1e-4 * self._peaks)
        lingering = sunk & (abs(state - before) < abs(state) / 2)
        if not lingering.any():
            return False
        nudges = _NUDGE * sunk * state * np.random.default_rng(0).normal(size=(3, len(state)))
        up, down = (np.array([slopes(x).copy() for x in state + way * nudges]) for way in (1, -1))
        response = abs(up - down).max(axis=0) / _NUDGE
        rounding = abs(up + down - 2 * slopes(state)).max(axis=0)
        drowned = lingering & (rounding > 1e-11 * response)
        self._decaying &= ~drowned
        return bool(drowned.any())

    @property
    def loose(self) -> bool:
        return self._looseness > 0

    def loosen(self) -> bool:
        """To get past a corner in a rate. Returns False if they are as loose as they may be."""
        self._looseness = min(self._looseness + 1, _LOOSEST + 1)
        return self._looseness <= _LOOSEST

    def tighten(self) -> None:
        self._looseness = 0
