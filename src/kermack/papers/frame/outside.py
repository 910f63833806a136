"""Reads a file that the user supplies under --data-dir."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import kermack as km


def read_between(path: Path, columns: list[str], first: str, last: str, *, fewest: int) -> Any:
    """The whole rows from one date to another. Another outbreak's file is refused."""
    rows: Any = km.read_cases(path, columns=columns).dropna()
    rows = rows.loc[first:last] if rows.index.name == "date" else rows.iloc[:0]
    if len(rows) < fewest:
        raise km.DataError(
            f"{path}: the comparison needs {fewest} or more rows dated from {first} to {last}, and "
            f"this file has {len(rows)}. Supply the whole file, or leave --data-dir out."
        )
    return rows
