"""`forecast`: paths onward from the state that the data imply."""

from __future__ import annotations

import datetime
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from kermack.ensemble.memory import check_memory
from kermack.ensemble.progress import Progress, progress_bar
from kermack.ensemble.request import Request, draw_seed, prepare, whole_number
from kermack.ensemble.results import as_dataset
from kermack.ensemble.running import run
from kermack.ensemble.threads import thread_count
from kermack.errors import KermackWarning, ModelError, listing, warn
from kermack.inference.forecasts.history import data_notes, history_of, zero_notes
from kermack.inference.forecasts.onward import carried_over, scenario_notes
from kermack.inference.forecasts.outlook import LEVELS, Forecast, quantiles_of
from kermack.inference.forecasts.present import Basis, Source, basis_of, follow
from kermack.inference.forecasts.tracking import Sampling, advance
from kermack.inference.likelihoods.months import months_in, months_later
from kermack.model import network_of
from kermack.model.fields import as_constant, as_expression, as_list, as_positive, shown
from kermack.model.nodes import Floats
from kermack.model.overrides import plain
from kermack.model.timing import SECONDS

if TYPE_CHECKING:
    import xarray as xr

Moment: TypeAlias = float | str | datetime.date


def forecast(
    fit: Source,
    data: Any = None,
    *,
    horizon: Moment | None = None,
    scenario: str | Sequence[str] | None = None,
    seed: int | None = None,
    origin: Moment | None = None,
    replicates: int = 4000,
    quantiles: Sequence[float] = LEVELS,
    record: str | Sequence[str] | None = None,
    particles: int | None = None,
    estimate: str | Sequence[str] | None = None,
    parameters: Mapping[str, Any] | None = None,
    method: str | None = None,
    dt: float | str | None = None,
    period: float | str | None = None,
    tolerance: float | None = None,
    max_events: float | None = None,
    threads: int | None = None,
    progress: Progress = None,
) -> Forecast:
    """Forecast the reports to come, with the uncertainty of state, parameters and reporting.

    Each note of the result is also a warning.

    Args:
        fit: A fit or its folder. Or a model, whose parameters the filter learns from the priors.
        data: A path or a table. A model needs it. With a fit, it replaces the fit's own.
        horizon: How far past the origin to go, in the model's unit of time, or the last date.
            The default is four reports.
        scenario: It takes effect at the origin. A list adds a leading dimension `scenario`, with
            the same particles and random streams in each. "baseline" is the model as it is.
        origin: Later data are ignored. The default is the last row.
        replicates: How many paths.
        record: As in `simulate`. The default is the observations and the compartments.
        particles: Of each filter. A fit has one filter for each of 200 draws of its parameters.
        estimate: What a model's filter learns. The default is all that has a prior or a range
            and is not in `parameters`.

    The other options are those of `likelihood`. A fit has settled `estimate` to `max_events`.
    """
    settled = {
        "estimate": estimate, "parameters": parameters, "method": method, "dt": dt,
        "period": period, "tolerance": tolerance, "max_events": max_events,
    }  # fmt: skip
    basis, levels = basis_of(fit, data, origin, settled), checked_levels(quantiles)
    problem, crew = basis.job.problem, thread_count(threads)
    seed = draw_seed() if seed is None else whole_number(seed, "seed", 0)
    count, last = whole_number(replicates, "replicates", 1), len(problem.schedule.times) - 1
    names, step = _recorded(basis, record)
    times = _times(basis, horizon, step, count)
    requests = {x: _request(basis, x, times, names, count, seed) for x in _scenarios(scenario)}
    notes = [*basis.notes, *data_notes(basis, step)]
    with progress_bar("Forecasting", progress) as report:
        sampling = Sampling(count, [last], seed, crew, lambda x: report(0.9 * x))
        track, doubts, about = follow(basis, particles, sampling)
        records, natural, runs = track.records[-1], track.natural[-1], []
        if basis.origin > problem.schedule.times[-1]:
            advance(problem, records, np.array([basis.origin]), [seed, 6], crew)
        for request in requests.values():
            notes += scenario_notes(problem.request.plan, request, basis.origin)
            moved = carried_over(problem, records, basis.space.overrides(natural), request)
            runs.append(as_dataset(request, run(request, crew, lambda _: report(0.9), moved)))
    paths = runs[0] if isinstance(scenario, str | None) else _side_by_side(runs, list(requests))
    own = paths.attrs.get("approximation")
    paths.attrs["approximation"] = f"the present comes from {about}" + f"; {own}" * bool(own)
    paths.attrs["origin"] = problem.network.spec.time.describe(basis.origin)
    paths.attrs.pop("parameters")  # they differ between the replicates
    for note in (notes := [*notes, *doubts, *zero_notes(problem, runs[0])]):
        warn(note)
    unknowns = {name: ("replicate", natural[:, i]) for i, name in enumerate(basis.space.names)}
    return Forecast(
        paths=paths, quantiles=quantiles_of(paths, levels), origin=basis.origin,
        history=history_of(problem), parameters=type(paths)(unknowns), notes=tuple(notes),
    )  # fmt: skip


