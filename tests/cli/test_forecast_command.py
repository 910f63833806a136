from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from laws import SEED

import kermack as km

CALL = f"respiratory cases.csv --seed {SEED}"


@pytest.fixture(autouse=True)
def cases(kermack):
    dates = pd.date_range("2025-10-04", periods=8, freq="7D", name="date")
    pd.DataFrame({"admissions": [20, 26, 31, 45, 60, 71, 99, 130]}, dates).to_csv("cases.csv")


def test_forecast_writes_what_python_gives(kermack):
    line = f"forecast {CALL} --horizon 2 --scenario distancing -o q.csv --paths p.nc --plot f.svg"
    rows = kermack(f"{line} --json").json["rows"]
    found = km.forecast("respiratory", "cases.csv", horizon=2, seed=SEED)
    assert [x["median"] for x in rows[:2]] == found.summary()["median"].tolist()
    assert [(x["scenario"], x["date"]) for x in rows[1:3]] == [
        ("baseline", "2025-12-06"),
        ("distancing", "2025-11-29"),
    ]
    assert len(pd.read_csv("q.csv")) == 23 * 2 * 2
    assert (xr.load_dataset("p.nc").admissions[0].values == found.paths.admissions.values).all()
    assert "distancing: median" in Path("f.svg").read_text("utf-8")
    assert "4,000 paths from t = 177 (2025-11-22)" in kermack(f"forecast {CALL}").out


def test_rt_shows_growth(kermack):
    rows = kermack(f"rt {CALL} --plot rt.png -o rt.nc --json").json["rows"]
    assert rows[-1]["date"] == "2025-11-22"
    assert (
        rows[-1]["q0.025"] < 1.3**0.5 < rows[-1]["q0.975"]
    )  # the weekly growth, over a generation
    assert rows[-1]["above_one"] > 0.8


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("forecast respiratory", "needs data"),
        ("forecast no-such-fit", "no-such-fit"),
        (f"forecast {CALL} -o cases.csv", "would overwrite the case file"),
        ("rt respiratory --where a=1", "--where says how to read a case file"),
    ],
)
def test_bad_calls(kermack, line, message):
    ended = kermack(line)
    assert ended.status == 2
    assert message in ended.err
