"""`spread`: how an epidemic travels from patch to patch."""

from __future__ import annotations

import datetime
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from kermack.ensemble.memory import available_memory
from kermack.ensemble.progress import Progress, progress_bar
from kermack.ensemble.request import MAX_EVENTS, Request, draw_seed, prepare, whole_number
from kermack.ensemble.threads import thread_count
from kermack.errors import ModelError, listing
from kermack.measures import spread_runs
from kermack.measures.delays import Outcomes, summary
from kermack.measures.fronts import Course, front_of
from kermack.measures.outbreaks import MINOR_SHARE
from kermack.measures.patches import Patches
from kermack.measures.spread_reader import Reader
from kermack.measures.spread_report import Spread
from kermack.model import Model, as_model, network_of
from kermack.model.fields import as_choice
from kermack.theory.wave_speed import DIRECTIONS, wave_speed

_BYTES = 80  # for each patch of each run, at the height of summing them up


def spread(
    model: Model | str | os.PathLike[str],
    *,
    runs: xr.Dataset | None = None,
    across: str | None = None,
    reference_patch: str | tuple[int, int] | None = None,
    direction: str | None = None,
    threshold: float | None = None,
    major: float = MINOR_SHARE,
    method: str | None = None,
    until: float | str | datetime.date | None = None,
    every: float | str | None = None,
    dt: float | str | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    parameters: Mapping[str, Any] | None = None,
    scenario: str | None = None,
    threads: int | None = None,
    progress: Progress = None,
    tolerance: float | None = None,
    max_events: float = MAX_EVENTS,
) -> Spread:
    """Arrivals, peaks and delays in each patch, and on a lattice the front, beside the ODE's.

    The options from `method` on are those of `simulate`.

    Args:
        model: A Model, a built-in name or a path.
        runs: A result of `simulate` for this model, to measure instead of making new runs.
        across: The dimension that holds the patches. The others are summed over. The default is
            the lattice, or else the one dimension that is not age.
        reference_patch: Delays count from its peak: a label, or (row, column). The default is
            the one with the most first cases.
        direction: "right", "down", "left" or "up": which way to follow a front. The default has
            the most room.
        threshold: How many cases mark the arrival. The default is 1, or 0.001 in a model written
            in fractions.
        major: An outbreak is major if it infects more than this share of a patch.
        replicates: The default falls from 1,000 for a few patches to 10 for 2,000 or more.
    """
    if isinstance(model, xr.Dataset):
        raise ModelError("Give the model first and then its runs: spread(model, runs=runs).")
    model, notes = as_model(model), []
    options: dict[str, Any] = {
        "method": method, "until": until, "every": every, "dt": dt, "tolerance": tolerance,
        "replicates": replicates, "seed": seed, "parameters": parameters, "scenario": scenario,
    }  # fmt: skip
    if runs is not None:
        if clash := [name for name, value in options.items() if value is not None]:
            raise ModelError(f"The runs are already made, so leave out {listing(clash)}.")
        spread_runs.check_runs(runs, model)
        scenario = str(runs["scenario"].values) if "scenario" in runs.coords else None
        scenario = scenario if scenario in model.scenarios else runs.attrs.get("scenario")
    if not isinstance(scenario, str | None):
        raise ModelError("scenario must be one name. Call spread once for each.")
    patches = Patches.of(network_of(model, scenario), across)
    start = None if reference_patch is None else patches.find(reference_patch)
    if direction is not None:
        direction = as_choice(direction, "direction", DIRECTIONS)
        if not patches.axis.lattice:
            raise ModelError(f"direction is for a lattice, and '{patches.axis.name}' is not one.")
    if runs is not None:
        notes += spread_runs.check_contents(runs, patches)
        parameters, unstated = spread_runs.parameters_of(runs, patches.network)
        notes += unstated
        options = {"method": runs.attrs["method"], "times": runs["time"].to_numpy()}
        replicates, seed = runs.sizes["replicate"], runs.attrs.get("seed")

    shared = {"parameters": parameters, "scenario": scenario, "record": patches.record}
    options |= shared | {"replicates": 1, "seed": draw_seed() if seed is None else seed}
    request = prepare(model, max_events=max_events, **options)
    random = request.method.emit is not None
    count = _replicates(replicates, patches, request)
    threads = thread_count(threads)
    fine = spread_runs.refined(request, None if random else tolerance, **shared)
    reader = Reader.of(patches, fine, threshold, major)
    if runs is not None:
        spread_runs.check_first_cases(runs, patches, reader.values)

    silent = callable(progress) and random  # a function hears of the runs alone
    with progress_bar("Solving the ODE", False if silent else progress) as report:
        ode, example = reader.read(spread_runs.simulated(fine, 1, 1, report), fine)
    outcomes = ode
    with progress_bar("Simulating", progress) as report:
        batches: Iterable[xr.Dataset] = spread_runs.simulated(request, count, threads, report)
        if runs is not None:
            size = spread_runs.batch_size(request)
            batches = (runs.isel(replicate=slice(x, x + size)) for x in range(0, count, size))
        if random:
            outcomes, example = reader.read(batches, request)
        report(1.0)
    return _result(reader, request, outcomes, ode, example, start, direction, notes)


