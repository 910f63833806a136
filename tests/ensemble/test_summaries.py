"""Summaries and streamed files against the same runs held whole."""

import json
import tracemalloc

import laws
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kermack as km
from kermack.cli import run
from kermack.ensemble import sketch

LEVELS = [0, 0.025, 0.5, 0.9, 1]
LABELS = ["mean", "sd", "q0", "q0.025", "q0.5", "q0.9", "q1"]


def plain(values, axis):
    moments = [np.nanmean(values, axis), np.nanstd(values, axis, ddof=1)]
    return np.stack([*moments, *np.nanquantile(values, LEVELS, axis)], axis)


def test_what_fits_in_memory_is_exact_in_every_dimension():
    options = {"replicates": 33, "seed": laws.SEED, "every": 10, "sweep": {"beta": [0.5, 1]}}
    summary = km.summarize("two-towns", quantiles=LEVELS, scenario=["baseline"], **options)
    assert summary.I.dims == ("scenario", "beta", "statistic", "time", "town")
    assert summary.statistic.values.tolist() == LABELS
    assert (summary.rank_error, summary.replicates) == (0, 33)
    np.testing.assert_allclose(summary.I[0], plain(km.simulate("two-towns", **options).I, 1))


def assert_within_rank_error(found, values, error):
    np.testing.assert_allclose(found[:2], plain(values, 0)[:2], rtol=1e-9)
    ordered, last = np.sort(values, axis=0), (~np.isnan(values)).sum(axis=0) - 1
    for level, row in zip(LEVELS, found[2:], strict=True):
        ends = np.floor(level * last) - error, np.ceil(level * last) + error
        low, high = (ordered[x.clip(0, last).astype(int), np.arange(len(last))] for x in ends)
        assert ((low <= row) & (row <= high)).all()


@pytest.mark.parametrize("count", [64 * 256, 64 * 255 + 7, 64 * 21 + 32])
def test_the_bound_holds_for_any_law_and_any_order(count):
    rng, rising = np.random.default_rng(laws.SEED), np.arange(count, dtype=float)
    gappy = np.where(rng.random(count) < 0.3, np.nan, rng.normal(size=count))
    columns = [rising, -rising, rising % 4, rng.standard_cauchy(count), 1e9 + rising % 97, gappy]
    values, one = np.stack(columns, axis=1), sketch.Sketch()
    for first in range(0, count, 64):
        one.add(sketch.batch(values[first : first + 64], 16, 1))
    assert 0 < one.rank_error <= count * 5 / 32
    assert_within_rank_error(one.statistics(LEVELS), values, one.rank_error)


def test_many_runs_take_little_memory_and_no_thread_changes_them(monkeypatch):
    options = {"replicates": 60_001, "seed": laws.SEED, "every": 2, "dt": 2, "quantiles": LEVELS}
    monkeypatch.setattr("kermack.ensemble.summaries._WHOLE_BYTES", 0)
    monkeypatch.setattr("kermack.ensemble.summaries._SAMPLE_BYTES", 1e5)
    summary = km.summarize("logistic-sars", threads=2, **options)
    tracemalloc.start()
    try:
        assert km.summarize("logistic-sars", threads=1, **options).identical(summary)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    del options["quantiles"]
    runs = km.simulate("logistic-sars", **options).X.values
    assert peak < runs.nbytes / 3
    assert 0 < summary.rank_error < 0.01
    assert_within_rank_error(summary.X.values, runs, summary.rank_error * len(runs))


def test_diverged_paths_are_left_out_and_counted_once(monkeypatch):
    monkeypatch.setattr("kermack.ensemble.summaries._WHOLE_BYTES", 0)
    options = {"replicates": 20_000, "seed": laws.SEED, "parameters": {"mu": 8}}
    with pytest.warns(km.KermackWarning) as whole:
        runs = km.simulate("logistic-piecewise", **options)
    monkeypatch.setattr("kermack.ensemble.summaries._SAMPLE_BYTES", 1e5)
    with pytest.warns(km.KermackWarning) as parts:
        summary = km.summarize("logistic-piecewise", **options)
    assert [str(x.message) for x in parts] == [str(x.message) for x in whole]
    low, high = np.nanquantile(runs.X[:, -1], [0.47, 0.53])
    assert low <= summary.X.sel(statistic="q0.5")[-1] <= high


def test_a_bad_level_is_refused():
    with pytest.raises(km.ModelError, match="from 0 to 1, but one is 95"):
        km.summarize("sir", quantiles=[0.5, 95])


def test_a_summary_is_drawn_with_its_own_quantiles():
    summary = km.summarize("sir", replicates=40, seed=laws.SEED, record="I")
    figure = km.plot(summary)
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), summary.I.sel(statistic="q0.5"))
    band = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(summary.I.sel(statistic="q0.95").max())
    assert "40 runs" in figure.get_suptitle()
    with pytest.raises(km.ModelError, match="cannot be summed over town"):
        km.plot(km.summarize("two-towns", replicates=3))


def command(capsys, *words):
    assert run(["simulate", *map(str, words)]) == 0
    return capsys.readouterr()


def test_the_command_prints_and_writes_a_summary(tmp_path, capsys):
    words = "two-towns", "-n", 20, "--seed", 3, "--summary"
    expected = km.summarize("two-towns", replicates=20, seed=3).R.sel(statistic="mean")
    printed = command(capsys, *words, "-o", tmp_path / "s.csv").out
    assert "20 runs" in printed
    assert f"{expected[-1, 1].item():.4g}" in next(x for x in printed.splitlines() if "R[sec" in x)
    table = pd.read_csv(tmp_path / "s.csv")
    assert list(table) == ["statistic", "time", "town", "S", "I", "R"]
    np.testing.assert_allclose(table.R[table.statistic == "mean"], expected.values.ravel())
    found = json.loads(command(capsys, *words, "--json").out)["variables"]["R"]
    np.testing.assert_allclose(found["values"][0], expected)


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".nc"])
@pytest.mark.parametrize(
    "words",
    [
        "seir --method binomial --until 9 --sweep beta=0.4,0.5 "
        "--scenario lockdown --scenario baseline",
        "two-towns --until 9",
        "boarding-school",
    ],
)
def test_a_streamed_file_equals_the_whole_one(words, suffix, tmp_path, capsys, monkeypatch):
    words, read = (
        [*words.split(), "-n", 25, "--seed", 1, "-o"],
        getattr(pd, f"read_{suffix[1:]}", None),
    )
    command(capsys, *words, whole := tmp_path / f"whole{suffix}")
    monkeypatch.setattr("kermack.cli.simulate._HELD_BYTES", 4000)
    monkeypatch.setattr("kermack.ensemble.parts.PART_BYTES", 3000)
    parts = tmp_path / f"parts{suffix}"
    assert "has all 25 runs" in command(capsys, *words, parts).err
    if read:
        pd.testing.assert_frame_equal(read(parts), read(whole))
        assert read(parts).attrs == read(whole).attrs
    else:
        xr.testing.assert_identical(xr.load_dataset(parts), xr.load_dataset(whole))
