"""One model at one set of parameters, and each part of its analysis as it is first needed."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.ensemble.request import prepare
from kermack.ensemble.running import run
from kermack.errors import KermackWarning, ModelError, SimulationError
from kermack.model import Model, network_of
from kermack.model.infection import infection_of
from kermack.model.network import Network
from kermack.model.nodes import Array, Floats
from kermack.model.numeric import evaluate
from kermack.model.overrides import read_overrides
from kermack.model.starting import starting_values
from kermack.theory.along_runs import set_by_events
from kermack.theory.conservation import named_totals
from kermack.theory.course import Course
from kermack.theory.empty_strata import ENTERED
from kermack.theory.equilibria import Equilibrium, equilibria
from kermack.theory.floquet import Cycle, cycles, periodic_r0
from kermack.theory.next_generation import Invasion
from kermack.theory.seasons import averaged, forcing_period
from kermack.theory.vector_field import VectorField

if TYPE_CHECKING:
    from kermack.theory.formulas import Formulas

FROZEN = "The rates change with time, and this holds for those at the start."
DRAINED = (
    "The susceptible run out even without infection, so this holds for the initial state, with "
    "its first cases taken back."
)
REPEATING = (
    "Events after the start are left out, even those that repeat. To count them, write them as "
    "rates."
)
_NAMES = ("R0", "R_0", "r0")
_MOST_STEPS = 50_000


@dataclass(frozen=True, eq=False)
class Study:
    model: Model
    parameters: Mapping[str, Any]
    scenario: str | None = None
    time_limit: float = 0

    @cached_property
    def network(self) -> Network:
        return network_of(self.model, self.scenario)

    @cached_property
    def given(self) -> dict[Array, Floats]:
        return read_overrides(self.network, self.parameters, "parameters")

    @cached_property
    def field(self) -> VectorField:
        """As things stand once the events at the start have fired."""
        network, start = self.network, self.network.spec.time.start
        values = starting_values(network, self.given)
        if any(
            (evaluate(x.due, values, start) <= start).any() if x.due else
            x.when and evaluate(x.when, values, start).any()
            for x in network.events
        ):  # fmt: skip
            arrays = [*network.compartments, *set_by_events(network)]
            after = self.solve(np.array([start]), [x.name for x in arrays], None)
            values |= {x: after[x.name][0] for x in arrays if x.name not in network.following}
        field = VectorField(network, values)
        rates = np.split(field.rates(field.start), np.cumsum([x.size for x in field.flows])[:-1])
        for flow, own in zip(field.flows, rates, strict=False):
            if len(bad := own[~(np.isfinite(own) & ((own >= 0) | flow.reversible))]):
                raise flow.span.error(
                    f"the rate comes to {bad[0]:.6g} at the start. It must be finite and not "
                    "negative: check the values it is made from."
                )
        return field

    def solve(self, times: Floats, names: list[str], tolerance: float | None) -> dict[str, Floats]:
        """The ODE with its events, as (time, element)."""
        with warnings.catch_warnings(action="ignore", category=KermackWarning):  # said once already
            request = prepare(
                self.model, method="ode", times=times, seed=0, parameters=self.parameters,
                scenario=self.scenario, record=names, tolerance=tolerance, max_events=_MOST_STEPS,
            )  # fmt: skip
        blocks = zip(request.variables, run(request, 1, lambda _: None), strict=True)
        return {x.output.name: block.reshape(len(times), -1) for x, block in blocks}

    @cached_property
    def invasion(self) -> Invasion:
        return Invasion(self.field, infection_of(self.network))

    @cached_property
    def period(self) -> float | None:
        return forcing_period(self.field)

    @cached_property
    def _drained(self) -> bool:
        """Seasonal births are judged by their mean, since they may be 0 at the start."""
        if not self.period:
            return self.invasion.drained
        return Invasion(averaged(self.field, self.period), self.invasion.infection).drained

    @cached_property
    def r0(self) -> tuple[float, bool]:
        """And whether it is only that of the rates at the start."""
        if self.period and not self._drained:
            with contextlib.suppress(SimulationError):
                return periodic_r0(self.invasion, self.period), False
        return self.invasion.r0(), self.field.forced

    def event_cautions(self) -> list[str]:
        """Events that repeat without end shape the long run as much as a rate does."""
        endless = any(x.every and not x.until for x in self.network.spec.events)
        return [REPEATING] * endless

    def vacancy_cautions(self) -> list[str]:
        with contextlib.suppress(ModelError):  # no infection, or no disease-free state
            return [ENTERED] * self.invasion.enters_empty_stratum(self.invasion.disease_free)
        return []

    def r0_cautions(self) -> list[str]:
        """What someone who has only the number must be told."""
        found = [FROZEN] * self.r0[1] + [DRAINED] * self._drained + self.event_cautions()
        return found + self._namesake() if found else []

    def _namesake(self) -> list[str]:
        """A parameter named R0 is whatever the model makes of it."""
        values = self.field.values
        return [
            f"This is not the model's own parameter {x.name}, which is {values[x][0]:.6g}: it "
            "follows from all the rates."
            for x in self.network.initial
            if x.name in _NAMES and x.name in self.network.spec.parameters and x.size == 1
            and abs(values[x][0] - self.r0[0]) > 0.01 * self.r0[0]
        ]  # fmt: skip

    def r0_notes(self) -> list[str]:
        notes = self.r0_cautions() or self._namesake()
        if self.period and self.r0[1]:
            notes.append("The periodic R0 is out of reach for this model.")
        elif self.period:
            notes.append(
                f"This is the periodic R0, over the forcing's period of {self.period:.6g}."
            )
        notes += ["Cases from outside are left out."] * self.invasion.imported
        field, invasion = self.field, self.invasion
        if not field.forced:
            state = invasion.returned
            with contextlib.suppress(ModelError):
                same = np.array_equal(state, invasion.disease_free)
                first = self.r0[0] if same else invasion.radius(invasion.linearized(state))
                if abs(first - self.r0[0]) > 0.1 * self.r0[0]:
                    notes.append(
                        "The model starts far from its disease-free state. With its first cases "
                        f"taken back, the initial state gives {first:.4g}."
                    )
        later = bool(self.network.events) and REPEATING not in notes
        return notes + ["Events after the start are left out."] * later

    @cached_property
    def formulas(self) -> Formulas:
        from kermack.theory.formulas import Formulas

        return Formulas(self.field, self.time_limit)

    @cached_property
    def r0_formula(self) -> tuple[Any, str | None]:
        value, frozen = self.r0
        if self.field.forced and not frozen:
            return None, "the periodic R0 is found by integration"
        try:
            return self.formulas.r0(self.invasion, value)
        except ModelError as error:
            return None, str(error).rstrip(".")

    @cached_property
    def totals(self) -> dict[str, float]:
        return named_totals(self.field)

    @cached_property
    def equilibria(self) -> tuple[Equilibrium, ...]:
        return equilibria(self.field)

    @cached_property
    def cycles(self) -> tuple[list[Cycle], list[str]]:
        if not self.period:
            how = "do not repeat" if self.field.forced else "do not change with time"
            raise ModelError(
                f"{self.network.spec.source} has no Floquet multipliers: its rates {how}. They "
                "need forcing by sin, cos or mod of t."
            )
        return cycles(self.field, self.period)

    @cached_property
    def course(self) -> Course:
        return Course(self.invasion, self.solve, lambda: self.r0)
