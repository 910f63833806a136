"""`kermack hallmarks`."""

from __future__ import annotations

from typing import Annotated

from kermack.cli import options
from kermack.cli.options import Texts, assignments, items, text_option
from kermack.cli.outputs import check_outputs
from kermack.cli.printing import say, say_json, wrote


def command(
    model: options.ModelName,
    only: Annotated[
        Texts,
        text_option(
            "--only", "A,B", "Some of variability, covariance, transient, resonance, extinction."
        ),
    ] = None,
    replicates: options.Replicates = 200,
    imports: Annotated[
        float | None,
        text_option("--imports", "RATE", "Imported cases per unit of time, for extinction."),
    ] = None,
    seed: options.Seed = None,
    method: options.Method = None,
    until: options.Until = None,
    every: options.Every = None,
    dt: options.Dt = None,
    changes: options.Set = None,
    scenario: options.Scenario = None,
    threads: options.Threads = None,
    plot: options.Plot = None,
    json: options.Json = False,
) -> None:
    """Measure five ways in which the runs differ from the ODE."""
    import kermack as km

    check_outputs(plot=plot)
    result = km.hallmarks(
        model, only=items(*only) if only else None, replicates=replicates, imports=imports,
        method=method, until=until, every=every, dt=dt, seed=seed, parameters=assignments(changes),
        scenario=scenario, threads=threads,
    )  # fmt: skip
    if plot:
        km.plot_hallmarks(result, file=plot)
    if json:
        say_json(result.to_dict(), plot)
    else:
        say(str(result))
    wrote(plot)
