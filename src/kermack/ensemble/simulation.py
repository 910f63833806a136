"""`simulate`: a model in, an ensemble out."""

from __future__ import annotations

import datetime
import functools
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.ensemble import step_check
from kermack.ensemble.progress import Progress, Report, part_of, progress_bar
from kermack.ensemble.request import MAX_EVENTS, Request, draw_seed, prepare
from kermack.ensemble.results import as_dataset
from kermack.ensemble.running import run
from kermack.ensemble.threads import thread_count
from kermack.errors import ModelError
from kermack.model import Model, as_model

if TYPE_CHECKING:
    import xarray as xr


def simulate(
    model: Model | str | os.PathLike[str],
    *,
    method: str | None = None,
    until: float | str | datetime.date | None = None,
    every: float | str | None = None,
    times: Iterable[Any] | None = None,
    dt: float | str | None = None,
    replicates: int = 1,
    seed: int | None = None,
    parameters: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    scenario: str | Sequence[str] | None = None,
    record: str | Iterable[str] | None = None,
    threads: int | None = None,
    progress: Progress = None,
    tolerance: float | None = None,
    noise_dt: float | str | None = None,
    check_step: bool = False,
    max_events: float = MAX_EVENTS,
) -> xr.Dataset:
    """Simulate a model. The result has the dimensions (replicate, time, ...) for every method.

    Args:
        model: A Model, a built-in name or a path.
        method: "exact", "first-reaction", "binomial", "tau", "sde", "milstein", "langevin" or
            "ode". The default is the model's own, else one that suits its noise, else "exact".
        until: The last output time, or a date if the model has a calendar.
        every: The time between outputs.
        times: Rising output times, instead of `until` and `every`.
        dt: The longest step of a method that takes steps. Without one, it is picked from the
            rates and stands in the result's attributes.
        replicates: How many runs. Run k depends only on the seed and k.
        seed: Drawn if not given, and kept in the attributes.
        parameters: Values to lay over the model's parameters or initial values.
        sweep: Lists of values. Each adds a leading dimension, several are crossed, and all
            points use the same random streams.
        scenario: One of the model's scenarios. A list adds a leading dimension `scenario`, with
            the same random streams in each. "baseline" is the model as it is.
        record: Compartments, definitions, parameters, series, observations, and transitions,
            which give how often they fired since the previous output. The default is all
            compartments.
        threads: The default is every core. It never changes a result.
        progress: Whether to show a bar on long work, or a function to call with the share done.
            The default is a bar in a terminal or a notebook.
        tolerance: The relative tolerance of "ode", or the largest relative change in a leap of
            "tau".
        noise_dt: Build white noise from steps of this size, so that runs with the same seed and
            any multiple of it for `dt` follow one Brownian path.
        check_step: Run again at half the step or tolerance. The attribute `step_check` says
            whether any mean or sd moved by more than its Monte Carlo error, and `step_moved` is
            1 if one did.
        max_events: The most jumps or steps in one run.
    """
    several = not isinstance(scenario, str | None)
    names = [str(x) for x in np.atleast_1d(np.asarray(scenario))] if several else [scenario]
    if not names or len(set(names)) < len(names):
        raise ModelError(f"scenario must list each of one or more scenarios once, but is {names}.")
    threads = thread_count(threads)
    options: dict[str, Any] = {
        "method": method, "until": until, "every": every, "times": _held(times), "dt": dt,
        "replicates": replicates, "seed": draw_seed() if seed is None else seed,
        "parameters": parameters, "sweep": sweep, "record": _held(record), "tolerance": tolerance,
        "noise_dt": noise_dt, "max_events": max_events,
        "copies": len(names) + several + 3 * bool(check_step),
    }  # fmt: skip
    model = as_model(model)
    requests = [prepare(model, scenario=name, **options) for name in names]  # type: ignore[arg-type]

    def finish(request: Request, report: Report) -> xr.Dataset:
        blocks = run(request, threads, part_of(report, 0, 3 if check_step else 1))
        runs = as_dataset(request, blocks)
        if check_step:
            rest = functools.partial(run, threads=threads, report=lambda x: report((1 + 2 * x) / 3))
            runs.attrs |= step_check.check_step(request, blocks, rest)
        return runs

    with progress_bar("Simulating", progress) as report:
        if several:
            return _side_by_side(dict(zip(map(str, names), requests, strict=True)), finish, report)
        return finish(requests[0], report)


def _held(values: Any) -> Any:
    """A list in place of what can be read only once, or has no order."""
    ordered = isinstance(values, str | list | None) or hasattr(values, "__array__")
    if ordered or not isinstance(values, Iterable):
        return values
    return sorted(values) if isinstance(values, set | frozenset) else list(values)


def _side_by_side(
    requests: Mapping[str, Request],
    finish: Callable[[Request, Report], xr.Dataset],
    report: Report,
) -> xr.Dataset:
    """Run each scenario, and copy it into its place before the next begins."""
    stacked = None
    for number, (scenario, request) in enumerate(requests.items()):
        runs = finish(request, part_of(report, number, len(requests)))
        if stacked is None:
            if "scenario" in runs.variables:
                raise ModelError(
                    "The result already has a 'scenario'. Rename it in the model, to compare "
                    "scenarios."
                )
            stacked = runs.expand_dims(scenario=np.array(list(requests)))
            stacked = stacked.map(_empty_like, keep_attrs=True)
            stacked.attrs.pop("scenario", None)
        for name, variable in runs.data_vars.items():
            stacked[name].values[number] = variable.values
        if runs.attrs.get("step_moved"):
            stacked.attrs |= {"step_moved": 1, "step_check": f"{scenario}: {runs.step_check}"}
        del runs
    assert stacked is not None
    return stacked


def _empty_like(variable: xr.DataArray) -> xr.DataArray:
    return variable.copy(deep=False, data=np.empty(variable.shape))
