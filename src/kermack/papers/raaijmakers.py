"""Raaijmakers: five hallmarks of a stochastic epidemic, coupled towns, and a wave on a lattice."""

from __future__ import annotations

from typing import Any

import numpy as np

import kermack as km
from kermack.papers import raaijmakers_figures as draw
from kermack.papers import raaijmakers_open as left_open
from kermack.papers.frame import (
    Citation,
    Claim,
    Estimate,
    Figure,
    Heading,
    Model,
    Parts,
    Settings,
    Table,
    mean_of,
    share_of,
)

CITATION = Citation("S. Raaijmakers", "Stochastic SIR models", "2018")

CLOSED = {"N": 10_000, "delta": 0}


def reproduce(settings: Settings) -> Parts:
    yield from hallmarks(settings)
    yield from covariance(settings)
    yield from fluctuations(settings)
    yield from towns(settings)
    yield from lattice(settings)
    yield from left_open.delays(settings)
    yield from left_open.waves(settings)


def measured(hallmark: Any) -> Estimate:
    return Estimate.from_interval(hallmark.value, hallmark.low, hallmark.high)


def hallmarks(settings: Settings) -> Parts:
    yield Heading("One population: the five hallmarks")
    yield Model("endemic")
    yield (
        "The paper prints no parameters here. We chose the built-in ones, with N = 10,000 and no "
        "imports. So large a population does not lose the infection, and extinction uses N = 200, "
        "with and without δ = 0.1 imports a day. Runs use the first-reaction method, as the "
        "paper's do."
    )
    options: dict[str, Any] = {"method": "first-reaction", "seed": settings.seed}
    names = ["variability", "covariance", "transient", "resonance"]
    large = km.hallmarks(
        "endemic", only=names, parameters=CLOSED, replicates=settings.size(400, 30), **options
    )
    small = km.hallmarks(
        "endemic",
        only="extinction",
        parameters={"N": 200},
        replicates=settings.size(10_000, 1000),
        **options,
    )
    caption = "Four hallmarks at N = 10,000. A title gives the value and its 95% interval."
    panels = km.plot_hallmarks(large)
    panels.suptitle("")
    yield Figure("hallmarks", panels, caption)
    few = km.simulate(
        "endemic", parameters={"N": 200}, sweep={"delta": [0, 0.1]}, replicates=3, **options
    )
    yield draw.extinction(few["I"], [x.curves for x in small.values()])
    # The endemic transient's lengths cluster a cycle apart, so its median needs many runs.
    lasting = km.hallmarks(
        "endemic",
        only="transient",
        parameters=CLOSED,
        replicates=settings.size(2000, 30),
        **options,
    )["transient"]
    ending = km.hallmarks("sir", only="transient", replicates=settings.size(2000, 300), **options)[
        "transient"
    ]
    found = {**large, "transient": lasting, "transient of sir": ending, **small}
    rows = [
        [name.replace("_", " "), x.definition, measured(x), x.reference]
        for name, x in found.items()
    ]
    yield Table(
        "hallmarks",
        "The hallmarks in numbers, with times in days. Theory is the ODE for a transient, and "
        "else the linear noise approximation. The built-in sir adds an outbreak that ends.",
        ["Hallmark", "Definition", "Measured", "Theory"],
        rows,
        digits=4,
    )
    yield Claim(
        "variability",
        "The sd of I between runs, over its mean",
        "Runs with equal parameters differ",
        measured(large["variability"]),
        above=0,
    )
    yield (
        "The length of a transient depends on its definition. Ours counts a run that leaves the "
        "band by chance as not yet settled, which is one cause of the difference from the ODE."
    )
    yield Claim(
        "transient",
        "Median days to settle at the endemic state, less the ODE's",
        "Transients are longer than the ODE's",
        measured(lasting) - Estimate(lasting.reference),
        above=0,
    )
    yield Claim(
        "transient-example",
        "The transient in the paper's example",
        "About 150 days against 140",
        why="Its parameters are not printed.",
    )
    without, imports = (measured(x) for x in small.values())
    yield Claim(
        "extinction",
        "Chance that no one is infected after a year, at N = 200",
        "The infection can die out",
        without,
        above=0,
    )
    yield Claim(
        "imports",
        "The fall in that chance with imports",
        "Imports undo extinction",
        without - imports,
        above=0,
    )


