"""`kermack forecast`."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from kermack.cli import options
from kermack.cli.likelihood import Particles, Period
from kermack.cli.options import assignments, items, text_option
from kermack.cli.printing import notice, number, say, say_json, say_table
from kermack.cli.reading import Reading, with_reading
from kermack.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd

Source = Annotated[
    str, Argument(metavar="FIT_DIR", help="The folder of a fit. Or a model, followed by DATA.")
]
Data = Annotated[
    Path | None,
    Argument(metavar="[DATA]", help="A case file. It replaces a fit's own.", show_default=False),
]
Origin = Annotated[str | None, text_option("--origin", "TIME", "Ignore later data.")]
Estimate = Annotated[
    list[str] | None, text_option("--estimate", "A,B", "What a model learns from its priors.")
]
Output = Annotated[
    Path | None,
    Option("-o", "--output", metavar="FILE", help="Write the quantiles: .csv, .parquet or .nc."),
]


@with_reading
def command(
    source: Source,
    data: Data = None,
    horizon: Annotated[
        str | None,
        text_option("--horizon", "TIME", "How far to go, or the last date. Else four reports."),
    ] = None,
    origin: Origin = None,
    scenario: Annotated[
        list[str] | None,
        text_option("--scenario", "NAME", "Set beside the baseline, from the origin. Repeatable."),
    ] = None,
    replicates: Annotated[
        int, Option("-n", "--replicates", metavar="N", help="How many paths.")
    ] = 4000,
    record: Annotated[
        list[str] | None, text_option("--record", "A,B", "What to forecast, as in simulate.")
    ] = None,
    seed: options.Seed = None,
    particles: Particles = None,
    estimate: Estimate = None,
    changes: options.Set = None,
    method: options.Method = None,
    dt: options.Dt = None,
    period: Period = None,
    threads: options.Threads = None,
    output: Output = None,
    paths: Annotated[
        Path | None, text_option("--paths", "FILE", "Write every path: .csv, .parquet or .nc.")
    ] = None,
    plot: options.Plot = None,
    json: options.Json = False,
    *,
    reading: Reading,
) -> None:
    """Forecast from a fit, or from a model and a case file.

    For a forecast hub's files, see kermack submission.
    """
    import kermack as km
    from kermack.model.model import BASELINE
    from kermack.tables import write_runs

    table = checked_data(data, reading, [output, paths], plot)
    result = km.forecast(
        source, table, horizon=horizon, origin=origin, replicates=replicates, seed=seed,
        scenario=list(dict.fromkeys([BASELINE, *items(*scenario)])) if scenario else None,
        record=items(*record) if record else None, particles=particles,
        estimate=items(*estimate) if estimate else None, parameters=assignments(changes) or None,
        method=method, dt=dt, period=period, threads=threads,
    )  # fmt: skip
    for file, runs in ((output, result.quantiles), (paths, result.paths)):
        if file:
            write_runs(runs, file)
    if plot:
        km.plot_forecast(result, data=table, file=plot)
    about = {
        x: result.paths.attrs[x] for x in ("name", "method", "seed", "origin", "approximation")
    }
    heading = f"{replicates:,} paths from {about['origin']}, seed {about['seed']}"
    about |= {"replicates": replicates, "notes": result.notes}
    tell(about, heading, result.summary(), [output, paths, plot], json=json)


def checked_data(
    data: Path | None, reading: Reading, tables: Iterable[Path | None], plot: Path | None
) -> pd.DataFrame | None:
    """The case file's table, once it is sure that the results can be written."""
    from kermack.plots.style import check_figure_path
    from kermack.tables import RUN_SUFFIXES, check_writable

    taken = {data.resolve()} if data else set()
    for file in filter(None, tables):
        check_writable(file, RUN_SUFFIXES)
        if file.resolve() in taken:
            raise ModelError(f"{file} is named twice, and would be overwritten. Use another name.")
        taken.add(file.resolve())
    if plot:
        check_figure_path(plot)
    if reading.options() and not data:
        flag = next(iter(reading.options())).replace("_", "-")
        raise ModelError(f"--{flag} says how to read a case file. Give one, or leave it out.")
    return reading.read(data) if data else None


def tell(
    about: dict[str, Any], heading: str, table: pd.DataFrame, files: Iterable[Path | None],
    *, json: bool,
) -> None:  # fmt: skip
    import numpy as np

    for file in filter(None, files):
        notice(f"Wrote {file}")
    rows = table.reset_index()
    if "date" in rows:
        rows["date"] = np.datetime_as_string(rows["date"].to_numpy(), "auto")
    if json:
        say_json(about | {"rows": rows.to_dict("records")})
        return
    say(f"{about['name']}\n{heading}\nApproximation: {about['approximation']}\n")
    cells = ([x if isinstance(x, str) else number(x) for x in row] for row in rows.to_numpy())
    say_table([list(rows.columns), *cells])