def _replicates(asked: int | None, patches: Patches, request: Request) -> int:
    size = patches.axis.size
    if len(request.times) < 3:
        raise ModelError("Spread needs at least 3 output times. Raise until, or lower every.")
    count = min(1000, max(10, 20_000 // size))
    count = count if asked is None else whole_number(asked, "replicates", 1)
    if request.method.emit and (needed := _BYTES * count * size) > max(1e8, available_memory()):
        raise ModelError(
            f"{count:,} runs of {size:,} patches would take {needed / 1e9:,.1f} GB to sum up, "
            "which is more memory than is free. Ask for fewer replicates."
        )
    return count


def _result(
    reader: Reader, request: Request, runs: Outcomes, ode: Outcomes, example: xr.DataArray,
    reference: int | None, direction: str | None, notes: list[str],
) -> Spread:  # fmt: skip
    patches, random = reader.patches, request.method.emit is not None
    first_cases = patches.total(reader.values, patches.infected)
    if not first_cases.any():  # they come by an event or an import
        arrival = np.nan_to_num(ode.arrival[0], nan=np.inf)
        first_cases = (arrival == arrival.min()).astype(float)
    reference = int(first_cases.argmax()) if reference is None else reference
    front = None
    if patches.axis.lattice:
        course = Course.of(patches.axis, first_cases > 0, direction).before_meeting(ode)
        theory = wave_speed(
            patches.network, patches.infection, reader.values, patches.axis, course.direction
        )
        front = front_of(course, request.times, runs, ode, theory)
        step = float(np.diff(request.times).max())
        if any(course.leaps(x, step).mean() > 0.1 for x in (runs, ode)):
            notes.append(
                "Infection appears well ahead of the front, as from an event, an import or a long "
                "jump. Position follows the farthest arrival, so the speed is not that of one wave."
            )
    if runs.abrupt.sum() > np.isfinite(runs.arrival).sum() / 4:
        notes.append(
            "Cases often rise from below the threshold to over 10 times it between two outputs, "
            "so arrivals and speeds are rough, beyond what their intervals show. Lower every."
        )

    time = patches.network.spec.time
    if (unfinished := (np.isfinite(runs.arrival) & np.isnan(runs.peak)).any(axis=1)).mean() > 0.01:
        notes.append(
            f"In {unfinished.sum():,} of {unfinished.size:,} runs, "
            * random
            + f"{'a' if random else 'A'} patch had not passed its peak by "
            f"{time.describe(request.times[-1])}. Later outbreaks are left out, which "
            "lowers chances and mean times. Raise until to see them."
        )
    if random and request.method.approximation:
        notes.append(
            f"Method '{request.method.name}' approximates: {request.method.approximation}."
        )
    if request.method.name == "langevin":
        notes.append(
            "Diffusion makes up cases in patches that have next to none, so arrivals come far too "
            "early and fronts run far too fast. Use 'exact', 'tau' or 'binomial'."
        )
    attributes = {
        "name": request.model.name, "method": request.method.name, "replicates": len(runs.major),
        "seed": request.seed, "across": patches.axis.name,
        "reference_patch": patches.axis.label(reference),
        "threshold": reader.threshold, "major": reader.major, "unit": time.unit,
        "until": float(request.times[-1]),
    }  # fmt: skip
    labels = patches.coordinates
    columns = {"population": reader.population, **summary(runs, ode, reference, random=random)}
    table = {name: (list(labels), x.reshape(patches.shape)) for name, x in columns.items()}
    each = {
        name: (["replicate", *labels], getattr(runs, name).reshape(-1, *patches.shape))
        for name in ("arrival", "peak", "major")
    }
    return Spread(
        xr.Dataset(table, labels, attributes),
        xr.Dataset(each, {"replicate": np.arange(len(runs.major)), **labels}, attributes),
        front,
        example,
        tuple(notes),
    )