def covariance(settings: Settings) -> Parts:
    rates, sweep = km.load("endemic").parameters, {}
    for r0 in settings.size((2, 3, 4, 6, 8, 10, 15, 20), (4, 15)):
        options: dict[str, Any] = {"method": "first-reaction", "seed": settings.seed + r0}
        values = CLOSED | {"beta": r0 * (rates["gamma"] + rates["mu"])}
        one = km.hallmarks(
            "endemic",
            only="covariance",
            parameters=values,
            replicates=settings.size(100, 20),
            **options,
        )["covariance"]
        sweep[r0] = measured(one)
    weakest = max(sweep.values(), key=lambda x: x.value)
    yield Claim(
        "covariance",
        f"The highest Cov(S, I) for R0 from {min(sweep)} to {max(sweep)}",
        "S and I covary negatively",
        weakest,
        below=0,
    )
    yield draw.covariance(sweep, CLOSED["N"], settings.size(100, 20))
    yield Table(
        "covariance",
        "The covariance of S and I against R0. The approximation is poorest where cases are "
        "fewest.",
        ["R0", "Measured", "−N/R0"],
        [[r0, x, -CLOSED["N"] / r0] for r0, x in sweep.items()],
        digits=4,
    )


def fluctuations(settings: Settings) -> Parts:
    rest, rates = km.stationary("endemic", parameters=CLOSED), km.load("endemic").parameters
    runs = km.simulate(
        "endemic",
        method="first-reaction",
        parameters=CLOSED,
        times=np.arange(600, 2600, 4),
        replicates=settings.size(200, 30),
        seed=settings.seed,
    )
    s, i = (runs[x] - runs[x].mean() for x in "SI")
    mean, cov = rest["expected"].to_numpy(), rest["covariance"].to_numpy()
    pairs = {
        "S*": (mean[0], runs["S"]),
        "I*": (mean[1], runs["I"]),
        "Var S": (cov[0, 0], s * s),
        "Var I": (cov[1, 1], i * i),
        "Cov(S, I)": (cov[0, 1], s * i),
    }
    rows: list[list[Any]] = [[k, x, mean_of(each.mean("time"))] for k, (x, each) in pairs.items()]
    rows += [
        ["Natural period (days)", rest["natural_period"], None],
        ["Period of I's spectral peak (days)", rest["peak_period"].sel(compartment="I"), None],
    ]
    yield Table(
        "endemic",
        "About the endemic state, at N = 10,000. The approximation leaves out terms that matter "
        "in a finite population, and they shift the means a little.",
        ["Quantity", "Linear noise approximation", "Runs"],
        rows,
    )
    level = rates["mu"] / rates["beta"] * (rates["beta"] / (rates["gamma"] + rates["mu"]) - 1)
    yield Claim("endemic-level", "I*/N, from (μ/β)(R0 − 1)", level, mean[1] / CLOSED["N"])
    power, natural = km.spectrum(runs["I"]), 1 / float(rest["natural_period"])
    at = (power.sel(frequency=x, method="nearest") for x in (natural, natural / 4))
    peak, slow = (Estimate.from_interval(x["power"], x["low"], x["high"]) for x in at)
    yield Claim(
        "resonance",
        "Power of I at the natural frequency, less that at a quarter of it (cases² × day)",
        "Chance sustains oscillations about the endemic state",
        peak - slow,
        above=0,
    )


