import csv
from pathlib import Path

import pytest

SMALL = "--particles 200 -n 200 --seed 1"


@pytest.fixture
def hub(shared):
    return shared / "data" / "flusight"


def test_one_command_writes_a_file_that_the_hub_takes(kermack, hub):
    start = f"submission respiratory '{hub}/target-hospital-admissions.csv' {SMALL}"
    start += f" --tasks '{hub}/tasks.json' --locations 01,72 --reference-date 2024-01-06"
    report = kermack(f"{start} --samples 100 --name my-model -o out --json").json
    assert report["files"] == ["out/2024-01-06-my-model.csv"]
    rows = list(csv.DictReader(Path(report["files"][0]).read_text().splitlines()))
    assert len(rows) == 2 * 4 * (23 + 100)
    assert list(rows[0].values())[:7] == [
        "2024-01-06", "wk inc flu hosp", "0", "2024-01-06", "01", "quantile", "0.01",
    ]  # fmt: skip
    assert all(x["value"].isdigit() for x in rows)
    assert len({x["output_type_id"] for x in rows if x["output_type"] == "sample"}) == 200
    assert "Median" in kermack(f"{start} -o out/2024-01-06-my-model.parquet").out
    assert kermack(f"validate out --tasks '{hub}/tasks.json' --json").json["files_checked"] == 2
    for more, message in [
        ("--samples 7", "7 samples, but the hub wants 100"),
        ("--reference-date 2022-01-08", "no round on 2022-01-08"),
        ("--horizons 3,4", "horizon '4' is not one of"),
        ("--target flu", "no weekly target 'flu'"),
        ("-o out.xlsx", "cannot be written here"),
    ]:
        ended = kermack(f"{start} {more}")
        assert (ended.status, message in ended.err) == (2, True), ended.err


def test_a_backtest_writes_files_that_score_as_it_said(kermack, hub):
    data = f"'{hub}/target-hospital-admissions.csv'"
    report = kermack(
        f"backtest respiratory {data} --reference-dates 2022-12-03,2022-12-10 --locations 01 "
        f"{SMALL} "
        "-o out --json"
    ).json
    assert {x.name for x in Path("out").iterdir()} == {"model-output", "report.html", "scores.csv"}
    assert report["means"][0]["forecasts"] == 8
    assert kermack(f"score out {data} -o again.csv --json").json["means"] == report["means"]
    assert Path("again.csv").read_text() == Path("out/scores.csv").read_text()
    assert kermack(f"validate out --tasks '{hub}/tasks.json'").status == 2  # before its first round


def test_the_means_leave_out_the_past_unless_asked(kermack, hub):
    files = " ".join(f"'{x}'" for x in hub.glob("model-output/*/2024-01-06-*"))
    line = f"score {files} '{hub}/target-hospital-admissions.csv'"
    ended = kermack(line)
    assert "leave out horizons below 0" in ended.err
    assert ended.out.splitlines()[1].split()[:2] == ["FluSight-baseline", "24"]
    assert "revised counts" in ended.out
    means = kermack(f"{line} --horizons -1,0 --group-by horizon --json").json["means"]
    assert [(x["horizon"], x["forecasts"]) for x in means] == [(-1, 6), (0, 6)] * 2
