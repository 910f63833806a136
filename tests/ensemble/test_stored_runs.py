"""Runs in format 1. Every later version must open these very files, and write their like."""

import json
from pathlib import Path

import pandas as pd
import xarray as xr

import kermack as km
from kermack.cli import run

STORED = Path(__file__).parent / "runs-format-1"


def test_stored_runs_open_whole_and_can_be_drawn_and_repeated():
    runs = xr.load_dataset(STORED / "runs.nc")
    table, text = pd.read_parquet(STORED / "runs.parquet"), pd.read_csv(STORED / "runs.csv")
    assert runs.format_version == table.attrs["format_version"] == 1
    for name in ("S", "I", "bed", "R"):
        assert runs[name].values.ravel().tolist() == table[name].tolist() == text[name].tolist()
    assert km.plot(runs).axes
    again = km.simulate(
        km.loads(runs.model), method=runs.method, parameters=json.loads(runs.parameters)
    )
    assert again.S[0, 0] == runs.S[0, 0, 0] == 762


def test_new_files_have_all_that_the_stored_ones_have(tmp_path):
    line = "simulate boarding-school --until 3 -n 2 --seed 1 --sweep beta=3,4 -o"
    for suffix in ("nc", "csv"):
        assert run([*line.split(), str(tmp_path / f"runs.{suffix}")]) == 0
    old, new = (xr.load_dataset(x / "runs.nc") for x in (STORED, tmp_path))
    assert set(old.attrs) <= set(new.attrs)
    assert old.coords.equals(new.coords)
    assert list(pd.read_csv(STORED / "runs.csv")) == list(pd.read_csv(tmp_path / "runs.csv"))
