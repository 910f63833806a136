"""`validate`: whether a hub will take a file."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from kermack.errors import DataError, listing
from kermack.inference.hub import columns
from kermack.inference.hub.columns import OUTPUT, ROW, Source
from kermack.inference.hub.quantiles import Row
from kermack.inference.hub.rules import ID, NUMERIC, Breaches, absent_tasks, breaches
from kermack.inference.hub.schema import Round, TaskSet, read_rounds, spelled
from kermack.tables import Table

MODEL_NAME = re.compile(r"[A-Za-z0-9_+]+-[A-Za-z0-9_+]+")

_FILE_NAME = re.compile(rf"(.+)-{MODEL_NAME.pattern}(?:\.\w+)?\.(?:csv|parquet)")
_MOST_EACH = 3


def validate(forecasts: Source, tasks: str | os.PathLike[str]) -> None:
    """Raise a DataError that names each rule of the hub's tasks.json that is broken, and where.

    Args:
        forecasts: One hubverse file, or such a DataFrame.
    """
    check(forecasts, read_rounds(tasks))


def check(forecasts: Source, rounds: Sequence[Round], name: str = "forecasts") -> None:
    table = columns.open_table(forecasts, name)
    named = None if isinstance(forecasts, pd.DataFrame) else Path(forecasts).name
    if faults := _faults(table, rounds, named):
        listed = "".join(f"\n  {x}." for x in faults)
        raise DataError(f"{table.source} breaks the hub's rules:{listed}")


def _faults(table: Table, rounds: Sequence[Round], file_name: str | None) -> list[str]:
    rows, faults = _cells(table), []
    match = _FILE_NAME.fullmatch(file_name or "")
    if file_name and not match:
        faults.append("name: it must be like 2024-01-06-team-model.csv, or end in .parquet")
    found = _round_of(rows, rounds, match[1] if match else None)
    if found is None:
        ids = listing(x for one in rounds for x in sorted(one.ids))
        return [*faults, f"name: it must begin with the id of a round: {ids}"]
    wanted = list(dict.fromkeys([*(x for one in found.sets for x in one.columns), *OUTPUT]))
    if lacks := [x for x in wanted if x not in table.names]:
        faults.append(f"columns: add {listing(lacks)}")
    if extra := [x for x in table.names if x not in (*wanted, "(index)")]:
        faults.append(f"columns: remove {listing(extra)}")
    if table.separator not in (",", None):
        faults.append("columns: they must be separated by commas")
    if lacks or len(set(table.names)) < table.width:
        return faults or ["columns: each must come once"]
    if match and found.column and match[1] != rows[found.column].iloc[0]:
        faults.append(f"name: it must begin with the {found.column}, {rows[found.column].iloc[0]}")
    _respell_numbers(rows, found)
    for marked, explain in _breaches(rows, found):
        first = marked.sort_values(ROW).head(_MOST_EACH)
        faults += [f"row {row[ROW]}: {explain(row)}" for _, row in first.iterrows()]
        if len(marked) > _MOST_EACH:
            faults[-1] += f" (and {len(marked) - _MOST_EACH:,} more like it)"
    for rules in found.sets:
        own = rows[_fits(rows, rules).all(axis=1)]
        faults += itertools.islice(absent_tasks(own, rules), _MOST_EACH)
    return faults


def _cells(table: Table) -> pd.DataFrame:
    cells = {}
    for k, name in enumerate(table.names):
        text = pd.Series(table.text(k).tolist(), dtype=str).replace("NA", "")
        if table.separator is None and columns.is_date(name):
            text = text.str.replace(r" 00:00:00(\.0+)?$", "", regex=True)
        cells[name] = text
    return pd.DataFrame(cells | {ROW: table.rows})


def _respell_numbers(rows: pd.DataFrame, found: Round) -> None:
    """1.0 is 1 in a column of numbers. Where the hub has text ids too, levels are text."""
    outputs = [x for one in found.sets for x in one.outputs.values()]
    names = {x for one in found.sets for x, choices in one.columns.items() if choices.numeric}
    if all(
        x.samples.whole if x.samples else x.ids.numeric or not any(x.ids.allowed) for x in outputs
    ):
        names.add(ID)
    for name in names:
        numbers = pd.to_numeric(rows[name], errors="coerce").astype(float)
        rows[name] = rows[name].where(numbers.isna(), numbers.map(spelled))
    rows[NUMERIC] = pd.to_numeric(rows["value"], errors="coerce").astype(float)


def _round_of(rows: pd.DataFrame, rounds: Sequence[Round], named: str | None) -> Round | None:
    """Failing a match, the likeliest one, whose rules will then say what is wrong."""
    for one in rounds:
        if (rows[one.column].iloc[0] if one.column in rows else named) in one.ids:
            return one
    if len(rounds) == 1 and named is None:
        return rounds[0]
    return next((x for x in reversed(rounds) if x.column), None)


def _fits(rows: pd.DataFrame, rules: TaskSet) -> pd.DataFrame:
    return pd.DataFrame({x: rows[x].isin(c.allowed) for x, c in rules.columns.items()})


def _breaches(rows: pd.DataFrame, found: Round) -> Breaches:
    if column := found.column:
        first = rows[column].iloc[0]
        yield (
            rows[rows[column] != first],
            lambda x: f"a file has one {column}, but this is {x[column]} and the first is {first}",
        )
    fits = [_fits(rows, x) for x in found.sets]
    # A row is held to the set that it comes nearest: by its target, its tasks, then its type.
    nearness = [
        100 * fit.get("target", 0) - 2 * (~fit).sum(axis=1) + rows["output_type"].isin(x.outputs)
        for fit, x in zip(fits, found.sets, strict=True)
    ]
    nearest = pd.concat(nearness, axis=1, ignore_index=True).idxmax(axis=1)
    for number, (rules, fit) in enumerate(zip(found.sets, fits, strict=True)):
        for name in rules.columns:
            sets = found.sets if name == "target" else [rules]
            allowed = list(dict.fromkeys(x for one in sets for x in one.columns[name].allowed))

            def unknown(row: Row, name: str = name, allowed: list[str] = allowed) -> str:
                choices = listing((x or "NA" for x in allowed), 6)
                return f"{name} '{row[name] or 'NA'}' is not one of {choices}"

            yield rows[(nearest == number) & ~fit[name]], unknown
        yield from breaches(rows[(nearest == number) & fit.all(axis=1)], rules)
