"""Whatever a table's file holds, the outcome is a result or a KermackError.

Set KERMACK_FUZZ_EFFORT=10 for a search ten times as long.
"""

import io
import os
import random
import re
import warnings

import pandas as pd
import pytest
from caps import capped
from laws import SEED

import kermack as km
from kermack import tables

EFFORT = int(os.environ.get("KERMACK_FUZZ_EFFORT", "1"))

SAMPLES = [
    "day,cases\n1,3\n2,5\n3,8\n4,2\n",
    "Report\n\ndate;cases;deaths\n01.03.2020;1.204;3,5\n08.03.2020;2.310;.\n15.03.2020;7;1\n",
    "YEAR,WEEK,REGION,cases\n2020,52,a,1\n2020,53,a,X\n2021,1,a,4\n2020,52,b,7\n",
    "season\tweek\tcases\n2019-20\t52\t1\n2019-20\t1\t2\n2019-20\t2\t3\n",
    "region,1/22/20,1/23/20,1/24/20\na,1,2,4\nb,0,0,1\n",
    "id,onset,sex\n1,2014-05-18,f\n2,2014-05-20,m\n3,2014-05-20,f\n",
    ",a,b\na,1,0.5\nb,0,2\n",
    "from to weight\na b 1\nb a 2e3\n",
]
WORDS = [
    *"\n,;\t\"' -./:#%<=@\0\r\ufeff\u00a0−²٣",
    *["", "0", "-1", "53", "99999", "1e308", "1e999", "9" * 400, "nan", "inf", "NA", "Total"],
    *[
        "0001-01-01",
        "9999-12-31",
        "2020-02-30",
        "2020-W54",
        "Jan 2020",
        "12:00",
        "2020-03-01T25:00Z",
    ],
    *["date", "week", "year", "cases", "a", "sep=;"],
]
READERS = [
    km.read_cases,
    lambda x: km.read_cases(x, per="week"),
    lambda x: km.read_cases(x, cumulative=True, dates="day-first"),
    lambda x: km.read_cases(x, by="region"),
    tables.read_series,
    lambda x: tables.read_array(x, [["a", "b"], ["a", "b"]]),
    lambda x: tables.read_array(x, [["a", "b"]]),
    tables.read_labels,
]


def readers_that_succeed(path):
    count = 0
    for number, read in enumerate(READERS):
        with warnings.catch_warnings(), capped():
            warnings.simplefilter("ignore", km.KermackWarning)
            try:
                read(path)
                count += 1
            except km.KermackError:
                pass
            except BaseException as error:
                error.add_note(f"With reader {number}: {path.read_bytes()[:2000]!r}")
                raise
    return count


@pytest.mark.parametrize("sample", range(len(SAMPLES)))
def test_damaged_text(sample, tmp_path):
    rng, path, read = random.Random(SEED + sample), tmp_path / "table.csv", 0
    for _ in range(25 * EFFORT):
        parts = re.split(r"([,;\t \n])", SAMPLES[sample])
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(parts))
            parts[at] = rng.choice(
                [rng.choice(WORDS), parts[at] + rng.choice(WORDS), *parts[:at:3]]
            )
        path.write_bytes("".join(parts).encode(rng.choice(["utf-8"] * 8 + ["utf-16"])))
        read += readers_that_succeed(path)
    assert read  # so the damage is light enough to reach past the first checks


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_damaged_binary_files(suffix, tmp_path):
    whole, rng, path = io.BytesIO(), random.Random(SEED), tmp_path / f"table.{suffix}"
    frame = pd.DataFrame({"date": pd.date_range("2020-03-01", periods=9), "cases": range(9)})
    (frame.to_excel if suffix == "xlsx" else frame.to_parquet)(whole, index=False)
    path.write_bytes(whole.getvalue())
    assert readers_that_succeed(path)
    for _ in range(15 * EFFORT):
        damaged = bytearray(whole.getvalue())
        for _ in range(rng.randint(1, 4)):
            damaged[rng.randrange(len(damaged))] = rng.randrange(256)
        path.write_bytes(damaged[: rng.choice([len(damaged)] * 5 + [rng.randrange(len(damaged))])])
        readers_that_succeed(path)
