"""The few numbers that sum up an ensemble, for each scenario and point of a sweep."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.engines.methods import METHODS
from kermack.measures.outbreaks import (
    Estimate,
    Variation,
    chance,
    compared,
    fizzled,
    new_cases,
    peak,
    total,
    variation,
)
from kermack.measures.scenarios import Averted, averted
from kermack.model.infection import Infection
from kermack.model.model import BASELINE
from kermack.model.spec import Spec

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Course:
    """One variable, summed over its strata. `total` is for a transition, `final` for the rest."""

    final: Variation | None
    total: Variation | None
    peak: Variation
    peak_time: Variation


@dataclass(frozen=True)
class Outcome:
    runs: int
    new_cases: Variation | None
    variables: Mapping[str, Course]


@dataclass(frozen=True)
class Digest:
    """What does not apply, or was not recorded, is None."""

    at: Mapping[str, Any]  # the scenario and the swept values
    all_runs: Outcome
    fizzled: Estimate | None
    not_fizzled: Outcome | None
    averted: Averted | None


def digests(
    runs: xr.Dataset, spec: Spec, infection: Infection | None, names: list[str]
) -> list[Digest]:
    """`names` are the variables to describe. The runs may hold more, for counting cases."""
    kinds = {name: x.attrs["kind"] for name, x in runs.data_vars.items()}
    cases = gone = None
    if infection and all(
        kinds.get(name) == "transition" for name in infection.transmissions + infection.imports
    ):
        cases = new_cases(runs, infection)
        whole = runs["time"].values[0] == spec.time.start and set(spec.compartments) <= set(kinds)
        if whole and infection.susceptible and METHODS[runs.attrs["method"]].counts:
            gone = fizzled(runs, infection, spec.compartments)
    facts = {name: _facts(total(runs, [name]), kinds[name] == "transition") for name in names}

    def outcome(at: dict[str, int], kept: Any) -> Outcome:
        def over(values: xr.DataArray | None) -> Variation | None:
            return None if values is None else variation(values.isel(at).values[kept])

        courses = {name: Course(*map(over, x)) for name, x in facts.items()}  # type: ignore[arg-type]
        return Outcome(int(kept.sum()), over(cases), courses)

    def digest(at: dict[str, int]) -> Digest:
        labels = {name: runs[name].values.tolist()[place] for name, place in at.items()}
        share = others = saved = None
        if gone is not None:
            hits = gone.isel(at).values
            share, others = chance(hits), None if hits.all() else outcome(at, ~hits)
        if cases is not None and BASELINE in scenarios and labels["scenario"] != BASELINE:
            saved = averted(
                cases.isel(at | {"scenario": scenarios.index(BASELINE)}), cases.isel(at)
            )
        everything = outcome(at, np.ones(runs.sizes["replicate"], bool))
        return Digest(labels, everything, share, others, saved)

    axes = list(map(str, compared(runs[names[0]])))
    scenarios = runs["scenario"].values.tolist() if "scenario" in axes else []
    places = itertools.product(*(range(runs.sizes[name]) for name in axes))
    return [digest(dict(zip(axes, place, strict=True))) for place in places]


def _facts(curve: xr.DataArray, counted: bool) -> tuple[xr.DataArray | None, ...]:
    """A Course's fields, run by run."""
    ends = (None, curve.sum("time", skipna=False)) if counted else (curve.isel(time=-1), None)
    return *ends, *peak(curve)
