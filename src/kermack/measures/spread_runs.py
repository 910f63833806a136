"""The runs that spread is read from: made a batch at a time, or given by the user."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.ensemble.request import Request, prepare
from kermack.ensemble.results import as_dataset, dimensions
from kermack.ensemble.running import run
from kermack.errors import ModelError, listing
from kermack.measures.patches import Patches
from kermack.model import Model
from kermack.model.network import Network
from kermack.model.nodes import Array, Floats
from kermack.model.spec import BEFORE_SCENARIO
from kermack.model.starting import resolved, starting_values

if TYPE_CHECKING:
    import xarray as xr

BATCH_VALUES = 8_000_000
_FINE_VALUES, _FINE_OUTPUTS = 4_000_000, 1000  # for the ODE
_LARGE = 4000  # values at each output


def batch_size(request: Request) -> int:
    return max(1, BATCH_VALUES // (len(request.times) * request.plan.output_size))


def simulated(
    request: Request, replicates: int, threads: int, report: Callable[[float], None]
) -> Iterator[xr.Dataset]:
    """The runs that `simulate` gives, a batch at a time."""
    size = batch_size(request)
    for first in range(0, replicates, size):
        count = min(size, replicates - first)
        batch = replace(request, replicates=count, first_replicate=first)

        def advance(share: float, first: int = first, count: int = count) -> None:
            report((first + share * count) / replicates)

        yield as_dataset(batch, run(batch, threads, advance))


def refined(request: Request, tolerance: float | None, **options: Any) -> Request:
    """The ODE of the same model, with as many more outputs as are cheap."""
    times = request.times
    if tolerance is None and request.plan.output_size > _LARGE:
        tolerance = 1e-6  # a third of the work, and it moves a front's speed by about 0.002%
    affordable = _FINE_VALUES // (len(times) * request.plan.output_size)
    parts = max(1, min(affordable, max(2, math.ceil(_FINE_OUTPUTS / len(times)))))
    steps = np.arange((len(times) - 1) * parts + 1) / parts
    fine = np.interp(steps, np.arange(len(times)), times)
    ode = prepare(request.model, method="ode", times=times, seed=0, tolerance=tolerance, **options)
    return replace(ode, times=fine)


def check_runs(runs: xr.Dataset, model: Model) -> None:
    if not {"model", "method", "parameters"} <= set(getattr(runs, "attrs", ())):
        raise ModelError("runs must be a whole result of simulate, with its attributes.")
    if runs.attrs["model"] != model.text:
        raise ModelError(f"runs are not from '{model.name}'. Give the model that made them.")


def check_contents(runs: xr.Dataset, patches: Patches) -> list[str]:
    """Returns notes on what must be guessed."""
    needed = patches.record
    counted = all(name in runs for name in needed)
    arrays = patches.infected + ([] if counted else patches.susceptible)
    if not counted and not (patches.susceptible and all(x.name in runs for x in arrays)):
        raise ModelError(f"runs lack what spread is read from. Simulate with record={needed}.")
    for array in arrays:
        labels = dict(dimensions(array.axes))
        if extra := set(runs[array.name].dims) - {"replicate", "time", *labels}:
            raise ModelError(
                f"runs have several values of {listing(extra)}. Simulate one at a time."
            )
        cut = [x for x in ("replicate", "time", *labels) if x not in runs[array.name].dims]
        if cut := cut or [x for x in labels if not np.array_equal(runs[x], labels[x])]:
            raise ModelError(f"runs have been cut along {listing(cut)}. Give them whole.")
    time = patches.network.spec.time
    if runs["time"][0] != time.start:
        raise ModelError(f"runs must begin at the model's start, {time.describe(time.start)}.")
    guess = (
        "Cases were read from the falls in the susceptibles, which is approximate if anything else "
        f"changes them. For exact counts, simulate with record={needed}."
    )
    return [] if counted else [guess]


def check_first_cases(runs: xr.Dataset, patches: Patches, values: Mapping[Array, Floats]) -> None:
    """Runs do not state a large array that was laid over the model, but may show it."""
    shown = patches.curves(runs.isel(replicate=[0], time=[0]))[0].ravel()
    rounding = sum(x.size for x in patches.infected) / patches.axis.size / 2
    expected = patches.total(values, patches.infected)
    if not patches.network.events and not np.allclose(shown, expected, atol=rounding):
        raise ModelError(
            "runs start from other cases than the model does, so its ODE would not match them. "
            "Let spread make the runs: spread(model, parameters=...)."
        )


def parameters_of(runs: xr.Dataset, network: Network) -> tuple[dict[str, Any], list[str]]:
    """What was laid over the model to make the runs, and notes on what they do not say."""
    stated: Mapping[str, Any] = json.loads(runs.attrs["parameters"])
    stated = {**stated, **{str(x): runs[x].item() for x in runs.coords if not runs[x].ndim}}
    overrides: dict[Array, Floats] = {}
    values = resolved(network, starting_values(network))
    for array in (x for x in network.initial if x.name in stated):
        value = np.broadcast_to(np.ravel(stated[array.name]), array.size).astype(float)
        # Only what differs, so that a parameter defined from others still follows them.
        if not np.allclose(value, values[array], rtol=1e-12, atol=0):
            overrides[array] = value
            values = resolved(network, starting_values(network, overrides))
    found = {}
    for array, value in overrides.items():
        shape = [len(labels) for _, labels in dimensions(array.axes)]
        found[array.name.replace(BEFORE_SCENARIO, "")] = value.reshape(shape).tolist()
    unstated = [x for x in network.spec.parameters if x not in stated]
    note = f"The runs do not state {listing(unstated)}, so the model's own values were used."
    return found, [note] * bool(unstated)