def checked_levels(quantiles: Any) -> tuple[float, ...]:
    levels = sorted({as_constant(x, "quantiles") for x in as_list(plain(quantiles))})
    if not levels or levels[0] <= 0 or levels[-1] >= 1:
        raise ModelError(f"quantiles must lie between 0 and 1, but are {shown(quantiles)}.")
    return tuple(levels)


def _scenarios(scenario: Any) -> list[str | None]:
    if isinstance(scenario, str | None):
        return [scenario]
    names: list[str | None] = [str(x) for x in as_list(plain(scenario))]
    if not names or len(set(names)) < len(names):
        raise ModelError(f"scenario must list each of one or more scenarios once, but is {names}.")
    return names


def _recorded(basis: Basis, record: Any) -> tuple[list[str], float]:
    """What to record, and the time between outputs, which is that between its reports."""
    problem, spec = basis.job.problem, basis.job.problem.network.spec
    periods = {x.observation.name: x.period for x in problem.schedule.streams if x.period > 0}
    if record is None:
        step = next(iter(periods.values()), None)
        names = [x for x in spec.observe if periods.get(x, step) == step]
        names += [x for x in spec.compartments if x not in (*names, *basis.unknown_compartments)]
    else:
        names = [str(x) for x in as_list(plain(record))]
    if hidden := [x for x in names if x in basis.unknown_compartments]:
        raise ModelError(f"record: the data do not tell {listing(hidden)}. Leave that out.")
    if len(steps := {periods[x] for x in names if x in periods}) > 1:
        raise ModelError(
            f"record: {listing(x for x in names if x in periods)} count over different periods. "
            "Forecast them one at a time."
        )
    gaps = np.sort(np.diff(problem.schedule.times))
    usual = gaps[(len(gaps) - 1) // 2] if len(gaps) else spec.time.every
    if (given := basis.job.options.get("period")) is not None:
        usual = as_positive(given, "period")
    return names, float(min(steps or periods.values(), default=usual))


def _times(basis: Basis, horizon: Any, step: float, count: int) -> Floats:
    time, span = basis.job.problem.network.spec.time, None
    if horizon is not None:
        dated = isinstance(getattr(as_expression(horizon, "horizon"), "value", 0), datetime.date)
        span = (
            as_constant(horizon, "horizon", time) - basis.origin
            if dated
            else as_positive(horizon, "horizon")
        )
        if span <= 0:
            raise ModelError(
                f"horizon is {horizon}, which is not after the origin at "
                f"{time.describe(basis.origin)}."
            )
    schedule = basis.job.problem.schedule
    known = np.union1d(schedule.times[schedule.observed], basis.origin)
    if months := months_in(step, known, time):
        step = months * SECONDS["month"] / time.seconds
    slack = 0.15 / months if months else 1e-3  # months stray some days from their mean
    reports = 4 if span is None else max(1, math.ceil(min(span / step, 1e300) - slack))
    check_memory(basis.job.problem.request.plan, 1, count, reports)
    if months:
        return months_later(known, months * np.arange(1, reports + 1)[:, None], time)[:, -1]
    return basis.origin + step * np.arange(1.0, reports + 1)


def _request(
    basis: Basis, scenario: str | None, times: Floats, names: list[str], count: int, seed: int
) -> Request:
    old, options = basis.job.problem.request, basis.job.options
    fitted = old.plan.network
    if scenario is None:
        scenario = fitted.scenario
    elif fitted.scenario and network_of(old.model, scenario) is not fitted:
        raise ModelError(
            f"The fit is of scenario '{fitted.scenario}', so it cannot go on under '{scenario}'. "
            "Fit the model without a scenario."
        )
    same = {x: options[x] for x in ("parameters", "dt", "tolerance", "max_events") if x in options}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KermackWarning)  # they are about the start, which is past
        request = prepare(
            old.model, method=old.method.name, times=times, replicates=count, seed=seed,
            scenario=scenario, record=names, **same,
        )  # fmt: skip
    settings = replace(request.settings, direct=True)  # an ODE is solved once for each draw
    return replace(request, dt=np.minimum(request.dt, old.dt), settings=settings)


def _side_by_side(runs: list[xr.Dataset], names: list[str | None]) -> xr.Dataset:
    import xarray as xr

    if "scenario" in runs[0].variables:
        raise ModelError("The result already has a 'scenario'. Rename it in the model.")
    stacked = xr.concat(runs, "scenario", join="exact").assign_coords(scenario=np.array(names))
    stacked.attrs.pop("scenario", None)
    return stacked