def towns(settings: Settings) -> Parts:
    yield Heading("Coupled populations")
    yield Model("two-towns")
    yield (
        "One entry of the printed 2 × 2 matrix is unreadable, and we take it as symmetric. The "
        "text seeds one case and the conclusion says ten: we use one. An outbreak is major if it "
        "reaches half of a town. A delay is the time between peaks, given major outbreaks."
    )
    text = km.load("two-towns").text.replace('"second"]', '"second", "third"]')
    text = text.replace(
        '[[1, "coupling"], ["coupling", 1]]',
        "[[1, 0.01, 0.001], [0.01, 1, 0.001], [0.001, 0.001, 1]]",
    )
    three = km.loads(text.replace("[1, 0]", "[1, 0, 0]"))
    cases = {f"ρ = {x}": (km.load("two-towns"), {"coupling": x}) for x in (0.1, 0.01, 0.001)}
    rows, curves = [], {}
    for case, (model, values) in (cases | {"Three towns": (three, {})}).items():
        options: dict[str, Any] = {"parameters": values, "every": 0.1, "seed": settings.seed}
        found = km.spread(model, major=0.5, replicates=settings.size(20_000, 3000), **options)
        major, peaks = found.runs["major"].to_numpy(), found.runs["peak"].to_numpy()
        gaps, ode = np.diff(peaks[major.all(axis=1)]), np.diff(found.patches["ode_peak"])
        # Run k depends on the seed and k alone, so the first with every town struck can be redone.
        runs = km.simulate(model, replicates=int(major.all(axis=1).argmax()) + 1, **options)
        curves[case] = (runs["I"][-1], km.simulate(model, method="ode", **options)["I"][0])
        if values:
            rows.append(
                [
                    values["coupling"],
                    share_of(major[major[:, 0], 1]),
                    mean_of(gaps),
                    ode[0],
                    mean_of(gaps - ode[0]),
                ]
            )
    yield draw.towns(curves)
    header = [
        "Coupling ρ",
        "P(major in second, given first)",
        "Mean delay",
        "ODE delay",
        "Runs less ODE",
    ]
    yield Table("two-towns", "Two towns of 300 people. Delays are in days.", header, rows, digits=4)
    steps: list[list[Any]] = [
        [name, mean_of(gaps[:, k]), ode[k]]
        for k, name in enumerate(["First to second", "Second to third"])
    ]
    yield Table(
        "three-towns",
        "Three towns, with ρ₁₂ = 1/100 and ρ₁₃ = ρ₂₃ = 1/1000. The third follows the second "
        f"sooner than the second follows the first in {np.mean(gaps[:, 1] < gaps[:, 0]):.0%} of "
        "the runs with three major outbreaks.",
        ["Peaks", "Mean delay", "ODE delay"],
        steps,
        digits=4,
    )
    what, printed = (
        "Days from the second peak to the third, less first to second",
        "The third town follows sooner",
    )
    why = "The mean over an ensemble has the opposite sign to the ODE's. Single runs go either way."
    yield Claim("third-town-ode", f"{what}, in the ODE", printed, ode[1] - ode[0], below=0)
    yield Claim("third-town", f"{what}, in runs", printed, mean_of(np.diff(gaps)), below=0, why=why)


def lattice(settings: Settings) -> Parts:
    yield Heading("The lattice")
    yield Model("lattice")
    found = km.spread("lattice", every=0.25, replicates=settings.size(1000, 50), seed=settings.seed)
    yield draw.heat(found.example, km.simulate("lattice", method="ode", every=0.25)["I"][0])
    peaks = found.runs["peak"].where(found.runs["major"])
    lag = mean_of((peaks - peaks.sel(row=5, column=5)).mean(["row", "column"]))
    ode = float(found.patches["ode_delay"].mean())
    yield Table(
        "lattice",
        "Days from the peak in the first cell to the peak in a cell, averaged over the cells.",
        ["Mean delay", "ODE delay", "Runs less ODE"],
        [[lag, ode, lag - Estimate(ode)]],
        digits=4,
    )
