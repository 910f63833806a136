"""Reads the quantiles out of a hub's model-output files."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from kermack.errors import DataError, listing, warn
from kermack.inference.hub import columns
from kermack.inference.hub.columns import FILE, MODEL, OUTPUT, ROW, Source
from kermack.tables import Table

Sources: TypeAlias = Source | Iterable[Source]

SUFFIXES = (".csv", ".parquet")
_REMARKS = ("location_name", "abbreviation", "population")
_NOT_TASKS = (MODEL, "model", "level", FILE, ROW, *OUTPUT, *_REMARKS)


def read_forecasts(sources: Sources, name: str = "forecasts") -> pd.DataFrame:
    """A row for each quantile: its model, task columns, `level`, `value`, file and row."""
    parts: list[pd.DataFrame] = []
    aside: Counter[str] = Counter()
    for source in each_source(sources, name):
        table = columns.open_table(source, name)
        for needed in OUTPUT:
            columns.first_of(table, (needed,), f"the {needed} of a hubverse forecast")
        kinds = np.strings.lower(table.text(columns.positions(table)["output_type"]))
        aside.update(kinds[kinds != "quantile"].tolist())
        if (kinds == "quantile").any():
            model = name if isinstance(source, pd.DataFrame) else model_of(Path(source))
            parts.append(_quantiles(columns.only(table, kinds == "quantile"), model))
            _check_columns(parts[0], parts[-1])
    if not parts:
        raise DataError(
            f"{name}: no row has the output_type 'quantile', which the scores need. "
            f"There are only {listing(aside)}."
        )
    if aside:
        warn(
            f"Only quantiles are scored. Set aside {columns.counted(aside.total(), 'row')} "
            f"of output type {listing(aside)}."
        )
    return pd.concat(parts, ignore_index=True)


def task_columns(forecasts: pd.DataFrame) -> list[str]:
    return [x for x in forecasts.columns if x not in _NOT_TASKS]


def each_source(sources: Sources, name: str) -> Iterator[Source]:
    """Tables and files, with each folder opened. A file that is named twice comes once."""
    single = isinstance(sources, str | os.PathLike | pd.DataFrame | dict)
    given = list(sources) if isinstance(sources, Iterable) and not single else [sources]
    if not given:
        raise DataError(f"{name}: the list is empty. Give files, folders or DataFrames.")
    seen = set()
    for source in given:
        if not isinstance(source, str | os.PathLike):
            yield source  # type: ignore[misc]
            continue
        for path in _files(Path(source).expanduser()):
            if path.resolve() not in seen:
                seen.add(path.resolve())
                yield path


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    folder = path / "model-output" if (path / "model-output").is_dir() else path
    found = [
        x
        for x in sorted(folder.rglob("*"))
        if x.suffix.lower() in SUFFIXES
        and x.is_file()
        and not any(part.startswith(".") for part in x.relative_to(folder).parts)
    ]
    if not found:
        raise DataError(f"{folder}: this folder holds no .csv or .parquet files.")
    return found


def model_of(path: Path) -> str:
    """A hub's files are named ROUND-team-model, and lie in a folder named team-model."""
    stem = re.sub(r"\.(?:gz|gzip|snappy|zstd)$", "", path.stem)
    folder = path.absolute().parent.name
    if "-" in folder and stem.endswith(f"-{folder}"):
        return folder
    return re.sub(r"^\d{4}-\d\d-\d\d[-_]?", "", stem) or folder


def _quantiles(table: Table, model: str) -> pd.DataFrame:
    at = columns.positions(table)
    named = at.get(MODEL, at.get("model"))
    found = {MODEL: model if named is None else columns.typed(table, MODEL, named)}
    found |= {x: columns.typed(table, x, k) for x, k in at.items() if x not in _NOT_TASKS}
    # Some programs write the level 0.15 as 0.15000000000000002.
    levels = columns.numbers(table, at["output_type_id"]).round(7)
    if len(wrong := np.flatnonzero(~((levels >= 0) & (levels <= 1)))):
        written = table.text(at["output_type_id"])[wrong[0]]
        raise DataError(
            f"{table.place(wrong[0], at['output_type_id'])}: '{written}' is not the level of a "
            "quantile. Write a number from 0 to 1, such as 0.975."
        )
    values = columns.numbers(table, at["value"])
    return pd.DataFrame(
        found | {"level": levels, "value": values, FILE: table.source, ROW: table.rows}
    )


def _check_columns(first: pd.DataFrame, other: pd.DataFrame) -> None:
    if odd := sorted(set(first.columns) ^ set(other.columns)):
        raise DataError(
            f"{other[FILE].iloc[0]} and {first[FILE].iloc[0]} differ in the columns "
            f"{listing(odd)}. Give them the same columns, or score them apart."
        )
